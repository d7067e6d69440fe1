"""Each policy's return against one env argument, such as the size of a disturbance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.evaluation.comparison import (
    PlotResult,
    env_title,
    raise_policy_errors,
    try_each_policy,
    warn_if_episodes_differ,
)
from gym_devilstick.evaluation.episodes import episode_seeds, join_results, run_episodes
from gym_devilstick.evaluation.statistics import Estimate, estimate
from gym_devilstick.evaluation.tables import policy_note
from gym_devilstick.mdp.arguments import QUANTITIES
from gym_devilstick.policies.resolve import Entries, resolve_policies
from gym_devilstick.rendering.plot_style import check_plot, colours, figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import Array, as_finite_array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compute_sensitivity(
    factory: EnvFactory,
    policies: Entries,
    path: PathLike | None,
    argument: str,
    values: Sequence[float],
    episodes: int,
    seed: int,
) -> PlotResult[list[Estimate]]:
    """Play each policy at each value of an env argument, and draw its mean returns."""
    value_array = as_finite_array("values", values)
    if value_array.ndim != 1 or len(value_array) == 0:
        raise ValueError(f"values must be a list of numbers, not {values!r}.")
    factories = [factory.changed(**{argument: value}) for value in values]
    runners_at_value = [resolve_policies(policies, changed, seed) for changed in factories]
    seeds = episode_seeds(seed, episodes)
    check_plot(path)
    for changed in factories:
        changed.prepare(len(seeds))

    runners_of_policy = {label: [runners[label] for runners in runners_at_value] for label in runners_at_value[0]}
    results, errors = try_each_policy(
        runners_of_policy, lambda runners: [run_episodes(runner, seeds) for runner in runners]
    )
    warn_if_episodes_differ({label: join_results(at_values) for label, at_values in results.items()})
    estimates = {label: [estimate(result.returns) for result in at_values] for label, at_values in results.items()}
    curves = PlotResult(estimates, runners_at_value[0])
    if curves:
        curves.figure = _draw_curves(factory, curves, argument, value_array, len(seeds), path)
    raise_policy_errors(errors)
    return curves


def _draw_curves(
    factory: EnvFactory,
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
        if factory.max_return is not None:  # a user's own reward may be negative
            axes.set_ylim(bottom=0)
        axes.set_title(f"{env_title(factory)}: {episodes} shared episodes a point", wrap=True)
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
