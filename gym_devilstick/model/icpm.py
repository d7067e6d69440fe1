"""The impulse controlled Poincaré map: once a period, a linear correction is added to the DVHC's input."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.dvhc import DVHCSolution, check_contraction, solve_dvhc_unchecked
from gym_devilstick.model.dynamics import hybrid_map, stack
from gym_devilstick.model.jacobians import linearize
from gym_devilstick.model.linear_control import finite_difference_jacobian, lqr_gain, typical_error_sizes, weight_matrix
from gym_devilstick.model.orbits import Orbit
from gym_devilstick.model.parameters import REDUCED, STATE, Parameters
from gym_devilstick.utils.validation import Array, as_vectors, check_number


@dataclass(frozen=True, eq=False)
class ICPMDesign:
    """An orbit-stabilising controller. Calling it on states gives their inputs, as `solve_dvhc` does.

    Attributes:
        orbit: The orbit that it stabilises.
        row: The orbit's row on the Poincaré section.
        contraction: The DVHC's (λx, λy).
        dead_zone: No correction is made while ‖e‖ is at most this.
        A: 𝒜 in e(j+1) = 𝒜·e(j) + ℬ·u(j), with e = z − z* and z = (hx, hy, vx, vy, ω).
        B: ℬ, for u = (ΔI, Δr).
        K: 𝒦, with u = 𝒦·e.
    """

    orbit: Orbit
    row: int
    contraction: tuple[float, float]
    dead_zone: float
    A: Array
    B: Array
    K: Array

    @property
    def fixed_point(self) -> Array:
        """z*, the orbit's (hx, hy, vx, vy, ω) on the section."""
        return self.orbit.states[self.row, REDUCED]

    def __call__(self, state: ArrayLike) -> DVHCSolution:
        """Return the corrected I and r. `flight_time` and `status` are those of the DVHC's part."""
        states = as_vectors("state", state, STATE)
        return add_icpm_correction(self, states, solve_dvhc_unchecked(self.orbit.parameters, states, self.contraction))


def add_icpm_correction(design: ICPMDesign, states: Array, solution: DVHCSolution) -> DVHCSolution:
    """Add the correction to the DVHC's `solution`, in the states that lie on the section."""
    on_section = design.orbit.nearest(states[..., 2]) == design.row
    if not on_section.any():
        return solution
    error = (states - design.orbit.target(states[..., 2]))[..., REDUCED]
    active = on_section & (np.linalg.norm(error / _paper_units(design.orbit)[0], axis=-1) > design.dead_zone)
    correction = active[..., None] * (error @ design.K.T)
    return solution._replace(impulse=solution.impulse + correction[..., 0], offset=solution.offset + correction[..., 1])


def _paper_units(orbit: Orbit) -> tuple[Array, Array]:
    """Return the units of z and of (I, r) in which this stick and orbit have the size of the paper's.

    The paper's weights are in SI units. Taken literally, they make a stick of 3 kg drop most of the time.
    """
    p, paper = orbit.parameters, Parameters()
    length, rate, mass = p.radius / paper.radius, orbit.states[0, 5] / 8.0, p.mass / paper.mass
    return (
        np.array([length, length, length * rate, length * rate, rate]),
        np.array([mass * length * rate, p.inertia / paper.inertia / (mass * length)]),
    )


def _section_row(orbit: Orbit, section: float | None) -> int:
    if section is None:
        return 1
    row = int(orbit.nearest(check_number("section", section, -1e6, 1e6)))
    angle = orbit.states[row, 2] % math.tau
    if abs(math.remainder(section - angle, math.tau)) > 1e-3:
        raise ValueError(f"section must be one of the orbit's angles. The nearest to {section:g} is {angle:.6g}.")
    return row


def _exact_poincare_jacobian(orbit: Orbit, row: int, contraction: tuple[float, float]) -> Array:
    """Chain the flights of one period. Only the DVHC's own response is found by differences."""
    p = orbit.parameters

    def inputs(shifts: Array) -> Array:
        states = np.repeat(orbit.states[:, None], len(shifts), axis=1)
        states[..., REDUCED] += shifts
        return stack(*solve_dvhc_unchecked(p, states, contraction)[:2])

    a, b = linearize(p, orbit.states, orbit.impulses, orbit.offsets)
    closed = a[:, np.c_[REDUCED], REDUCED] + b[:, REDUCED] @ finite_difference_jacobian(
        inputs, 2e-5 * typical_error_sizes(orbit)
    )
    slopes = np.hstack([closed[row], b[row, REDUCED]])
    for later in range(row + 1, row + len(orbit)):
        slopes = closed[later % len(orbit)] @ slopes
    return slopes


