"""The hybrid map: an impulse normal to the stick, then free flight.

`apply_impulse` and `free_flight` are the only place where the physics is written. They use plain arithmetic, so they
run on Python floats (the single env), on arrays (the controllers), under numba (the vector env) and under JAX.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.parameters import STATE, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors


def apply_impulse(
    vx: Real, vy: Real, spin: Real, cos: Real, sin: Real, impulse: Real, offset: Real, mass: Real, inertia: Real
) -> tuple[Real, Real, Real]:
    """Return (vx, vy, ω) just after the impulse I at the offset r. `cos` and `sin` are those of the angle θ."""
    speed_change = impulse / mass
    return vx - speed_change * sin, vy + speed_change * cos, spin + impulse * offset / inertia


def free_flight(hx: Real, hy: Real, vx: Real, vy: Real, time: Real, gravity: Real) -> tuple[Real, Real, Real]:
    """Return (hx, hy, vy) after free flight for `time`, which may be negative."""
    vy_lost = gravity * time
    return hx + vx * time, hy + (vy - 0.5 * vy_lost) * time, vy - vy_lost


def unstack(state: Array) -> tuple[Array, ...]:
    """Split an array of vectors into its components."""
    return tuple(state[..., index] for index in range(state.shape[-1]))


def stack(*parts: Real) -> Array:
    """Join components, broadcast against each other, into an array of vectors."""
    joined = np.empty((*np.broadcast(*parts).shape, len(parts)))
    for index, part in enumerate(parts):
        joined[..., index] = part
    return joined


def hybrid_map(parameters: Parameters, state: ArrayLike, impulse: ArrayLike, offset: ArrayLike) -> tuple[Array, Array]:
    """Apply one impulse and fly until θ has advanced by Δθ*.

    Args:
        parameters: The model.
        state: (hx, hy, θ, vx, vy, ω) just before the impulse, or an array of such states.
        impulse: I, in N·s.
        offset: r, the point of contact measured from the centre of mass, in m.

    Returns:
        The state just before the next impulse, and the flight time δ in s.

    Raises:
        ValueError: The impulse leaves ω ≤ 0, so the stick never turns by Δθ*.
    """
    hx, hy, theta, vx, vy, spin = unstack(as_vectors("state", state, STATE))
    impulse = as_finite_array("impulse", impulse)
    offset = as_finite_array("offset", offset)

    vx_after, vy_after, spin_after = apply_impulse(
        vx, vy, spin, np.cos(theta), np.sin(theta), impulse, offset, parameters.mass, parameters.inertia
    )
    if np.any(spin_after <= 0):
        raise ValueError(
            f"The impulse leaves ω = {np.min(spin_after):.4g} rad/s, so the stick never reaches the next angle. "
            "Keep ω + impulse·offset/inertia above 0."
        )

    flight_time = parameters.step_angle / np.asarray(spin_after)
    next_hx, next_hy, next_vy = free_flight(hx, hy, vx_after, vy_after, flight_time, parameters.gravity)
    next_state = stack(next_hx, next_hy, theta + parameters.step_angle, vx_after, next_vy, spin_after)
    return next_state, flight_time
