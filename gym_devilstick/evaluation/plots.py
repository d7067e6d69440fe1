"""Two studies of policies, each with its plot: the basin of attraction, and the sensitivity to one argument."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.ids import describe_env
from gym_devilstick.envs.input_checks import within_limits
from gym_devilstick.envs.making import EnvSource
from gym_devilstick.envs.setup import Setup
from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation.comparison import (
    Entries,
    PlotResult,
    choose_env,
    resolve_policies,
    try_each_policy,
    warn_if_episodes_differ,
)
from gym_devilstick.evaluation.episodes import EpisodeResults, episode_seeds, join_results, run_episodes
from gym_devilstick.evaluation.statistics import Estimate, estimate
from gym_devilstick.evaluation.tables import policy_note
from gym_devilstick.mdp.arguments import QUANTITIES
from gym_devilstick.mdp.params import MAX_SPIN, MIN_SPIN
from gym_devilstick.mdp.target import row_at
from gym_devilstick.model.dynamics import stack
from gym_devilstick.model.parameters import STATE
from gym_devilstick.rendering.plot_style import check_plot, colours, figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import Array, as_finite_array, check_choice, check_integer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# A grid holds the impulses to settle, which are at least 1, or one of these codes.
OUTSIDE_LIMITS = -2
DROPPED = -1
OFF_ORBIT = 0
_CODE_COLOURS = {OUTSIDE_LIMITS: "white", DROPPED: "#f3c7c2", OFF_ORBIT: "#cfd6df"}
_AXIS_LABELS = ("$h_x$ (m)", "$h_y$ (m)", "θ (rad)", "$v_x$ (m/s)", "$v_y$ (m/s)", "ω (rad/s)")


def _raise_policy_errors(errors: Mapping[str, str]) -> None:
    if errors:
        raise ValueError("; ".join(f"{label} failed, and is left out: {error}" for label, error in errors.items()))


def _title(setup: Setup) -> str:
    return for_plot(describe_env(setup.env_id, setup.arguments, setup.own_env))


def plot_basin(
    policies: Entries,
    path: PathLike | None = None,
    env_id: EnvSource | None = None,
    *,
    x: str = "hx",
    y: str = "vx",
    resolution: int = 61,
    seed: int = 0,
    env_kwargs: Arguments | None = None,
) -> PlotResult[Array]:
    """Plot each policy's basin of attraction: the initial states from which it reaches the orbit.

    Two state variables, `x` and `y`, vary on a grid. Choose them from hx, hy, theta, vx, vy and omega. The others have
    the orbit's values at its first hit. The other arguments are as in `evaluate`. If a policy fails, the others are
    plotted, and then a ValueError names it.

    Returns:
        A dict with a grid for each policy, which has a row for each y. A positive entry is the number of impulses
        until the stick settles. 0 means that the stick stays up but off the orbit, −1 that it is dropped, and −2 that
        the initial state is outside the task's limits. The dict's attribute `figure` is the plot.
    """
    setup = choose_env(policies, env_id, env_kwargs)
    runners = resolve_policies(policies, setup, seed)
    components = [STATE.index(check_choice("state component", name, STATE)) for name in (x, y)]
    if components[0] == components[1]:
        raise ValueError(f"x and y are both {x!r}. Choose two different state components.")
    resolution = check_integer("resolution", resolution, 2, 1000)
    axis_values = [np.linspace(*_component_range(setup, component), resolution) for component in components]
    starts = np.tile(_orbit_point(setup), (resolution, resolution, 1))
    starts[..., components] = np.stack(np.meshgrid(*axis_values), axis=-1)
    is_valid = within_limits(setup.task, starts)
    seeds = episode_seeds(seed, int(is_valid.sum()))
    check_plot(path)
    setup.prepare(len(seeds))

    results, errors = try_each_policy(runners, lambda runner: run_episodes(runner, seeds, starts[is_valid]))
    warn_if_episodes_differ(results)
    grids = PlotResult({label: _to_grid(result, is_valid) for label, result in results.items()}, runners)
    if grids:
        grids.figure = _draw_basins(setup, grids, components, axis_values, path)
    _raise_policy_errors(errors)
    return grids


def _orbit_point(setup: Setup) -> Array:
    """Return the orbit's state at its first hit. On a routine, take the first that all patterns share."""
    task = setup.task
    hit = row_at(task.table, task.target.common_rows[0, task.first_command])
    return stack(hit.hx, hit.hy, hit.angle, hit.vx, hit.vy, hit.spin)


