"""The exact derivatives of the hybrid map."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.dynamics import apply_impulse, hybrid_map, stack, unstack
from gym_devilstick.model.parameters import REDUCED, STATE, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors


def impulse_jacobian(cos: Real, sin: Real, impulse: Real, offset: Real, mass: Real, inertia: Real) -> Array:
    """Return the 5×2 derivative of z = (hx, hy, vx, vy, ω) just after an impulse, by (I, r)."""
    by_impulse = stack(
        0.0, 0.0, *apply_impulse(0.0, 0.0, 0.0, cos, sin, 1.0, offset, mass, inertia)
    )  # it is linear in I
    return np.stack(np.broadcast_arrays(by_impulse, stack(0.0, 0.0, 0.0, 0.0, impulse / inertia)), axis=-1)


def flight_jacobian(vx: Real, vy: Real, time: Real, step_angle: float, gravity: Real) -> Array:
    """Return the 5×5 derivative of z at the end of a flight by z at its start. (vx, vy) is that at the end."""
    by_spin = stack(vx, vy, 0.0, -gravity, 0.0) * np.expand_dims(-time * time / step_angle, -1)
    slopes = np.tile(np.eye(5), (*by_spin.shape[:-1], 1, 1))
    slopes[..., 0, 2] = slopes[..., 1, 3] = time
    slopes[..., 4] += by_spin
    return slopes


def linearize(parameters: Parameters, state: ArrayLike, impulse: ArrayLike, offset: ArrayLike) -> tuple[Array, Array]:
    """Return the exact derivatives of `hybrid_map`'s next state, for one state or an array of them.

    Args:
        parameters: The model.
        state: (hx, hy, θ, vx, vy, ω) just before the impulse, or an array of such states.
        impulse: I, in N·s.
        offset: r, in m.

    Returns:
        A, which is 6×6 and by the state, and B, which is 6×2 and by (I, r).

    Raises:
        ValueError: The impulse leaves ω ≤ 0, so the stick never turns by Δθ*.
    """
    p, (following, time) = parameters, hybrid_map(parameters, state, impulse, offset)
    theta = unstack(as_vectors("state", state, STATE))[2]
    cos, sin, size = np.cos(theta), np.sin(theta), as_finite_array("impulse", impulse)
    flight = flight_jacobian(following[..., 3], following[..., 4], time, p.step_angle, p.gravity)
    by_angle = stack(0.0, 0.0, -size * cos / p.mass, -size * sin / p.mass, 0.0)
    slopes = np.zeros((*following.shape, 8))
    slopes[..., np.c_[REDUCED], REDUCED] = flight
    slopes[..., REDUCED, 2], slopes[..., 2, 2] = np.einsum("...ij,...j->...i", flight, by_angle), 1.0
    slopes[..., REDUCED, 6:] = flight @ impulse_jacobian(
        cos, sin, size, as_finite_array("offset", offset), p.mass, p.inertia
    )
    return slopes[..., :6], slopes[..., 6:]
