"""The discrete virtual holonomic constraint: h = Φ(θ) and v = Ψ(θ, ω) at every impulse."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import OMEGA, POSITION, STATE, THETA, VELOCITY, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors


def rotate(x: Real, y: Real, cos: Real, sin: Real) -> tuple[Real, Real]:
    """Rotate the vector (x, y) counter-clockwise by the angle that has this cosine and sine."""
    return x * cos - y * sin, x * sin + y * cos


def rotate_motion(
    hx: Real, hy: Real, vx: Real, vy: Real, fall: Real, cos: Real, sin: Real
) -> tuple[Real, Real, Real, Real]:
    """Return (hx, hy, vx, vy) at the end of a flight, if both of its ends are rotated about the origin.

    The flight's mean velocity rotates with them. `fall` is how much less vy is at the end: gδ/2.
    """
    hx, hy = rotate(hx, hy, cos, sin)
    vx, mean_vy = rotate(vx, vy + fall, cos, sin)
    return hx, hy, vx, mean_vy - fall


def circle_position(parameters: Parameters, theta: Real) -> Array:
    """Return Φ(θ), the point of the paper's circle at which the stick has the angle θ."""
    cos, sin = np.cos(theta - parameters.phase), np.sin(theta - parameters.phase)
    return parameters.radius * stack(cos, sin)


def check_omega(omega: ArrayLike) -> Array:
    spin = as_finite_array("omega", omega)
    if (spin <= 0).any():
        raise ValueError(f"omega must be above 0 (the stick turns counter-clockwise), not {spin.min():g}.")
    return spin


def constraint_state(parameters: Parameters, theta: ArrayLike, omega: ArrayLike) -> Array:
    """Return the state (Φ(θ), θ, Ψ(θ, ω), ω) that satisfies the constraint, for any φ."""
    angle = as_finite_array("theta", theta)
    spin = check_omega(omega)
    hx, hy = unstack(circle_position(parameters, angle))
    # Ψ is the mean velocity along the chord from the last point, less what gravity takes in half a flight.
    half_step = parameters.step_angle / 2
    chord_speed = spin * parameters.radius * math.sin(half_step) / half_step
    direction = angle - parameters.phase - half_step
    vx, mean_vy = -chord_speed * np.sin(direction), chord_speed * np.cos(direction)
    return stack(hx, hy, angle, vx, mean_vy - parameters.gravity * half_step / spin, spin)


def constraint_errors(parameters: Parameters, state: ArrayLike) -> tuple[Array, Array]:
    """Return ρ = h − Φ(θ) and Dρ = v − Ψ(θ, ω), for one state or an array of them."""
    states = as_vectors("state", state, STATE)
    errors = states - constraint_state(parameters, states[..., THETA], states[..., OMEGA])
    return errors[..., POSITION], errors[..., VELOCITY]
