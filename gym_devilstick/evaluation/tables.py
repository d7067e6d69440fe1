"""Tables that read as well in a terminal as in Markdown, and their HTML for notebooks."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from tabulate import tabulate

from gym_devilstick.utils.escaping import for_markdown_cell, for_markdown_line, printable

PRIVILEGES = {"truth": "sees the true state", "gradients": "simulator's gradients"}
"""The note that follows the label of a policy with each privilege."""


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def sort_labels(labels: Iterable[str], privileges: Mapping[str, str]) -> list[str]:
    """Return the labels in their given order, but with the policies that see the true state last."""
    return sorted(labels, key=lambda label: privileges.get(label) == "truth")


def policy_note(label: str, privileges: Mapping[str, str], inputs: Mapping[str, str] | None = None) -> str:
    """Return what a policy was given and what privilege it had, or an empty string if there is nothing to say."""
    given = (inputs or {}).get(label, "")
    privilege = privileges.get(label, "")
    is_already_said = privilege == "gradients" and "gradients" in given
    return "; ".join(filter(None, [given, None if is_already_said else PRIVILEGES.get(privilege, privilege)]))


def label_with_note(label: str, privileges: Mapping[str, str], inputs: Mapping[str, str] | None = None) -> str:
    """Return text such as "ppo (orbit error, history of 4)", or the label alone if it has no note."""
    note = policy_note(label, privileges, inputs)
    return f"{label} ({note})" if note else label


def markdown_page(heading: Sequence[str], tables: Iterable[Table], errors: Mapping[str, str]) -> str:
    """Return the lines of a heading, the tables, and a line for each label that failed."""
    parts = ["\n".join(map(for_markdown_line, heading))]
    parts += [markdown_table(*table) for table in tables]
    parts += [for_markdown_line(f"{label} failed: {error}") for label, error in errors.items()]
    return "\n\n".join(parts)


def html_page(heading: Sequence[str], tables: Iterable[Table], errors: Mapping[str, str]) -> str:
    """Return the same as `markdown_page`, for a notebook."""
    lines = [" ".join(heading), *(f"{label} failed: {error}" for label, error in errors.items())]
    title, *failures = (f"<p>{html.escape(printable(line))}</p>" for line in lines)
    html_tables = [_tabulate(table, printable, "html", left=1) for table in tables]
    # The classes keep a notebook from reading $…$ in a label as a formula.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', title, *html_tables, *failures, "</div>"])


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Return a Markdown table with padded cells. The first `left` columns are aligned left, and the others right."""
    return _tabulate(Table(header, list(rows)), for_markdown_cell, "pipe", left)


def _tabulate(table: Table, escape: Callable[[str], str], style: str, left: int) -> str:
    header, *rows = ([escape(cell) for cell in row] for row in (table.header, *table.rows))
    sides = ["left" if column < left else "right" for column in range(len(header))]
    return str(tabulate(rows, header, style, disable_numparse=True, colalign=sides if rows else None))
