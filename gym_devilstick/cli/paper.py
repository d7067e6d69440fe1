"""`devilstick paper`: the simulations of the paper's section VI and appendix, its numbers beside ours, and figures."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from string import ascii_lowercase
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from typer import Option

from gym_devilstick import model
from gym_devilstick.evaluation.tables import markdown_table
from gym_devilstick.model import Parameters, Trajectory
from gym_devilstick.model.linear_control import lqr_gain
from gym_devilstick.model.parameters import OMEGA, POSITION, THETA, VELOCITY
from gym_devilstick.rendering.plot_style import BLUE, RED, check_plot, figure
from gym_devilstick.rendering.trajectory_plot import draw_circle, draw_path
from gym_devilstick.utils.file_formats import Format
from gym_devilstick.utils.files import writable_folder, write_bytes
from gym_devilstick.utils.validation import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = Format("paper")
START = (0.4, -1.2, 0.0, 6.1, -6.0, 9.0)
FLIGHTS = 24
PRINTED_A = [
    [0.0156, 0, 0, 0, 0],
    [0, 0.0156, 0, 0, 0],
    [2.1827, 1.4297, 0.4612, 0.7989, 0],
    [1.5525, 0.8448, 0.3111, 0.5388, 0],
    [2.7837, 1.7288, 0.5577, 0.9660, 0],
]
PRINTED_B = np.transpose([[-0.0436, 0.0334, 8.7712, 5.4318, 10.2021], [0, -1.4029, -27.6739, -8.0578, -33.4632]])
PRINTED_K = [[-0.2439, -0.1185, -0.0486, -0.0842, 0], [0.0066, 0.0153, 0.0018, 0.0030, 0]]
_INVARIANT_LABEL = r"$\bar E_k$ (s$^{-2}$)"


class ZeroDynamicsRun:
    """The zero dynamics from (θ, ω) in steps of `turns` full turns, up to the end of the last complete period.

    The angles repeat after `period` steps, or never if that is 0. A figure magnifies the first `inset` steps.
    """

    def __init__(self, turns: float, period: int, theta: float, omega: float, inset: int = 0) -> None:
        parameters = Parameters(step_angle=math.tau * turns)
        run = model.simulate_zero_dynamics(parameters, theta, omega, 1200)
        steps = len(run.omega) - 1
        self.period, self.inset, self.stop = period, inset, run.stop
        self.steps = steps - steps % period if period else steps
        self.theta, self.omega = run.theta[: self.steps + 1], run.omega[: self.steps + 1]
        self.invariant = model.approximate_invariant(parameters, self.theta, self.omega)
        self.drift_percent = 100 * (self.omega[-1] / self.omega[0] - 1)


class Experiments:
    """Runs the paper's simulations when it is made."""

    def __init__(self) -> None:
        from scipy.linalg import solve_discrete_are

        parameters = self.parameters = Parameters()
        self.dvhc = model.simulate(parameters, START, FLIGHTS)
        # θ₁ = 0.1 is not an angle of the orbit. The second run from there has the constraint errors of `START`.
        self.dvhc_off_grid = model.simulate(parameters, (*START[:THETA], 0.1, *START[THETA + 1 :]), FLIGHTS)
        errors = np.subtract(START, model.constraint_state(parameters, START[THETA], START[OMEGA]))
        start_with_same_errors = model.constraint_state(parameters, 0.1, START[OMEGA]) + errors
        self.dvhc_same_errors = model.simulate(parameters, start_with_same_errors, FLIGHTS)

        tilted = Parameters(phase=math.pi / 2 - 0.01)
        self.aperiodic = model.simulate(tilted, model.constraint_state(tilted, 0.0, 8.0), FLIGHTS)
        self.aperiodic_as_printed = model.simulate(tilted, (0, -1, 0, 6.6538, -4.3954, 8), FLIGHTS)

        self.orbit = model.periodic_orbit(parameters, 8.0)
        self.printed_design = model.design_icpm(self.orbit, fd_steps=(1e-3, 2e-3))  # the paper's forward differences
        self.icpm = model.simulate(parameters, START, FLIGHTS, self.printed_design)
        self.accurate_design = model.design_icpm(self.orbit)
        self.deadbeat_design = model.design_icpm(self.orbit, contraction=0.0, dead_zone=0)
        a, b, input_cost = self.accurate_design.A, self.accurate_design.B[:, :1], 2 * np.eye(1)
        impulse_gain = lqr_gain(a, b, solve_discrete_are(a, b, np.eye(5), input_cost), input_cost)
        self.impulse_only_design = replace(self.accurate_design, K=np.vstack([impulse_gain, np.zeros(5)]), dead_zone=0)

        self.sixths = [ZeroDynamicsRun(1 / 6, 6, *each) for each in ((0, 8, 24), (0.1, 8), (0.1, 30, 24))]
        self.sixtieths = [ZeroDynamicsRun(1 / 60, 60, 0.1, 8)]
        self.sevenths = [ZeroDynamicsRun(3 / 7, 7, *each) for each in ((0, 19, 14), (0.1, 19), (0.1, 30, 14))]
        self.irrational = [ZeroDynamicsRun(math.sqrt(2) / 5, 0, 0, omega, inset=60) for omega in (10, 30)]

    def remaining_error(self, design: model.ICPMDesign) -> float:
        """Return ‖z − z*‖ after 20 turns under `design`, from the state on the constraint with ω = 8.2."""
        start = model.constraint_state(self.parameters, 0, 8.2)
        end = model.simulate(self.parameters, start, 20 * len(self.orbit), design).states[-1]
        return float(np.linalg.norm(end - self.orbit.target(end[THETA])))


