"""The plot of a report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.evaluation.statistics import Estimate
from gym_devilstick.rendering.plot_style import figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INK = "#212936"
_ENDING_COLOURS = {
    "success": "#009e73",
    "up, but off the orbit": "#cfd6df",
    "stalled": "#e69f00",
    "overspun": "#7b3fa0",
    "out of reach": "#d62828",
}
Metrics = Mapping[str, Estimate]


def plot_metrics(
    title: str,
    rows: Sequence[tuple[str, Metrics]],
    rows_below_line: int,
    shows_lost_reward: bool,
    path: PathLike | None,
) -> Figure:
    """Draw each policy's lost reward or return, and how its episodes ended.

    Args:
        title: The plot's title.
        rows: Each policy's label and metrics.
        rows_below_line: How many of the last policies are set apart by a line.
        shows_lost_reward: Whether to draw the lost reward, and not the return.
        path: Where to save the plot, if anywhere.
    """
    if not rows:
        raise ValueError("There is nothing to plot: every policy failed.")
    labels = [for_plot(label) for label, _ in rows]
    metrics = [values for _, values in rows]
    width = 10 + 0.07 * max(0, *(len(label) - 20 for label in labels))
    with figure(path, width, 1.9 + 0.38 * len(rows)) as drawing:
        score_axes, ending_axes = drawing.subplots(1, 2, sharey=True)
        if shows_lost_reward:
            _draw_lost_rewards(score_axes, [values["lost_reward"] for values in metrics])
        else:
            _draw_estimates(score_axes, [values.get("return") for values in metrics], "{:.5g}")
            score_axes.locator_params(axis="x", nbins=5)
            score_axes.margins(x=0.25)
            score_axes.set_xlabel("return, with 95 % interval (more is better)")
        score_axes.set(yticks=range(len(rows)), yticklabels=labels, ylim=(len(rows) - 0.4, -0.6))
        _draw_endings(ending_axes, metrics)
        if 0 < rows_below_line < len(rows):
            for axes in (score_axes, ending_axes):
                axes.axhline(len(rows) - rows_below_line - 0.5, color=_INK, linewidth=0.8, linestyle="--")
        drawing.legend(loc="outside lower right", ncols=len(_ENDING_COLOURS))
        drawing.suptitle(for_plot(title), wrap=True)
    return drawing


def _draw_lost_rewards(axes: Axes, losses: Sequence[Estimate]) -> None:
    _draw_estimates(axes, losses, "{:.3g}")
    means = [loss.mean for loss in losses]
    if max(means) > 10 * min(means):  # over a narrower range, a logarithmic axis has too few ticks
        axes.set_xscale("symlog", linthresh=0.1)
        axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(x=0.16)
    axes.set_xlabel("lost reward, with 95 % interval (less is better)")


def _draw_estimates(axes: Axes, estimates: Sequence[Estimate | None], number_format: str) -> None:
    for row, value in enumerate(estimates):
        if value is None:
            continue
        mean, low, high = value
        if low is None or high is None:
            low = high = mean
        axes.plot([low, high], [row, row], color=_INK, linewidth=2)
        axes.plot(mean, row, "o", color=_INK)
        axes.annotate(number_format.format(mean), (high, row), (7, 0), textcoords="offset points", va="center")


def _draw_endings(axes: Axes, metrics: Sequence[Metrics]) -> None:
    def percent(metric: str) -> Array:
        return np.array([100 * values[metric].mean if metric in values else np.nan for values in metrics])

    shares = {
        "success": percent("success_rate"),
        "up, but off the orbit": 100 - percent("success_rate") - percent("drop_rate"),
        "stalled": percent("stalled_rate"),
        "overspun": percent("overspun_rate"),
        "out of reach": percent("out_of_reach_rate"),
    }
    left = np.zeros(len(metrics))
    for ending, share in shares.items():
        share = np.nan_to_num(share)  # a metric that a stored report lacks leaves a gap
        axes.barh(range(len(metrics)), share, height=0.65, left=left, color=_ENDING_COLOURS[ending], label=ending)
        left = left + share
    axes.set(xlabel="episodes (%)", xlim=(0, 100))
