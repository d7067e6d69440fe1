"""The hybrid map: an impulse normal to the stick, then free flight.

`kick` and `fly` are the only statement of the physics. They are plain arithmetic, so they run on Python
floats (the single env), on arrays (the controllers), under numba (the vector env) and under JAX.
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
    """Return (vx, vy, ω) just after the impulse I, applied at the offset r."""
    push = impulse / mass
    return vx - push * sin, vy + push * cos, spin + impulse * offset / inertia


def free_flight(hx: Real, hy: Real, vx: Real, vy: Real, time: Real, gravity: Real) -> tuple[Real, Real, Real]:
    """Return (hx, hy, vy) after free flight for `time`, which may be negative."""
    fall = gravity * time
    return hx + vx * time, hy + (vy - 0.5 * fall) * time, vy - fall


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
    p = parameters
    hx, hy, theta, vx, vy, spin = unstack(as_vectors("state", state, STATE))
    inputs = as_finite_array("impulse", impulse), as_finite_array("offset", offset)
    vx, vy, spin = map(
        np.asarray, apply_impulse(vx, vy, spin, np.cos(theta), np.sin(theta), *inputs, p.mass, p.inertia)
    )
    if np.any(spin <= 0):
        raise ValueError(
            f"The impulse leaves ω = {np.min(spin):.4g} rad/s, so the stick never reaches the next angle. "
            "Keep ω + impulse·offset/inertia above 0."
        )
    flight_time = p.step_angle / spin
    hx, hy, vy = map(np.asarray, free_flight(hx, hy, vx, vy, flight_time, p.gravity))
    return stack(hx, hy, theta + p.step_angle, vx, vy, spin), flight_time
