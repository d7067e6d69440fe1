"""Patterns from sketches: the nearest one that a stick can juggle, and random ones."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.orbits import Orbit
from gym_devilstick.model.parameters import OMEGA, POSITION, THETA, Parameters
from gym_devilstick.model.patterns import (
    MAX_TIMED_HITS,
    MAX_TURN,
    angle_between,
    check_angles,
    check_flight_times,
    check_positions,
    close_cycle,
    timed_orbit,
    why_not_juggled,
)
from gym_devilstick.utils.validation import Array, as_finite_array, check_integer, check_number, holds_many

# What the fit aims for, besides staying near the sketch. A controller needs room to correct errors.
_TIME_MARGIN = 1.05
"""A flight time that the fit chooses is at least this many times `min_flight_time`."""
_MAX_OFFSET_SHARE = 0.8
"""Of half the stick's length."""
_MIN_SPIN_RATIO = 0.4
"""The slowest spin over the fastest. Below 1/4, a task's default starts could be stalled."""
_PENALTY_WEIGHT = 3.0
_TIE_WEIGHT = 0.02
"""Many flight times may fit equally well. This small cost chooses those near the usual time."""
_FIRST_GUESSES = (1.0, 0.5, 2.0)
"""Of the flight times, as multiples of the usual time for a sketch of this size."""


def fit_pattern(
    parameters: Parameters,
    angles: ArrayLike,
    positions: ArrayLike,
    flight_times: ArrayLike | None = None,
    *,
    min_flight_time: float = 0.12,
) -> dict[str, Any]:
    """Return the pattern nearest to a sketch that this stick can juggle, for an env's argument `pattern`.

    It keeps the angles, and moves the positions as little as it can. Where it has a choice, it prefers hits well inside
    the stick's ends, and spins of similar size. If a point moves by more than a quarter of the sketch's size, it warns.

    Args:
        parameters: The stick and the gravity.
        angles: θ at each hit in rad, and then the first again, plus any whole turns, as in `orbit_through`.
        positions: Roughly, (hx, hy) at each of 2 to 64 hits, in m.
        flight_times: The time of the flight after each hit, in s, which is kept. By default, they are chosen for you.
        min_flight_time: No flight is shorter, in s. A hand needs time to get to the next hit.

    Returns:
        A dict of lists: `angles`, `positions` and `flight_times`.

    Raises:
        ValueError: The sketch is malformed, or no pattern has its angles and flight times.
    """
    _check_stick(parameters)
    sketch = check_positions(positions, MAX_TIMED_HITS)
    _check_not_degrees(as_finite_array("angles", angles))
    thetas = check_angles(angles, len(sketch))
    min_flight_time = check_number("min_flight_time", min_flight_time, 0, 100)
    size = float(np.linalg.norm(sketch[:, None] - sketch, axis=-1).max())
    if size == 0:
        raise ValueError("All positions are the same, so the sketch has no size. Move some of them apart.")

    if flight_times is None:
        orbit = _fit_points_and_times(parameters, thetas, sketch, size, _TIME_MARGIN * max(min_flight_time, 1e-3))
    else:
        times = check_flight_times(flight_times, len(sketch))
        if times.min() < min_flight_time:
            raise ValueError(
                f"The flight after hit {times.argmin() + 1} lasts {times.min():g} s, and min_flight_time is "
                f"{min_flight_time:g} s. Make that flight longer, or lower min_flight_time."
            )
        orbit = _fit_points(parameters, thetas, sketch, size, times)
    _check_fit(orbit, size, has_given_times=flight_times is not None)

    moves = np.linalg.norm(orbit.states[:, POSITION] - sketch, axis=1)
    if moves.max() > size / 4:
        warnings.warn(
            f"The nearest pattern is far from the sketch: hit {moves.argmax() + 1} has moved by {moves.max():.2g} m, "
            f"and the sketch is {size:.2g} m across. A hit pushes only across the stick, so try other angles.",
            stacklevel=2,
        )
    return _as_pattern(thetas, orbit)


def _check_fit(orbit: Orbit, size: float, has_given_times: bool) -> None:
    refusal = "No pattern near this sketch can be juggled"
    if np.ptp(orbit.states[:, POSITION], axis=0).max() < 1e-6 * size:
        raise ValueError(
            f"{refusal}: with these angles and this gravity, hit 2 must be at the same place as hit 1, and so must any "
            "other. Change the angles, or add a hit."
        )
    if problem := why_not_juggled(orbit):
        advice = "Change that hit's angle, or make the turns before and after it more alike"
        raise ValueError(f"{refusal}: {problem}. {advice}{', or leave out flight_times' if has_given_times else ''}.")


def _check_stick(parameters: object) -> None:
    if not isinstance(parameters, Parameters):
        raise TypeError(
            f"The first argument is the stick, such as model.Parameters(), not {type(parameters).__name__}."
        )


def _check_not_degrees(angles: Array) -> None:
    if angles.ndim != 1 or len(angles) < 2:
        return
    are_whole_numbers = (angles == angles.round()).all() and np.abs(angles).max() > math.tau
    if are_whole_numbers or np.abs(np.diff(angles)).max() > MAX_TURN:
        raise ValueError(
            "The angles look like degrees. Give them in rad, as np.radians([0, 60, -60, 0]) does. A flight must have "
            "fewer than five whole turns."
        )


def _as_pattern(thetas: Array, orbit: Orbit) -> dict[str, Any]:
    positions = orbit.states[:, POSITION]
    return {"angles": thetas.tolist(), "positions": positions.tolist(), "flight_times": orbit.flight_times.tolist()}


def _closed_orbit(parameters: Parameters, thetas: Array, points: Array, times: Array) -> Orbit:
    return timed_orbit(parameters, thetas, close_cycle(parameters.gravity, thetas, points, times), times)


