"""Patterns from sketches, with or without their angles, and random patterns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.orbits import Orbit
from gym_devilstick.model.parameters import OMEGA, POSITION, Parameters
from gym_devilstick.model.patterns import (
    MAX_TIMED_HITS,
    MAX_TURN,
    check_angles,
    check_flight_times,
    check_positions,
    close_cycle,
    timed_orbit,
    why_not_juggled,
)
from gym_devilstick.utils.validation import Array, as_finite_array, check_integer, check_number

_TIME_MARGIN = 1.3
"""A controller needs room to shorten a flight. So a chosen flight time is at least this times `min_flight_time`."""
_MIN_TILT = math.radians(10)
"""If the sticks of all hits lie within this angle, a drift along them cannot be corrected."""
_WITHOUT_ANGLES = "Or leave out the angles, as in fit_pattern(stick, positions=...), which keeps the points."


def fit_pattern(
    parameters: Parameters,
    angles: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    flight_times: ArrayLike | None = None,
    *,
    min_flight_time: float = 0.12,
) -> dict[str, Any]:
    """Return a pattern that this stick can juggle through a sketch, for an env's `pattern` or `patterns`.

    Without `angles`, the points do not move. The angles are chosen so that the spin is moderate, the hits are gentle
    and near the stick's centre, and Freestyle takes the pattern. With `angles`, the points move as little as they can.

    Args:
        parameters: The stick and the gravity.
        angles: θ at each hit in rad, and then the first again, plus any whole turns, as in `orbit_through`.
        positions: (hx, hy) at each of 2 to 64 hits, in m.
        flight_times: The time of the flight after each hit, in s, which is kept. By default, they are chosen for you.
        min_flight_time: No flight is shorter, in s. A chosen flight is at least 30 % longer, for corrections.

    Returns:
        A dict of lists: `angles`, `positions` and `flight_times`.

    Raises:
        ValueError: The sketch is too large or cannot be steered, or a point would move by over a quarter of its size.
    """
    _check_stick(parameters)
    sketch = _check_sketch(positions)
    min_flight_time = check_number("min_flight_time", min_flight_time, 0, 100)
    shortest = _TIME_MARGIN * max(min_flight_time, 1e-3)
    times = None if flight_times is None else check_flight_times(flight_times, len(sketch))
    if times is not None and times.min() < min_flight_time:
        raise ValueError(
            f"The flight after hit {times.argmin() + 1} lasts {times.min():g} s, and min_flight_time is "
            f"{min_flight_time:g} s. Make that flight longer, or lower min_flight_time."
        )
    if angles is None:
        return _fit_angles(parameters, sketch, times, shortest)
    _check_not_degrees(as_finite_array("angles", angles))
    return _fit_positions(parameters, check_angles(angles, len(sketch)), sketch, times, shortest)


def _check_stick(parameters: object) -> None:
    if not isinstance(parameters, Parameters):
        raise TypeError(
            f"The first argument is the stick, such as model.Parameters(), not {type(parameters).__name__}."
        )


def _check_sketch(positions: ArrayLike | None) -> Array:
    if positions is None:
        raise TypeError("Give the points by name, as in fit_pattern(stick, positions=[[-0.3, 0], [0.3, 0]]).")
    points = as_finite_array("positions", positions)
    if points.ndim == 2 and len(points) > 1 and (points == points[0]).all():
        raise ValueError("All positions are the same, so the sketch has no size. Move some of them apart.")
    return check_positions(points, MAX_TIMED_HITS)


def _check_not_degrees(angles: Array) -> None:
    if angles.ndim != 1 or len(angles) < 2:
        return
    are_whole_numbers = (angles == angles.round()).all() and np.abs(angles).max() > math.tau
    if are_whole_numbers or np.abs(np.diff(angles)).max() > MAX_TURN:
        raise ValueError(
            "The angles look like degrees. Give them in rad, as np.radians([0, 60, -60, 0]) does. A flight must have "
            "fewer than five whole turns."
        )


def _check_can_be_steered(thetas: Array, remedy: str) -> None:
    if _tilt(thetas) < _MIN_TILT:
        raise ValueError(
            f"This sketch cannot be steered. All hits are parallel, to within {math.degrees(_MIN_TILT):.0f}°, so none "
            f"can correct a drift along the stick. {remedy}"
        )


def _as_pattern(thetas: Array, points: Array, times: Array) -> dict[str, Any]:
    return {"angles": thetas.tolist(), "positions": points.tolist(), "flight_times": times.tolist()}


# These work on one pattern, or on a batch of them in the leading axes.


def _velocity_jumps(gravity: float, points: Array, times: Array) -> Array:
    """Return each hit's change of (vx, vy)."""
    mean = (np.roll(points, -1, axis=-2) - points) / times[..., None]
    fall = times[..., None] * (0, gravity / 2)
    return np.asarray(mean + fall - np.roll(mean - fall, 1, axis=-2))


