"""The impulse controlled Poincaré map (ICPM), which stabilises a periodic orbit.

Once in each period, it adds a linear correction to the input of the DVHC.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.array_ops import Index
from gym_devilstick.model.dvhc import DVHCSolution, check_contraction, solve_dvhc_unchecked
from gym_devilstick.model.dynamics import hybrid_map, linearize, stack, unstack
from gym_devilstick.model.linear_control import finite_difference_jacobian, lqr_gain, weight_matrix
from gym_devilstick.model.orbits import Orbit, follows_circle, orbit_scales, throw_at
from gym_devilstick.model.parameters import OMEGA, REDUCED, STATE, THETA, Parameters
from gym_devilstick.model.patterns import angle_between, pattern_limits
from gym_devilstick.utils.validation import Array, as_vectors, check_number


@dataclass(frozen=True, eq=False)
class ICPMDesign:
    """An orbit-stabilising controller. Call it with states to get their inputs, as from `solve_dvhc`.

    Attributes:
        orbit: The orbit that it stabilises.
        row: The row of the orbit that lies on the Poincaré section.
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

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        return _weight_units(self.orbit)

    @property
    def fixed_point(self) -> Array:
        """z*, the orbit's (hx, hy, vx, vy, ω) on the section."""
        return self.orbit.states[self.row, REDUCED]

    def __call__(self, state: ArrayLike) -> DVHCSolution:
        """Return the corrected I and r. `flight_time` and `status` are those of the DVHC before the correction."""
        states = as_vectors("state", state, STATE)
        solution = _solve_dvhc(self.orbit, states, self.contraction)
        return add_icpm_correction(self, states, self.orbit.nearest(states[..., THETA]), solution)


def _solve_dvhc(orbit: Orbit, states: Array, contraction: tuple[float, float]) -> DVHCSolution:
    throw = throw_at(orbit, orbit.nearest(states[..., THETA]), states[..., THETA])
    return solve_dvhc_unchecked(orbit.parameters, unstack(states), throw, contraction)


def add_icpm_correction(design: ICPMDesign, states: Array, rows: Index, solution: DVHCSolution) -> DVHCSolution:
    """Add the correction 𝒦·e to the DVHC's `solution`, for the states whose rows lie on the Poincaré section."""
    on_section = np.equal(rows, design.row)
    if not np.count_nonzero(on_section):
        return solution
    error = (states - design.orbit.target(states[..., THETA]))[..., REDUCED]
    state_units, _ = design._units  # noqa: SLF001 (of this module)
    outside_dead_zone = np.linalg.norm(error / state_units, axis=-1) > design.dead_zone
    is_corrected = on_section & outside_dead_zone
    extra_impulse, extra_offset = unstack(is_corrected[..., None] * (error @ design.K.T))
    return solution._replace(impulse=solution.impulse + extra_impulse, offset=solution.offset + extra_offset)


def _weight_units(orbit: Orbit) -> tuple[Array, Array]:
    """Return the units of z and of (I, r) in which the weights and the dead zone apply.

    On a circle, they give this stick and orbit the size of the paper's, whose weights are in SI units. Without this
    scaling, those would drop a stick of 3 kg most of the time.
    """
    parameters = orbit.parameters
    if not follows_circle(orbit):
        radius, spin = orbit_scales(orbit)
        max_impulse, max_offset = pattern_limits(orbit.impulses, orbit.offsets, parameters.length)
        max_offset = max(max_offset, 1e-3 * parameters.length)  # the orbit's own offsets may all be 0
        return np.array([radius, radius, radius * spin, radius * spin, spin]), np.array([max_impulse, max_offset])

    paper = Parameters()
    length = parameters.radius / paper.radius
    rate = abs(orbit.states[0, OMEGA]) / 8.0
    mass = parameters.mass / paper.mass
    state_units = np.array([length, length, length * rate, length * rate, rate])
    input_units = np.array([mass * length * rate, parameters.inertia / paper.inertia / (mass * length)])
    return state_units, input_units


