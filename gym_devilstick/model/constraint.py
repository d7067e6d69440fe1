"""The discrete virtual holonomic constraint: h = Φ(θ) and v = Ψ(θ, ω) at every impulse."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import STATE, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors


def rotate(x: Real, y: Real, cos: Real, sin: Real) -> tuple[Real, Real]:
    return x * cos - y * sin, x * sin + y * cos


def constraint_coefficients(parameters: Parameters) -> tuple[float, float, float, float, float]:
    """Return Φ(0), the chord (Φ(0) − Φ(−Δθ*))/Δθ*, and gΔθ*/2: all that Φ and Ψ need."""
    p = parameters
    half = p.step_angle / 2
    chord = p.radius * math.sin(half) / half
    return (
        p.radius * math.cos(p.phase),
        -p.radius * math.sin(p.phase),
        chord * math.sin(p.phase + half),
        chord * math.cos(p.phase + half),
        p.gravity * half,
    )


def constraint_motion(
    cos: Real, sin: Real, spin: Real, shape: tuple[float, float, float, float, float]
) -> tuple[Real, Real, Real, Real]:
    """Return Φ(θ) and Ψ(θ, ω) as four components. `shape` comes from `coefficients`."""
    hx, hy = rotate(shape[0], shape[1], cos, sin)
    chord_x, chord_y = rotate(shape[2], shape[3], cos, sin)
    return hx, hy, spin * chord_x, spin * chord_y - shape[4] / spin


def check_omega(omega: ArrayLike) -> Array:
    spin = as_finite_array("omega", omega)
    if (spin <= 0).any():
        raise ValueError(f"omega must be above 0 (the stick turns counter-clockwise), not {spin.min():g}.")
    return spin


def constraint_state(parameters: Parameters, theta: ArrayLike, omega: ArrayLike) -> Array:
    """Return the state (Φ(θ), θ, Ψ(θ, ω), ω) that satisfies the constraint, for any φ."""
    angle, spin = as_finite_array("theta", theta), check_omega(omega)
    hx, hy, vx, vy = constraint_motion(np.cos(angle), np.sin(angle), spin, constraint_coefficients(parameters))
    return stack(hx, hy, angle, vx, vy, spin)


def constraint_errors(parameters: Parameters, state: ArrayLike) -> tuple[Array, Array]:
    """Return ρ = h − Φ(θ) and Dρ = v − Ψ(θ, ω), for one state or an array of them."""
    states = as_vectors("state", state, STATE)
    _, _, theta, _, _, spin = unstack(states)
    error = states - constraint_state(parameters, theta, spin)
    return error[..., 0:2], error[..., 3:5]
