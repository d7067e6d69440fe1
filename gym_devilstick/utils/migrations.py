"""The only module that knows what earlier releases stored. It converts that to the newest version of each format.

A version that only adds fields with defaults needs no code here. tests/frozen has a sample of every version.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Document = dict[str, Any]


def migrate(kind: str, version: int, content: Document) -> Document:
    """Return the content of a file as the newest version of its format has it."""
    for new_version, convert in _MIGRATIONS.get(kind, {}).items():
        if version < new_version:
            content = convert(content)
    return content


def _sweep_2(summary: Document) -> Document:
    """Add each group's mean, with Student's interval."""
    import numpy as np
    from scipy.stats import sem, t

    for group in summary["groups"]:
        returns = list(group["returns"].values())
        mean = float(np.mean(returns))
        group["mean"] = {"mean": mean, "low": None, "high": None}
        if len(returns) > 1:
            half_width = t.ppf(0.975, len(returns) - 1) * sem(returns)
            group["mean"] |= {"low": mean - half_width, "high": mean + half_width}
    return summary


_MIGRATIONS: dict[str, dict[int, Callable[[Document], Document]]] = {
    "sweep": {2: _sweep_2},
}
"""For each format, the function that makes each version from the one before."""
