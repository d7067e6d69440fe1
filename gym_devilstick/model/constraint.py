"""The discrete virtual holonomic constraint: h = Φ(θ) and v = Ψ(θ, ω) at every impulse.

Its zero dynamics say how (θ, ω) evolves while it holds, in discrete time and in the continuous limit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import OMEGA, POSITION, STATE, THETA, VELOCITY, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors, check_integer, check_number

MAX_STEPS = 10_000_000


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


def constraint_state(parameters: Parameters, theta: ArrayLike, omega: ArrayLike) -> Array:
    """Return the state (Φ(θ), θ, Ψ(θ, ω), ω) that satisfies the constraint, for any φ."""
    angle = as_finite_array("theta", theta)
    spin = as_finite_array("omega", omega)
    if (spin <= 0).any():
        raise ValueError(f"omega must be above 0 (the stick turns counter-clockwise), not {spin.min():g}.")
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


class ZeroDynamics(NamedTuple):
    """θ and ω before each impulse. `stop` is None, or says where and why the solution ended early."""

    theta: Array
    omega: Array
    stop: str | None


def zero_dynamics_coefficients(parameters: Parameters) -> tuple[float, float, float]:
    """Return the paper's Sm, Sp and K."""
    half_step = parameters.step_angle / 2
    s_minus = math.sin(parameters.phase - half_step)
    s_plus = math.sin(parameters.phase + half_step)
    k = parameters.gravity * half_step**2 / (parameters.radius * math.sin(half_step))
    return s_minus, s_plus, k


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
    theta = check_number("theta", theta, -1e9, 1e9)
    omega = check_number("omega", omega, 1e-9, 1e9)
    steps = check_integer("steps", steps, 0, MAX_STEPS)
    s_minus, s_plus, k = zero_dynamics_coefficients(parameters)
    if abs(s_minus) <= 1e-12:
        s_minus = 0.0  # Otherwise a rounding error here would give a huge root.

    spins = [omega]
    stop = None
    for step in range(steps):
        angle = theta + step * parameters.step_angle
        c = k * math.sin(angle)
        b = s_plus * spins[-1] - c / spins[-1]
        discriminant = b * b - 4 * s_minus * c
        # The roots of Sm·ω² − b·ω + c = 0 are q/Sm and c/q. This form has no cancellation.
        q = 0.5 * (b + math.copysign(math.sqrt(abs(discriminant)), b))
        # The larger gives the shorter of the two flights. The paper and the DVHC both choose it.
        next_omega = max(q / s_minus if s_minus else 0.0, c / q if q else 0.0)
        if discriminant < 0 or not 1e-9 <= next_omega < 1e100:
            kind = "real" if discriminant < 0 else "positive, finite"
            stop = (
                f"Step {step + 1} has no {kind} root: from θ = {angle % math.tau:.4f} rad at "
                f"ω = {spins[-1]:.6g} rad/s the stick cannot reach the constraint's next point."
            )
            break
        spins.append(next_omega)
    angles = theta + parameters.step_angle * np.arange(len(spins))
    return ZeroDynamics(angles, np.array(spins), stop)


def _phase_sin_and_cot(parameters: Parameters) -> tuple[float, float]:
    sin = math.sin(parameters.phase)
    if abs(sin) < 1e-12:
        raise ValueError("The continuous limit and the invariants need sin(phase) ≠ 0. Choose another phase.")
    return sin, math.cos(parameters.phase) / sin


def continuous_zero_dynamics(parameters: Parameters, theta: ArrayLike, omega: ArrayLike) -> Array:
    """Return dω/dt in rad/s², in the limit Δθ* → 0."""
    sin, cot = _phase_sin_and_cot(parameters)
    angle = as_finite_array("theta", theta)
    spin = as_finite_array("omega", omega)
    return np.asarray(cot * spin**2 - parameters.gravity * np.sin(angle) / (parameters.radius * sin))


def _invariant(parameters: Parameters, theta: ArrayLike, omega: ArrayLike, half_step: float) -> Array:
    """Return Ē for this Δθ*/2. At 0, it is E."""
    sin, cot = _phase_sin_and_cot(parameters)
    angle = as_finite_array("theta", theta) - half_step
    spin = as_finite_array("omega", omega)
    sinc = np.sinc(half_step / math.pi)
    exponent = -2 * cot * angle * sinc / math.cos(half_step)
    if np.any(exponent > 600):
        raise ValueError("The invariant overflows at this theta and phase. Measure theta from a later turn.")
    gravity = parameters.gravity / (sinc**2 * math.cos(half_step))
    height = (2 * cot * np.sin(angle) + np.cos(angle)) / (parameters.radius * sin * (4 * cot**2 + 1))
    return np.asarray(np.exp(exponent) * (0.5 * spin**2 - gravity * height))


def continuous_invariant(parameters: Parameters, theta: ArrayLike, omega: ArrayLike) -> Array:
    """Return E in s⁻², which the continuous zero dynamics conserves exactly. θ is not wrapped."""
    return _invariant(parameters, theta, omega, 0.0)


def approximate_invariant(parameters: Parameters, theta: ArrayLike, omega: ArrayLike) -> Array:
    """Return Ē in s⁻², which the discrete zero dynamics nearly conserves, for any φ. θ is not wrapped."""
    return _invariant(parameters, theta, omega, parameters.step_angle / 2)
