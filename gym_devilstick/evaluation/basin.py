"""The basin of attraction: from which starts each policy reaches the orbit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.input_checks import within_limits
from gym_devilstick.evaluation.comparison import (
    PlotResult,
    env_title,
    raise_policy_errors,
    try_each_policy,
    warn_if_episodes_differ,
)
from gym_devilstick.evaluation.episodes import EpisodeResults, episode_seeds, run_episodes
from gym_devilstick.evaluation.tables import policy_note
from gym_devilstick.mdp.params import MAX_SPIN, MIN_SPIN
from gym_devilstick.mdp.target import row_at
from gym_devilstick.model.dynamics import stack
from gym_devilstick.model.parameters import STATE
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.rendering.plot_style import check_plot, figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import Array, check_choice, check_integer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# A grid holds the impulses to settle, which are at least 1, or one of these codes.
OUTSIDE_LIMITS = -2
DROPPED = -1
OFF_ORBIT = 0
_CODE_COLOURS = {OUTSIDE_LIMITS: "white", DROPPED: "#f3c7c2", OFF_ORBIT: "#cfd6df"}
_AXIS_LABELS = ("$h_x$ (m)", "$h_y$ (m)", "θ (rad)", "$v_x$ (m/s)", "$v_y$ (m/s)", "ω (rad/s)")


def compute_basins(
    factory: EnvFactory,
    runners: Mapping[str, PolicyRunner],
    path: PathLike | None,
    x: str,
    y: str,
    resolution: int,
    seed: int,
) -> PlotResult[Array]:
    """Play each policy from a grid of starts over the state components `x` and `y`, and draw the results."""
    components = [STATE.index(check_choice("state component", name, STATE)) for name in (x, y)]
    if components[0] == components[1]:
        raise ValueError(f"x and y are both {x!r}. Choose two different state components.")
    resolution = check_integer("resolution", resolution, 2, 1000)
    axis_values = [np.linspace(*_component_range(factory, component), resolution) for component in components]
    starts = np.tile(_orbit_point(factory), (resolution, resolution, 1))
    starts[..., components] = np.stack(np.meshgrid(*axis_values), axis=-1)
    is_valid = within_limits(factory.task, starts)
    seeds = episode_seeds(seed, int(is_valid.sum()))
    check_plot(path)
    factory.prepare(len(seeds))

    results, errors = try_each_policy(runners, lambda runner: run_episodes(runner, seeds, starts[is_valid]))
    warn_if_episodes_differ(results)
    grids = PlotResult({label: _to_grid(result, is_valid) for label, result in results.items()}, runners)
    if grids:
        grids.figure = _draw_basins(factory, grids, components, axis_values, path)
    raise_policy_errors(errors)
    return grids


def _orbit_point(factory: EnvFactory) -> Array:
    """Return the orbit's state at its first hit. On a routine, take the first that all patterns share."""
    task = factory.task
    hit = row_at(task.table, task.target.common_rows[0, task.first_command])
    return stack(hit.hx, hit.hy, hit.angle, hit.vx, hit.vy, hit.spin)


def _component_range(factory: EnvFactory, component: int) -> tuple[float, float]:
    """Return the lowest and the highest start for one state component."""
    params = factory.task.params
    name = STATE[component]
    if name == "omega":
        peak_spin = math.copysign(params.peak_spin, _orbit_point(factory)[component])
        low, high = sorted((MIN_SPIN * peak_spin, MAX_SPIN / 2 * peak_spin))
        return low, high
    if name == "theta":
        if factory.task.settings.has_patterns:
            raise ValueError("A pattern can start only at its own angles. Choose another component than theta.")
        half_width = math.pi
    elif name in ("hx", "hy"):
        half_width = 1.5 * params.radius
    else:
        half_width = params.radius * params.peak_spin
    centre = _orbit_point(factory)[component]
    return centre - half_width, centre + half_width


def _to_grid(results: EpisodeResults, is_valid: NDArray[np.bool_]) -> Array:
    codes = np.where(results.failures, DROPPED, OFF_ORBIT)
    grid = np.full(is_valid.shape, float(OUTSIDE_LIMITS))
    grid[is_valid] = np.where(results.successes, results.settling, codes)
    return grid


def _panel_title(label: str, grids: PlotResult[Array]) -> str:
    grid = grids[label]
    success_rate = np.sum(grid > OFF_ORBIT) / np.sum(grid != OUTSIDE_LIMITS)
    title = f"{for_plot(label)}: {success_rate:.0%} succeed"
    note = policy_note(label, grids.privileges, grids.inputs)
    return f"{title}\n({for_plot(note)})" if note else title


def _draw_basins(
    factory: EnvFactory,
    grids: PlotResult[Array],
    components: Sequence[int],
    axis_values: Sequence[Array],
    path: PathLike | None,
) -> Figure:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    columns = 2 if len(grids) == 4 else min(len(grids), 3)
    rows = math.ceil(len(grids) / columns)
    code_colours = ListedColormap(list(_CODE_COLOURS.values()))
    slowest = max(2, *(grid.max() for grid in grids.values()))
    orbit_point = _orbit_point(factory)[components]
    with figure(path, max(6.5, 1.4 + 3.1 * columns), 1.1 + 3.1 * rows) as drawing:
        panels = drawing.subplots(rows, columns, squeeze=False).ravel()
        for panel, (label, grid) in zip(panels, grids.items(), strict=False):
            panel.pcolormesh(*axis_values, grid, cmap=code_colours, vmin=OUTSIDE_LIMITS - 0.5, vmax=OFF_ORBIT + 0.5)
            successes = np.ma.masked_less(grid, 1)
            mesh = panel.pcolormesh(*axis_values, successes, cmap="viridis_r", vmin=1, vmax=slowest)
            (orbit_marker,) = panel.plot(*orbit_point, "k+", markersize=9, label="the orbit")
            panel.set_title(_panel_title(label, grids))
            panel.set(xlabel=_AXIS_LABELS[components[0]], ylabel=_AXIS_LABELS[components[1]])
        for unused_panel in panels[len(grids) :]:
            unused_panel.set_visible(False)
        drawing.colorbar(mesh, ax=panels, label="impulses to settle")
        legend_entries = [
            Patch(color=_CODE_COLOURS[DROPPED], label="dropped"),
            Patch(color=_CODE_COLOURS[OFF_ORBIT], label="up, but off the orbit"),
            orbit_marker,
        ]
        drawing.legend(handles=legend_entries, loc="outside lower center", ncols=3)
        drawing.suptitle(f"{env_title(factory)}: basin of attraction", wrap=True)
    return drawing
