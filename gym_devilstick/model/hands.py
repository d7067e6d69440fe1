"""Paths on which two hand sticks make the hits of a trajectory, and miss the stick at all other times.

A hand stick points out of the plane, so it is a disc. Points and vectors are complex numbers, x + iy.

A *move* takes a hand from one of its hits to its next. It is a cubic polynomial in time, plus the best of many smooth
*detours*. Dynamic programming shares the hits between the hands, and then the detours of the chosen moves are refined.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval, polyvander
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import POSITION, Parameters
from gym_devilstick.model.trajectory import Trajectory
from gym_devilstick.utils.validation import Array, as_finite_array, check_number

Points = NDArray[np.complex128]

_MAX_HITS_IN_A_ROW = 3
_REST_SECONDS = 0.4
"""The hands are at rest this long before the first hit, and at least this long after the last."""
_SAMPLES_PER_FLIGHT = 24
_LEAVING_SECONDS = 0.06
"""Within this time of its own hit, a hand may be near the stick."""

# A move costs the square of its peak acceleration in m/s², and the following.
_HOME_COST = 1500.0
"""For each second, and each m² of squared distance from the hand's home, which is on its own side."""
_NEAR_STICK_COST = 1e5
_NEAR_HAND_COST = 1e6
"""For each second that the hand is too near to the stick, or to the other hand."""
_TOUCH_COST = 1e9

# Polynomials in a move's progress s, from 0 to 1. The lowest power comes first.
_HERMITE = np.array([[1, 0, -3, 2, 0, 0], [0, 1, -2, 1, 0, 0], [0, 0, 3, -2, 0, 0], [0, 0, -1, 1, 0, 0]])
"""The weights of the position and the velocity at the start, and of those at the end."""
_BUMPS = 16 * np.array([[0, 0, 1, -3, 3, -1], [0, 0, 0, 1, -2, 1]])
"""s²(1 − s)³ and s³(1 − s)². Their sum has a height of 1, and they change neither end of a move."""
_POWERS = polyvander(np.linspace(0, 1, 13), 5).T
_SECOND_DERIVATIVES = polyval(np.linspace(0, 1, 13), polyder(np.eye(6), 2))


def _make_detours(count: int) -> Points:
    """Return pairs of vectors, one for each bump, of many directions and sizes. The first pair is zero."""
    common, early, late = np.random.default_rng(0).normal(size=(3, count, 2)) @ [1, 1j]
    sizes = np.linspace(0, 1, count) ** 1.5
    return np.asarray(sizes[:, None] * np.column_stack([common + early, common + late]))


_DETOURS = _make_detours(160)


@dataclass
class HandStick:
    """What decides how a hand stick must hit, in SI units. `plan_hands` describes the fields."""

    restitution: float = 0.75
    hand_mass: float = 1.0
    stick_radius: float = 0.0075
    hand_radius: float = 0.005

    def __post_init__(self) -> None:
        self.restitution = check_number("restitution", self.restitution, 0, 1)
        self.hand_mass = check_number("hand_mass", self.hand_mass, 1e-3, 1e6)
        self.stick_radius = check_number("stick_radius", self.stick_radius, 1e-4, 1)
        self.hand_radius = check_number("hand_radius", self.hand_radius, 1e-4, 1)

    def closing_speed(self, stick: Parameters, impulse: float, offset: float) -> float:
        """Return the relative speed at which a rigid impact delivers this impulse."""
        inverse_mass = 1 / stick.mass + offset**2 / stick.inertia + 1 / self.hand_mass
        return abs(impulse) * inverse_mass / (1 + self.restitution)

    def aim(self, stick: Parameters, spin: float, impulse: float, offset: float) -> tuple[complex, complex]:
        """Return the hand's position and velocity as a hit begins, from the stick's centre and with x along it."""
        forward = 1j if impulse >= 0 else -1j
        surface = offset - self.stick_radius * forward
        velocity = 1j * spin * surface + self.closing_speed(stick, impulse, offset) * forward
        return surface - self.hand_radius * forward, velocity