class ComparedValue(NamedTuple):
    """A row of the table."""

    quantity: str
    paper: str
    computed: str
    agrees: bool
    note: str = ""


def _format_numbers(values: ArrayLike, digits: int = 6) -> str:
    without_rounding_errors = (value if abs(value) > 1e-13 else 0 for value in np.ravel(values))
    return ", ".join(f"{value:.{digits}g}" for value in without_rounding_errors)


def _rounds_to(value: float, printed: str) -> bool:
    """Return whether `value` agrees with `printed` up to its last digit. A whole number stands for 4 decimals."""
    last_digit_exponent = int(Decimal(printed).as_tuple().exponent) or -4
    return abs(value - float(printed)) <= 0.5 * 10.0**last_digit_exponent


def _numbers(quantity: str, paper: str, computed: ArrayLike, note: str = "") -> ComparedValue:
    """Compare one number, or several that `paper` separates by commas."""
    values, printed = np.ravel(computed), paper.split(", ")
    agrees = len(values) == len(printed) and all(map(_rounds_to, values, printed))
    return ComparedValue(quantity, paper, _format_numbers(computed), agrees, note)


def _matrix(name: str, printed: ArrayLike, computed: ArrayLike) -> ComparedValue:
    gap = float(np.abs(computed - np.asarray(printed)).max())
    return ComparedValue(f"{name}, with the paper's steps", "4 decimals", f"every entry within {gap:.1e}", gap <= 5e-5)


def _controllability(design: model.ICPMDesign) -> ComparedValue:
    singular_values = np.linalg.svd(model.controllability_matrix(design.A, design.B), compute_uv=False)
    is_negligible = singular_values < 1e-7 * singular_values[0]
    verdict = "stabilisable" if model.is_stabilisable(design.A, design.B) else "not stabilisable"
    note = (
        f"The controllability matrix has singular values {_format_numbers(singular_values[~is_negligible], 2)}, and "
        f"{is_negligible.sum()} that are rounding error. The pair is {verdict}."
    )
    controllable = model.is_controllable(design.A, design.B)
    return ComparedValue("(A, B) is controllable", "yes", "yes" if controllable else "no", controllable, note)


def _stabilisation(name: str, remaining_error: float) -> ComparedValue:
    """Check the paper's claim that the design `name` cannot stabilise the orbit."""
    stabilises = remaining_error < 1e-6
    size = "below 1e-9" if remaining_error < 1e-9 else f"{remaining_error:.2g}"
    note = f"From ω = 8.2, the error after 20 turns is {size}."
    return ComparedValue(f"{name} can stabilise the orbit", "no", "yes" if stabilises else "no", not stabilises, note)


