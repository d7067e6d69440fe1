"""The basin of attraction: from which starts each policy reaches the orbit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.evaluation.comparison import each_policy
from gym_devilstick.evaluation.episodes import episode_seeds, run_episodes
from gym_devilstick.evaluation.plot_result import PlotResult, env_title, raise_failures
from gym_devilstick.evaluation.tables import label_with_note
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.mdp.params import MAX_SPIN, MIN_SPIN
from gym_devilstick.model.parameters import STATE
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.rendering.plot_style import check_plot, figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import Array, check_choice, check_integer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_LABELS = ("$h_x$ (m)", "$h_y$ (m)", "θ (rad)", "$v_x$ (m/s)", "$v_y$ (m/s)", "ω (rad/s)")


def _grid(factory: EnvFactory, axes: Sequence[int], resolution: int) -> tuple[list[Array], Array]:
    """Return the two axes' values, and the starts that differ from the orbit's first point in those alone."""
    c, centre = factory.definition.params, factory.task.orbit.states[0]
    reach = np.array([1.5 * c.radius] * 2 + [math.pi] + [c.radius * c.peak_spin] * 2 + [0])
    low, high = centre - reach, centre + reach
    low[5], high[5] = MIN_SPIN * c.peak_spin, MAX_SPIN / 2 * c.peak_spin
    values = [np.linspace(low[axis], high[axis], resolution) for axis in axes]
    starts = np.tile(centre, (resolution, resolution, 1))
    starts[..., axes[0]], starts[..., axes[1]] = np.meshgrid(*values)
    return values, starts


def compute_basins(
    factory: EnvFactory,
    policies: Mapping[str, PolicyRunner],
    path: PathLike | None,
    x: str,
    y: str,
    resolution: int,
    seed: int,
) -> PlotResult[Array]:
    axes = [STATE.index(check_choice("state component", name, STATE)) for name in (x, y)]
    if axes[0] == axes[1]:
        raise ValueError(f"x and y are both {x!r}. Choose two different state components.")
    values, starts = _grid(factory, axes, check_integer("resolution", resolution, 2, 1000))
    valid = factory.definition.within_limits(starts)
    seeds = episode_seeds(seed, int(valid.sum()))
    check_plot(path)

    def settling(policy: PolicyRunner) -> Array:
        played, grid = run_episodes(policy, seeds, starts[valid]), np.full(valid.shape, -2.0)
        grid[valid] = np.where(played.successes, played.settling, np.where(played.failures, -1, 0))
        return grid

    grids, errors = each_policy(policies, settling)
    result = PlotResult(grids, policies)
    if grids:
        result.figure = _draw_basins(factory, result, axes, values, path)
    raise_failures(errors)
    return result


def _draw_basins(
    factory: EnvFactory, grids: PlotResult[Array], axes: Sequence[int], values: Sequence[Array], path: PathLike | None
) -> Figure:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    endings = {"outside the limits": "white", "dropped": "#f3c7c2", "up, but off the orbit": "#cfd6df"}
    columns = 2 if len(grids) == 4 else min(len(grids), 3)
    rows = math.ceil(len(grids) / columns)
    slowest = max(2, *(grid.max() for grid in grids.values()))
    with figure(path, max(6.5, 1.4 + 3.1 * columns), 1.1 + 3.1 * rows) as drawing:
        panels = drawing.subplots(rows, columns, squeeze=False).ravel()
        for panel, (name, grid) in zip(panels, grids.items(), strict=False):
            panel.pcolormesh(*values, grid, cmap=ListedColormap(list(endings.values())), vmin=-2.5, vmax=0.5)
            mesh = panel.pcolormesh(*values, np.ma.masked_less(grid, 1), cmap="viridis_r", vmin=1, vmax=slowest)
            (mark,) = panel.plot(*factory.task.orbit.states[0, axes], "k+", markersize=9, label="the orbit")
            share = np.sum(grid > 0) / np.sum(grid > -2)
            panel.set(
                title=f"{for_plot(label_with_note(name, grids.privileges))}: {share:.0%} succeed",
                xlabel=_LABELS[axes[0]],
                ylabel=_LABELS[axes[1]],
            )
        for panel in panels[len(grids) :]:
            panel.set_visible(False)
        drawing.colorbar(mesh, ax=panels, label="impulses to settle")
        patches = [Patch(color=colour, label=label) for label, colour in list(endings.items())[1:]]
        drawing.legend(handles=[*patches, mark], loc="outside lower center", ncols=3)
        drawing.suptitle(f"{env_title(factory)}: basin of attraction", wrap=True)
    return drawing