class _Waypoint(NamedTuple):
    """One end of a move. The start of the plan has the number 0, and the hits count from 1."""

    number: int
    position: complex
    velocity: complex = 0j
    is_rest: bool = False  # A detour may shift the place at which a hand rests.


class _Move(NamedTuple):
    start: _Waypoint
    end: _Waypoint
    detour: Points
    polynomial: Points
    cost: float
    touches: bool


class _Chain(NamedTuple):
    """The moves of both hands so far, as their total cost, the last move, its hand and the chain before it."""

    cost: float
    last: tuple[_Move, int, _Chain] | None = None

    def then(self, move: _Move, hand: int) -> _Chain:
        return _Chain(self.cost + move.cost, (move, hand, self))

    def by_hand(self) -> list[list[_Move]]:
        hands: list[list[_Move]] = [[], []]
        chain = self
        while chain.last:
            move, hand, chain = chain.last
            hands[hand].append(move)
        return [moves[::-1] for moves in hands]


class _Path(NamedTuple):
    """One hand's motion. Between two of the `times`, it is a polynomial in the progress."""

    times: Array
    polynomials: Points

    def at(self, time: ArrayLike, derivative: int = 0) -> Points:
        time = np.clip(time, self.times[0], self.times[-1])
        move = np.maximum(np.searchsorted(self.times, time) - 1, 0)
        duration = self.times[move + 1] - self.times[move]
        progress = (time - self.times[move]) / duration
        polynomials = polyder(self.polynomials.T[:, move], derivative)
        return np.asarray(polyval(progress, polynomials, tensor=False) / duration**derivative)

    def peak(self, derivative: int) -> float:
        times = np.linspace(np.nextafter(self.times[:-1], np.inf), self.times[1:], 100)
        return float(np.abs(self.at(times, derivative)).max())


@dataclass(frozen=True, eq=False)
class HandPlan:
    """The motion of two hand sticks, from `plan_hands`.

    Attributes:
        hitters: For each hit, 0 for the left hand and 1 for the right.
        touches: The indices of the hits before which no path was found that misses the stick. The index after the
            last hit stands for the way to rest.
        peak_speed: The greatest speed of either hand, in m/s.
        peak_acceleration: The greatest acceleration in m/s², without the recoil of the hits.
    """

    hitters: NDArray[np.int64]
    touches: list[int]
    peak_speed: float
    peak_acceleration: float
    _paths: list[_Path] = field(repr=False)

    def at(self, times: ArrayLike) -> Array:
        """Return the (x, y) of the left and the right hand stick, with the shape (len(times), 2, 2)."""
        times = as_finite_array("times", times)
        points = np.stack([path.at(times) for path in self._paths], axis=-1)
        return stack(points.real, points.imag)


