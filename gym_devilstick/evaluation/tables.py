"""Tables that read as well in a terminal as in Markdown, and their HTML for notebooks."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from gym_devilstick.utils.escaping import printable

PRIVILEGES = {"truth": "yardstick: told the truth", "gradients": "simulator's gradients"}


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def sort_labels(labels: Iterable[str], privileges: Mapping[str, str]) -> list[str]:
    """Return the labels as they were given, but with the yardsticks last."""
    return sorted(labels, key=lambda label: privileges.get(label) == "truth")


def label_with_note(label: str, privileges: Mapping[str, str]) -> str:
    return f"{label} ({PRIVILEGES[privileges[label]]})" if label in privileges else label


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ["left", *["right"] * (len(cells) - 1)]
        return "".join(
            f'<{tag} style="text-align: {side}">{html.escape(printable(cell))}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )

    body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows)
    # The classes keep a notebook from reading $…$ in a label as a formula.
    head = f"<thead><tr>{line('th', header)}</tr></thead>"
    return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Return a Markdown table with padded cells, of which the first `left` columns are aligned left."""
    cells = [[printable(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["-" * width if at < left else "-" * (width - 1) + ":" for at, width in enumerate(widths)]
    return "\n".join(
        "| "
        + " | ".join(cell.ljust(widths[at]) if at < left else cell.rjust(widths[at]) for at, cell in enumerate(row))
        + " |"
        for row in (cells[0], rule, *cells[1:])
    )
