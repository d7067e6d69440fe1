"""What all plots share. They use no pyplot, so they need no display and leave the user's figures alone."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.files import PathLike, atomic_write, writable_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, RED, GREY = "#0072b2", "#d62828", "#8a94a3"
_POLICY_COLOURS = {
    "random": GREY,
    "dvhc": "#cc79a7",
    "icpm": "#e69f00",
    "lqr": "#009e73",
    "adaptive-lqr": "#56b4e9",
    "mpc": "#222936",
    "ppo": BLUE,
    "sac": "#d55e00",
    "ekf-lqr": "#8c564b",
    "ekf-mpc": "#7b3fa0",
    "oracle": "#a6a619",
    "apg": "#d62828",
}
_OTHER_COLOURS = ("#17a2b8", "#e0457b", "#4d5d8f", "#5b8c2a", "#b8860b", "#b07fd6")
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


def colours(names: Iterable[str]) -> dict[str, str]:
    """Give each policy a colour; a built-in one has the same in every plot."""
    names = list(names)
    others = [name for name in names if name not in _POLICY_COLOURS]
    return {
        name: _POLICY_COLOURS.get(name) or _OTHER_COLOURS[others.index(name) % len(_OTHER_COLOURS)] for name in names
    }


def check_plot(path: PathLike | None) -> Path | None:
    """Refuse a plot that could not be written, before the work that leads up to it."""
    require_extra("Plotting", "matplotlib")
    return None if path is None else writable_file(path, (".png", ".pdf", ".svg"))


@contextmanager
def figure(path: PathLike | None, width: float, height: float) -> Iterator[Figure]:
    """Yield a matplotlib figure of this size in inches, and save it when the block ends, if there is a `path`."""
    file = check_plot(path)
    from matplotlib import style

    from gym_devilstick.rendering.notebook_figure import InlineFigure

    with style.context(["default", _STYLE]):
        drawing = InlineFigure((width, height), layout="constrained")
        yield drawing
        if file is None:
            drawing.draw_without_rendering()  # ticks are made at the first drawing, and take the style then
            return
        with atomic_write(file) as scratch:
            drawing.savefig(scratch, dpi=120)
