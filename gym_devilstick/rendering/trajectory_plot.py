"""Plots of trajectories."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.model import Trajectory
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


def draw_circle(axes: Axes, radius: float, colour: str) -> None:
    """Draw the constraint circle."""
    angles = np.linspace(0, 2 * np.pi, 200)
    axes.plot(radius * np.cos(angles), radius * np.sin(angles), "--", color=colour, linewidth=1.2, label="constraint")


def _draw_target(axes: Axes, trajectory: Trajectory) -> None:
    orbit = trajectory.orbit
    if orbit is None or follows_circle(orbit):
        draw_circle(axes, trajectory.parameters.radius, GREY)
    else:
        axes.plot(*orbit_path(orbit, 16).T, "--", color=GREY, linewidth=1.2, label="target")


def plot_trajectory(trajectories: Trajectories, path: PathLike | None = None) -> Figure:
    """Plot the path of the centre of mass, and the error, ω, I and r against time. Return the figure.

    Args:
        trajectories: One trajectory, or a dict from titles to trajectories.
        path: A file ending in .png, .pdf or .svg, in which to save the figure.
    """
    by_title = trajectories_by_title(trajectories)
    colour_of = colours(by_title)
    first_trajectory = next(iter(by_title.values()))
    have_distances = all(trajectory.distances is not None for trajectory in by_title.values())
    with figure(path, 11, 6) as drawing:
        left, right = drawing.subfigures(1, 2, squeeze=False, width_ratios=(1, 1.2))[0]
        path_axes = left.subplots()
        time_axes = right.subplots(4, sharex=True)

        _draw_target(path_axes, first_trajectory)
        for title, trajectory in by_title.items():
            colour = colour_of[title]
            draw_path(path_axes, trajectory, colour, for_plot(title) or "centre of mass")
            errors = (
                np.asarray(trajectory.distances) if have_distances else position_errors(trajectory, trajectory.states)
            )
            positive_errors = np.maximum(errors, 1e-9)  # for the logarithmic axis
            series = (positive_errors, trajectory.states[:, OMEGA], trajectory.impulses, 1e3 * trajectory.offsets)
            for axes, values in zip(time_axes, series, strict=True):
                axes.plot(trajectory.times[: len(values)], values, ".-", color=colour, linewidth=0.8, markersize=3)

        error_label = "distance to orbit" if have_distances else "|ρ| (m)"
        for axes, label in zip(time_axes, (error_label, "ω (rad/s)", "I (N·s)", "r (mm)"), strict=True):
            axes.set_ylabel(label)
        time_axes[0].set_yscale("log")
        time_axes[-1].set_xlabel("time (s)")
        path_axes.set_title("□ start    ● impulse    × dropped")
        left.legend(loc="outside lower center", ncols=3)
        right.align_ylabels()
    return drawing
