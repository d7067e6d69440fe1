"""Plots of trajectories."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.model import Orbit, Trajectory
from gym_devilstick.model.orbits import follows_circle, orbit_path
from gym_devilstick.model.parameters import OMEGA, POSITION
from gym_devilstick.model.trajectory import position_errors
from gym_devilstick.rendering.plot_style import GREY, RED, colours, figure
from gym_devilstick.rendering.video import Trajectories, trajectories_by_title
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_PATTERN_COLOURS = ("#f9d9a0", "#c5e3b5", "#d5d9e0", "#f4c2d0", "#d3c6ee", "#e3cdb8")
"""More patterns than these colours would make a tangle in one panel. Each then gets a panel of its own."""
_MAX_PANELS = 12
_PANEL_COLUMNS = 3
_MAX_COMMAND_LABELS = 12
_MARKERS = "□ start    ● impulse    × dropped"


def draw_path(axes: Axes, trajectory: Trajectory, colour: str, label: str) -> None:
    """Draw the path of the centre of mass, with a dot at each impulse."""
    times = trajectory.times
    times_in_flights = np.linspace(times[:-1], times[1:], 16, endpoint=False).T
    path = trajectory.at(np.append(times_in_flights, times[-1]))[:, POSITION]
    crossings = trajectory.states[:, POSITION]
    axes.plot(*path.T, color=colour, linewidth=0.9, label=label)
    axes.plot(*crossings.T, "o", color=colour, markersize=3)
    _mark_start(axes, trajectory, colour)
    _mark_drop(axes, trajectory)
    axes.set(xlabel="$h_x$ (m)", ylabel="$h_y$ (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.locator_params("x", nbins=6)


def _mark_start(axes: Axes, trajectory: Trajectory, colour: str) -> None:
    axes.plot(*trajectory.states[0, POSITION], "s", color=colour, markerfacecolor="white", markersize=7)


def _mark_drop(axes: Axes, trajectory: Trajectory) -> None:
    if trajectory.stop:
        axes.plot(*trajectory.states[-1, POSITION], "x", color=RED, markersize=10, markeredgewidth=2)


def draw_circle(axes: Axes, radius: float, colour: str) -> None:
    """Draw the constraint circle."""
    angles = np.linspace(0, 2 * np.pi, 200)
    axes.plot(radius * np.cos(angles), radius * np.sin(angles), "--", color=colour, linewidth=1.2, label="constraint")


def _command_names(trajectory: Trajectory) -> list[str]:
    """Return the name of each state's command. The list is empty if the trajectory is not a routine's."""
    if trajectory.patterns is None or trajectory.commands is None:
        return []
    names = list(trajectory.patterns)
    return [names[command] for command in trajectory.commands]


def _commanded_patterns(trajectories: Iterable[Trajectory]) -> dict[str, Orbit]:
    """Return the patterns that were commanded. A few keep the order of their list, and many go in the order of time."""
    listed: dict[str, Orbit] = {}
    commanded: dict[str, Orbit] = {}
    for trajectory in trajectories:
        listed |= trajectory.patterns or {}
        commanded |= {name: listed[name] for name in _command_names(trajectory)}
    if len(commanded) > len(_PATTERN_COLOURS):
        return commanded
    return {name: commanded[name] for name in listed if name in commanded}


def _draw_patterns(axes: Axes, patterns: Mapping[str, Orbit]) -> None:
    """Draw each pattern's path as a pale band. Paths may coincide, so each band is narrower than those below it."""
    widths = np.linspace(9, 3.5, len(patterns))
    for (name, orbit), colour, width in zip(patterns.items(), _PATTERN_COLOURS, widths, strict=False):
        label = f"target: {for_plot(name)}"
        axes.plot(*orbit_path(orbit, 16).T, color=colour, linewidth=width, solid_capstyle="round", label=label)


def _draw_commands(axes: Axes, trajectory: Trajectory, names: list[str], colour: str) -> None:
    """Draw the command against time, with a row for each of `names`. It holds from its state until the next."""
    rows = [names.index(name) for name in _command_names(trajectory)]
    axes.step(trajectory.times[: len(rows)], rows, where="post", color=colour, linewidth=1.5)
    labelled_rows = range(0, len(names), math.ceil(len(names) / _MAX_COMMAND_LABELS))
    axes.set_yticks(labelled_rows, [for_plot(names[row]) for row in labelled_rows])
    if len(names) > len(_PATTERN_COLOURS):
        axes.tick_params("y", labelsize="x-small")
    axes.set(ylabel="command", ylim=(len(names) - 0.5, -0.5))


def _draw_target(axes: Axes, trajectory: Trajectory) -> None:
    orbit = trajectory.orbit
    if orbit is None or follows_circle(orbit):
        draw_circle(axes, trajectory.parameters.radius, GREY)
    else:
        axes.plot(*orbit_path(orbit, 16).T, "--", color=GREY, linewidth=1.2, label="target")


