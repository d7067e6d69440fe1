"""Every simulation in section VI and the appendix of the paper."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from gym_devilstick import model
from gym_devilstick.model import Parameters, Trajectory
from gym_devilstick.model.linear_control import lqr_gain
from gym_devilstick.model.parameters import OMEGA, THETA

START = (0.4, -1.2, 0.0, 6.1, -6.0, 9.0)
"""The paper's initial state."""
FLIGHTS = 24
PAPER_FD_STEPS = (1e-3, 2e-3)
"""The steps of the paper's forward differences, in the state and in the input."""
_ZERO_DYNAMICS_STEPS = 1200


class ZeroDynamicsRun(NamedTuple):
    """A simulation of the zero dynamics. Its angles repeat after `period` steps, or never if that is 0."""

    parameters: Parameters
    period: int
    run: model.ZeroDynamics

    @property
    def steps(self) -> int:
        """The number of steps up to the end of the last complete period."""
        steps = len(self.run.omega) - 1
        if self.period == 0:
            return steps
        return steps - steps % self.period

    @property
    def drift_percent(self) -> float:
        """The change of ω from the start to the end of the last complete period, in percent."""
        return float(100 * (self.run.omega[self.steps] / self.run.omega[0] - 1))


def _simulate_zero_dynamics(turns: float, period: int, starts: list[tuple[float, float]]) -> list[ZeroDynamicsRun]:
    """Return a run from each start (θ, ω), for a step angle of `turns` full turns."""
    parameters = Parameters(step_angle=math.tau * turns)
    runs = [model.simulate_zero_dynamics(parameters, theta, omega, _ZERO_DYNAMICS_STEPS) for theta, omega in starts]
    return [ZeroDynamicsRun(parameters, period, run) for run in runs]


class Experiments:
    """Runs the paper's simulations when it is made.

    Attributes:
        printed_design: The ICPM with the paper's forward differences, which gives the printed matrices.
        accurate_design: The ICPM with accurate derivatives.
        dvhc: The DVHC from `START`.
        dvhc_off_grid: The same from θ₁ = 0.1, which is not an angle of the orbit.
        dvhc_same_errors: The DVHC from θ₁ = 0.1, with the constraint errors that `START` has.
        icpm: `printed_design` from `START`.
        aperiodic: The DVHC for φ = π/2 − 0.01, from a state on the constraint.
        aperiodic_as_printed: The same from the rounded state that the paper prints.
        sixths: The zero dynamics for a step of 1/6 turn. `sixtieths`, `sevenths` and `irrational` have steps of
            1/60, 3/7 and √2/5 turn.
    """

    def __init__(self) -> None:
        parameters = Parameters()
        self.parameters = parameters
        self.orbit = model.periodic_orbit(parameters, 8.0)
        self.printed_design = model.design_icpm(self.orbit, fd_steps=PAPER_FD_STEPS)
        self.accurate_design = model.design_icpm(self.orbit)

        self.dvhc = self.dvhc_from(0.0)
        self.dvhc_off_grid = self.dvhc_from(0.1)
        start_errors = np.subtract(START, model.constraint_state(parameters, START[THETA], START[OMEGA]))
        start_with_same_errors = model.constraint_state(parameters, 0.1, START[OMEGA]) + start_errors
        self.dvhc_same_errors = model.simulate(parameters, start_with_same_errors, FLIGHTS)
        self.icpm = model.simulate(parameters, START, FLIGHTS, self.printed_design)

        tilted = Parameters(phase=math.pi / 2 - 0.01)
        self.aperiodic = model.simulate(tilted, model.constraint_state(tilted, 0.0, 8.0), FLIGHTS)
        self.aperiodic_as_printed = model.simulate(tilted, (0, -1, 0, 6.6538, -4.3954, 8), FLIGHTS)

        self.sixths = _simulate_zero_dynamics(turns=1 / 6, period=6, starts=[(0, 8), (0.1, 8), (0.1, 30)])
        self.sixtieths = _simulate_zero_dynamics(turns=1 / 60, period=60, starts=[(0.1, 8)])
        self.sevenths = _simulate_zero_dynamics(turns=3 / 7, period=7, starts=[(0, 19), (0.1, 19), (0.1, 30)])
        self.irrational = _simulate_zero_dynamics(turns=math.sqrt(2) / 5, period=0, starts=[(0, 10), (0, 30)])

    def dvhc_from(self, theta: float) -> Trajectory:
        """Simulate the DVHC from `START`, with its angle replaced by `theta`."""
        start = list(START)
        start[THETA] = theta
        return model.simulate(self.parameters, start, FLIGHTS)

    def deadbeat_design(self) -> model.ICPMDesign:
        """Return the ICPM for λ = 0."""
        return model.design_icpm(self.orbit, contraction=0.0, dead_zone=0)

    def impulse_only_design(self) -> model.ICPMDesign:
        """Return an ICPM that corrects only I, and leaves r to the DVHC."""
        a = self.accurate_design.A
        b = self.accurate_design.B[:, :1]
        input_cost = 2 * np.eye(1)
        cost_to_go = solve_discrete_are(a, b, np.eye(5), input_cost)
        impulse_gain = lqr_gain(a, b, cost_to_go, input_cost)
        return replace(self.accurate_design, K=np.vstack([impulse_gain, np.zeros(5)]), dead_zone=0.0)

    def remaining_error(self, design: model.ICPMDesign) -> float:
        """Return ‖z − z*‖ after 20 turns under `design`, from the state on the constraint with ω = 8.2."""
        start = model.constraint_state(self.parameters, 0, 8.2)
        end = model.simulate(self.parameters, start, 20 * len(self.orbit), design).states[-1]
        return float(np.linalg.norm(end - self.orbit.target(end[THETA])))