def compared_values(runs: Experiments) -> list[ComparedValue]:
    """Return all rows of the table."""
    orbit, design, aperiodic = runs.orbit, runs.printed_design, runs.aperiodic
    vx, vy = orbit.states[0, VELOCITY]
    section_states = runs.icpm.states[design.row :: len(orbit)]
    errors = np.linalg.norm(section_states - orbit.target(section_states[:, THETA]), axis=1)
    _, slow_sixths, fast_sixths = runs.sixths
    _, slow_sevenths, fast_sevenths = runs.sevenths

    off_grid = "This is the printed start. The next row is probably the one that the authors ran."
    same_errors = f"With those errors and ω₁ = 9, the start is {_format_numbers(runs.dvhc_same_errors.states[0], 5)}."
    truncation = "The paper's forward differences (steps 1e-3 and 2e-3) carry a 10 % truncation error."
    corrections = f"‖e‖ is {_format_numbers(errors, 3)}, and the dead zone {design.dead_zone:g}."
    rounding = f"The paper rounds to (0, −1), from where the run takes {runs.aperiodic_as_printed.duration:.3f} s."
    whole_periods = f"Measured over {slow_sevenths.steps} steps, the last whole period."
    exponent, first_digit = "Only the exponent differs.", "Only the first digit differs."
    last_spin = f"ω ends at {aperiodic.states[-1, OMEGA]:.4f}."
    return [
        _numbers("DVHC: ω after 24 impulses (rad/s)", "9.9963", runs.dvhc.states[-1, OMEGA]),
        _numbers("DVHC: duration (s)", "2.91", runs.dvhc.duration),
        _numbers("DVHC from θ₁ = 0.1: duration (s)", "3.05", runs.dvhc_off_grid.duration, off_grid),
        _numbers("the same, with the first run's ρ₁, Dρ₁ (s)", "3.05", runs.dvhc_same_errors.duration, same_errors),
        _numbers("orbit at θ = 0: vx (m/s)", "6.6159", vx),
        _numbers("orbit at θ = 0: vy (m/s)", "-4.4168", vy, "Two digits look transposed."),
        _numbers("z* at θ = π/3", "0.8660, -0.5000, 6.6159, 3.1777, 8", design.fixed_point),
        _numbers("I* (N·s), r* (m)", "0.7639, -0.0041", [orbit.impulses[design.row], orbit.offsets[design.row]]),
        _matrix("A", PRINTED_A, design.A),
        _matrix("B", PRINTED_B, design.B),
        _matrix("K", PRINTED_K, design.K),
        _numbers("B₂, with accurate derivatives: last entry", "-33.4632", runs.accurate_design.B[-1, -1], truncation),
        _numbers("ICPM: duration (s)", "4.05", runs.icpm.duration),
        _numbers("ICPM: turns with a correction", "1, 2, 3", np.argwhere(errors > design.dead_zone) + 1, corrections),
        _numbers("aperiodic: hx, hy at the start (m)", "0, -1", aperiodic.states[0, POSITION], rounding),
        _numbers("aperiodic: vx, vy at the start (m/s)", "6.6538, -4.3954", aperiodic.states[0, VELOCITY]),
        _numbers("aperiodic: duration (s)", "3.50", aperiodic.duration, last_spin),
        _controllability(runs.accurate_design),
        _stabilisation("λ = 0", runs.remaining_error(runs.deadbeat_design)),
        _stabilisation("I alone", runs.remaining_error(runs.impulse_only_design)),
        _numbers("N = 6 from (0.1, 8): drift (%)", "-7.48", slow_sixths.drift_percent),
        _numbers("N = 6 from (0.1, 8): steps in whole turns", "516", slow_sixths.steps, str(slow_sixths.stop)),
        _numbers("N = 6 from (0.1, 30): drift (%)", "-5.05e-5", fast_sixths.drift_percent, exponent),
        _numbers("3/7 turn from (0.1, 19): drift (%)", "8.41", slow_sevenths.drift_percent, whole_periods),
        _numbers("3/7 turn from (0.1, 30): drift (%)", "5.54e-3", fast_sevenths.drift_percent, first_digit),
    ]