def _draw_paths_together(
    part: SubFigure, by_title: Mapping[str, Trajectory], patterns: Mapping[str, Orbit], colour_of: Mapping[str, str]
) -> None:
    """Draw the targets and all paths in one panel."""
    axes = part.subplots()
    if patterns:
        _draw_patterns(axes, patterns)
    else:
        _draw_target(axes, next(iter(by_title.values())))
    for title, trajectory in by_title.items():
        draw_path(axes, trajectory, colour_of[title], _path_label(title))
    axes.set_title(_MARKERS)
    part.legend(loc="outside lower center", ncols=2 if patterns else 3)


def _draw_paths_by_pattern(
    part: SubFigure, by_title: Mapping[str, Trajectory], patterns: Mapping[str, Orbit], colour_of: Mapping[str, str]
) -> None:
    """Draw a panel for each of the first patterns, with the flights for which it was commanded."""
    names = list(patterns)[:_MAX_PANELS]
    rows = math.ceil(len(names) / _PANEL_COLUMNS)
    panels = part.subplots(rows, _PANEL_COLUMNS, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=False):
        axes.plot(*orbit_path(patterns[name], 16).T, color=_PATTERN_COLOURS[0], linewidth=5, label="target")
        for title, trajectory in by_title.items():
            _draw_flights_of(axes, trajectory, name, colour_of[title], _path_label(title))
        axes.set_title(for_plot(name), fontsize="small")
        axes.set_aspect("equal")
    for index in range(len(names), len(panels)):
        panels[index].remove()
        panels[index - _PANEL_COLUMNS].tick_params(labelbottom=True)

    has_more = len(patterns) > len(names)
    selection = f"the first {len(names)} of {len(patterns)} patterns\n" if has_more else ""
    part.suptitle(selection + _MARKERS, fontsize="medium")
    panels[len(names) - 1].set_xlabel("$h_x$ (m)")
    part.supylabel("$h_y$ (m)", fontsize="medium")
    part.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _draw_flights_of(axes: Axes, trajectory: Trajectory, name: str, colour: str, label: str) -> None:
    """Draw the flights for which one pattern was commanded, with the markers of `draw_path`."""
    flights = np.flatnonzero([command == name for command in _command_names(trajectory)[:-1]])
    times = np.linspace(trajectory.times[flights], trajectory.times[flights + 1], 16).T
    gaps = np.full((len(flights), 1, 2), np.nan)  # Other commands may lie between two of these flights.
    path = np.hstack([trajectory.at(times)[..., POSITION], gaps]).reshape(-1, 2)
    crossings = trajectory.states[:, POSITION]
    axes.plot(*path.T, color=colour, linewidth=0.7, label=label)
    axes.plot(*crossings[flights].T, "o", color=colour, markersize=2)
    if 0 in flights:
        _mark_start(axes, trajectory, colour)
    if len(trajectory.impulses) - 1 in flights:
        _mark_drop(axes, trajectory)


def _path_label(title: str) -> str:
    return for_plot(title) or "centre of mass"


def plot_trajectory(trajectories: Trajectories, path: PathLike | None = None) -> Figure:
    """Plot the path of the centre of mass, and the error, ω, I and r against time. Return the figure.

    For a routine, it also plots the command against time, and the path of each pattern that was commanded. With
    more than six of those, each of the first twelve has a panel of its own.

    Args:
        trajectories: One trajectory, or a dict from titles to trajectories.
        path: A file ending in .png, .pdf or .svg, in which to save the figure.
    """
    by_title = trajectories_by_title(trajectories)
    colour_of = colours(by_title)
    have_distances = all(trajectory.distances is not None for trajectory in by_title.values())
    patterns = _commanded_patterns(by_title.values())
    with figure(path, 11, 7 if patterns else 6) as drawing:
        left, right = drawing.subfigures(1, 2, squeeze=False, width_ratios=(1, 1.2))[0]
        draw_paths = _draw_paths_by_pattern if len(patterns) > len(_PATTERN_COLOURS) else _draw_paths_together
        draw_paths(left, by_title, patterns, colour_of)

        time_axes = right.subplots(5 if patterns else 4, sharex=True)
        for title, trajectory in by_title.items():
            colour = colour_of[title]
            errors = (
                np.asarray(trajectory.distances) if have_distances else position_errors(trajectory, trajectory.states)
            )
            positive_errors = np.maximum(errors, 1e-9)  # for the logarithmic axis
            series = (positive_errors, trajectory.states[:, OMEGA], trajectory.impulses, 1e3 * trajectory.offsets)
            for axes, values in zip(time_axes[:4], series, strict=True):
                axes.plot(trajectory.times[: len(values)], values, ".-", color=colour, linewidth=0.8, markersize=3)
            if patterns:
                _draw_commands(time_axes[4], trajectory, list(patterns), colour)

        error_label = "distance to orbit" if have_distances else "|ρ| (m)"
        for axes, label in zip(time_axes[:4], (error_label, "ω (rad/s)", "I (N·s)", "r (mm)"), strict=True):
            axes.set_ylabel(label)
        time_axes[0].set_yscale("log")
        time_axes[-1].set_xlabel("time (s)")
        right.align_ylabels(time_axes[:4])
    return drawing
