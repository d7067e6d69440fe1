"""The tables and the plot of learning curves."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.evaluation.curve import Curve, by_learner
from gym_devilstick.evaluation.statistics import decimals_for, student_estimate
from gym_devilstick.evaluation.tables import Table
from gym_devilstick.rendering.plot_style import colours, figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _label_with_note(seeds: Sequence[Curve]) -> str:
    first = seeds[0]
    return f"{first.learner} ({first.given})" if first.given else first.learner


def return_table(curves: Sequence[Curve]) -> Table:
    """Give each learner's return at 100, 1000, ... steps, and at its own last step."""
    largest_budget = max(curve.budget for curve in curves)
    milestones = [10**power for power in range(2, len(str(largest_budget))) if 10**power < largest_budget]
    decimals = decimals_for(student_estimate(np.array(curve.returns[-1:])) for curve in curves) - 1

    def cell(seeds: Sequence[Curve], steps: int) -> str:
        returns = np.array([curve.return_at(steps) for curve in seeds])
        return "-" if np.isnan(returns).any() else student_estimate(returns).text(decimals)

    rows = []
    for seeds in by_learner(curves).values():
        returns = [cell(seeds, steps) for steps in (*milestones, seeds[0].budget)]
        last_step = max(curve.steps[-1] for curve in seeds)
        rows.append([_label_with_note(seeds), str(len(seeds)), *returns, f"{last_step:,}"])
    return Table(["learner", "seeds", *(f"at {steps:,} steps" for steps in milestones), "at the end", "steps"], rows)


def reaching_table(curves: Sequence[Curve], reference: str, target: float) -> Table:
    """Give the cost of reaching a controller's return. A seed that never does counts as infinitely slow."""
    rows = []
    for label, seeds in by_learner(curves).items():
        costs = np.array([curve.cost_of_reaching(target) for curve in seeds])
        reached = np.isfinite(costs[:, 0]).sum()
        medians = [f"{median:,.0f}" if math.isfinite(median) else "-" for median in np.median(costs, axis=0)]
        rows.append([label, f"{reached} of {len(seeds)}", *medians])
    header = ["learner", f"seeds that reach {reference}'s {target:.4g}", "median steps until then", "median drops"]
    return Table(header, rows)


def plot_curves(title: str, curves: Sequence[Curve], controllers: Mapping[str, float], path: PathLike | None) -> Figure:
    learners = by_learner(curves)
    colour_of = colours([*learners, *controllers])
    with figure(path, 10, 4.8) as drawing:
        axes = drawing.subplots()
        for label, seeds in learners.items():
            # A policy from before the first step has no place on a logarithmic axis, so it stands at 1.
            steps = sorted({max(1, steps) for curve in seeds for steps in curve.steps})
            returns = np.array([[curve.return_at(each) for each in steps] for curve in seeds])
            colour = colour_of[label]
            name = "\n".join(for_plot(line) for line in (label, seeds[0].given) if line)
            axes.plot(steps, returns.mean(axis=0), ".-", drawstyle="steps-post", color=colour, markersize=3, label=name)
            lowest, highest = returns.min(axis=0), returns.max(axis=0)
            axes.fill_between(steps, lowest, highest, step="post", color=colour, alpha=0.15, linewidth=0)
        for name, score in sorted(controllers.items(), key=lambda item: -item[1]):
            axes.axhline(score, color=colour_of[name], linestyle="--", linewidth=1, label=for_plot(name))
        axes.set(xscale="log", xlabel="steps of training", ylabel="return of the latest policy")
        axes.set_title(f"{for_plot(title)}\nThe mean over the seeds, and the range from the worst seed to the best")
        drawing.legend(loc="outside right center", fontsize=9)
    return drawing
