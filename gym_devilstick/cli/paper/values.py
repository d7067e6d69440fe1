"""Compares the numbers and the claims in the paper with computed ones."""

from __future__ import annotations

from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick import model
from gym_devilstick.cli.paper.experiments import Experiments
from gym_devilstick.model.parameters import OMEGA, POSITION, THETA, VELOCITY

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
