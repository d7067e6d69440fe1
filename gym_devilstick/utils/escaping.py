"""The one way by which a user's text, such as a policy's label, reaches a terminal, a plot or a sheet."""

from __future__ import annotations

import codecs
import unicodedata

ASCII_FALLBACK = "gym_devilstick.spelled"
"""An error handler for encodings, which spells out what a legacy code page lacks."""

_SYMBOLS = dict(zip("−–—·×≤≥≠±²³½…→√µℓ’", "- - - * x <= >= != +- ^2 ^3 1/2 ... -> sqrt u l '".split(), strict=True))  # noqa: SIM905


def _spelling(character: str) -> str:
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"] and "LETTER" in words:
        name = words[words.index("LETTER") + 1].lower().replace("lamda", "lambda")
        return name.title() if "CAPITAL" in words else name
    return _SYMBOLS.get(character) or ascii(character)[1:-1]


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


codecs.register_error(ASCII_FALLBACK, _spell)


def for_stream(text: str, stream: object) -> str:
    """Return `text` in characters that the stream can encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, ASCII_FALLBACK).decode(encoding)


def printable(text: object) -> str:
    """Return one line in which control characters, which a terminal would obey, are written as escapes."""
    return "".join(ascii(each)[1:-1] if unicodedata.category(each) in ("Cc", "Cs") else each for each in str(text))


def for_plot(text: object) -> str:
    """Matplotlib reads $…$ as a formula, and leaves a label that starts with _ out of the legend."""
    shown = printable(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + shown if shown.startswith("_") else shown


def for_sheet(text: object) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    shown = printable(text)
    return "'" + shown if shown.lstrip().startswith(("=", "+", "-", "@")) else shown
