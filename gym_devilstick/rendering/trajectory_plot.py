"""Plots of trajectories."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.model import Trajectory
from gym_devilstick.model.orbits import orbit_path
from gym_devilstick.model.parameters import OMEGA, POSITION
from gym_devilstick.model.trajectory import position_errors
from gym_devilstick.rendering.plot_style import GREY, RED, colours, figure
from gym_devilstick.rendering.video import Trajectories, trajectories_by_title
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_MAX_PANELS = 12


def draw_path(axes: Axes, trajectory: Trajectory, colour: str, label: str, pattern: str | None = None) -> None:
    """Draw the path of the centre of mass, with a dot at each impulse. A `pattern` selects the flights of a routine."""
    is_shown = np.array([name == pattern for name in _command_names(trajectory)[:-1]], bool)
    flights = np.flatnonzero(is_shown)
    times = np.linspace(trajectory.times[flights], trajectory.times[flights + 1], 16).T
    gaps = np.full((len(flights), 1, 2), np.nan)  # Other commands may lie between two of these flights.
    path = np.hstack([trajectory.at(times)[..., POSITION], gaps]).reshape(-1, 2)
    crossings = trajectory.states[:, POSITION]
    axes.plot(*path.T, color=colour, linewidth=0.9, label=label)
    axes.plot(*crossings[flights].T, "o", color=colour, markersize=3)
    if is_shown[:1].all():
        axes.plot(*crossings[0], "s", color=colour, markerfacecolor="white", markersize=7)
    if is_shown[-1:].all() and trajectory.stop:
        axes.plot(*crossings[-1], "x", color=RED, markersize=10, markeredgewidth=2)
    axes.set(xlabel="$h_x$ (m)", ylabel="$h_y$ (m)", aspect="equal")


def draw_circle(axes: Axes, radius: float, colour: str) -> None:
    """Draw the constraint circle."""
    angles = np.linspace(0, 2 * np.pi, 200)
    axes.plot(radius * np.cos(angles), radius * np.sin(angles), "--", color=colour, linewidth=1.2, label="constraint")


def _command_names(trajectory: Trajectory) -> list[str | None]:
    """Return the name of each state's command, which is None if the trajectory is not a routine's."""
    if trajectory.patterns is None or trajectory.commands is None:
        return [None] * len(trajectory.times)
    names = list(trajectory.patterns)
    return [names[command] for command in trajectory.commands]


def _draw_paths(part: SubFigure, runs: Mapping[str, Trajectory], colour_of: Mapping[str, str]) -> None:
    """Draw the targets and the paths. Each of a routine's first patterns has a panel of its own."""
    owners = {name: run for run in runs.values() for name in _command_names(run)[:-1] or _command_names(run)}
    names = list(owners)[:_MAX_PANELS]
    columns = min(math.ceil(math.sqrt(len(names))), 3)
    panels = part.subplots(math.ceil(len(names) / columns), columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=False):
        owner = owners[name]
        orbit = owner.patterns[name] if owner.patterns and name is not None else owner.orbit
        if orbit is None:
            draw_circle(axes, owner.parameters.radius, GREY)
        else:
            axes.plot(*orbit_path(orbit, 16).T, color=GREY, alpha=0.4, linewidth=5, label="target")
        for title, run in runs.items():
            draw_path(axes, run, colour_of[title], for_plot(title) or "centre of mass", name)
        axes.set_title(for_plot(name or ""), fontsize="small")
        axes.locator_params(nbins=5)
        axes.label_outer()
    for axes in panels[len(names) :]:
        axes.remove()

    selection = f"the first {len(names)} of {len(owners)} patterns\n" if len(owners) > len(names) else ""
    part.suptitle(selection + "□ start    ● impulse    × dropped", fontsize="medium")
    part.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _draw_commands(axes: Axes, runs: Mapping[str, Trajectory], colour_of: Mapping[str, str]) -> None:
    """Draw the command against time. It holds from its state until the next."""
    for title, run in runs.items():
        names = [for_plot(name or "") for name in _command_names(run)]
        axes.step(run.times, names, where="post", color=colour_of[title], linewidth=1.5)
    ticks = axes.get_yticks()
    axes.set(ylabel="command", yticks=ticks[:: math.ceil(len(ticks) / 8)])
    axes.tick_params("y", labelsize="x-small")


def plot_trajectory(trajectories: Trajectories, path: PathLike | None = None) -> Figure:
    """Plot the path of the centre of mass, and the error, ω, I and r against time. Return the figure.

    For a routine, it also plots the command against time, and each of the first twelve patterns has its own panel.

    Args:
        trajectories: One trajectory, or a dict from titles to trajectories.
        path: A file ending in .png, .pdf or .svg, in which to save the figure.
    """
    runs = trajectories_by_title(trajectories)
    colour_of = colours(runs)
    have_distances = all(run.distances is not None for run in runs.values())
    is_routine = any(run.patterns for run in runs.values())
    with figure(path, 11, 7 if is_routine else 6) as drawing:
        left, right = drawing.subfigures(1, 2, squeeze=False, width_ratios=(1, 1.2))[0]
        _draw_paths(left, runs, colour_of)
        time_axes = right.subplots(5 if is_routine else 4, sharex=True)
        error_axes, spin_axes, impulse_axes, offset_axes = time_axes[:4]
        for title, run in runs.items():
            style = {"color": colour_of[title], "linewidth": 0.9, "markersize": 4}
            errors = np.asarray(run.distances) if have_distances else position_errors(run, run.states)
            error_axes.semilogy(run.times, np.maximum(errors, 1e-9), ".-", **style)
            spin_axes.step(run.times, run.states[:, OMEGA], where="pre", **style)  # A state has the last flight's ω.
            impulse_axes.plot(run.times[:-1], run.impulses, ".", **style)
            offset_axes.plot(run.times[:-1], 1e3 * run.offsets, ".", **style)
        if is_routine:
            _draw_commands(time_axes[4], runs, colour_of)

        error_label = "distance to orbit" if have_distances else "|ρ| (m)"
        for axes, label in zip(time_axes, (error_label, "ω (rad/s)", "I (N·s)", "r (mm)"), strict=False):
            axes.set_ylabel(label)
        time_axes[-1].set_xlabel("time (s)")
        right.align_ylabels(time_axes[:4])
    return drawing
