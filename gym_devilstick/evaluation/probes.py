"""Pictures of where a controller fails: over its starts, and over the size of a disturbance."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gym_devilstick._checks import Array, choice, finite_array, integer
from gym_devilstick._files import PathLike
from gym_devilstick.envs.lookup import Blueprint
from gym_devilstick.envs.rules import MAX_SPIN, MIN_SPIN
from gym_devilstick.evaluation.comparison import each_policy
from gym_devilstick.evaluation.episodes import episode_seeds, outcomes
from gym_devilstick.evaluation.statistics import Estimate, estimate
from gym_devilstick.model.parameters import STATE
from gym_devilstick.rendering.figures import check_plot, colours, figure

_LABELS = ("$h_x$ (m)", "$h_y$ (m)", "θ (rad)", "$v_x$ (m/s)", "$v_y$ (m/s)", "ω (rad/s)")
_UNITS = {
    "mass_spread": "share of m",
    "inertia_spread": "share of J/m",
    "impulse_noise": "share of I",
    "offset_noise": "m",
    "position_noise": "m",
    "velocity_noise": "m/s",
    "spin_noise": "rad/s",
    "gravity": "m/s²",
    "target_speed": "rad/s",
}


def _raise_failures(errors: Mapping[str, str]) -> None:
    if errors:
        raise ValueError("; ".join(f"{name} failed, and is left out: {error}" for name, error in errors.items()))


def _grid(blueprint: Blueprint, axes: Sequence[int], resolution: int) -> tuple[list[Array], Array]:
    """Return the two axes' values, and the starts that differ from the orbit's first point in those alone."""
    c, centre = blueprint.task._constants, blueprint.task.orbit.states[0]
    reach = np.array([1.5 * c.radius] * 2 + [math.pi] + [c.radius * c.top_spin] * 2 + [0])
    low, high = centre - reach, centre + reach
    low[5], high[5] = MIN_SPIN * c.top_spin, MAX_SPIN / 2 * c.top_spin
    values = [np.linspace(low[axis], high[axis], resolution) for axis in axes]
    starts = np.tile(centre, (resolution, resolution, 1))
    starts[..., axes[0]], starts[..., axes[1]] = np.meshgrid(*values)
    return values, starts


def basin(
    blueprint: Blueprint, policies: Mapping[str, Any], path: PathLike, x: str, y: str, resolution: int, seed: int
) -> dict[str, Array]:
    axes = [STATE.index(choice("state component", name.strip().lower(), STATE)) for name in (x, y)]
    if axes[0] == axes[1]:
        raise ValueError(f"x and y are both {x!r}. Choose two different state components.")
    values, starts = _grid(blueprint, axes, integer("resolution", resolution, 2, 1000))
    valid = blueprint.task._within_limits(starts)
    seeds = episode_seeds(seed, int(valid.sum()))
    check_plot(path)

    def settling(policy: Any) -> Array:
        played, grid = outcomes(blueprint, policy, seeds, starts[valid]), np.full(valid.shape, -2.0)
        grid[valid] = np.where(played.successes, played.settling, np.where(played.failures, -1, 0))
        return grid

    grids, errors = each_policy(policies, settling)
    if grids:
        _draw_basins(blueprint, grids, axes, values, path)
    _raise_failures(errors)
    return grids


def _draw_basins(
    blueprint: Blueprint, grids: Mapping[str, Array], axes: Sequence[int], values: Sequence[Array], path: PathLike
) -> None:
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
            (mark,) = panel.plot(*blueprint.task.orbit.states[0, axes], "k+", markersize=9, label="the orbit")
            share = np.sum(grid > 0) / np.sum(grid > -2)
            panel.set(title=f"{name}: {share:.0%} succeed", xlabel=_LABELS[axes[0]], ylabel=_LABELS[axes[1]])
        for panel in panels[len(grids) :]:
            panel.set_visible(False)
        drawing.colorbar(mesh, ax=panels, label="impulses to settle")
        patches = [Patch(color=colour, label=label) for label, colour in list(endings.items())[1:]]
        drawing.legend(handles=[*patches, mark], loc="outside lower center", ncols=3)
        drawing.suptitle(f"{blueprint.env_id}: basin of attraction")


def sensitivity(
    blueprint: Blueprint,
    policies_for: Callable[[Blueprint], Mapping[str, Any]],
    path: PathLike,
    argument: str,
    values: Any,
    episodes: int,
    seed: int,
) -> dict[str, list[Estimate]]:
    sizes = finite_array("values", values)
    if sizes.ndim != 1 or not len(sizes):
        raise ValueError(f"values must be a list of numbers, not {values!r}.")
    variants = [blueprint.changed(**{argument: size}) for size in sizes.tolist()]
    made, seeds = [policies_for(variant) for variant in variants], episode_seeds(seed, episodes)
    check_plot(path)
    curves, errors = each_policy(
        {name: [each[name] for each in made] for name in made[0]},
        lambda policies: [
            estimate(outcomes(variant, policy, seeds).returns)
            for variant, policy in zip(variants, policies, strict=True)
        ],
    )
    if curves:
        with figure(path, 7.5, 4.2) as drawing:
            axes, order = drawing.subplots(), sizes.argsort()
            for name, colour in colours(curves).items():
                mean, low, high = np.array(curves[name], float)[order].T
                axes.plot(sizes[order], mean, "o-", color=colour, markersize=4, label=name)
                axes.fill_between(sizes[order], low, high, color=colour, alpha=0.2, linewidth=0)
            axes.set_xlabel(argument + (f" ({_UNITS[argument]})" if argument in _UNITS else ""))
            axes.set(ylabel="mean return, with 95 % interval", ylim=(0, None))
            axes.set_title(f"{blueprint.env_id}: {len(seeds)} shared episodes a point")
            drawing.legend(loc="outside right center")
    _raise_failures(errors)
    return curves