def _wrap_angle(theta: Array) -> Array:
    """Return θ in (−π, π]. A rounding error does not turn π into −π."""
    return np.pi - (np.pi - theta + 1e-9) % (2 * np.pi)


def _label_panels(panels: Iterable[Axes]) -> None:
    for letter, panel in zip(ascii_lowercase, panels, strict=False):
        panel.set_title(f"({letter})", loc="left")


def _draw_phase_plane(axes: Axes, run: Trajectory, wrap: bool) -> None:
    """Plot ω against θ. If θ is wrapped, each turn gets its own line."""
    theta = _wrap_angle(run.states[:, THETA]) if wrap else run.states[:, THETA]
    turn_starts = np.flatnonzero(np.diff(theta) < 0) + 1
    for turn in np.split(np.column_stack([theta, run.states[:, OMEGA]]), turn_starts):
        axes.plot(*turn.T, "o-", color=BLUE, markersize=3.5, linewidth=0.8)
    if run.orbit is not None:
        orbit_theta = _wrap_angle(run.orbit.states[:, THETA])
        axes.plot(orbit_theta, run.orbit.states[:, OMEGA], "o", color=RED, markersize=5, label="target orbit")
        axes.legend(loc="lower center")
    axes.set(xlabel="θ (rad)", ylabel="ω (rad/s)")


def _draw_closed_loop(path: Path, title: str, run: Trajectory, *, aperiodic: bool = False) -> None:
    """Draw a run of the DVHC or the ICPM. The aperiodic run stays on the constraint, so it has no errors to show."""
    series = {}
    if not aperiodic:
        position_errors, velocity_errors = model.constraint_errors(run.parameters, run.states)
        series[r"$\rho_x$ (m)"], series[r"$\rho_y$ (m)"] = position_errors.T
        series[r"$D\rho_x$ (m/s)"], series[r"$D\rho_y$ (m/s)"] = velocity_errors.T
    invariant = model.approximate_invariant(run.parameters, run.states[:, THETA], run.states[:, OMEGA])
    series |= {"$I_k$ (N·s)": run.impulses, "$r_k$ (m)": run.offsets, _INVARIANT_LABEL: invariant}
    rows = (len(series) + 1) // 2
    with figure(path, 8, 0.5 + 2.1 * rows) as drawing:
        panels = list(drawing.subplots(rows, 2).ravel())
        _label_panels(panels)
        _draw_phase_plane(panels.pop(-2), run, wrap=not aperiodic)
        for panel, (label, values) in zip(panels, series.items(), strict=True):
            panel.plot(np.arange(1, len(values) + 1), values, "o-", color=BLUE, markersize=3.5, linewidth=0.8)
            panel.set(xlabel="impulse $k$", ylabel=label, xticks=range(1, 26, 6))
        drawing.align_ylabels()
        drawing.suptitle(title)


