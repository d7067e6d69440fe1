"""Pictures of a comparison."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.evaluation.statistics import Estimate
from gym_devilstick.rendering.plot_style import figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INK = "#212936"
_ENDINGS = {
    "success": "#009e73",
    "up, but off the orbit": "#cfd6df",
    "stalled": "#e69f00",
    "overspun": "#7b3fa0",
    "out of reach": "#d62828",
}


def plot_metrics(
    title: str, by_label: Mapping[str, Mapping[str, Estimate]], apart: int, path: PathLike | None
) -> Figure:
    """Draw each policy's lost reward and how its episodes ended, with the last `apart` of them below a line."""
    if not by_label:
        raise ValueError("There is nothing to plot: every policy failed.")
    names, metrics = [for_plot(label) for label in by_label], list(by_label.values())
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
        for axes in (losses, endings) if 0 < apart < len(names) else ():
            axes.axhline(len(names) - apart - 0.5, color=_INK, linewidth=0.8, linestyle="--")
        drawing.suptitle(for_plot(title), wrap=True)
    return drawing
