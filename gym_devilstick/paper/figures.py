"""The paper's result figures, redrawn from their captions."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gym_devilstick import model
from gym_devilstick.model import Trajectory
from gym_devilstick.paper.experiments import Experiments, ZeroDynamicsRun
from gym_devilstick.rendering.plot_style import BLUE, RED, figure
from gym_devilstick.rendering.trajectory_plot import draw_circle, draw_path
from gym_devilstick.utils.validation import Array

_INVARIANT, _STEP = r"$\bar E_k$ (s$^{-2}$)", "impulse $k$"


def _wrap_angle(theta: Array) -> Array:
    """Return θ in (−π, π], with π itself safe from rounding."""
    return np.pi - (np.pi - theta + 1e-9) % (2 * np.pi)


def _label_panels(panels: Iterable[Axes]) -> None:
    for letter, panel in zip(ascii_lowercase, panels, strict=False):
        panel.set_title(f"({letter})", loc="left")


def _draw_closed_loop(path: Path, title: str, run: Trajectory, *, errors: bool = True) -> None:
    theta, omega = run.states[:, 2], run.states[:, 5]
    rho, d_rho = model.constraint_errors(run.parameters, run.states)
    series = {r"$\rho_x$ (m)": rho[:, 0], r"$\rho_y$ (m)": rho[:, 1]}
    series |= {r"$D\rho_x$ (m/s)": d_rho[:, 0], r"$D\rho_y$ (m/s)": d_rho[:, 1]}
    series = (series if errors else {}) | {"$I_k$ (N·s)": run.impulses, "$r_k$ (m)": run.offsets}
    series[_INVARIANT] = model.approximate_invariant(run.parameters, theta, omega)
    rows = (len(series) + 1) // 2
    with figure(path, 8, 0.5 + 2.1 * rows) as drawing:
        panels = list(drawing.subplots(rows, 2).ravel())
        _label_panels(panels)
        plane = panels.pop(-2)
        for panel, (label, values) in zip(panels, series.items(), strict=True):
            panel.plot(np.arange(1, len(values) + 1), values, "o-", color=BLUE, markersize=3.5, linewidth=0.8)
            panel.set(xlabel=_STEP, ylabel=label, xticks=range(1, 26, 6))
        angles = _wrap_angle(theta) if errors else theta
        turns = np.flatnonzero(np.diff(angles) < 0) + 1
        for part in zip(np.split(angles, turns), np.split(omega, turns), strict=True):
            plane.plot(*part, "o-", color=BLUE, markersize=3.5, linewidth=0.8)
        if run.orbit is not None:
            points = _wrap_angle(run.orbit.states[:, 2]), run.orbit.states[:, 5]
            plane.plot(*points, "o", color=RED, markersize=5, label="target orbit")
            plane.legend(loc="lower center")
        plane.set(xlabel="θ (rad)", ylabel="ω (rad/s)")
        drawing.align_ylabels()
        drawing.suptitle(title)


def _draw_centre_of_mass(path: Path, run: Trajectory) -> None:
    with figure(path, 6.5, 6.5) as drawing:
        axes = drawing.subplots()
        draw_circle(axes, run.parameters.radius, RED)
        draw_path(axes, run, BLUE, "centre of mass (□ start, ● impulse)")
        drawing.legend(loc="outside lower center", ncols=2)
        drawing.suptitle("The centre of mass under the ICPM")


def _draw_zero_dynamics(path: Path, title: str, drifts: list[ZeroDynamicsRun], insets: dict[int, int]) -> None:
    """Draw a row for each run. `insets` gives, for some rows, how many steps to magnify."""
    with figure(path, 8, 0.5 + 3.1 * len(drifts)) as drawing:
        grid, panels = drawing.add_gridspec(len(drifts), 2, width_ratios=(1, 1.6)), []
        for row, drift in enumerate(drifts):
            theta, omega = drift.run.theta[: drift.steps + 1], drift.run.omega[: drift.steps + 1]
            polar, line = (drawing.add_subplot(grid[row, 0], projection="polar"), drawing.add_subplot(grid[row, 1]))
            shown = slice(None) if drift.period else slice(61)
            polar.plot(theta[shown], omega[shown], "o", color=BLUE, markersize=3)
            polar.set_xticks(np.radians([0, 90, 180, 270]), ["0", "π/2", "π", "3π/2"])
            polar.set(xlabel="angle: θ (rad); radius: ω (rad/s)", ylim=(0, 1.15 * omega.max()), rlabel_position=32)
            polar.set_yticks(MaxNLocator(4, integer=True).tick_values(0, omega.max())[1:-1])

            energy = model.approximate_invariant(drift.parameters, theta, omega)
            steps = np.arange(1, len(energy) + 1)
            line.plot(steps, energy, ".-", color=BLUE, markersize=2, linewidth=0.15)
            line.set(xlabel=_STEP, ylabel=_INVARIANT)
            line.set_title(f"from (θ, ω) = ({theta[0]:g}, {omega[0]:g})", loc="right")
            if row in insets:
                line.set_ylim(top=energy.max() + 1.5 * np.ptp(energy))
                inset = line.inset_axes((0.3, 0.6, 0.66, 0.36))
                inset.plot(steps[: insets[row] + 1], energy[: insets[row] + 1], ".-", color=BLUE, linewidth=0.6)
                inset.tick_params(labelsize=8)
                inset.spines[:].set_visible(True)
                inset.locator_params(axis="x", integer=True)
            panels += [polar, line]
        _label_panels(panels)
        drawing.suptitle(f"Zero dynamics, {title}")


def draw_all_figures(e: Experiments, out: Path) -> None:
    _draw_closed_loop(out / "dvhc.png", "The DVHC from θ₁ = 0", e.dvhc)
    _draw_closed_loop(out / "dvhc-off-grid.png", "The DVHC from θ₁ = 0.1, the printed start", e.dvhc_off_grid)
    _draw_closed_loop(
        out / "dvhc-same-errors.png", "The DVHC from θ₁ = 0.1, with the first run's errors", e.dvhc_same_errors
    )
    _draw_closed_loop(out / "icpm.png", "The ICPM stabilises the orbit with ω* = 8 rad/s", e.icpm)
    _draw_centre_of_mass(out / "centre-of-mass.png", e.icpm)
    _draw_closed_loop(out / "aperiodic.png", "Aperiodic motion with φ = π/2 − 0.01", e.aperiodic, errors=False)
    _draw_zero_dynamics(out / "zero-dynamics-6.png", "Δθ* = 2π/6", e.sixths, {0: 24, 2: 24})
    _draw_zero_dynamics(out / "zero-dynamics-60.png", "Δθ* = 2π/60", e.sixtieths, {})
    _draw_zero_dynamics(out / "zero-dynamics-rational.png", "Δθ* = 2π·3/7", e.sevenths, {0: 14, 2: 14})
    _draw_zero_dynamics(out / "zero-dynamics-irrational.png", "Δθ* = 2π·√2/5", e.irrational, {0: 60, 1: 60})
