"""The style of all plots. They do not use pyplot, so they need no display and do not affect the user's figures."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from gym_devilstick.utils.files import PathLike, writable_file, write_bytes
from gym_devilstick.utils.imports import require_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE = "#0072b2"
RED = "#d62828"
GREY = "#8a94a3"
_POLICY_COLOURS = {
    "random": GREY,
    "dvhc": "#cc79a7",
    "icpm": "#e69f00",
    "lqr": "#009e73",
    "adaptive-lqr": "#4fd5e6",
    "mpc": "#222936",
    "ppo": BLUE,
    "sac": "#ff9d76",
    "ekf-lqr": "#8c564b",
    "ekf-mpc": "#7b3fa0",
    "oracle": "#a6a619",
    "apg": "#d62828",
    "ppo-raw": "#c000d0",
    "local-lqr": "#005f5a",
}
_OTHER_COLOURS = ("#e0457b", "#3d2bff", "#5b8c2a", "#7a1f1f", "#d55e00", "#b07fd6", "#55d040", "#6b5b00")
MARKERS = "os^DvPX*<>hd"
"""Shapes for curves that must differ in more than their colour."""
_STYLE = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e8eb",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.parse_math": True,
}


def _difference(first: str, second: str) -> float:
    """Return how different two colours look. The eye is most sensitive to green, and least to blue."""
    red, green, blue = (a - b for a, b in zip(bytes.fromhex(first[1:]), bytes.fromhex(second[1:]), strict=True))
    return math.hypot(3 * red, 4 * green, 2 * blue)


def colours(names: Iterable[str]) -> dict[str, str]:
    """Return a colour for each policy. A built-in one keeps its own, and others get what differs most from the rest."""
    names = list(dict.fromkeys(names))
    chosen = {name: _POLICY_COLOURS[name] for name in names if name in _POLICY_COLOURS}

    def contrast(colour: str) -> tuple[int, float]:
        used = list(chosen.values())
        return -used.count(colour), min((_difference(colour, each) for each in used), default=0)

    for name in names:
        if name not in chosen:
            chosen[name] = max((BLUE, *_OTHER_COLOURS, *_POLICY_COLOURS.values()), key=contrast)
    return {name: chosen[name] for name in names}


def check_plot(path: PathLike | None) -> Path | None:
    """Raise an error if a plot cannot be drawn, or written to `path`. Call this before any long computation."""
    require_extra("Plotting", "matplotlib")
    if path is None:
        return None
    return writable_file(path, (".png", ".pdf", ".svg"))


@contextmanager
def figure(path: PathLike | None, width: float, height: float) -> Iterator[Figure]:
    """Yield a matplotlib figure of this size in inches. If there is a `path`, save it there when the block ends."""
    file = check_plot(path)
    from matplotlib import style

    from gym_devilstick.rendering.notebook_figure import InlineFigure

    with style.context(["default", _STYLE]):
        drawing = InlineFigure((width, height), layout="constrained")
        yield drawing
        if file is None:
            # matplotlib creates the ticks when it first draws, so that must happen while the style applies.
            drawing.draw_without_rendering()
            return
        content = io.BytesIO()  # matplotlib's PDF writer hides a failed write behind an error of its own
        drawing.savefig(content, format=file.suffix[1:].lower(), dpi=120)
        write_bytes(file, content.getvalue())