def _offset_sizes(stick: Parameters, spins: Array, jump_sizes: Array) -> Array:
    spin_changes = np.abs(spins - np.roll(spins, 1, axis=-1))
    return np.asarray(stick.inertia * spin_changes / (stick.mass * jump_sizes))


def _gaps(angles: Array, period: float) -> Array:
    """Return the gaps between neighbours, when the angles are put on a circle of this period."""
    around = np.sort(angles % period)
    return np.diff(around, append=around[..., :1] + period)


def _tilt(thetas: Array) -> Array:
    """Return the smallest angle within which the sticks of all hits lie."""
    return np.asarray(math.pi - _gaps(thetas, math.pi).max(axis=-1))


# A sketch of points alone. Its limits are a little inside Freestyle's.

_MAX_RADIUS = 0.9
_MAX_JUMP = 12.0
_SPINS = (2.5, 22.0)
_SEARCH_ROUNDS = 60


def _fit_angles(stick: Parameters, points: Array, given_times: Array | None, shortest: float) -> dict[str, Any]:
    radius = np.linalg.norm(points - (points.min(axis=0) + points.max(axis=0)) / 2, axis=1).max()
    if radius > _MAX_RADIUS:
        raise ValueError(
            f"The sketch is too large: a point is {radius:.3g} m from its centre, and a juggler reaches "
            f"{_MAX_RADIUS} m. Give the positions in metres, and make the sketch smaller."
        )
    thetas, times = _search(stick, points, given_times, shortest)
    _check_can_be_steered(thetas, "Make the sketch wider, or give it fewer points or shorter flights.")
    orbit = timed_orbit(stick, thetas, points, times)
    spins = np.abs(orbit.states[:, OMEGA])
    problem = why_not_juggled(orbit)
    if np.abs(orbit.impulses).max() > _MAX_JUMP * stick.mass:
        problem = f"hit {np.abs(orbit.impulses).argmax() + 1} would be too hard"
    elif not _SPINS[0] <= spins.min() <= spins.max() <= _SPINS[1]:
        problem = f"the stick would spin at {spins.min():.3g} to {spins.max():.3g} rad/s"
    if problem:
        raise ValueError(f"No gentle pattern has these points: {problem}. Change the flight times, or the points.")
    return _as_pattern(check_angles(thetas, len(points)), points, times)


def _search(stick: Parameters, points: Array, given_times: Array | None, shortest: float) -> tuple[Array, Array]:
    """Return the angles and the flight times that cost least. A random search suits the jumps of the half turns."""
    generator = np.random.default_rng(0)
    shape = (400, len(points))
    # The first candidates have a steady pace and a steady spin. Later ones change about two flights of the best.
    times = generator.uniform(0.15, 0.5, (shape[0], 1)) * generator.lognormal(0, 0.1, shape)
    spins = generator.uniform(-12, 12, (shape[0], 1)) + generator.normal(0, 2, shape)
    for _ in range(_SEARCH_ROUNDS):
        times = np.maximum(times, shortest) if given_times is None else np.broadcast_to(given_times, shape)
        jumps = _velocity_jumps(stick.gravity, points, times)
        thetas = _angles_across(jumps, spins * times)
        best = _cost(stick, thetas, times, np.linalg.norm(jumps, axis=-1) + 1e-9).argmin()
        result = thetas[best], times[best]
        steps = generator.normal(size=(2, *shape)) * (generator.random((2, *shape)) < 2 / len(points))
        steps *= generator.random((2, shape[0], 1)) ** 2
        steps[:, 0] = 0
        spins = np.diff(thetas[best]) / times[best] + 15 * steps[0]
        times = times[best] * np.exp(0.4 * steps[1])
    return result


def _angles_across(jumps: Array, wanted_turns: Array) -> Array:
    """The stick must lie across each jump. Add the half turns that bring each flight nearest to its wanted turn."""
    angles = np.arctan2(-jumps[..., 0], jumps[..., 1])
    turns = np.diff(angles)
    turns += math.pi * np.round((wanted_turns[:, :-1] - turns) / math.pi)
    first = angles[:, :1]
    others = first + np.cumsum(turns, axis=1)
    whole_turns = np.round((others[:, -1:] + wanted_turns[:, -1:] - first) / math.tau)
    return np.hstack([first, others, first + math.tau * whole_turns])


