"""The paper's printed numbers, beside computed ones. Whether the two agree is computed too."""

from __future__ import annotations

from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick import model
from gym_devilstick.paper.experiments import Experiments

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
    quantity: str
    paper: str
    computed: str
    agrees: bool
    note: str = ""


def _format_numbers(values: ArrayLike, digits: int = 6) -> str:
    return ", ".join(f"{value if abs(value) > 1e-13 else 0:.{digits}g}" for value in np.ravel(values))


def _compare_numbers(quantity: str, paper: str, computed: ArrayLike, note: str = "") -> ComparedValue:
    """Compare to the last digit that the paper prints. It prints whole numbers among others of 4 decimals."""
    agrees = all(
        abs(value - float(printed)) <= 0.5 * 10.0 ** (int(Decimal(printed).as_tuple().exponent) or -4)
        for printed, value in zip(paper.split(", "), np.ravel(computed), strict=True)
    )
    return ComparedValue(quantity, paper, _format_numbers(computed), agrees, note)


def _compare_matrix(name: str, printed: ArrayLike, computed: ArrayLike) -> ComparedValue:
    gap = float(np.abs(computed - np.asarray(printed)).max())
    return ComparedValue(f"{name}, with the paper's steps", "4 decimals", f"every entry within {gap:.1e}", gap <= 5e-5)


def _controller_rows(e: Experiments) -> list[ComparedValue]:
    design, row = e.printed_design, e.printed_design.row
    crossings = e.icpm.states[row :: len(e.orbit)]
    errors = np.linalg.norm(crossings - e.orbit.target(crossings[:, 2]), axis=1)
    corrected = _format_numbers(np.flatnonzero(errors > design.dead_zone) + 1)
    return [
        _compare_numbers("DVHC: ω after 24 impulses (rad/s)", "9.9963", e.dvhc.states[-1, 5]),
        _compare_numbers("DVHC: duration (s)", "2.91", e.dvhc.duration),
        _compare_numbers(
            "DVHC from θ₁ = 0.1: duration (s)",
            "3.05",
            e.dvhc_off_grid.duration,
            "This is the printed start. The next row is probably the one that the authors ran.",
        ),
        _compare_numbers(
            "the same, with the first run's ρ₁, Dρ₁ (s)",
            "3.05",
            e.dvhc_same_errors.duration,
            f"With those errors and ω₁ = 9, the start is {_format_numbers(e.dvhc_same_errors.states[0], 5)}.",
        ),
        _compare_numbers("orbit at θ = 0: vx (m/s)", "6.6159", e.orbit.states[0, 3]),
        _compare_numbers("orbit at θ = 0: vy (m/s)", "-4.4168", e.orbit.states[0, 4], "Two digits look transposed."),
        _compare_numbers("z* at θ = π/3", "0.8660, -0.5000, 6.6159, 3.1777, 8", design.fixed_point),
        _compare_numbers("I* (N·s), r* (m)", "0.7639, -0.0041", [e.orbit.impulses[row], e.orbit.offsets[row]]),
        _compare_matrix("A", PRINTED_A, design.A),
        _compare_matrix("B", PRINTED_B, design.B),
        _compare_matrix("K", PRINTED_K, design.K),
        _compare_numbers(
            "B₂, with accurate derivatives: last entry",
            "-33.4632",
            e.accurate_design.B[4, 1],
            "The paper's forward differences (steps 1e-3 and 2e-3) carry a 10 % truncation error.",
        ),
        _compare_numbers("ICPM: duration (s)", "4.05", e.icpm.duration),
        ComparedValue(
            "ICPM: turns with a correction",
            "1, 2, 3",
            corrected,
            corrected == "1, 2, 3",
            f"‖e‖ is {_format_numbers(errors, 3)}, and the dead zone {design.dead_zone:g}.",
        ),
        _compare_numbers(
            "aperiodic: hx, hy at the start (m)",
            "0, -1",
            e.aperiodic.states[0, :2],
            f"The paper rounds to (0, −1), from where the run takes {e.aperiodic_as_printed.duration:.3f} s.",
        ),
        _compare_numbers("aperiodic: vx, vy at the start (m/s)", "6.6538, -4.3954", e.aperiodic.states[0, 3:5]),
        _compare_numbers(
            "aperiodic: duration (s)", "3.50", e.aperiodic.duration, f"ω ends at {e.aperiodic.states[-1, 5]:.4f}."
        ),
    ]


def _claim_rows(e: Experiments) -> list[ComparedValue]:
    a, b = e.accurate_design.A, e.accurate_design.B
    controllable = model.is_controllable(a, b)
    values = np.linalg.svd(model.controllability_matrix(a, b), compute_uv=False)
    negligible = int(np.sum(values < 1e-7 * values[0]))
    note = (
        f"The controllability matrix has singular values {_format_numbers(values[: len(values) - negligible], 2)}, and "
        f"{negligible} that are rounding error. The pair is "
        f"{'' if model.is_stabilisable(a, b) else 'not '}stabilisable."
    )
    rows = [ComparedValue("(A, B) is controllable", "yes", "yes" if controllable else "no", controllable, note)]
    for name, design in (("λ = 0", e.deadbeat_design()), ("I alone", e.impulse_only_design())):
        error = e.remaining_error(design)
        note = f"From ω = 8.2, the error after 20 turns is {'below 1e-9' if error < 1e-9 else f'{error:.2g}'}."
        rows.append(
            ComparedValue(f"{name} can stabilise the orbit", "no", "yes" if error < 1e-6 else "no", error >= 1e-6, note)
        )
    return rows


def _zero_dynamics_rows(e: Experiments) -> list[ComparedValue]:
    slow, whole = e.sixths[1], "Measured over {} steps, the last whole period."
    return [
        _compare_numbers("N = 6 from (0.1, 8): drift (%)", "-7.48", slow.drift_percent),
        _compare_numbers("N = 6 from (0.1, 8): steps in whole turns", "516", slow.steps, str(slow.run.stop)),
        _compare_numbers(
            "N = 6 from (0.1, 30): drift (%)", "-5.05e-5", e.sixths[2].drift_percent, "Only the exponent differs."
        ),
        _compare_numbers(
            "3/7 turn from (0.1, 19): drift (%)", "8.41", e.sevenths[1].drift_percent, whole.format(e.sevenths[1].steps)
        ),
        _compare_numbers(
            "3/7 turn from (0.1, 30): drift (%)",
            "5.54e-3",
            e.sevenths[2].drift_percent,
            "Only the first digit differs.",
        ),
    ]


def compared_values(experiments: Experiments) -> list[ComparedValue]:
    return [*_controller_rows(experiments), *_claim_rows(experiments), *_zero_dynamics_rows(experiments)]
