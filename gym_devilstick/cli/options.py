"""The options that subcommands share, and the parsing of what people type in them."""

from __future__ import annotations

import ast
import math
import re
from typing import Annotated, Any

from typer import Option

from gym_devilstick.agents.loading import NAMES

_ENV_HELP = "The task's id, or propeller, robust or spinup."
_POLICY_HELP = f"{', '.join(NAMES)}, a run folder, or an SB3 zip (which runs its pickles)."

Env = Annotated[str, Option("--env", metavar="ID", help=_ENV_HELP)]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="An env argument, such as gravity=5. Repeatable.")
]
Policy = Annotated[str, Option("--policy", metavar="P", help=_POLICY_HELP)]
Policies = Annotated[list[str], Option("--policy", metavar="P", help=f"{_POLICY_HELP} Repeatable.")]
Episodes = Annotated[int, Option(metavar="N", help="How many episodes.")]
Steps = Annotated[str | None, Option(metavar="N", help="Env steps, such as 500000 or 2e6; else the recipe's.")]
Residual = Annotated[str | None, Option(metavar="BASELINE", help="Learn a correction to this baseline.")]
Hyper = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="Change the recipe, such as gamma=0.9. Repeatable.")
]

_WORDS = {"none": None, "null": None, "true": True, "false": False}
_OF_PI = re.compile(r"([+-]?)(\d*\.?\d*)\*?(?:pi|π)(?:/([1-9]\d*))?")


def value(text: str) -> Any:
    """Read a number (pi/2 included), a list, true, false or none; anything else is a word."""
    text = text.strip().replace("−", "-")
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        if match := _OF_PI.fullmatch(text.lower()):
            sign, times, parts = match.groups()
            return float(sign + (times or "1")) * math.pi / int(parts or 1)
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def assignments(items: list[str] | None) -> dict[str, Any]:
    pairs = {}
    for item in items or []:
        name, equals, text = item.partition("=")
        if not (equals and name.strip() and text.strip()):
            raise ValueError(f"{item!r} is not of the form NAME=VALUE. Write, for example, gravity=5.")
        pairs[name.strip().lower().replace("-", "_")] = value(text)
    return pairs


def numbers(option: str, text: str) -> list[float]:
    """Read numbers separated by commas, semicolons or spaces, in brackets or not."""
    words = [word for word in re.split(r"[\s,;]+", text.strip().strip("[](){}")) if word]
    values = [value(word) for word in words]
    for word, found in zip(words, values, strict=True):
        if type(found) not in (int, float):
            raise ValueError(f"{option} takes numbers separated by commas, and {word!r} is not a number.")
    return values


def join_lists(arguments: list[str]) -> list[str]:
    """Gather the words after --start or --values, which a shell splits where they are not quoted."""
    joined: list[str] = []
    gathering = False
    for argument in arguments:
        if gathering and not argument.startswith("--"):
            joined[-1] += f" {argument}"
            continue
        name, _, rest = argument.partition("=")
        gathering = name in ("--start", "--values")
        joined.append(f"{name}={rest}" if gathering else argument)
    return joined