def _cost(stick: Parameters, thetas: Array, times: Array, jump_sizes: Array) -> Array:
    """Each term is about 1 where a hit begins to be difficult."""
    spins = np.diff(thetas) / times
    spin_sizes = np.abs(spins) + 1e-9
    difficulties = [
        jump_sizes / 7,
        1.5 / jump_sizes,  # a weak hit cannot correct the spin
        spin_sizes / 14,
        3.5 / spin_sizes,
        times / 0.5,
        0.17 / times,
        _offset_sizes(stick, spins, jump_sizes) / (stick.length / 5),
        0.02 / (_gaps(thetas[:, :-1], math.tau) + 1e-9),  # a policy knows each hit by its angle
    ]
    steering = 4 * _MIN_TILT / np.maximum(_tilt(thetas), _MIN_TILT / 2)
    return np.asarray(np.square(np.square(difficulties)).sum(axis=0).mean(axis=-1) + steering**2)


# A sketch with angles.

_MAX_OFFSET_SHARE = 0.8
"""Of half the stick's length."""
_MIN_SPIN_RATIO = 0.4
"""The slowest spin over the fastest. Below 1/4, a task's default starts could be stalled."""
_PENALTY_WEIGHT = 3.0
_TIE_WEIGHT = 0.02
"""Many flight times may fit equally well. This small cost chooses those near the usual time."""


def _fit_positions(
    stick: Parameters, thetas: Array, sketch: Array, times: Array | None, shortest: float
) -> dict[str, Any]:
    from scipy.optimize import least_squares

    _check_can_be_steered(thetas, "Tilt one of them.")
    size = float(np.linalg.norm(sketch[:, None] - sketch, axis=-1).max())
    chosen_times = _fit_times(stick, thetas, sketch, size, shortest) if times is None else times

    def orbit_near(points: Array) -> Orbit:
        return _closed_orbit(stick, thetas, points.reshape(-1, 2), chosen_times)

    # The nearest closed cycle is a projection. A solver is needed only if that has a hit beyond the stick's end.
    orbit = orbit_near(sketch)
    if why_not_juggled(orbit):
        solution = least_squares(lambda each: _residuals(orbit_near(each), sketch, size), sketch.ravel(), max_nfev=100)
        orbit = orbit_near(solution.x)
    points = orbit.states[:, POSITION]
    moves = np.linalg.norm(points - sketch, axis=1)
    if np.ptp(points, axis=0).max() < 1e-6 * size:
        raise ValueError("With these angles and this gravity, all hits must be at the same place. Add a hit.")
    if problem := why_not_juggled(orbit):
        raise ValueError(
            f"No pattern near this sketch can be juggled: {problem}. Change that hit's angle, or make the turns "
            f"before and after it more alike. {_WITHOUT_ANGLES}"
        )
    if moves.max() > size / 4:
        raise ValueError(
            f"No pattern with these angles is near the sketch: hit {moves.argmax() + 1} would move by "
            f"{moves.max():.2g} m, and the sketch is {size:.2g} m across. You can give the nearest positions, "
            f"{points.round(3).tolist()}. {_WITHOUT_ANGLES}"
        )
    return _as_pattern(thetas, points, chosen_times)


def _closed_orbit(stick: Parameters, thetas: Array, points: Array, times: Array) -> Orbit:
    return timed_orbit(stick, thetas, close_cycle(stick.gravity, thetas, points, times), times)


def _residuals(orbit: Orbit, sketch: Array, size: float) -> Array:
    """Return the moves of the points, and penalties for hits near the stick's ends and for very slow spins."""
    moves = (orbit.states[:, POSITION] - sketch).ravel() / size
    largest_offset = _MAX_OFFSET_SHARE * orbit.parameters.length / 2
    far_out = np.log(np.maximum(np.abs(orbit.offsets) / largest_offset, 1))
    spins = np.abs(orbit.states[:, OMEGA])
    too_slow = np.log(np.maximum(_MIN_SPIN_RATIO * spins.max() / spins, 1))
    return np.concatenate([moves, _PENALTY_WEIGHT * far_out, _PENALTY_WEIGHT * too_slow])


def _fit_times(stick: Parameters, thetas: Array, sketch: Array, size: float, shortest: float) -> Array:
    """Return the flight times whose projection moves the points least. The unknowns are their logarithms."""
    from scipy.optimize import least_squares

    # Gravity sets the speed at which a pattern of some size can be flown.
    usual_speed = 0.8 * math.sqrt((stick.gravity or Parameters().gravity) * size)
    usual_time = np.linalg.norm(sketch - np.roll(sketch, 1, axis=0), axis=1).mean() / usual_speed

    def residuals(log_times: Array) -> Array:
        orbit = _closed_orbit(stick, thetas, sketch, np.exp(log_times))
        return np.append(_residuals(orbit, sketch, size), _TIE_WEIGHT * (log_times - math.log(usual_time)))

    bounds = (math.log(shortest), math.log(1e3))
    guesses = [np.log(np.full(len(sketch), factor * usual_time).clip(1.1 * shortest, 500)) for factor in (1, 0.5, 2)]
    solutions = [least_squares(residuals, guess, bounds=bounds, ftol=1e-6, max_nfev=60) for guess in guesses]
    return np.asarray(np.exp(min(solutions, key=lambda solution: solution.cost).x))


