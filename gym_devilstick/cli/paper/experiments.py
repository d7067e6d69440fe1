"""Every simulation in section VI and the appendix of the paper, and its published numbers beside the computed ones."""

from __future__ import annotations

import math
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_are

from gym_devilstick import model
from gym_devilstick.model import Parameters, Trajectory
from gym_devilstick.model.linear_control import lqr_gain
from gym_devilstick.model.parameters import OMEGA, POSITION, THETA, VELOCITY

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


PRINTED_A = [
    [0.0156, 0, 0, 0, 0],
    [0, 0.0156, 0, 0, 0],
    [2.1827, 1.4297, 0.4612, 0.7989, 0],
    [1.5525, 0.8448, 0.3111, 0.5388, 0],
    [2.7837, 1.7288, 0.5577, 0.9660, 0],
]
PRINTED_B = np.transpose([[-0.0436, 0.0334, 8.7712, 5.4318, 10.2021], [0, -1.4029, -27.6739, -8.0578, -33.4632]])
PRINTED_K = [[-0.2439, -0.1185, -0.0486, -0.0842, 0], [0.0066, 0.0153, 0.0018, 0.0030, 0]]


class ComparedValue(NamedTuple):
    """A row of the table that `devilstick paper` prints."""

    quantity: str
    paper: str
    computed: str
    agrees: bool
    note: str = ""


def compared_values(runs: Experiments) -> list[ComparedValue]:
    """Return all rows of the table."""
    return [
        *_dvhc_rows(runs),
        *_orbit_rows(runs),
        *_icpm_rows(runs),
        *_aperiodic_rows(runs),
        _controllability_row(runs.accurate_design),
        _stabilisation_row("λ = 0", runs.remaining_error(runs.deadbeat_design())),
        _stabilisation_row("I alone", runs.remaining_error(runs.impulse_only_design())),
        *_zero_dynamics_rows(runs),
    ]


def _format_numbers(values: ArrayLike, digits: int = 6) -> str:
    without_rounding_errors = (value if abs(value) > 1e-13 else 0 for value in np.ravel(values))
    return ", ".join(f"{value:.{digits}g}" for value in without_rounding_errors)


def _yes_or_no(answer: bool) -> str:
    return "yes" if answer else "no"


def _rounds_to(value: float, printed: str) -> bool:
    """Return whether `value` agrees with `printed` up to its last digit."""
    last_digit_exponent = int(Decimal(printed).as_tuple().exponent)
    if last_digit_exponent == 0:
        last_digit_exponent = -4  # The paper prints whole numbers among others that have 4 decimals.
    return abs(value - float(printed)) <= 0.5 * 10.0**last_digit_exponent


def _compare_numbers(quantity: str, paper: str, computed: ArrayLike, note: str = "") -> ComparedValue:
    """Compare one number, or several that `paper` separates by commas."""
    pairs = zip(np.ravel(computed), paper.split(", "), strict=True)
    agrees = all(_rounds_to(value, printed) for value, printed in pairs)
    return ComparedValue(quantity, paper, _format_numbers(computed), agrees, note)


def _compare_matrix(name: str, printed: ArrayLike, computed: ArrayLike) -> ComparedValue:
    gap = float(np.abs(computed - np.asarray(printed)).max())
    return ComparedValue(f"{name}, with the paper's steps", "4 decimals", f"every entry within {gap:.1e}", gap <= 5e-5)


def _dvhc_rows(runs: Experiments) -> list[ComparedValue]:
    return [
        _compare_numbers("DVHC: ω after 24 impulses (rad/s)", "9.9963", runs.dvhc.states[-1, OMEGA]),
        _compare_numbers("DVHC: duration (s)", "2.91", runs.dvhc.duration),
        _compare_numbers(
            "DVHC from θ₁ = 0.1: duration (s)",
            "3.05",
            runs.dvhc_off_grid.duration,
            "This is the printed start. The next row is probably the one that the authors ran.",
        ),
        _compare_numbers(
            "the same, with the first run's ρ₁, Dρ₁ (s)",
            "3.05",
            runs.dvhc_same_errors.duration,
            f"With those errors and ω₁ = 9, the start is {_format_numbers(runs.dvhc_same_errors.states[0], 5)}.",
        ),
    ]


def _orbit_rows(runs: Experiments) -> list[ComparedValue]:
    orbit = runs.orbit
    row = runs.printed_design.row
    vx, vy = orbit.states[0, VELOCITY]
    return [
        _compare_numbers("orbit at θ = 0: vx (m/s)", "6.6159", vx),
        _compare_numbers("orbit at θ = 0: vy (m/s)", "-4.4168", vy, "Two digits look transposed."),
        _compare_numbers("z* at θ = π/3", "0.8660, -0.5000, 6.6159, 3.1777, 8", runs.printed_design.fixed_point),
        _compare_numbers("I* (N·s), r* (m)", "0.7639, -0.0041", [orbit.impulses[row], orbit.offsets[row]]),
    ]