def _exact_poincare_jacobian(orbit: Orbit, row: int, contraction: tuple[float, float]) -> Array:
    """Return the 5×7 matrix [𝒜 ℬ] by the chain rule over the flights of one period.

    Only the Jacobian of the DVHC's own input is found by finite differences.
    """

    def dvhc_inputs(shifts: Array) -> Array:
        states = np.repeat(orbit.states[:, None], len(shifts), axis=1)
        states[..., REDUCED] += shifts
        solution = _solve_dvhc(orbit, states, contraction)
        return stack(solution.impulse, solution.offset)

    a, b = linearize(orbit.parameters, orbit.states, orbit.impulses, orbit.offsets, orbit.step_angles)
    radius, spin = orbit_scales(orbit)
    chord = radius * np.abs(orbit.step_angles).min()
    steps = 2e-5 * np.array([chord, chord, radius * spin, radius * spin, spin])
    dvhc_jacobians = finite_difference_jacobian(dvhc_inputs, steps)
    closed_loop = a[:, np.c_[REDUCED], REDUCED] + b[:, REDUCED] @ dvhc_jacobians
    jacobian = np.hstack([closed_loop[row], b[row, REDUCED]])
    for later_row in range(row + 1, row + len(orbit)):
        jacobian = closed_loop[later_row % len(orbit)] @ jacobian
    return jacobian


def _forward_difference_poincare_jacobian(
    orbit: Orbit, row: int, contraction: tuple[float, float], fd_steps: ArrayLike
) -> Array:
    """Return the 5×7 matrix [𝒜 ℬ] by forward differences, as the paper does."""

    def poincare_map(shifts: Array) -> Array:
        state_shifts, corrections = np.hsplit(shifts, [len(REDUCED)])
        states = np.tile(orbit.states[row], (len(shifts), 1))
        states[:, REDUCED] += state_shifts
        # The first input is that of the DVHC at the shifted state, plus u. It is not held at (I*, r*).
        for turn in np.roll(orbit.step_angles, -row):
            solution = _solve_dvhc(orbit, states, contraction)
            impulse, offset = unstack(stack(solution.impulse, solution.offset) + corrections)
            states, _ = hybrid_map(orbit.parameters, states, impulse, offset, turn)
            corrections = np.zeros_like(corrections)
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

    The weights and the dead zone are in SI units for the paper's stick and orbit (R = 1 m, 8 rad/s). Any other
    stick and orbit are first scaled to that size, so that similar tasks get similar controllers. For a pattern that
    is no circle, they are in the units of the task's distance d and of its default limits on I and r.

    Args:
        orbit: The orbit to stabilise.
        contraction: The DVHC's λ in [0, 1), or the pair (λx, λy).
        fd_steps: Steps (ε₁, ε₂) of forward differences in the state and the input; (1e-3, 2e-3) gives the
            paper's printed matrices. By default, the derivatives are accurate.
        section: The orbit's angle θ* at which to correct, in rad. The default is that of the second impulse.
        state_weights: 𝒬, as a number, a diagonal or a 5×5 matrix.
        input_weights: ℛ, as a number, a diagonal or a 2×2 matrix.
        dead_zone: No correction is made while ‖e‖ is at most this.

    Raises:
        ValueError: The linearised map is not stabilisable.
    """
    from scipy.linalg import solve_discrete_are

    row = 1 if section is None else int(orbit.nearest(check_number("section", section, -1e6, 1e6)))
    angle = orbit.states[row, THETA] % math.tau
    if section is not None and angle_between(section, angle) > 1e-3:
        raise ValueError(f"section must be one of the orbit's angles. The nearest to {section:g} is {angle:.6g}.")
    rates = check_contraction(contraction)
    state_cost = weight_matrix("state_weights", state_weights, 5)
    input_cost = weight_matrix("input_weights", input_weights, 2)
    dead_zone = check_number("dead_zone", dead_zone, 0, 1e6)

    if fd_steps is None:
        jacobian = _exact_poincare_jacobian(orbit, row, rates)
    else:
        jacobian = _forward_difference_poincare_jacobian(orbit, row, rates, fd_steps)
    a, b = np.hsplit(jacobian, [len(REDUCED)])

    state_units, input_units = _weight_units(orbit)
    scaled_a = a * state_units / state_units[:, None]
    scaled_b = b * input_units / state_units[:, None]
    with suppress(np.linalg.LinAlgError, ValueError):
        cost_to_go = solve_discrete_are(scaled_a, scaled_b, state_cost, input_cost)
        gain = lqr_gain(scaled_a, scaled_b, cost_to_go, input_cost) * input_units[:, None] / state_units
        if np.abs(np.linalg.eigvals(a + b @ gain)).max() < 1:
            return ICPMDesign(orbit, row, rates, dead_zone, a, b, gain)
    raise ValueError("The ICPM finds no gain that stabilises this orbit. Try another section, contraction or weights.")
