"""The one reader of what people type: numbers, words, lists and NAME=VALUE."""

from __future__ import annotations

import ast
import math
import re
from contextlib import suppress

from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.training.hyperparameters import NAMES
from gym_devilstick.utils.validation import AmbiguousNumber, CommaSeparatedNumbers

_WORDS = {"none": None, "null": None, "true": True, "false": False}
_OF_PI = re.compile(r"([+-]?)(\d+\.?\d*|\.\d+)?\*?(?:pi|π)(?:/([1-9]\d*))?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")


def parse_value(text: object) -> object:
    """Read a number (pi/2 included), a list, true, false or none; anything else is a word."""
    if not isinstance(text, str):  # an option's default
        return text
    text = text.strip().replace("−", "-")
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if match := _OF_PI.fullmatch(text.lower()):
        sign, times, parts = match.groups()
        return float(sign + (times or "1")) * math.pi / float(parts or 1)
    if _GROUPED.fullmatch(text):
        return AmbiguousNumber(text)
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    if match := re.fullmatch(r"[\[(]([^\[\](){}'\"]*)[\])]", text):
        return [parse_value(word) for word in _words(match[1])]
    if re.fullmatch(r"[\d\s.eE+-]*\d\s*,[\d\s.,eE+-]*", text):
        return CommaSeparatedNumbers(text, [parse_value(word) for word in re.split(r"[\s,]+", text) if word])
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return ast.literal_eval(text)
    return text


def _words(text: str) -> list[str]:
    """Split a list at commas, semicolons and spaces, unless a comma in it may as well be a decimal one."""
    chunks = [chunk.strip(",") for chunk in re.split(r"[\s;]+", text) if chunk.strip(",")]
    doubtful = len(chunks) > 1 and any(map(_DECIMAL_COMMA.fullmatch, chunks))
    if doubtful or re.search(r"\d,0\d", text):
        raise ValueError(
            f"{text!r} is ambiguous: a comma in it may be part of a number, or lie between two. "
            "Write decimals with a point and no separators of thousands, as in 0.1, 0.2, 1000."
        )
    return [word for chunk in chunks for word in chunk.split(",") if word]


def parse_numbers(option: str, text: str) -> list[float]:
    """Read numbers separated by commas, semicolons or spaces, in brackets or not."""
    found = []
    for word in _words(text.strip().replace("−", "-").strip("[](){}")):
        number = parse_value(word)
        if isinstance(number, bool) or not isinstance(number, int | float) or number != number:
            raise ValueError(f"{option} takes numbers separated by commas, and {word!r} is not a number.")
        found.append(number)
    return found


def canonical_setting_name(text: str) -> str:
    """Return one of our arguments or hyperparameters however it was typed, and a user's own as it is."""
    usual = text.strip().lower().replace("-", "_")
    return usual if usual.removeprefix("world.") in (*ARGUMENTS, *NAMES, "max_episode_steps", "world") else text.strip()


def parse_assignments(items: list[str] | None) -> dict[str, object]:
    pairs = {}
    for item in items or []:
        key, equals, text = item.partition("=")
        if not (equals and key.strip() and text.strip()):
            raise ValueError(f"{item!r} is not of the form NAME=VALUE. Write, for example, gravity=5.")
        pairs[canonical_setting_name(key)] = parse_value(text)
    return pairs


def join_lists(arguments: list[str]) -> list[str]:
    """Gather the words after --start or --values, which a shell splits where they are not quoted."""
    joined: list[str] = []
    gathering = False
    for argument in arguments:
        if gathering and not argument.startswith("--"):
            joined[-1] += f" {argument}"
            continue
        option, _, rest = argument.partition("=")
        gathering = option in ("--start", "--values")
        joined.append(f"{option}={rest}" if gathering else argument)
    return joined
