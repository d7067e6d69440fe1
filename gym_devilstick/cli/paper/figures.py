"""The paper's result figures, redrawn from their captions."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gym_devilstick import model
from gym_devilstick.cli.paper.experiments import Experiments, ZeroDynamicsRun
from gym_devilstick.model import Trajectory
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.model.parameters import OMEGA, THETA
from gym_devilstick.rendering.plot_style import BLUE, RED, figure
from gym_devilstick.rendering.trajectory_plot import draw_circle, draw_path
from gym_devilstick.utils.validation import Array

_INVARIANT_LABEL = r"$\bar E_k$ (s$^{-2}$)"
_STEP_LABEL = "impulse $k$"


def _wrap_angle(theta: Array) -> Array:
    """Return θ in (−π, π]. A rounding error does not turn π into −π."""
    return np.pi - (np.pi - theta + 1e-9) % (2 * np.pi)


def _label_panels(panels: Iterable[Axes]) -> None:
    for letter, panel in zip(ascii_lowercase, panels, strict=False):
        panel.set_title(f"({letter})", loc="left")


def _closed_loop_series(run: Trajectory, with_errors: bool) -> dict[str, Array]:
    """Return each quantity to plot against the impulse number, by its label."""
    series = {}
    if with_errors:
        position_errors, velocity_errors = model.constraint_errors(run.parameters, run.states)
        series[r"$\rho_x$ (m)"], series[r"$\rho_y$ (m)"] = unstack(position_errors)
        series[r"$D\rho_x$ (m/s)"], series[r"$D\rho_y$ (m/s)"] = unstack(velocity_errors)
    series["$I_k$ (N·s)"] = run.impulses
    series["$r_k$ (m)"] = run.offsets
    series[_INVARIANT_LABEL] = model.approximate_invariant(run.parameters, run.states[:, THETA], run.states[:, OMEGA])
    return series


def _draw_phase_plane(axes: Axes, run: Trajectory, wrap: bool) -> None:
    """Plot ω against θ. If θ is wrapped, each turn gets its own line."""
    theta = run.states[:, THETA]
    omega = run.states[:, OMEGA]
    if wrap:
        theta = _wrap_angle(theta)
    turn_starts = np.flatnonzero(np.diff(theta) < 0) + 1
    for turn_theta, turn_omega in zip(np.split(theta, turn_starts), np.split(omega, turn_starts), strict=True):
        axes.plot(turn_theta, turn_omega, "o-", color=BLUE, markersize=3.5, linewidth=0.8)
    if run.orbit is not None:
        orbit_theta = _wrap_angle(run.orbit.states[:, THETA])
        axes.plot(orbit_theta, run.orbit.states[:, OMEGA], "o", color=RED, markersize=5, label="target orbit")
        axes.legend(loc="lower center")
    axes.set(xlabel="θ (rad)", ylabel="ω (rad/s)")


def _draw_closed_loop(path: Path, title: str, run: Trajectory, *, aperiodic: bool = False) -> None:
    """Draw a run of the DVHC or the ICPM. The aperiodic run stays on the constraint, so it has no errors to show."""
    series = _closed_loop_series(run, with_errors=not aperiodic)
    rows = (len(series) + 1) // 2
    with figure(path, 8, 0.5 + 2.1 * rows) as drawing:
        panels = list(drawing.subplots(rows, 2).ravel())
        _label_panels(panels)
        phase_plane = panels.pop(-2)
        for panel, (label, values) in zip(panels, series.items(), strict=True):
            panel.plot(np.arange(1, len(values) + 1), values, "o-", color=BLUE, markersize=3.5, linewidth=0.8)
            panel.set(xlabel=_STEP_LABEL, ylabel=label, xticks=range(1, 26, 6))
        _draw_phase_plane(phase_plane, run, wrap=not aperiodic)
        drawing.align_ylabels()
        drawing.suptitle(title)


def _draw_centre_of_mass(path: Path, run: Trajectory) -> None:
    with figure(path, 6.5, 6.5) as drawing:
        axes = drawing.subplots()
        draw_circle(axes, run.parameters.radius, RED)
        draw_path(axes, run, BLUE, "centre of mass (□ start, ● impulse)")
        drawing.legend(loc="outside lower center", ncols=2)
        drawing.suptitle("The centre of mass under the ICPM")


def _draw_polar_plot(axes: Axes, theta: Array, omega: Array, is_periodic: bool) -> None:
    shown = slice(None) if is_periodic else slice(61)  # Angles that never repeat would fill the whole curve.
    axes.plot(theta[shown], omega[shown], "o", color=BLUE, markersize=3)
    axes.set_xticks(np.radians([0, 90, 180, 270]), ["0", "π/2", "π", "3π/2"])
    axes.set(xlabel="angle: θ (rad); radius: ω (rad/s)", ylim=(0, 1.15 * omega.max()), rlabel_position=32)
    axes.set_yticks(MaxNLocator(4, integer=True).tick_values(0, omega.max())[1:-1])


def _draw_invariant(axes: Axes, invariant: Array, inset_steps: int | None) -> None:
    """Plot Ē against the impulse number. An inset magnifies the first `inset_steps` steps."""
    steps = np.arange(1, len(invariant) + 1)
    axes.plot(steps, invariant, ".-", color=BLUE, markersize=2, linewidth=0.15)
    axes.set(xlabel=_STEP_LABEL, ylabel=_INVARIANT_LABEL)
    if inset_steps is None:
        return
    axes.set_ylim(top=invariant.max() + 1.5 * np.ptp(invariant))
    inset = axes.inset_axes((0.3, 0.6, 0.66, 0.36))
    inset.plot(steps[: inset_steps + 1], invariant[: inset_steps + 1], ".-", color=BLUE, linewidth=0.6)
    inset.tick_params(labelsize=8)
    inset.spines[:].set_visible(True)
    inset.locator_params(axis="x", integer=True)


def _draw_zero_dynamics(path: Path, title: str, results: list[ZeroDynamicsRun], inset_steps: dict[int, int]) -> None:
    """Draw a row for each run. `inset_steps` gives, for some rows, how many steps to magnify."""
    with figure(path, 8, 0.5 + 3.1 * len(results)) as drawing:
        grid = drawing.add_gridspec(len(results), 2, width_ratios=(1, 1.6))
        panels = []
        for row, result in enumerate(results):
            theta = result.run.theta[: result.steps + 1]
            omega = result.run.omega[: result.steps + 1]
            left = drawing.add_subplot(grid[row, 0], projection="polar")
            right = drawing.add_subplot(grid[row, 1])
            _draw_polar_plot(left, theta, omega, is_periodic=result.period > 0)
            _draw_invariant(right, model.approximate_invariant(result.parameters, theta, omega), inset_steps.get(row))
            right.set_title(f"from (θ, ω) = ({theta[0]:g}, {omega[0]:g})", loc="right")
            panels += [left, right]
        _label_panels(panels)
        drawing.suptitle(f"Zero dynamics, {title}")


def draw_all_figures(runs: Experiments, out: Path) -> None:
    """Write the ten figures into the folder `out`."""
    _draw_closed_loop(out / "dvhc.png", "The DVHC from θ₁ = 0", runs.dvhc)
    _draw_closed_loop(out / "dvhc-off-grid.png", "The DVHC from θ₁ = 0.1, the printed start", runs.dvhc_off_grid)
    _draw_closed_loop(
        out / "dvhc-same-errors.png", "The DVHC from θ₁ = 0.1, with the first run's errors", runs.dvhc_same_errors
    )
    _draw_closed_loop(out / "icpm.png", "The ICPM stabilises the orbit with ω* = 8 rad/s", runs.icpm)
    _draw_centre_of_mass(out / "centre-of-mass.png", runs.icpm)
    _draw_closed_loop(out / "aperiodic.png", "Aperiodic motion with φ = π/2 − 0.01", runs.aperiodic, aperiodic=True)
    _draw_zero_dynamics(out / "zero-dynamics-6.png", "Δθ* = 2π/6", runs.sixths, {0: 24, 2: 24})
    _draw_zero_dynamics(out / "zero-dynamics-60.png", "Δθ* = 2π/60", runs.sixtieths, {})
    _draw_zero_dynamics(out / "zero-dynamics-rational.png", "Δθ* = 2π·3/7", runs.sevenths, {0: 14, 2: 14})
    _draw_zero_dynamics(out / "zero-dynamics-irrational.png", "Δθ* = 2π·√2/5", runs.irrational, {0: 60, 1: 60})
