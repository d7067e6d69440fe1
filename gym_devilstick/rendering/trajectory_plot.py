"""Plots of trajectories."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import cycle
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
    from matplotlib.figure import Figure

_PATTERN_COLOURS = ("#f9d9a0", "#c5e3b5", "#d5d9e0", "#f4c2d0", "#d3c6ee", "#e3cdb8")


def draw_path(axes: Axes, trajectory: Trajectory, colour: str, label: str) -> None:
    """Draw the path of the centre of mass, with a dot at each impulse."""
    times = trajectory.times
    times_in_flights = np.linspace(times[:-1], times[1:], 16, endpoint=False).T
    path = trajectory.at(np.append(times_in_flights, times[-1]))[:, POSITION]
    crossings = trajectory.states[:, POSITION]
    axes.plot(*path.T, color=colour, linewidth=0.9, label=label)
    axes.plot(*crossings.T, "o", color=colour, markersize=3)
    axes.plot(*crossings[0], "s", color=colour, markerfacecolor="white", markersize=7)
    if trajectory.stop:
        axes.plot(*crossings[-1], "x", color=RED, markersize=10, markeredgewidth=2)
    axes.set(xlabel="$h_x$ (m)", ylabel="$h_y$ (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.locator_params("x", nbins=6)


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
    """Return the patterns that were commanded at least once."""
    commanded: dict[str, Orbit] = {}
    for trajectory in trajectories:
        names = set(_command_names(trajectory))
        commanded |= {name: orbit for name, orbit in (trajectory.patterns or {}).items() if name in names}
    return commanded


def _draw_patterns(axes: Axes, patterns: Mapping[str, Orbit]) -> None:
    """Draw each pattern's path as a pale band. Paths may coincide, so each band is narrower than those below it."""
    widths = np.linspace(9, 3.5, len(patterns))
    for (name, orbit), colour, width in zip(patterns.items(), cycle(_PATTERN_COLOURS), widths):
        label = f"target: {for_plot(name)}"
        axes.plot(*orbit_path(orbit, 16).T, color=colour, linewidth=width, solid_capstyle="round", label=label)


def _draw_commands(axes: Axes, trajectory: Trajectory, names: list[str], colour: str) -> None:
    """Draw the command against time, with a row for each of `names`. It holds from its state until the next."""
    rows = [names.index(name) for name in _command_names(trajectory)]
    axes.step(trajectory.times[: len(rows)], rows, where="post", color=colour, linewidth=1.5)
    axes.set_yticks(range(len(names)), [for_plot(name) for name in names])
    axes.set(ylabel="command", ylim=(len(names) - 0.5, -0.5))


def _draw_target(axes: Axes, trajectory: Trajectory) -> None:
    orbit = trajectory.orbit
    if orbit is None or follows_circle(orbit):
        draw_circle(axes, trajectory.parameters.radius, GREY)
    else:
        axes.plot(*orbit_path(orbit, 16).T, "--", color=GREY, linewidth=1.2, label="target")


def plot_trajectory(trajectories: Trajectories, path: PathLike | None = None) -> Figure:
    """Plot the path of the centre of mass, and the error, ω, I and r against time. Return the figure.

    For a routine, it also plots the command against time, and the path of each pattern that was commanded.

    Args:
        trajectories: One trajectory, or a dict from titles to trajectories.
        path: A file ending in .png, .pdf or .svg, in which to save the figure.
    """
    by_title = trajectories_by_title(trajectories)
    colour_of = colours(by_title)
    first_trajectory = next(iter(by_title.values()))
    have_distances = all(trajectory.distances is not None for trajectory in by_title.values())
    patterns = _commanded_patterns(by_title.values())
    with figure(path, 11, 7 if patterns else 6) as drawing:
        left, right = drawing.subfigures(1, 2, squeeze=False, width_ratios=(1, 1.2))[0]
        path_axes = left.subplots()
        time_axes = right.subplots(5 if patterns else 4, sharex=True)

        if patterns:
            _draw_patterns(path_axes, patterns)
        else:
            _draw_target(path_axes, first_trajectory)
        for title, trajectory in by_title.items():
            colour = colour_of[title]
            draw_path(path_axes, trajectory, colour, for_plot(title) or "centre of mass")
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
        path_axes.set_title("□ start    ● impulse    × dropped")
        left.legend(loc="outside lower center", ncols=2 if patterns else 3)
        right.align_ylabels(time_axes[:4])
    return drawing