def _icpm_rows(runs: Experiments) -> list[ComparedValue]:
    design = runs.printed_design
    section_states = runs.icpm.states[design.row :: len(runs.orbit)]
    errors = np.linalg.norm(section_states - runs.orbit.target(section_states[:, THETA]), axis=1)
    corrected_turns = _format_numbers(np.flatnonzero(errors > design.dead_zone) + 1)
    return [
        _compare_matrix("A", PRINTED_A, design.A),
        _compare_matrix("B", PRINTED_B, design.B),
        _compare_matrix("K", PRINTED_K, design.K),
        _compare_numbers(
            "B₂, with accurate derivatives: last entry",
            "-33.4632",
            runs.accurate_design.B[-1, -1],
            "The paper's forward differences (steps 1e-3 and 2e-3) carry a 10 % truncation error.",
        ),
        _compare_numbers("ICPM: duration (s)", "4.05", runs.icpm.duration),
        ComparedValue(
            quantity="ICPM: turns with a correction",
            paper="1, 2, 3",
            computed=corrected_turns,
            agrees=corrected_turns == "1, 2, 3",
            note=f"‖e‖ is {_format_numbers(errors, 3)}, and the dead zone {design.dead_zone:g}.",
        ),
    ]


def _aperiodic_rows(runs: Experiments) -> list[ComparedValue]:
    run = runs.aperiodic
    return [
        _compare_numbers(
            "aperiodic: hx, hy at the start (m)",
            "0, -1",
            run.states[0, POSITION],
            f"The paper rounds to (0, −1), from where the run takes {runs.aperiodic_as_printed.duration:.3f} s.",
        ),
        _compare_numbers("aperiodic: vx, vy at the start (m/s)", "6.6538, -4.3954", run.states[0, VELOCITY]),
        _compare_numbers("aperiodic: duration (s)", "3.50", run.duration, f"ω ends at {run.states[-1, OMEGA]:.4f}."),
    ]


def _controllability_row(design: model.ICPMDesign) -> ComparedValue:
    singular_values = np.linalg.svd(model.controllability_matrix(design.A, design.B), compute_uv=False)
    is_negligible = singular_values < 1e-7 * singular_values[0]
    verdict = "stabilisable" if model.is_stabilisable(design.A, design.B) else "not stabilisable"
    note = (
        f"The controllability matrix has singular values {_format_numbers(singular_values[~is_negligible], 2)}, and "
        f"{is_negligible.sum()} that are rounding error. The pair is {verdict}."
    )
    controllable = model.is_controllable(design.A, design.B)
    return ComparedValue("(A, B) is controllable", "yes", _yes_or_no(controllable), controllable, note)


def _stabilisation_row(name: str, remaining_error: float) -> ComparedValue:
    """Check the paper's claim that the design `name` cannot stabilise the orbit."""
    stabilises = remaining_error < 1e-6
    size = "below 1e-9" if remaining_error < 1e-9 else f"{remaining_error:.2g}"
    note = f"From ω = 8.2, the error after 20 turns is {size}."
    return ComparedValue(f"{name} can stabilise the orbit", "no", _yes_or_no(stabilises), not stabilises, note)


def _zero_dynamics_rows(runs: Experiments) -> list[ComparedValue]:
    _, slow_sixths, fast_sixths = runs.sixths
    _, slow_sevenths, fast_sevenths = runs.sevenths
    return [
        _compare_numbers("N = 6 from (0.1, 8): drift (%)", "-7.48", slow_sixths.drift_percent),
        _compare_numbers(
            "N = 6 from (0.1, 8): steps in whole turns", "516", slow_sixths.steps, str(slow_sixths.run.stop)
        ),
        _compare_numbers(
            "N = 6 from (0.1, 30): drift (%)", "-5.05e-5", fast_sixths.drift_percent, "Only the exponent differs."
        ),
        _compare_numbers(
            "3/7 turn from (0.1, 19): drift (%)",
            "8.41",
            slow_sevenths.drift_percent,
            f"Measured over {slow_sevenths.steps} steps, the last whole period.",
        ),
        _compare_numbers(
            "3/7 turn from (0.1, 30): drift (%)",
            "5.54e-3",
            fast_sevenths.drift_percent,
            "Only the first digit differs.",
        ),
    ]
