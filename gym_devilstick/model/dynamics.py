"""The hybrid map: an impulse normal to the stick, then free flight. Its exact Jacobians use z = (hx, hy, vx, vy, ω).

`apply_impulse` and `free_flight` are the only place where the paper's physics is written. They use plain arithmetic, so
they run on Python floats (the single env), on arrays (the controllers), under numba (the vector env) and under JAX.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.array_ops import Real, where
from gym_devilstick.model.parameters import REDUCED, STATE, THETA, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors


def apply_impulse(
    vx: Real, vy: Real, spin: Real, cos: Real, sin: Real, impulse: Real, offset: Real, mass: Real, inertia: Real
) -> tuple[Real, Real, Real]:
    """Return (vx, vy, ω) just after the impulse I at the offset r. `cos` and `sin` are those of the angle θ."""
    speed_change = impulse / mass
    return vx - speed_change * sin, vy + speed_change * cos, spin + impulse * offset / inertia


def offset_for_spin(impulse: Real, spin: Real, next_spin: Real, inertia: Real) -> Real:
    """Return the r at which the impulse I changes ω to `next_spin`. It is huge, but finite, if I is 0."""
    return inertia * (next_spin - spin) / where(impulse * impulse < 1e-24, 1e-12, impulse)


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


def check_step_angle(parameters: Parameters, step_angle: ArrayLike | None) -> Array:
    turn = as_finite_array("step_angle", parameters.step_angle if step_angle is None else step_angle)
    if np.any(turn == 0):
        raise ValueError("step_angle must not be 0. It is negative for a clockwise turn.")
    return turn


def hybrid_map(
    parameters: Parameters, state: ArrayLike, impulse: ArrayLike, offset: ArrayLike, step_angle: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Apply one impulse and fly until θ has changed by Δθ*.

    Args:
        parameters: The model.
        state: (hx, hy, θ, vx, vy, ω) just before the impulse, or an array of such states.
        impulse: I, in N·s.
        offset: r, the point of contact measured from the centre of mass, in m.
        step_angle: The turn of this flight in rad, in place of the model's Δθ*. It is negative if it is clockwise.

    Returns:
        The state just before the next impulse, and the flight time δ in s.

    Raises:
        ValueError: After the impulse, the stick does not spin in the direction of the turn.
    """
    turn = check_step_angle(parameters, step_angle)
    hx, hy, theta, vx, vy, spin = unstack(as_vectors("state", state, STATE))
    impulse = as_finite_array("impulse", impulse)
    offset = as_finite_array("offset", offset)

    vx_after, vy_after, spin_after = apply_impulse(
        vx, vy, spin, np.cos(theta), np.sin(theta), impulse, offset, parameters.mass, parameters.inertia
    )
    spin_after, turn = np.broadcast_arrays(spin_after, turn)
    never_arrives = spin_after * turn <= 0
    if never_arrives.any():
        raise ValueError(
            f"The impulse leaves ω = {spin_after[never_arrives][0]:.4g} rad/s, so the stick never reaches the next "
            f"angle. Keep ω + impulse·offset/inertia {'above' if turn[never_arrives][0] > 0 else 'below'} 0."
        )

    flight_time = turn / spin_after
    next_hx, next_hy, next_vy = free_flight(hx, hy, vx_after, vy_after, flight_time, parameters.gravity)
    next_state = stack(next_hx, next_hy, theta + turn, vx_after, next_vy, spin_after)
    return next_state, flight_time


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

    They are A, which is 6×6, with respect to the state, and B, which is 6×2, with respect to (I, r). The arguments and
    the errors are those of `hybrid_map`.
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
