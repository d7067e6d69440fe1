"""The control law that enforces the discrete virtual holonomic constraint (DVHC).

It chooses each impulse so that the position error shrinks by a fixed factor: ρ(k+1) = λ·ρ(k).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.model.array_ops import Boolean, Real, array_namespace, clip, sqrt, where
from gym_devilstick.model.constraint import circle_position
from gym_devilstick.model.dynamics import free_flight, unstack
from gym_devilstick.model.parameters import STATE, THETA, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors


class Feasibility(IntEnum):
    """Whether an impulse can bring the stick to the next position that the constraint asks for, and if not, why."""

    FEASIBLE = 0
    NO_REAL_ROOT = 1
    """The stick cannot get that far along its own axis: the quadratic in δ has no real root."""
    NO_POSITIVE_ROOT = 2
    """The flight time δ would have to be zero or negative."""
    ZERO_IMPULSE = 3
    """The stick reaches the position without an impulse, but ω must change, and only an impulse can change it."""
    OFF_THE_STICK = 4
    """The point of contact lies beyond the stick's end: |r| > ℓ/2."""


class DVHCSolution(NamedTuple):
    """I in N·s, r in m, δ in s, and a `Feasibility` code, each shaped like the batch of states."""

    impulse: Array
    offset: Array
    flight_time: Array
    status: NDArray[np.int64]


class Throw(NamedTuple):
    """What the constraint asks of one flight: the positions (hx, hy) at its two ends, and its signed turn.

    Two flight times may lead there. The paper takes the shorter, and `is_high` asks for the longer.
    """

    start: Any
    end: Any
    turn: Any
    is_high: Boolean = False


def cos_and_sin(angle: Real) -> tuple[Real, Real]:
    module = math if type(angle) is float else array_namespace(angle)
    return module.cos(angle), module.sin(angle)


def check_contraction(contraction: ArrayLike) -> tuple[float, float]:
    """Return (λx, λy) from one number or a pair."""
    rates = as_finite_array("contraction", contraction)
    if rates.shape not in ((), (2,)) or rates.min() < 0 or rates.max() >= 1:
        raise ValueError(f"contraction must be a number in [0, 1), or a pair of them, not {contraction!r}.")
    return float(rates.flat[0]), float(rates.flat[-1])


def solve_dvhc(parameters: Parameters, state: ArrayLike, contraction: ArrayLike = 0.5) -> DVHCSolution:
    """Find the impulse after which the constraint error is λ times what it is now.

    The result is always finite, and `status` tells whether it is a solution. If the quadratic has no real root,
    δ is its vertex, which is the time of the closest approach. If neither a root nor the vertex is positive, δ is
    the flight time at the present ω, so that r = 0.

    Args:
        parameters: The model.
        state: (hx, hy, θ, vx, vy, ω), or an array of such states.
        contraction: λ in [0, 1), or the pair (λx, λy).
    """
    states = as_vectors("state", state, STATE)
    theta, turn = states[..., THETA], parameters.step_angle
    start, end = (unstack(circle_position(parameters, angle)) for angle in (theta, theta + turn))
    return solve_dvhc_unchecked(parameters, unstack(states), Throw(start, end, turn), check_contraction(contraction))


def solve_dvhc_unchecked(
    parameters: Parameters,
    state: Iterable[Any],
    throw: Throw,
    contraction: tuple[float, float],
    fallback: Callable[[Real, Any], Real] | None = None,
) -> DVHCSolution:
    """Do the work of `solve_dvhc` for any constraint, and for arguments that have been checked already.

    `state` is six floats or six arrays. If `fallback(flight_time, status)` is given, it returns the flight times to
    use. It receives infinity for a state that has no positive flight time.
    """
    hx, hy, theta, vx, vy, spin = state
    cos, sin = cos_and_sin(theta)
    goal_x = throw.end[0] + contraction[0] * (hx - throw.start[0])
    goal_y = throw.end[1] + contraction[1] * (hy - throw.start[1])

    # a·δ² − b·δ + c = 0 is the paper's quadratic times sin θ, which removes its singular case.
    a = 0.5 * parameters.gravity * sin
    b = vx * cos + vy * sin
    c = (goal_x - hx) * cos + (goal_y - hy) * sin
    with np.errstate(all="ignore"):
        flight_time, status = _solve_flight_time(a, b, c, throw.is_high, shortest=1e-12 * abs(throw.turn))
        if fallback is None:
            time_at_present_spin = 1 / np.maximum(spin / throw.turn, 1e-9)
            flight_time = np.where(np.isfinite(flight_time), flight_time, time_at_present_spin)
        else:
            flight_time = fallback(flight_time, status)

        # The impulse makes up the gap, across the stick, between the goal and the end of a flight without impulse.
        drift_x, drift_y, _ = free_flight(hx, hy, vx, vy, flight_time, parameters.gravity)
        impulse = parameters.mass * ((goal_y - drift_y) * cos - (goal_x - drift_x) * sin) / flight_time
        moment = parameters.inertia * (throw.turn / flight_time - spin)
        impulse_is_zero = abs(impulse) <= 1e-300 * abs(moment)
        offset: Any = where(impulse_is_zero, 0.0, _divide(moment, impulse))

    is_off_the_stick = abs(offset) > parameters.length / 2
    contact_status: Any = where(is_off_the_stick, Feasibility.OFF_THE_STICK.value, Feasibility.FEASIBLE.value)
    contact_status = where(impulse_is_zero & (moment != 0), Feasibility.ZERO_IMPULSE.value, contact_status)
    status = where(status == Feasibility.FEASIBLE.value, contact_status, status)
    if np.count_nonzero(~np.isfinite(impulse + moment)):
        raise ValueError("state is too large for the DVHC to be solved in floating point. Check its units.")
    return DVHCSolution(impulse, offset, flight_time, status)


def _divide(numerator: Any, denominator: Any) -> Any:
    """Like NumPy, give an infinity for a division by 0. Python's floats would raise an error."""
    return numerator * math.inf if type(denominator) is float and denominator == 0 else numerator / denominator


def _solve_flight_time(a: Any, b: Any, c: Any, takes_larger: Boolean, shortest: Any) -> tuple[Any, Any]:
    """Return the smallest positive root δ of a·δ² − b·δ + c = 0, or else the larger root, and a `Feasibility` code.

    Without a real root, δ is the vertex. If δ would not be positive, it is infinity.
    """
    discriminant = b * b - 4 * a * c
    has_real_root = discriminant >= 0
    q = 0.5 * (b + where(b < 0, -1.0, 1.0) * sqrt(clip(discriminant, 0.0, math.inf)))
    # c/q is the root nearer to zero. This form has no cancellation, and it stays finite as sin θ → 0.
    near_root = _divide(c, q)
    far_root = _divide(q, a)
    flight_time = where(has_real_root & (near_root > shortest), near_root, far_root)
    flight_time = where(has_real_root & takes_larger, clip(near_root, far_root, math.inf), flight_time)
    # A root outside this range is not a flight. It comes from the rounding error in a sin θ or c that should be 0.
    is_positive = (flight_time > shortest) & (flight_time < 1e9)

    status = where(is_positive, Feasibility.FEASIBLE.value, Feasibility.NO_POSITIVE_ROOT.value)
    status = where(has_real_root, status, Feasibility.NO_REAL_ROOT.value)
    return where(is_positive, flight_time, np.inf), status
