"""The exact Jacobians of the hybrid map. Here z = (hx, hy, vx, vy, ω) is the state without θ."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.dynamics import apply_impulse, check_step_angle, hybrid_map, stack, unstack
from gym_devilstick.model.parameters import REDUCED, STATE, THETA, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors


def impulse_jacobian(cos: Real, sin: Real, impulse: Real, offset: Real, mass: Real, inertia: Real) -> Array:
    """Return the 5×2 Jacobian of z just after an impulse, with respect to (I, r)."""
    # The change of velocity is linear in I, so its derivative is the effect of I = 1 on a stick at rest.
    vx, vy, spin = apply_impulse(0.0, 0.0, 0.0, cos, sin, 1.0, offset, mass, inertia)
    by_impulse = stack(0.0, 0.0, vx, vy, spin)
    by_offset = stack(0.0, 0.0, 0.0, 0.0, impulse / inertia)
    return np.stack(np.broadcast_arrays(by_impulse, by_offset), axis=-1)


def flight_jacobian(vx: Real, vy: Real, time: Real, turn: Real, gravity: Real) -> Array:
    """Return the 5×5 Jacobian of z at the end of a flight, with respect to z at its start.

    (vx, vy) is the velocity at the end of the flight.
    """
    # ω sets the flight time δ = Δθ*/ω, and through it the whole state at the end.
    time_by_spin = -time * time / turn
    by_spin = stack(vx, vy, 0.0, -gravity, 0.0) * np.expand_dims(time_by_spin, -1)
    jacobian = np.tile(np.eye(5), (*by_spin.shape[:-1], 1, 1))
    jacobian[..., 0, 2] = time  # ∂hx/∂vx
    jacobian[..., 1, 3] = time  # ∂hy/∂vy
    jacobian[..., 4] += by_spin
    return jacobian


def linearize(
    parameters: Parameters, state: ArrayLike, impulse: ArrayLike, offset: ArrayLike, step_angle: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Return the exact Jacobians of `hybrid_map`'s next state, for one state or an array of them.

    Args:
        parameters: The model.
        state: (hx, hy, θ, vx, vy, ω) just before the impulse, or an array of such states.
        impulse: I, in N·s.
        offset: r, in m.
        step_angle: The signed turn of this flight in rad, in place of the model's Δθ*.

    Returns:
        A, the 6×6 Jacobian with respect to the state, and B, the 6×2 Jacobian with respect to (I, r).

    Raises:
        ValueError: After the impulse, the stick does not spin in the direction of the turn.
    """
    turn = check_step_angle(parameters, step_angle)
    next_state, flight_time = hybrid_map(parameters, state, impulse, offset, turn)
    _, _, _, next_vx, next_vy, _ = unstack(next_state)
    theta = as_vectors("state", state, STATE)[..., THETA]
    cos, sin = np.cos(theta), np.sin(theta)
    impulse = as_finite_array("impulse", impulse)
    offset = as_finite_array("offset", offset)

    flight = flight_jacobian(next_vx, next_vy, flight_time, turn, parameters.gravity)
    # θ sets the direction of the impulse.
    by_theta = stack(0.0, 0.0, -impulse * cos / parameters.mass, -impulse * sin / parameters.mass, 0.0)
    by_inputs = impulse_jacobian(cos, sin, impulse, offset, parameters.mass, parameters.inertia)

    a = np.zeros((*next_state.shape, 6))
    a[..., np.c_[REDUCED], REDUCED] = flight
    a[..., REDUCED, THETA] = np.einsum("...ij,...j->...i", flight, by_theta)
    a[..., THETA, THETA] = 1.0
    b = np.zeros((*next_state.shape, 2))
    b[..., REDUCED, :] = flight @ by_inputs
    return a, b
