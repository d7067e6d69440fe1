"""Each policy's return against one env argument, such as the size of a disturbance."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gym_devilstick.evaluation.comparison import each_policy
from gym_devilstick.evaluation.episodes import episode_seeds, run_episodes
from gym_devilstick.evaluation.plot_result import PlotResult, env_title, raise_failures
from gym_devilstick.evaluation.statistics import Estimate, estimate
from gym_devilstick.evaluation.tables import label_with_note
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.mdp.arguments import QUANTITIES
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.rendering.plot_style import check_plot, colours, figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import as_finite_array


def compute_sensitivity(
    factory: EnvFactory,
    policies_for: Callable[[EnvFactory], Mapping[str, PolicyRunner]],
    path: PathLike | None,
    argument: str,
    values: Sequence[float],
    episodes: int,
    seed: int,
) -> PlotResult[list[Estimate]]:
    sizes = as_finite_array("values", values)
    if sizes.ndim != 1 or not len(sizes):
        raise ValueError(f"values must be a list of numbers, not {values!r}.")
    variants = [factory.changed(**{argument: size}) for size in values]
    made, seeds = [policies_for(variant) for variant in variants], episode_seeds(seed, episodes)
    check_plot(path)
    found, errors = each_policy(
        {name: [each[name] for each in made] for name in made[0]},
        lambda players: [estimate(run_episodes(runner, seeds).returns) for runner in players],
    )
    curves = PlotResult(found, made[0])
    if curves:
        with figure(path, 7.5, 4.2) as drawing:
            axes, order = drawing.subplots(), sizes.argsort()
            for name, colour in colours(curves).items():
                mean, low, high = np.array(curves[name], float)[order].T
                line, label = (
                    "o--" if curves.privileges.get(name) == "truth" else "o-",
                    label_with_note(name, curves.privileges),
                )
                axes.plot(sizes[order], mean, line, color=colour, markersize=4, label=for_plot(label))
                axes.fill_between(sizes[order], low, high, color=colour, alpha=0.2, linewidth=0)
            unit = getattr(QUANTITIES.get(argument.removeprefix("world.")), "unit", "")
            axes.set_xlabel(for_plot(argument) + (unit and f" ({unit})"))
            axes.set(ylabel="mean return, with 95 % interval", ylim=(0, None))
            axes.set_title(f"{env_title(factory)}: {len(seeds)} shared episodes a point", wrap=True)
            drawing.legend(loc="outside right center")
        curves.figure = drawing
    raise_failures(errors)
    return curves