class Planner:
    """Plans the hands for one trajectory. `wrong_side_cost` is like `_HOME_COST`, for the distance past the middle."""

    def __init__(self, trajectory: Trajectory, hand_stick: HandStick, wrong_side_cost: float = 15_000.0) -> None:
        self._wrong_side_cost = wrong_side_cost
        self._length = trajectory.parameters.length
        self._thickness = hand_stick.stick_radius + hand_stick.hand_radius
        middle = 0j if trajectory.orbit is None else complex(*trajectory.orbit.states[:, POSITION].mean(axis=0))
        self._homes = (middle - 0.6 * self._length, middle + 0.6 * self._length)

        hit_times = trajectory.times[:-1]
        end_time = (hit_times + _REST_SECONDS).max(initial=trajectory.times[-1])
        self._times = np.array([trajectory.times[0] - _REST_SECONDS, *hit_times, end_time])
        flights = np.linspace(self._times[:-1], self._times[1:], _SAMPLES_PER_FLIGHT, endpoint=False)
        self._sample_times = np.append(flights.T, end_time)
        hx, hy, theta, *_ = unstack(trajectory.at(self._sample_times))
        self._centres = hx + 1j * hy
        self._to_stick_frame = np.exp(-1j * theta)

        self._arrivals: dict[int, _Waypoint] = {}
        self._departures: dict[int, _Waypoint] = {}
        hits = zip(trajectory.states, trajectory.impulses, trajectory.offsets, strict=False)
        for number, ((x, y, angle, vx, vy, spin), impulse, offset) in enumerate(hits, 1):
            along_stick = np.exp(1j * angle)
            position, velocity = hand_stick.aim(trajectory.parameters, spin, impulse, offset)
            position = complex(x, y) + position * along_stick
            velocity = complex(vx, vy) + velocity * along_stick
            recoil = -1j * along_stick * impulse / hand_stick.hand_mass
            self._arrivals[number] = _Waypoint(number, position, velocity)
            self._departures[number] = _Waypoint(number, position, velocity + recoil)

    def plan(self, earlier: HandPlan | None = None) -> HandPlan:
        """Return the plan. It starts at rest, or takes over from an `earlier` plan at the first hit."""
        starts = [_Waypoint(0, home, is_rest=True) for home in self._homes]
        hitters = np.zeros(len(self._arrivals), np.int64)
        if earlier is not None:
            time, hit = self._times[1], self._departures[1]
            paths = earlier._paths  # noqa: SLF001
            starts = [_Waypoint(1, complex(path.at(time)), complex(path.at(time, 1))) for path in paths]
            hitters[0] = np.argmin([abs(start.position - hit.position) for start in starts])
            starts[hitters[0]] = hit

        hands = self._share_hits(starts)
        for hand, moves in enumerate(hands):
            other_hand = self._path(hands[1 - hand]).at(self._sample_times)
            for index, move in enumerate(moves):
                for size in (0.3, 0.1):
                    moves[index] = self._best_moves(move.start, move.end, moves[index].detour, size, other_hand)[hand]

        hitters[[move.end.number - 1 for move in hands[1][:-1]]] = 1
        touches = sorted({move.end.number - 1 for moves in hands for move in moves if move.touches})
        paths = [self._path(moves) for moves in hands]
        speed, acceleration = (max(path.peak(derivative) for path in paths) for derivative in (1, 2))
        return HandPlan(hitters, touches, speed, acceleration, paths)

    def _path(self, moves: list[_Move]) -> _Path:
        numbers = [moves[0].start.number, *(move.end.number for move in moves)]
        return _Path(self._times[numbers], np.array([move.polynomial for move in moves]))

    def _share_hits(self, starts: list[_Waypoint]) -> list[list[_Move]]:
        """Return each hand's moves, with the least sum of costs."""
        best_moves = cache(self._best_moves)
        chains = {tuple(starts): _Chain(0.0)}  # the cheapest, for each pair of waypoints that the hands left last
        for number in range(starts[0].number + 1, len(self._times) - 1):
            shorter_chains, chains = chains, {}
            for (lasts, shorter), hand in product(shorter_chains.items(), (0, 1)):
                if number - lasts[1 - hand].number <= _MAX_HITS_IN_A_ROW:
                    chain = shorter.then(best_moves(lasts[hand], self._arrivals[number])[hand], hand)
                    key = (lasts[0], self._departures[number]) if hand else (self._departures[number], lasts[1])
                    if key not in chains or chain.cost < chains[key].cost:
                        chains[key] = chain

        for lasts, hand in product(chains, (0, 1)):
            rest = _Waypoint(len(self._times) - 1, self._homes[hand], is_rest=True)
            chains[lasts] = chains[lasts].then(best_moves(lasts[hand], rest)[hand], hand)
        return min(chains.values(), key=lambda chain: chain.cost).by_hand()

    def _best_moves(
        self, start: _Waypoint, end: _Waypoint, near: ArrayLike = 0, size: float = 1, other_hand: Points | None = None
    ) -> list[_Move]:
        """Try detours of this `size` around the detour `near`. Return the best move for each hand."""
        start_time = self._times[start.number]
        duration = self._times[end.number] - start_time
        cubic = np.array([start.position, start.velocity * duration, end.position, end.velocity * duration]) @ _HERMITE
        shapes = [_HERMITE[0] if start.is_rest else _BUMPS[0], _HERMITE[2] if end.is_rest else _BUMPS[1]]
        reach = self._length / 2 + 0.05 * duration * (abs(start.velocity) + abs(end.velocity))
        detours = near + size * reach * _DETOURS
        polynomials = cubic + detours @ shapes
        costs = np.abs(polynomials @ _SECOND_DERIVATIVES).max(axis=1) ** 2 / duration**4

        samples = slice(start.number * _SAMPLES_PER_FLIGHT, end.number * _SAMPLES_PER_FLIGHT + 1)
        times = self._sample_times[samples] - start_time
        points = polynomials @ np.vander(times / duration, 6, increasing=True).T
        gaps = self._gaps(points, samples)
        time_from_hit = np.minimum(times[:-1], duration - times[1:])
        margins = self._thickness * np.clip(time_from_hit / _LEAVING_SECONDS, 0, 1) ** 2
        costs += _NEAR_STICK_COST / self._thickness * np.maximum(margins - gaps, 0) @ np.diff(times)
        touches = (gaps < 0.2 * margins - 1e-9).any(axis=1)  # This part of the margin is for bends between samples.
        costs += _TOUCH_COST * touches
        if other_hand is not None:
            nearness = 1 - np.abs(points - other_hand[samples]) / (self._length / 4)
            costs += _NEAR_HAND_COST * np.maximum(nearness[:, 1:], 0) @ np.diff(times)

        moves = []
        places = polynomials @ _POWERS
        for side, home in zip((-1, 1), self._homes, strict=True):
            overreach = np.maximum(side * (sum(self._homes) / 2 - places).real, 0)
            place_costs = _HOME_COST * np.abs(places - home) ** 2 + self._wrong_side_cost * overreach**2
            totals = costs + duration * place_costs.mean(axis=1)
            best = totals.argmin()
            moves.append(_Move(start, end, detours[best].copy(), polynomials[best].copy(), totals[best], touches[best]))
        return moves

    def _gaps(self, points: Points, samples: slice) -> Array:
        """Return the least distance between the surfaces of the two sticks, from each sample to the next.

        In the stick's frame, the two samples span a box. Measuring from the box lets no fast hand jump over the stick.
        """
        local = (points - self._centres[samples]) * self._to_stick_frame[samples]
        doubled_middle = local[:, 1:] + local[:, :-1]
        diagonal = local[:, 1:] - local[:, :-1]
        beyond_end = np.maximum(np.abs(doubled_middle.real) - np.abs(diagonal.real) - self._length, 0) / 2
        beside = np.maximum(np.abs(doubled_middle.imag) - np.abs(diagonal.imag), 0) / 2
        return np.asarray(np.sqrt(beyond_end**2 + beside**2) - self._thickness)


def plan_hands(
    trajectory: Trajectory,
    *,
    restitution: float = HandStick.restitution,
    hand_mass: float = HandStick.hand_mass,
    stick_radius: float = HandStick.stick_radius,
    hand_radius: float = HandStick.hand_radius,
) -> HandPlan:
    """Find gentle paths on which two hand sticks make every hit, and miss the stick at all other times.

    At its hit, a hand stick touches the stick at r. It has the velocity that the contact task gives it without lag.

    Args:
        trajectory: From `rollout` or `simulate`.
        restitution: The coefficient of restitution of a hit, from 0 to 1.
        hand_mass: The mass of a hand stick, with the part of the arm that moves with it, in kg.
        stick_radius: In m.
        hand_radius: The radius of a hand stick, in m.
    """
    if not isinstance(trajectory, Trajectory):
        raise TypeError(f"Give a Trajectory, such as the result of rollout, not {type(trajectory).__name__}.")
    return Planner(trajectory, HandStick(restitution, hand_mass, stick_radius, hand_radius)).plan()
