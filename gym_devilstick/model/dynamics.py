"""The hybrid map: an impulse normal to the stick, then free flight. Also its exact Jacobians.

`apply_impulse` and `free_flight` are the only place where the paper's physics is written. They use plain arithmetic, so
they run on Python floats (the single env), on arrays (the controllers), under numba (the vector env) and under JAX.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.array_ops import Real, where
from gym_devilstick.model.parameters import OMEGA, STATE, THETA, Parameters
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
    turn = as_finite_array("step_angle", parameters.step_angle if step_angle is None else step_angle)
    if np.any(turn == 0):
        raise ValueError("step_angle must not be 0. It is negative for a clockwise turn.")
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


def linearize(
    parameters: Parameters, state: ArrayLike, impulse: ArrayLike, offset: ArrayLike, step_angle: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Return the exact Jacobians of `hybrid_map`'s next state, for one state or an array of them.

    They are A, which is 6×6, with respect to the state, and B, which is 6×2, with respect to (I, r). The arguments and
    the errors are those of `hybrid_map`.
    """
    next_state, time = hybrid_map(parameters, state, impulse, offset, step_angle)
    _, _, _, next_vx, next_vy, next_spin = unstack(next_state)
    theta = as_vectors("state", state, STATE)[..., THETA]
    impulse, offset = np.asarray(impulse, float), np.asarray(offset, float)

    # The derivatives of the state just after the impulse.
    normal_x, normal_y = -np.sin(theta) / parameters.mass, np.cos(theta) / parameters.mass
    by_theta = stack(0.0, 0.0, 1.0, -impulse * normal_y, impulse * normal_x, 0.0)
    by_impulse = stack(0.0, 0.0, 0.0, normal_x, normal_y, offset / parameters.inertia)
    by_offset = stack(0.0, 0.0, 0.0, 0.0, 0.0, impulse / parameters.inertia)

    # The Jacobian of the flight. ω sets its time δ = Δθ*/ω, and through that the whole state at its end.
    a = np.tile(np.eye(6), (*next_state.shape[:-1], 1, 1))
    a[..., 0, 3] = a[..., 1, 4] = time  # ∂h/∂v
    by_time = stack(next_vx, next_vy, 0.0, 0.0, -parameters.gravity, 0.0)
    a[..., OMEGA] -= by_time * np.expand_dims(time / next_spin, -1)

    b = a @ np.stack(np.broadcast_arrays(by_impulse, by_offset), axis=-1)
    a[..., THETA] = np.einsum("...ij,...j->...i", a, by_theta)
    return a, b