def random_patterns(
    parameters: Parameters, count: int, seed: int, hits: Sequence[int] = (2, 3, 4)
) -> list[dict[str, Any]]:
    """Return random patterns like those of the set `train`. All begin with a hit at 60°, and none is in a shipped set.

    Each flight but the last turns the stick by 0.8 to 5.5 rad, in either direction. Flights last from 0.2 to 0.5 s. For
    the default stick, every hit is within 0.6 m of the centre and pushes upwards, |I| is from 0.15 to 0.8 N·s, |r| is
    below 0.12 m, and |ω| is from 3 to 16 rad/s. No two angles are within 0.1 rad of each other.

    Args:
        parameters: The positions are proportional to its gravity. Every hit lies on this stick too.
        count: How many patterns.
        seed: The same seed gives the same patterns.
        hits: The numbers of hits in a pattern, from 2 to 7, which are used in turn.
    """
    _check_stick(parameters)
    count = check_integer("count", count, 1, 100_000)
    seed = check_integer("seed", seed, 0, 2**128)
    if np.ndim(hits) != 1 or len(hits) == 0:
        raise TypeError(f"hits must be a list of numbers of hits, such as (2, 3, 4), not {hits!r}.")
    hit_counts = [check_integer("Each number of hits", each, 2, 7) for each in hits]
    if parameters.gravity == 0:
        raise ValueError("The size of a random pattern is proportional to gravity. Make gravity more than 0.")
    streams = {hit_count: _pattern_stream(parameters, seed, hit_count) for hit_count in hit_counts}
    return [next(streams[hit_count]) for hit_count in islice(cycle(hit_counts), count)]


def _pattern_stream(stick: Parameters, seed: int, hit_count: int) -> Iterator[dict[str, Any]]:
    # The shipped sets come from plain seeds, whose numbers a spawn key never gives.
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(hit_count,)))
    default = Parameters()
    size = stick.gravity / default.gravity
    tries = 0
    while tries < 100_000:
        thetas, points, times = _random_cycles(generator, 500, hit_count, default.gravity)
        jumps = _velocity_jumps(default.gravity, points, times)
        jump_sizes = np.linalg.norm(jumps, axis=-1)
        spins = np.diff(thetas) / times
        conditions = [
            np.linalg.norm(points, axis=-1) <= 0.6,
            (jumps[..., 1] > 0) & (jump_sizes >= 1.5) & (jump_sizes <= 8),
            (np.abs(spins) >= 3) & (np.abs(spins) <= 16),
            _offset_sizes(default, spins, jump_sizes) < 0.12,
            _offset_sizes(stick, spins, size * jump_sizes) < stick.length / 2,
            _gaps(thetas[:, :-1], math.tau) > 0.1,
        ]
        suits = np.all(conditions, axis=(0, 2))
        tries = 0 if suits.any() else tries + len(suits)
        yield from map(_as_pattern, thetas[suits], size * points[suits], times[suits])
    raise ValueError(
        f"None of {tries:,} random patterns of {hit_count} hits suits this stick. Ask for fewer hits, "
        "or give a stick with less inertia, or more gravity."
    )


def _random_cycles(generator: np.random.Generator, count: int, hits: int, gravity: float) -> tuple[Array, Array, Array]:
    """Return the angles, the positions and the flight times of a batch of closed cycles."""
    turns = generator.uniform(0.8, 5.5, (count, hits - 1)) * generator.choice([-1, 1], (count, hits - 1))
    last_turns = -turns.sum(axis=1) % math.tau - generator.choice([0, math.tau], count)
    thetas = math.radians(60) + np.cumsum(np.column_stack([np.zeros(count), turns, last_turns]), axis=1)
    times = generator.uniform(0.2, 0.5, (count, hits))
    points = generator.uniform(-1, 1, (count, hits, 2)) * (0.4, 0.2)

    # This is the projection of `close_cycle`, for a batch.
    along_stick = np.stack([np.cos(thetas[:, :-1]), np.sin(thetas[:, :-1])], axis=-1)
    slips = (_velocity_jumps(gravity, points, times) * along_stick).sum(axis=-1)
    unit_moves = np.eye(2 * hits).reshape(-1, 1, hits, 2)
    equations = np.einsum("mchx,chx->chm", _velocity_jumps(0, unit_moves, times), along_stick)
    transposed = equations.swapaxes(1, 2)
    points -= (transposed @ np.linalg.solve(equations @ transposed, slips[..., None])).reshape(points.shape)
    return thetas, points - points.mean(axis=1, keepdims=True), times
