"""Escaping a user's text, such as a policy's label, for a terminal, a table, a plot or a spreadsheet."""

from __future__ import annotations

import re

_CONTROL_OR_SURROGATE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_MARKUP = re.compile(
    r"""
    \\[!-/:-@\[-`{-~]           # an escape
    | `.*` | \*\S.*\* | ~.*~    # code, emphasis, strikethrough
    | (?<![^\W_])_.*_(?![^\W_]) # emphasis, which an underscore inside a word does not start or end
    | \$.*\$                    # a formula
    | <\S.*>                    # HTML
    | \]\(                      # a link
    | &\#?\w+;                  # an entity
    """,
    re.VERBOSE,
)
_BLOCK_START = re.compile(r"[\s#>*+<-]|\d+[.)]\s")


def printable(text: object) -> str:
    """Return `text` as one line, with escapes in place of control characters, which a terminal would execute."""
    return _CONTROL_OR_SURROGATE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def for_plot(text: object) -> str:
    """Escape `text` for Matplotlib, which reads $…$ as a formula and hides legend labels that start with _."""
    escaped = printable(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + escaped if escaped.startswith("_") else escaped


def _as_code(text: str) -> str:
    longest_run = max(map(len, re.findall("`+", text)), default=0)
    fence = "`" * (longest_run + 1)
    padding = " " if longest_run else ""
    return f"{fence}{padding}{text}{padding}{fence}"


def for_markdown_cell(text: object) -> str:
    """Escape `text` for a Markdown table. What could be markup goes in backticks, which keep it easy to read."""
    escaped = printable(text)
    if _MARKUP.search(escaped):
        escaped = _as_code(escaped)
    return escaped.replace("|", r"\|")


def for_markdown_line(text: object) -> str:
    """Escape `text` for a line of its own, whose start could also make it a heading, a list or a quote."""
    escaped = printable(text)
    return _as_code(escaped) if _MARKUP.search(escaped) or _BLOCK_START.match(escaped) else escaped


def for_sheet(text: object) -> str:
    """Escape `text` for a spreadsheet, which would evaluate a cell that starts like a formula."""
    escaped = printable(text)
    return "'" + escaped if escaped.lstrip().startswith(("=", "+", "-", "@")) else escaped
