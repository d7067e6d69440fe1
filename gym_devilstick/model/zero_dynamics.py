"""What is left of the motion on the constraint: a map of (θ, ω), and its continuous-time limit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.parameters import Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, check_integer, check_number

MAX_STEPS = 10_000_000


class ZeroDynamics(NamedTuple):
    """θ and ω before each impulse. `stop` is None, or says where and why the solution ended early."""

    theta: Array
    omega: Array
    stop: str | None


def zero_dynamics_coefficients(p: Parameters) -> tuple[float, float, float]:
    """Return the paper's Sm, Sp and K."""
    half = p.step_angle / 2
    return (math.sin(p.phase - half), math.sin(p.phase + half), p.gravity * half**2 / (p.radius * math.sin(half)))


def zero_dynamics_step(parameters: Parameters, theta: float, omega: float) -> float:
    """Return ω(k+1) from Sm·ω(k+1) − Sp·ω(k) = −K·sin θ(k)·(1/ω(k) + 1/ω(k+1)), for any φ.

    Raises:
        ValueError: No real, positive ω(k+1) exists.
    """
    run = simulate_zero_dynamics(parameters, theta, omega, 1)
    if run.stop:
        raise ValueError(run.stop)
    return float(run.omega[1])


def simulate_zero_dynamics(parameters: Parameters, theta: float, omega: float, steps: int) -> ZeroDynamics:
    """Iterate the discrete zero dynamics from (θ, ω) for `steps`, or until its real solutions end."""
    theta, omega = check_number("theta", theta, -1e9, 1e9), check_number("omega", omega, 1e-9, 1e9)
    s_minus, s_plus, k = zero_dynamics_coefficients(parameters)
    s_minus *= abs(s_minus) > 1e-12  # a rounding error here would be taken for a huge root
    spins, stop = [omega], None
    for step in range(check_integer("steps", steps, 0, MAX_STEPS)):
        angle = theta + step * parameters.step_angle
        c = k * math.sin(angle)
        b = s_plus * omega - c / omega
        discriminant = b * b - 4 * s_minus * c
        q = 0.5 * (b + math.copysign(math.sqrt(max(discriminant, 0.0)), b))
        # The larger root is the paper's, and the DVHC's: the shorter of the two flights.
        following = max((root for root in (s_minus and q / s_minus, q and c / q) if root < 1e100), default=0)
        if discriminant < 0 or following < 1e-9:
            kind = "real" if discriminant < 0 else "positive, finite"
            stop = (
                f"Step {step + 1} has no {kind} root: from θ = {angle % math.tau:.4f} rad at "
                f"ω = {omega:.6g} rad/s the stick cannot reach the constraint's next point."
            )
            break
        omega = following
        spins.append(omega)
    return ZeroDynamics(theta + parameters.step_angle * np.arange(len(spins)), np.array(spins), stop)


def _phase_sin_and_cot(p: Parameters) -> tuple[float, float]:
    sin = math.sin(p.phase)
    if abs(sin) < 1e-12:
        raise ValueError("The continuous limit and the invariants need sin(phase) ≠ 0. Choose another phase.")
    return sin, math.cos(p.phase) / sin


def continuous_zero_dynamics(parameters: Parameters, theta: ArrayLike, omega: ArrayLike) -> Array:
    """Return dω/dt in rad/s², in the limit Δθ* → 0."""
    sin, cot = _phase_sin_and_cot(parameters)
    angle, spin = as_finite_array("theta", theta), as_finite_array("omega", omega)
    return np.asarray(cot * spin**2 - parameters.gravity * np.sin(angle) / (parameters.radius * sin))


def _invariant(p: Parameters, angle: Array, spin: Array, growth: float, weight: float) -> Array:
    sin, cot = _phase_sin_and_cot(p)
    exponent = -2 * cot * growth * angle
    if np.any(exponent > 600):
        raise ValueError("The invariant overflows at this theta and phase. Measure theta from a later turn.")
    height = (2 * cot * np.sin(angle) + np.cos(angle)) / (p.radius * sin * (4 * cot**2 + 1))
    return np.asarray(np.exp(exponent) * (0.5 * spin**2 - p.gravity * weight * height))


def continuous_invariant(parameters: Parameters, theta: ArrayLike, omega: ArrayLike) -> Array:
    """Return E in s⁻², which the continuous zero dynamics conserves exactly. θ is not wrapped."""
    return _invariant(parameters, as_finite_array("theta", theta), as_finite_array("omega", omega), 1.0, 1.0)


def approximate_invariant(parameters: Parameters, theta: ArrayLike, omega: ArrayLike) -> Array:
    """Return Ē in s⁻², which the discrete zero dynamics nearly conserves, for any φ. θ is not wrapped."""
    half = parameters.step_angle / 2
    angle, spin = as_finite_array("theta", theta) - half, as_finite_array("omega", omega)
    growth, weight = math.tan(half) / half, (half / math.sin(half)) ** 2 / math.cos(half)
    return _invariant(parameters, angle, spin, growth, weight)
