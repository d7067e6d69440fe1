"""Juggling patterns: the paper's constraint, given as a cycle of points in place of a circle."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.model.constraint import circle_position
from gym_devilstick.model.dvhc import Feasibility, Throw, solve_dvhc_unchecked
from gym_devilstick.model.orbits import MAX_PERIOD, MAX_SPEED, Orbit
from gym_devilstick.model.parameters import THETA, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, check_number

ANGLE_TOLERANCE = 2e-4
"""Two angles that differ by less are the same, in rad. So they can be typed with four decimals."""
_CLOSING_TOLERANCE = 1e-3
"""By what share of the speed a cycle may miss its own start."""
LIMIT_FACTOR = 2.5
"""The default limits on I and r are this many times what a pattern needs."""
_WHY_INFEASIBLE = {
    Feasibility.NO_REAL_ROOT: (
        "the stick is too slow to reach the next position. Raise speed, perhaps by a lot, or move that position"
    ),
    Feasibility.NO_POSITIVE_ROOT: (
        "the stick slides along its own axis away from the next position, and a hit cannot change that motion. "
        "Change the angle of this hit, or the positions"
    ),
    Feasibility.ZERO_IMPULSE: "the spin must change, but the path needs no impulse. Move the next position",
    Feasibility.OFF_THE_STICK: "the point of contact lies beyond the end of the stick. Change speed or the angles",
}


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


def orbit_through(parameters: Parameters, angles: ArrayLike, positions: ArrayLike, speed: float) -> Orbit:
    """Return the periodic orbit on which the stick is hit at these angles, with its centre at these positions.

    Args:
        parameters: The stick and the gravity. The circle's `radius`, `phase` and `step_angle` play no part.
        angles: θ at each hit in rad, and then the first again, plus any whole turns. So the differences are the
            signed turns of the flights. No two hits may have the same angle, modulo 2π.
        positions: (hx, hy) at each hit, in m.
        speed: |ω| just before the first hit, in rad/s. It chooses one of a family of orbits through the same points.

    Raises:
        ValueError: A hit cannot reach the next position, or the cycle does not return to its first state.
    """
    points = _check_positions(positions)
    thetas, whole_turns = _check_angles(angles, len(points))
    speed = check_number("speed", speed, 1e-6, MAX_SPEED)
    turns = np.diff(thetas)

    states = []
    hits = []
    first_time = time = abs(turns[-1]) / speed  # of the flight that leads to a hit
    for row, position in enumerate(points):
        vx, mean_vy = (position - points[row - 1]) / time
        state = np.array([*position, thetas[row], vx, mean_vy - parameters.gravity * time / 2, turns[row - 1] / time])
        throw = Throw(position, points[(row + 1) % len(points)], turns[row])
        impulse, offset, flight_time, status = solve_dvhc_unchecked(parameters, state, throw, (0.0, 0.0))
        if status:
            reason = _WHY_INFEASIBLE[Feasibility(int(status))]
            hint = " The angles must be in rad, not in degrees." if np.abs(turns).max() > 2 * math.tau else ""
            raise ValueError(
                f"No orbit has this pattern: at hit {row + 1} (θ = {thetas[row]:.4f} rad), {reason}.{hint}"
            )
        time = float(flight_time)
        states.append(state)
        hits.append((impulse, offset, flight_time))

    change = first_time / time - 1
    if abs(change) > _CLOSING_TOLERANCE:
        raise ValueError(
            f"The pattern does not close: after one cycle the speed is {speed * (1 + change):.5g} rad/s, not "
            f"{speed:.5g} ({change:+.2%}). Make it symmetric: played backwards, it should be its own mirror "
            "image, left to right."
        )
    impulses, offsets, flight_times = np.array(hits).T
    return Orbit(parameters, whole_turns, np.array(states), impulses, offsets, flight_times)


def _check_positions(positions: ArrayLike) -> Array:
    points = as_finite_array("positions", positions)
    if points.ndim != 2 or points.shape[1] != 2 or not 2 <= len(points) <= MAX_PERIOD:
        raise ValueError(
            f"positions must hold a pair (hx, hy) for each of 2 to {MAX_PERIOD:,} hits, but has shape {points.shape}."
        )
    check_number("The largest coordinate in positions", float(np.abs(points).max()), 1e-6, 1e6)
    return points


def _check_angles(angles: ArrayLike, hit_count: int) -> tuple[Array, int]:
    """Return the angles, of which the last is now exact, and the whole turns between the first and the last."""
    thetas = as_finite_array("angles", angles)
    if thetas.shape != (hit_count + 1,):
        raise ValueError(
            f"angles must have {hit_count + 1} entries: one for each of the {hit_count} positions, and then the first "
            f"again, plus any whole turns. It has shape {thetas.shape}."
        )
    check_number("The largest of the angles", float(np.abs(thetas).max()), 0, 1e6)
    if angle_between(thetas[0], thetas[-1]) > ANGLE_TOLERANCE:
        raise ValueError(
            f"The last of the angles must be the first plus whole turns of 2π, but it is "
            f"{angle_between(thetas[0], thetas[-1]):.4g} rad away from that. Give them in rad, with four decimals."
        )
    order = np.argsort(thetas[:-1] % math.tau)
    is_repeated = angle_between(thetas[order], thetas[np.roll(order, 1)]) <= 2 * ANGLE_TOLERANCE
    if is_repeated.any():
        first, second = sorted([order[is_repeated][0], np.roll(order, 1)[is_repeated][0]])
        raise ValueError(
            f"Hits {first + 1} and {second + 1} have the same angle, so an observation could not tell them apart. "
            "Give each hit of a cycle its own angle."
        )
    whole_turns = round((thetas[-1] - thetas[0]) / math.tau)
    return np.append(thetas[:-1], thetas[0] + math.tau * whole_turns), whole_turns


def pattern_limits(*orbits: Orbit) -> tuple[float, float]:
    """Return the default limits on |I| and |r| for a task with these patterns."""
    max_impulse = LIMIT_FACTOR * max(np.abs(orbit.impulses).max() for orbit in orbits)
    max_offset = LIMIT_FACTOR * max(np.abs(orbit.offsets).max() for orbit in orbits)
    return float(max_impulse), float(min(max_offset, orbits[0].parameters.length / 2))


def common_rows(orbits: Sequence[Orbit]) -> NDArray[np.int64]:
    """Return a row for each angle at which all orbits have a hit. Its columns are the rows of those hits."""
    angles = orbits[0].states[:, THETA]
    rows = [orbit.nearest(angles) for orbit in orbits]
    gaps = [angle_between(orbit.states[row, THETA], angles) for orbit, row in zip(orbits, rows, strict=True)]
    is_common = np.max(gaps, axis=0) <= ANGLE_TOLERANCE
    return np.asarray(np.transpose(rows)[is_common])
