"""The discrete virtual holonomic constraint: h = Φ(θ) and v = Ψ(θ, ω) at every impulse."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.dynamics import stack
from gym_devilstick.model.parameters import OMEGA, POSITION, STATE, THETA, VELOCITY, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors


def rotate(x: Real, y: Real, cos: Real, sin: Real) -> tuple[Real, Real]:
    """Rotate the vector (x, y) counter-clockwise by the angle that has this cosine and sine."""
    return x * cos - y * sin, x * sin + y * cos


def constraint_coefficients(parameters: Parameters) -> tuple[float, float, float, float, float]:
    """Return the five constants that Φ and Ψ need.

    They are the two components of Φ(0), the two components of the chord (Φ(0) − Φ(−Δθ*))/Δθ*, and gΔθ*/2.
    """
    half_step = parameters.step_angle / 2
    chord_length = parameters.radius * math.sin(half_step) / half_step
    return (
        parameters.radius * math.cos(parameters.phase),
        -parameters.radius * math.sin(parameters.phase),
        chord_length * math.sin(parameters.phase + half_step),
        chord_length * math.cos(parameters.phase + half_step),
        parameters.gravity * half_step,
    )


def constraint_motion(
    cos: Real, sin: Real, spin: Real, shape: tuple[float, float, float, float, float]
) -> tuple[Real, Real, Real, Real]:
    """Return (hx, hy) = Φ(θ) and (vx, vy) = Ψ(θ, ω). `shape` is the result of `constraint_coefficients`."""
    hx_at_zero, hy_at_zero, chord_x_at_zero, chord_y_at_zero, gravity_term = shape
    hx, hy = rotate(hx_at_zero, hy_at_zero, cos, sin)
    chord_x, chord_y = rotate(chord_x_at_zero, chord_y_at_zero, cos, sin)
    return hx, hy, spin * chord_x, spin * chord_y - gravity_term / spin


def check_omega(omega: ArrayLike) -> Array:
    spin = as_finite_array("omega", omega)
    if (spin <= 0).any():
        raise ValueError(f"omega must be above 0 (the stick turns counter-clockwise), not {spin.min():g}.")
    return spin


def constraint_state(parameters: Parameters, theta: ArrayLike, omega: ArrayLike) -> Array:
    """Return the state (Φ(θ), θ, Ψ(θ, ω), ω) that satisfies the constraint, for any φ."""
    angle = as_finite_array("theta", theta)
    spin = check_omega(omega)
    hx, hy, vx, vy = constraint_motion(np.cos(angle), np.sin(angle), spin, constraint_coefficients(parameters))
    return stack(hx, hy, angle, vx, vy, spin)


def constraint_errors(parameters: Parameters, state: ArrayLike) -> tuple[Array, Array]:
    """Return ρ = h − Φ(θ) and Dρ = v − Ψ(θ, ω), for one state or an array of them."""
    states = as_vectors("state", state, STATE)
    errors = states - constraint_state(parameters, states[..., THETA], states[..., OMEGA])
    return errors[..., POSITION], errors[..., VELOCITY]
