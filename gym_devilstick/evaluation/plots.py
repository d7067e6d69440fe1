"""Pictures of a comparison."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gym_devilstick._files import PathLike
from gym_devilstick.rendering.figures import figure

if TYPE_CHECKING:
    from gym_devilstick.evaluation.report import Report

_INK = "#212936"
_ENDINGS = {
    "success": "#009e73",
    "up, but off the orbit": "#cfd6df",
    "stalled": "#e69f00",
    "overspun": "#7b3fa0",
    "out of reach": "#d62828",
}


def plot_report(report: Report, path: PathLike) -> None:
    if not report.metrics:
        raise ValueError("There is nothing to plot: every policy failed.")
    names: Sequence[str] = list(report.metrics)
    metrics: list[Any] = list(report.metrics.values())
    with figure(path, 10, 1.9 + 0.38 * len(names)) as drawing:
        losses, endings = drawing.subplots(1, 2, sharey=True)
        for row in range(len(names)):
            mean, low, high = metrics[row]["lost_reward"]
            losses.plot([low or mean, high or mean], [row, row], color=_INK, linewidth=2)
            losses.plot(mean, row, "o", color=_INK)
            losses.annotate(f"{mean:.3g}", (high or mean, row), (7, 0), textcoords="offset points", va="center")
        losses.set_xscale("symlog", linthresh=0.1)
        losses.xaxis.set_major_formatter("{x:g}")
        losses.margins(x=0.16)
        losses.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.4, -0.6))
        losses.set_xlabel("lost reward, with 95 % interval (less is better)")

        keys = ("success_rate", "drop_rate", "stalled_rate", "overspun_rate", "out_of_reach_rate")
        shares = 100 * np.array([[each[key].mean for each in metrics] for key in keys])
        shares[1] = 100 - shares[0] - shares[1]
        for (label, colour), share, end in zip(_ENDINGS.items(), shares, shares.cumsum(axis=0), strict=True):
            endings.barh(range(len(names)), share, 0.65, end - share, color=colour, label=label)
        endings.set(xlabel="episodes (%)", xlim=(0, 100))
        drawing.legend(loc="outside lower right", ncols=len(_ENDINGS))
        drawing.suptitle(report._title())