def _component_range(setup: Setup, component: int) -> tuple[float, float]:
    """Return the lowest and the highest start for one state component."""
    params = setup.task.params
    name = STATE[component]
    if name == "omega":
        peak_spin = math.copysign(params.peak_spin, _orbit_point(setup)[component])
        low, high = sorted((MIN_SPIN * peak_spin, MAX_SPIN / 2 * peak_spin))
        return low, high
    if name == "theta":
        if setup.task.settings.has_patterns:
            raise ValueError("A pattern can start only at its own angles. Choose another component than theta.")
        half_width = math.pi
    elif name in ("hx", "hy"):
        half_width = 1.5 * params.radius
    else:
        half_width = params.radius * params.peak_spin
    centre = _orbit_point(setup)[component]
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
    setup: Setup,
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
    orbit_point = _orbit_point(setup)[components]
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
        drawing.suptitle(f"{_title(setup)}: basin of attraction", wrap=True)
    return drawing


def plot_sensitivity(
    policies: Entries,
    path: PathLike | None = None,
    env_id: EnvSource | None = None,
    *,
    argument: str,
    values: Sequence[float],
    episodes: int = 1000,
    seed: int = 0,
    env_kwargs: Arguments | None = None,
) -> PlotResult[list[Estimate]]:
    """Plot each policy's return against an env `argument`, such as `mass_spread` or `world.gravity`.

    A policy that you give by name is built again for each value. The other arguments are as in `plot_basin`.

    Returns:
        A dict with each policy's return at each value. Its attribute `figure` is the plot.
    """
    setup = choose_env(policies, env_id, env_kwargs)
    value_array = as_finite_array("values", values)
    if value_array.ndim != 1 or len(value_array) == 0:
        raise ValueError(f"values must be a list of numbers, not {values!r}.")
    setups = [setup.changed(**{argument: value}) for value in values]
    runners_at_value = [resolve_policies(policies, changed, seed) for changed in setups]
    seeds = episode_seeds(seed, episodes)
    check_plot(path)
    for changed in setups:
        changed.prepare(len(seeds))

    runners_of_policy = {label: [runners[label] for runners in runners_at_value] for label in runners_at_value[0]}
    results, errors = try_each_policy(
        runners_of_policy, lambda runners: [run_episodes(runner, seeds) for runner in runners]
    )
    warn_if_episodes_differ({label: join_results(at_values) for label, at_values in results.items()})
    estimates = {label: [estimate(result.returns) for result in at_values] for label, at_values in results.items()}
    curves = PlotResult(estimates, runners_at_value[0])
    if curves:
        curves.figure = _draw_curves(setup, curves, argument, value_array, len(seeds), path)
    _raise_policy_errors(errors)
    return curves


def _draw_curves(
    setup: Setup,
    curves: PlotResult[list[Estimate]],
    argument: str,
    values: Array,
    episodes: int,
    path: PathLike | None,
) -> Figure:
    order = values.argsort()
    width = 9.0 if curves.inputs else 7.5
    with figure(path, width, 4.2) as drawing:
        axes = drawing.subplots()
        for label, colour in colours(curves).items():
            mean, low, high = np.array(curves[label], float)[order].T
            style = "o--" if curves.privileges.get(label) == "truth" else "o-"
            axes.plot(values[order], mean, style, color=colour, markersize=4, label=_legend_text(label, curves))
            axes.fill_between(values[order], low, high, color=colour, alpha=0.2, linewidth=0)
            if np.ptp(values) == 0:  # a band needs two values
                axes.vlines(values, low, high, color=colour)
        axes.set_xlabel(_axis_label(argument))
        axes.set_ylabel("mean return, with 95 % interval")
        if setup.max_return is not None:  # a user's own reward may be negative
            axes.set_ylim(bottom=0)
        axes.set_title(f"{_title(setup)}: {episodes} shared episodes a point", wrap=True)
        drawing.legend(loc="outside right center")
    return drawing


def _legend_text(label: str, curves: PlotResult[list[Estimate]]) -> str:
    note = policy_note(label, curves.privileges, curves.inputs)
    return f"{for_plot(label)}\n({for_plot(note)})" if note else for_plot(label)


def _axis_label(argument: str) -> str:
    quantity = QUANTITIES.get(argument.removeprefix("world."))
    if quantity is not None and quantity.unit:
        return f"{for_plot(argument)} ({quantity.unit})"
    return for_plot(argument)
