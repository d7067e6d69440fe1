"""Juggling patterns: the paper's constraint, given as a cycle of points in place of a circle."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.model.constraint import circle_position
from gym_devilstick.model.dvhc import Feasibility, Throw, solve_dvhc_unchecked
from gym_devilstick.model.dynamics import offset_for_spin, stack
from gym_devilstick.model.orbits import MAX_PERIOD, MAX_SPEED, Orbit
from gym_devilstick.model.parameters import POSITION, THETA, VELOCITY, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, check_number

ANGLE_TOLERANCE = 2e-4
"""Two angles that differ by less are the same, in rad. So they can be typed with four decimals."""
_CLOSING_TOLERANCE = 1e-3
"""By what share of the speed a cycle may miss its own start."""
_MAX_MOVE = 1e-3
"""By how many metres the points of a pattern with flight times are moved, at most, to close it."""
MAX_TIMED_HITS = 64
MAX_TURN = 5 * math.tau
"""Of one flight in a sketch, and in a goal that shows the target."""
_FIT = "Give angles in rad, not in degrees. gym_devilstick.model.fit_pattern finds a pattern that can be juggled."
LIMIT_FACTOR = 2.5
"""The default limits on I and r are this many times what a pattern needs."""


def built_in_patterns(gravity: float) -> dict[str, dict[str, Any]]:
    """Return the arguments of `orbit_through` for each pattern that has a name."""

    def left_and_right(second_angle: float, flight_time: float) -> dict[str, Any]:
        # At this distance, both flights take the same time.
        first_angle = math.radians(60)
        hx = gravity * flight_time**2 * math.tan(first_angle) / 4
        return {
            "angles": [first_angle, second_angle, first_angle],
            "positions": [[hx, 0.0], [-hx, 0.0]],
            "speed": (second_angle - first_angle) / flight_time,
        }

    def propeller(direction: int, speed: float) -> dict[str, Any]:
        angles = direction * np.linspace(0, math.tau, 7)
        return {"angles": angles, "positions": circle_position(Parameters(), angles[:-1]), "speed": speed}

    return {
        "back-and-forth": left_and_right(math.radians(120), flight_time=0.3),
        "flip": left_and_right(math.radians(300), flight_time=0.45),
        "propeller": propeller(1, 8.0),
        "fast-propeller": propeller(1, 12.0),
        "reverse-propeller": propeller(-1, 8.0),
    }


def angle_between(first: Array | float, second: Array | float) -> Array:
    """Return the size of the smallest turn from one angle to the other."""
    return np.asarray(np.abs((first - second + math.pi) % math.tau - math.pi))


def orbit_through(
    parameters: Parameters,
    angles: ArrayLike,
    positions: ArrayLike,
    speed: float | None = None,
    *,
    flight_times: ArrayLike | None = None,
) -> Orbit:
    """Return the periodic orbit on which the stick is hit at these angles, with its centre at these positions.

    Give either `speed` or `flight_times`. If you have only a rough sketch, use `fit_pattern` first.

    Args:
        parameters: The stick and the gravity. The circle's `radius`, `phase` and `step_angle` play no part.
        angles: θ at each hit in rad, and then the first again, plus any whole turns. So the differences are the
            signed turns of the flights. No two hits may have the same angle, modulo 2π.
        positions: (hx, hy) at each hit, in m.
        speed: |ω| just before the first hit, in rad/s. It chooses one of a family of orbits through the same points.
        flight_times: The time of the flight after each hit, in s. The positions are then moved by up to 1 mm, so that
            the cycle closes exactly.

    Raises:
        ValueError: A hit cannot reach the next position, or the cycle does not return to its first state.
    """
    if (speed is None) == (flight_times is None):
        raise ValueError("A pattern has either a speed or flight_times. Give exactly one of them.")
    points = check_positions(positions, MAX_PERIOD if flight_times is None else MAX_TIMED_HITS)
    thetas = check_angles(angles, len(points))
    if flight_times is None:
        return _orbit_at_speed(parameters, thetas, points, check_number("speed", speed, 1e-6, MAX_SPEED))

    times = check_flight_times(flight_times, len(points))
    closed_points = close_cycle(parameters.gravity, thetas, points, times)
    moves = np.linalg.norm(closed_points - points, axis=1)
    if moves.max() > _MAX_MOVE:
        raise ValueError(
            f"The pattern does not close: hit {moves.argmax() + 1} would have to move by {1000 * moves.max():.3g} mm, "
            f"because a hit cannot change the velocity along the stick. {_FIT}"
        )
    orbit = timed_orbit(parameters, thetas, closed_points, times)
    if problem := why_not_juggled(orbit):
        raise ValueError(f"No orbit has this pattern: {problem}. {_FIT}")
    return orbit


def _orbit_at_speed(parameters: Parameters, thetas: Array, points: Array, speed: float) -> Orbit:
    """Let the DVHC throw the stick from point to point, for one cycle."""
    turns = np.diff(thetas)
    states, hits = [], []
    time = first_time = abs(turns[-1]) / speed  # of the flight that leads to a hit
    for row, position in enumerate(points):
        vx, mean_vy = (position - points[row - 1]) / time
        state = np.array([*position, thetas[row], vx, mean_vy - parameters.gravity * time / 2, turns[row - 1] / time])
        throw = Throw(position, points[(row + 1) % len(points)], turns[row])
        impulse, offset, flight_time, status = solve_dvhc_unchecked(parameters, state, throw, (0.0, 0.0))
        if status:
            problem = "the stick is too slow for the next position, or slides away from it. Raise speed, or move it"
            if status == Feasibility.OFF_THE_STICK:
                problem = f"{_off_the_stick(parameters, float(offset))}. A larger pattern needs a smaller offset"
            raise ValueError(f"No orbit has this pattern: at hit {row + 1}, {problem}. {_FIT}")
        time = float(flight_time)
        states.append(state)
        hits.append((impulse, offset, flight_time))

    change = first_time / time - 1
    if abs(change) > _CLOSING_TOLERANCE:
        raise ValueError(
            f"The pattern does not close: after one cycle the speed is {speed * (1 + change):.5g} rad/s, not "
            f"{speed:.5g} ({change:+.2%}). {_FIT}"
        )
    return Orbit(parameters, _whole_turns(thetas), np.array(states), *np.array(hits).T)


def close_cycle(gravity: float, thetas: Array, points: Array, times: Array) -> Array:
    """Return the nearest positions at which no hit changes the velocity along the stick.

    That is one equation for each hit. With the angles and the flight times fixed, they are linear in the positions.
    """
    count = len(points)
    along_stick = stack(np.cos(thetas[:-1]), np.sin(thetas[:-1]))
    # Row k of `mean_velocities`, times the positions, is the mean velocity of the flight after hit k.
    mean_velocities = (np.roll(np.eye(count), 1, axis=1) - np.eye(count)) / times[:, None]
    mean_changes = mean_velocities - np.roll(mean_velocities, 1, axis=0)
    equations = (mean_changes[:, :, None] * along_stick[:, None, :]).reshape(count, -1)
    moves, *_ = np.linalg.lstsq(equations, -_slips(gravity, thetas[:-1], points, times), rcond=1e-9)
    return np.asarray(points + moves.reshape(count, 2))


def _velocities(gravity: float, points: Array, times: Array) -> tuple[Array, Array]:
    """Return the velocity just before each hit, and its change."""
    mean = (np.roll(points, -1, axis=0) - points) / times[:, None]
    fall = stack(0.0, gravity * times / 2)
    before = np.roll(mean - fall, 1, axis=0)
    return before, mean + fall - before


def _slips(gravity: float, angles: Array, points: Array, times: Array) -> Array:
    """Return by how much each hit would have to change the velocity along the stick."""
    _, change = _velocities(gravity, points, times)
    return np.asarray(change[:, 0] * np.cos(angles) + change[:, 1] * np.sin(angles))


def timed_orbit(parameters: Parameters, thetas: Array, points: Array, times: Array) -> Orbit:
    """Return the motion through points that `close_cycle` gave. `why_not_juggled` says whether it is possible."""
    angles = thetas[:-1]
    before, change = _velocities(parameters.gravity, points, times)
    impulses = parameters.mass * (change[:, 1] * np.cos(angles) - change[:, 0] * np.sin(angles))
    next_spins = np.diff(thetas) / times
    spins = np.roll(next_spins, 1)
    offsets = np.asarray(offset_for_spin(impulses, spins, next_spins, parameters.inertia))
    states = np.column_stack([points, angles, before, spins])
    return Orbit(parameters, _whole_turns(thetas), states, impulses, offsets, times)


def why_not_juggled(orbit: Orbit) -> str | None:
    """Name a hit of a `timed_orbit` that no hand could make, and the cause. Return None if there is none."""
    stick = orbit.parameters
    slips = np.abs(_slips(stick.gravity, orbit.states[:, THETA], orbit.states[:, POSITION], orbit.flight_times))
    if slips.max() > 1e-6 * np.abs(orbit.states[:, VELOCITY]).max():
        return "the stick lies along the same line at both hits, so the two cannot hold it up"
    row = np.abs(orbit.offsets).argmax()
    if abs(orbit.offsets[row]) > stick.length / 2:
        return f"at hit {row + 1}, {_off_the_stick(stick, orbit.offsets[row])}"
    return None


def _off_the_stick(stick: Parameters, offset: float) -> str:
    return f"|r| = {abs(offset):.3g} m is beyond the end of the stick, which ends at {stick.length / 2:.3g} m"


def _whole_turns(thetas: Array) -> int:
    return round(float(thetas[-1] - thetas[0]) / math.tau)


def check_flight_times(flight_times: ArrayLike, hit_count: int) -> Array:
    times = as_finite_array("flight_times", flight_times)
    if times.shape != (hit_count,):
        raise ValueError(f"flight_times must have one entry for each of the {hit_count} hits, not shape {times.shape}.")
    for extreme in (times.min(), times.max()):
        check_number("Each of the flight_times", float(extreme), 1e-6, 1e3)
    return times.copy()


def check_positions(positions: ArrayLike, max_hits: int) -> Array:
    points = as_finite_array("positions", positions)
    if points.ndim != 2 or points.shape[1] != 2 or not 2 <= len(points) <= max_hits:
        raise ValueError(f"positions must be (hx, hy) for each of 2 to {max_hits:,} hits, not shape {points.shape}.")
    if np.abs(points).max() < 1e-6:
        raise ValueError("All positions are the same, so the pattern has no size. Move some of them apart.")
    check_number("The largest coordinate in positions", float(np.abs(points).max()), 0, 1e6)
    return points


def check_angles(angles: ArrayLike, hit_count: int) -> Array:
    """Return the angles, of which the last is now exactly the first plus whole turns."""
    thetas = as_finite_array("angles", angles)
    if thetas.shape != (hit_count + 1,):
        raise ValueError(
            f"angles must have {hit_count + 1} entries: one for each of the {hit_count} positions, and then the first "
            f"again, plus any whole turns. It has shape {thetas.shape}."
        )
    check_number("The largest of the angles", float(np.abs(thetas).max()), 0, 1e6)
    if angle_between(thetas[0], thetas[-1]) > ANGLE_TOLERANCE:
        raise ValueError("The last of the angles must be the first plus whole turns. Give them in rad, to 4 decimals.")
    order = np.argsort(thetas[:-1] % math.tau)
    gaps = angle_between(thetas[order], thetas[np.roll(order, 1)])
    if gaps.min() <= 2 * ANGLE_TOLERANCE:
        first, second = sorted(order[[gaps.argmin(), gaps.argmin() - 1]])
        raise ValueError(
            f"Hits {first + 1} and {second + 1} have the same angle, so an observation could not tell them apart. "
            "Move one of them by a degree, which is 0.0175 rad."
        )
    return np.append(thetas[:-1], thetas[0] + math.tau * _whole_turns(thetas))


def pattern_limits(impulses: ArrayLike, offsets: ArrayLike, stick_length: float) -> tuple[float, float]:
    """Return the default limits on |I| and |r| for a pattern with these hits."""
    max_offset = min(LIMIT_FACTOR * np.abs(offsets).max(), stick_length / 2)
    return float(LIMIT_FACTOR * np.abs(impulses).max()), float(max_offset)


def common_rows(orbits: Sequence[Orbit]) -> NDArray[np.int64]:
    """Return a row for each angle at which all orbits have a hit. Its columns are the rows of those hits."""
    angles = orbits[0].states[:, THETA]
    rows = [orbit.nearest(angles) for orbit in orbits]
    gaps = [angle_between(orbit.states[row, THETA], angles) for orbit, row in zip(orbits, rows, strict=True)]
    is_common = np.max(gaps, axis=0) <= ANGLE_TOLERANCE
    return np.asarray(np.transpose(rows)[is_common])