def _draw_polar_plot(axes: Axes, run: ZeroDynamicsRun) -> None:
    shown = slice(None) if run.period else slice(61)  # Angles that never repeat would fill the whole curve.
    axes.plot(run.theta[shown], run.omega[shown], "o", color=BLUE, markersize=3)
    axes.set_xticks(np.radians([0, 90, 180, 270]), ["0", "π/2", "π", "3π/2"])
    axes.set(xlabel="angle: θ (rad); radius: ω (rad/s)", ylim=(0, 1.15 * run.omega.max()), rlabel_position=32)
    axes.set_yticks(np.arange(1, 4) * (run.omega.max() // 3))


def _draw_invariant(axes: Axes, run: ZeroDynamicsRun) -> None:
    steps = np.arange(1, len(run.invariant) + 1)
    axes.plot(steps, run.invariant, ".-", color=BLUE, markersize=2, linewidth=0.15)
    axes.set(xlabel="impulse $k$", ylabel=_INVARIANT_LABEL)
    axes.set_title(f"from (θ, ω) = ({run.theta[0]:g}, {run.omega[0]:g})", loc="right")
    if run.inset:
        axes.set_ylim(top=run.invariant.max() + 1.5 * np.ptp(run.invariant))
        inset = axes.inset_axes((0.3, 0.6, 0.66, 0.36))
        inset.plot(steps[: run.inset + 1], run.invariant[: run.inset + 1], ".-", color=BLUE, linewidth=0.6)
        inset.tick_params(labelsize=8)
        inset.spines[:].set_visible(True)
        inset.locator_params(axis="x", integer=True)


def _draw_zero_dynamics(path: Path, step_angle: str, runs: list[ZeroDynamicsRun]) -> None:
    with figure(path, 8, 0.5 + 3.1 * len(runs)) as drawing:
        grid = drawing.add_gridspec(len(runs), 2, width_ratios=(1, 1.6))
        for row, run in enumerate(runs):
            _draw_polar_plot(drawing.add_subplot(grid[row, 0], projection="polar"), run)
            _draw_invariant(drawing.add_subplot(grid[row, 1]), run)
        _label_panels(drawing.axes)
        drawing.suptitle(f"Zero dynamics, Δθ* = {step_angle}")


def draw_all_figures(runs: Experiments, out: Path) -> None:
    """Write the paper's ten figures, redrawn from their captions, into the folder `out`."""
    off_grid = "The DVHC from θ₁ = 0.1"
    _draw_closed_loop(out / "dvhc.png", "The DVHC from θ₁ = 0", runs.dvhc)
    _draw_closed_loop(out / "dvhc-off-grid.png", f"{off_grid}, the printed start", runs.dvhc_off_grid)
    _draw_closed_loop(out / "dvhc-same-errors.png", f"{off_grid}, with the first run's errors", runs.dvhc_same_errors)
    _draw_closed_loop(out / "icpm.png", "The ICPM stabilises the orbit with ω* = 8 rad/s", runs.icpm)
    _draw_closed_loop(out / "aperiodic.png", "Aperiodic motion with φ = π/2 − 0.01", runs.aperiodic, aperiodic=True)
    _draw_zero_dynamics(out / "zero-dynamics-6.png", "2π/6", runs.sixths)
    _draw_zero_dynamics(out / "zero-dynamics-60.png", "2π/60", runs.sixtieths)
    _draw_zero_dynamics(out / "zero-dynamics-rational.png", "2π·3/7", runs.sevenths)
    _draw_zero_dynamics(out / "zero-dynamics-irrational.png", "2π·√2/5", runs.irrational)
    with figure(out / "centre-of-mass.png", 6.5, 6.5) as drawing:
        axes = drawing.subplots()
        draw_circle(axes, runs.parameters.radius, RED)
        draw_path(axes, runs.icpm, BLUE, "centre of mass (□ start, ● impulse)")
        drawing.legend(loc="outside lower center", ncols=2)
        drawing.suptitle("The centre of mass under the ICPM")


def paper(out: Annotated[Path, Option(metavar="DIR", help="The folder for the table and the figures.")]) -> None:
    """Reproduce the results of the original paper.

    This runs every simulation in the paper that the environments are based on, and draws its figures. It prints the
    published numbers beside the computed ones.
    """
    check_plot(None)
    folder = writable_folder(out)
    experiments = Experiments()
    draw_all_figures(experiments, folder)
    rows = compared_values(experiments)
    cells = ([row.quantity, row.paper, row.computed, "agrees" if row.agrees else "DIFFERS"] for row in rows)
    table = markdown_table(["quantity", "paper", "computed", "verdict"], cells, left=4)
    notes = "\n".join(f"- {row.quantity}: {row.note}" for row in rows if row.note)
    text = f"{table}\n\n{notes}\n"
    write_bytes(folder / "values.md", text.encode())
    write_bytes(folder / "values.json", FORMAT.text({"rows": [row._asdict() for row in rows]}).encode())
    print(text)
    print(f"Wrote the table and the figures to {out}")
