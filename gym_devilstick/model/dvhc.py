"""The control law that enforces the constraint, by making ρ(k+1) = λ·ρ(k)."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.model.constraint import constraint_coefficients, rotate
from gym_devilstick.model.dynamics import free_flight, unstack
from gym_devilstick.model.parameters import STATE, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors


class Feasibility(IntEnum):
    """Whether an impulse can put the stick where the constraint wants it next, and if not, why."""

    FEASIBLE = 0
    NO_REAL_ROOT = 1
    """The stick cannot get that far along its own axis: the quadratic in δ has no real root."""
    NO_POSITIVE_ROOT = 2
    """The stick would have had to be there in the past."""
    ZERO_IMPULSE = 3
    """The position needs no impulse, so there is nothing to change ω with."""
    OFF_THE_STICK = 4
    """The point of contact lies beyond the stick's end: |r| > ℓ/2."""


class DVHCSolution(NamedTuple):
    """I in N·s, r in m, δ in s, and a `Feasibility` code, each shaped like the batch of states."""

    impulse: Array
    offset: Array
    flight_time: Array
    status: NDArray[np.int64]


def check_contraction(contraction: ArrayLike) -> tuple[float, float]:
    """Return (λx, λy) from one number or a pair."""
    rates = as_finite_array("contraction", contraction)
    if rates.shape not in ((), (2,)) or rates.min() < 0 or rates.max() >= 1:
        raise ValueError(f"contraction must be a number in [0, 1), or a pair of them, not {contraction!r}.")
    return float(rates.flat[0]), float(rates.flat[-1])


def solve_dvhc(parameters: Parameters, state: ArrayLike, contraction: ArrayLike = 0.5) -> DVHCSolution:
    """Find the impulse after which the constraint error is λ times what it is now.

    An impulse cannot change the motion along the stick, which fixes the flight time δ as the smallest
    positive root of a quadratic. The motion across the stick then gives I, and δ gives r.

    The result is always finite; `status` tells whether it is a solution. Without a real root, δ is the
    quadratic's vertex, the closest approach. Without a positive root or vertex, δ keeps the present ω (r = 0).

    Args:
        parameters: The model.
        state: (hx, hy, θ, vx, vy, ω), or an array of such states.
        contraction: λ in [0, 1), or the pair (λx, λy).
    """
    return solve_dvhc_unchecked(parameters, as_vectors("state", state, STATE), check_contraction(contraction))


def solve_dvhc_unchecked(
    p: Parameters,
    state: Array,
    contraction: tuple[float, float],
    fallback: Callable[[Array, NDArray[np.int64]], Array] | None = None,
) -> DVHCSolution:
    """`solve_dvhc`, for checked arguments.

    `fallback(flight_time, status)` may choose other flight times; it sees infinity where there is none.
    """
    hx, hy, theta, vx, vy, spin = unstack(state)
    cos, sin = np.cos(theta), np.sin(theta)
    here_x, here_y = rotate(*constraint_coefficients(p)[:2], cos, sin)
    next_x, next_y = rotate(here_x, here_y, np.cos(p.step_angle), np.sin(p.step_angle))
    goal_x = next_x + contraction[0] * (hx - here_x)
    goal_y = next_y + contraction[1] * (hy - here_y)

    # a·δ² − b·δ + c = 0 is the paper's quadratic times sin θ, which removes its singular case.
    a = 0.5 * p.gravity * sin
    b = vx * cos + vy * sin
    c = (goal_x - hx) * cos + (goal_y - hy) * sin
    with np.errstate(all="ignore"):
        discriminant = b * b - 4 * a * c
        real = discriminant >= 0
        q = 0.5 * (b + np.copysign(np.sqrt(np.maximum(discriminant, 0)), b))
        # c/q is the root nearer zero, free of cancellation, and the one that stays finite as sin θ → 0.
        near, far = c / q, q / a
        flight_time = np.where(real & (near > 1e-12 * p.step_angle), near, far)
        # Far outside this range a root is the rounding error in a zero sin θ or c, not a flight.
        positive = (flight_time > 1e-12 * p.step_angle) & (flight_time < 1e9)
        flight_time = np.where(positive, flight_time, p.step_angle / np.maximum(spin, 1e-9))
        status = np.where(real, ~positive * Feasibility.NO_POSITIVE_ROOT.value, Feasibility.NO_REAL_ROOT.value)
        if fallback is not None:
            flight_time = fallback(np.where(positive, flight_time, np.inf), status)

        drift_x, drift_y, _ = free_flight(hx, hy, vx, vy, flight_time, p.gravity)
        impulse = p.mass * ((goal_y - drift_y) * cos - (goal_x - drift_x) * sin) / flight_time
        moment = p.inertia * (p.step_angle / flight_time - spin)
        vanishing = ~np.isfinite(moment / impulse)
        offset = np.where(vanishing, 0.0, moment / impulse)

    off_the_stick = (np.abs(offset) > p.length / 2) * Feasibility.OFF_THE_STICK.value
    contact = np.where(vanishing & (moment != 0), Feasibility.ZERO_IMPULSE.value, off_the_stick)
    status = np.where(status == 0, contact, status)
    if not np.isfinite(impulse + moment).all():
        raise ValueError("state is too large for the DVHC to be solved in floating point. Check its units.")
    return DVHCSolution(impulse, offset, flight_time, status)