def _forward_difference_poincare_jacobian(
    orbit: Orbit, row: int, contraction: tuple[float, float], fd_steps: ArrayLike
) -> Array:
    """Take the paper's forward differences."""

    def poincare_map(shifts: Array) -> Array:
        states = np.tile(orbit.states[row], (len(shifts), 1))
        states[:, REDUCED] += shifts[:, :5]
        # The first impulse is the DVHC's at the perturbed state, plus u: it is not held at (I*, r*).
        extra = shifts[:, 5:]
        for _ in range(len(orbit)):
            impulse, offset, _, _ = solve_dvhc_unchecked(orbit.parameters, states, contraction)
            states, _ = hybrid_map(orbit.parameters, states, impulse + extra[:, 0], offset + extra[:, 1])
            extra = 0 * extra
        return states[:, REDUCED]

    steps = as_vectors("fd_steps", fd_steps, ("state step", "input step"), batch=False)
    for step in steps:
        check_number("each of fd_steps", step, 1e-12, 0.1)
    return finite_difference_jacobian(poincare_map, np.repeat(steps, (5, 2)), forward=True)


def design_icpm(
    orbit: Orbit,
    contraction: ArrayLike = 0.5,
    fd_steps: ArrayLike | None = None,
    *,
    section: float | None = None,
    state_weights: ArrayLike = 1.0,
    input_weights: ArrayLike = 2.0,
    dead_zone: float = 1e-3,
) -> ICPMDesign:
    """Linearise the Poincaré map of `orbit` under the DVHC, and find the LQR gain that stabilises it.

    The weights and the dead zone are in SI units for the paper's stick and orbit (R = 1 m, 8 rad/s). Any
    other is first scaled to that size, so that similar tasks get similar controllers.

    Args:
        orbit: The orbit to stabilise.
        contraction: The DVHC's λ in [0, 1), or the pair (λx, λy).
        fd_steps: Steps (ε₁, ε₂) of forward differences in the state and the input; (1e-3, 2e-3) gives the
            paper's printed matrices. Left out, the derivatives are accurate.
        section: The orbit's angle θ* at which to correct, in rad. Left out, it is that of its second impulse.
        state_weights: 𝒬, as a number, a diagonal or a 5×5 matrix.
        input_weights: ℛ, as a number, a diagonal or a 2×2 matrix.
        dead_zone: No correction is made while ‖e‖ is at most this.

    Raises:
        ValueError: The linearised map is not stabilisable.
    """
    from scipy.linalg import solve_discrete_are

    rates, row = check_contraction(contraction), _section_row(orbit, section)
    state_cost = weight_matrix("state_weights", state_weights, 5)
    input_cost = weight_matrix("input_weights", input_weights, 2)
    dead_zone = check_number("dead_zone", dead_zone, 0, 1e6)
    slopes = (
        _exact_poincare_jacobian(orbit, row, rates)
        if fd_steps is None
        else _forward_difference_poincare_jacobian(orbit, row, rates, fd_steps)
    )
    a, b = slopes[:, :5], slopes[:, 5:]
    z, u = _paper_units(orbit)
    scaled = a * z / z[:, None], b * u / z[:, None]
    try:
        cost_to_go = solve_discrete_are(*scaled, state_cost, input_cost)
        gain = lqr_gain(*scaled, cost_to_go, input_cost) * u[:, None] / z
        stable = np.abs(np.linalg.eigvals(a + b @ gain)).max() < 1
    except (np.linalg.LinAlgError, ValueError):
        stable = False
    if not stable:
        raise ValueError(
            "The ICPM finds no gain that stabilises this orbit. Try another section, contraction or weights."
        )
    return ICPMDesign(orbit, row, rates, dead_zone, a, b, gain)
