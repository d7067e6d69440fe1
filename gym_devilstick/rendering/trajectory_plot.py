"""Plots of trajectories."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.model import Trajectory, constraint_state
from gym_devilstick.rendering.plot_style import GREY, RED, colours, figure
from gym_devilstick.rendering.video import Trajectories, trajectories_by_title
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_path(axes: Axes, trajectory: Trajectory, colour: str, label: str) -> None:
    """Draw the centre of mass in flight, with a dot at each impulse."""
    times = trajectory.times
    moments = np.append(np.linspace(times[:-1], times[1:], 16, endpoint=False).T, times[-1])
    axes.plot(*trajectory.at(moments)[:, :2].T, color=colour, linewidth=0.9, label=label)
    axes.plot(*trajectory.states[:, :2].T, "o", color=colour, markersize=3)
    axes.plot(*trajectory.states[0, :2], "s", color=colour, markerfacecolor="white", markersize=7)
    if trajectory.stop:
        axes.plot(*trajectory.states[-1, :2], "x", color=RED, markersize=10, markeredgewidth=2)
    axes.set(xlabel="$h_x$ (m)", ylabel="$h_y$ (m)")
    axes.set_aspect("equal", adjustable="datalim")


def draw_circle(axes: Axes, radius: float, colour: str) -> None:
    angles = np.linspace(0, 2 * np.pi, 200)
    axes.plot(radius * np.cos(angles), radius * np.sin(angles), "--", color=colour, linewidth=1.2, label="constraint")


def plot_trajectory(trajectories: Trajectories, path: PathLike | None = None) -> Figure:
    """Plot the path of the centre of mass, and the error, ω, I and r against time. Return the figure.

    Args:
        trajectories: One trajectory, or several by title.
        path: A file ending in .png, .pdf or .svg, to save it in.
    """
    named = trajectories_by_title(trajectories)
    from_env = all(each.distances is not None for each in named.values())
    with figure(path, 11, 6) as drawing:
        left, right = drawing.subfigures(1, 2, squeeze=False, width_ratios=(1, 1.2))[0]
        plane, series = left.subplots(), right.subplots(4, sharex=True)
        draw_circle(plane, next(iter(named.values())).parameters.radius, GREY)
        for (title, each), colour in zip(named.items(), colours(named).values(), strict=True):
            draw_path(plane, each, colour, for_plot(title) or "centre of mass")
            rho = each.states[:, :2] - constraint_state(each.parameters, each.states[:, 2], 1.0)[:, :2]
            errors = np.asarray(each.distances) if from_env else np.linalg.norm(rho, axis=1)
            rows = (np.maximum(errors, 1e-9), each.states[:, 5], each.impulses, 1e3 * each.offsets)
            for axes, values in zip(series, rows, strict=True):
                axes.plot(each.times[: len(values)], values, ".-", color=colour, linewidth=0.8, markersize=3)
        labels = ("distance to orbit" if from_env else "|ρ| (m)", "ω (rad/s)", "I (N·s)", "r (mm)")
        for axes, label in zip(series, labels, strict=True):
            axes.set_ylabel(label)
        series[0].set_yscale("log")
        series[-1].set_xlabel("time (s)")
        plane.set_title("□ start    ● impulse    × dropped")
        left.legend(loc="outside lower center", ncols=3)
        right.align_ylabels()
    return drawing