def _residuals(orbit: Orbit, sketch: Array, size: float) -> Array:
    """Return the moves of the points, and penalties for hits near the stick's ends and for very slow spins."""
    moves = (orbit.states[:, POSITION] - sketch).ravel() / size
    largest_offset = _MAX_OFFSET_SHARE * orbit.parameters.length / 2
    far_out = np.log(np.maximum(np.abs(orbit.offsets) / largest_offset, 1))
    spins = np.abs(orbit.states[:, OMEGA])
    too_slow = np.log(np.maximum(_MIN_SPIN_RATIO * spins.max() / spins, 1))
    return np.concatenate([moves, _PENALTY_WEIGHT * far_out, _PENALTY_WEIGHT * too_slow])


def _fit_points(parameters: Parameters, thetas: Array, sketch: Array, size: float, times: Array) -> Orbit:
    """The nearest closed cycle is a projection. A solver is needed only if that has a hit beyond the stick's end."""
    from scipy.optimize import least_squares

    def orbit_near(points: Array) -> Orbit:
        return _closed_orbit(parameters, thetas, points.reshape(-1, 2), times)

    if why_not_juggled(orbit_near(sketch)) is None:
        return orbit_near(sketch)
    solution = least_squares(lambda points: _residuals(orbit_near(points), sketch, size), sketch.ravel(), max_nfev=100)
    return orbit_near(solution.x)


def _fit_points_and_times(parameters: Parameters, thetas: Array, sketch: Array, size: float, shortest: float) -> Orbit:
    """Search for the flight times whose projection moves the points least. The unknowns are their logarithms."""
    from scipy.optimize import least_squares

    count = len(sketch)
    # Gravity sets the speed at which a pattern of some size can be flown.
    usual_speed = 0.8 * math.sqrt((parameters.gravity or Parameters().gravity) * size)
    mean_step = np.linalg.norm(sketch - np.roll(sketch, 1, axis=0), axis=1).mean()
    usual_time = mean_step / usual_speed

    def residuals(log_times: Array) -> Array:
        orbit = _closed_orbit(parameters, thetas, sketch, np.exp(log_times))
        return np.append(_residuals(orbit, sketch, size), _TIE_WEIGHT * (log_times - math.log(usual_time)))

    bounds = (math.log(shortest), math.log(1e3))
    guesses = [np.log(np.full(count, factor * usual_time).clip(1.1 * shortest, 500)) for factor in _FIRST_GUESSES]
    solutions = [least_squares(residuals, guess, bounds=bounds, ftol=1e-6, max_nfev=60) for guess in guesses]
    best = min(solutions, key=lambda solution: solution.cost)
    return _fit_points(parameters, thetas, sketch, size, np.exp(best.x))


_FIRST_ANGLE = math.radians(60)
_MAX_RANDOM_HITS = 7
_MAX_TRIES = 100_000


def random_patterns(
    parameters: Parameters, count: int, seed: int, hits: Sequence[int] = (2, 3, 4)
) -> list[dict[str, Any]]:
    """Return random patterns of human size, as `fit_pattern` gives them. All begin with a hit at 60°.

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
    generator = np.random.default_rng(check_integer("seed", seed, 0, 2**128))
    if not holds_many(hits) or not 0 < len(hits[:1001]) <= 1000:
        raise TypeError(f"hits must be a list of numbers of hits, such as (2, 3, 4), not {hits!r}.")
    hit_counts = [check_integer("Each number of hits", each, 2, _MAX_RANDOM_HITS) for each in hits]
    if parameters.gravity == 0:
        raise ValueError("The size of a random pattern is proportional to gravity. Make gravity more than 0.")
    return [_random_pattern(parameters, generator, hit_count) for hit_count in islice(cycle(hit_counts), count)]


def _random_pattern(parameters: Parameters, generator: np.random.Generator, hit_count: int) -> dict[str, Any]:
    default = Parameters()
    for _ in range(_MAX_TRIES):
        turns = generator.uniform(0.8, 5.5, hit_count - 1) * generator.choice([-1, 1], hit_count - 1)
        last_turn = -turns.sum() % math.tau - generator.choice([0, math.tau])
        thetas = _FIRST_ANGLE + np.cumsum([0, *turns, last_turn])
        times = generator.uniform(0.2, 0.5, hit_count)
        sketch = generator.uniform(-1, 1, (hit_count, 2)) * (0.4, 0.2)
        points = close_cycle(default.gravity, thetas, sketch, times)
        points -= points.mean(axis=0)
        if _has_human_size(timed_orbit(default, thetas, points, times)):
            orbit = timed_orbit(parameters, thetas, points * parameters.gravity / default.gravity, times)
            if why_not_juggled(orbit) is None:
                return _as_pattern(thetas, orbit)
    raise ValueError(
        f"None of {_MAX_TRIES:,} random patterns of {hit_count} hits suits this stick. Ask for fewer hits, "
        "or give a stick with less inertia, or more gravity."
    )


def _has_human_size(orbit: Orbit) -> bool:
    angles = orbit.states[:, THETA]
    impulses = np.abs(orbit.impulses)
    spins = np.abs(orbit.states[:, OMEGA])
    gaps = angle_between(angles[:, None], angles)[np.triu_indices(len(orbit), 1)]
    return bool(
        np.linalg.norm(orbit.states[:, POSITION], axis=1).max() <= 0.6
        and (orbit.impulses * np.cos(angles) > 0).all()
        and 0.15 <= impulses.min() <= impulses.max() <= 0.8
        and np.abs(orbit.offsets).max() < 0.12
        and 3 <= spins.min() <= spins.max() <= 16
        and gaps.min() > 0.1
    )
