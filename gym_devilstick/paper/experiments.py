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

START = (0.4, -1.2, 0.0, 6.1, -6.0, 9.0)
FLIGHTS = 24
PAPER_FD_STEPS = (1e-3, 2e-3)


class ZeroDynamicsRun(NamedTuple):
    """A run of the zero dynamics, whose angles repeat after `period` steps (0 if they never do)."""

    parameters: Parameters
    period: int
    run: model.ZeroDynamics

    @property
    def steps(self) -> int:
        """The steps in its whole periods."""
        steps = len(self.run.omega) - 1
        return steps - steps % (self.period or 1)

    @property
    def drift_percent(self) -> float:
        """How far ω has drifted when θ is last back where it began."""
        return float(100 * (self.run.omega[self.steps] / self.run.omega[0] - 1))


def _simulate_zero_dynamics(turns: float, period: int, *starts: tuple[float, float]) -> list[ZeroDynamicsRun]:
    parameters = Parameters(step_angle=math.tau * turns)
    return [
        ZeroDynamicsRun(parameters, period, model.simulate_zero_dynamics(parameters, *start, 1200)) for start in starts
    ]


class Experiments:
    def __init__(self) -> None:
        self.parameters = p = Parameters()
        self.orbit = model.periodic_orbit(p, 8.0)
        self.printed_design = model.design_icpm(self.orbit, fd_steps=PAPER_FD_STEPS)
        self.accurate_design = model.design_icpm(self.orbit)

        self.dvhc = self.dvhc_from(0.0)
        self.dvhc_off_grid = self.dvhc_from(0.1)
        errors = np.subtract(START, model.constraint_state(p, START[2], START[5]))
        self.dvhc_same_errors = model.simulate(p, model.constraint_state(p, 0.1, START[5]) + errors, FLIGHTS)
        self.icpm = model.simulate(p, START, FLIGHTS, self.printed_design)
        tilted = Parameters(phase=math.pi / 2 - 0.01)
        self.aperiodic = model.simulate(tilted, model.constraint_state(tilted, 0.0, 8.0), FLIGHTS)
        self.aperiodic_as_printed = model.simulate(tilted, (0, -1, 0, 6.6538, -4.3954, 8), FLIGHTS)

        self.sixths = _simulate_zero_dynamics(1 / 6, 6, (0, 8), (0.1, 8), (0.1, 30))
        self.sixtieths = _simulate_zero_dynamics(1 / 60, 60, (0.1, 8))
        self.sevenths = _simulate_zero_dynamics(3 / 7, 7, (0, 19), (0.1, 19), (0.1, 30))
        self.irrational = _simulate_zero_dynamics(math.sqrt(2) / 5, 0, (0, 10), (0, 30))

    def dvhc_from(self, theta: float) -> Trajectory:
        return model.simulate(self.parameters, (*START[:2], theta, *START[3:]), FLIGHTS)

    def deadbeat_design(self) -> model.ICPMDesign:
        return model.design_icpm(self.orbit, 0.0, dead_zone=0)

    def impulse_only_design(self) -> model.ICPMDesign:
        """The ICPM with r left to the DVHC."""
        a, b, cost = self.accurate_design.A, self.accurate_design.B[:, :1], 2 * np.eye(1)
        gain = lqr_gain(a, b, solve_discrete_are(a, b, np.eye(5), cost), cost)
        return replace(self.accurate_design, K=np.vstack([gain, np.zeros(5)]), dead_zone=0.0)

    def remaining_error(self, design: model.ICPMDesign) -> float:
        """Return ‖z − z*‖ after 20 turns under `design`, from the constraint at ω = 8.2."""
        end = model.simulate(self.parameters, model.constraint_state(self.parameters, 0, 8.2), 120, design).states[-1]
        return float(np.linalg.norm(end - self.orbit.target(end[2])))
