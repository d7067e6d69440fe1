"""Parsing what a user types: numbers, words, lists and NAME=VALUE."""

from __future__ import annotations

import ast
import math
import re
from contextlib import suppress
from typing import cast

from gym_devilstick.agents.training.algorithms import NAMES as HYPERPARAMETERS
from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.utils.validation import AmbiguousNumber, CommaSeparatedNumbers

_KEYWORDS = {"none": None, "null": None, "true": True, "false": False}
_LIST_OPTIONS = ("--start", "--values")
_SETTING_NAMES = (*ARGUMENTS, *HYPERPARAMETERS, "max_episode_steps", "world")

_MULTIPLE_OF_PI = re.compile(r"([+-]?)(\d+\.?\d*|\.\d+)?\*?(?:pi|π)(?:/([1-9]\d*))?")  # -2pi/3
_THOUSANDS_WITH_POINTS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")  # 20.000
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")  # 9,81
_LEADING_ZERO_AFTER_COMMA = re.compile(r"\d,0\d")  # 1,000 or 0,05
_MARKS = r"\[\](){}'\"“„‘"  # the brackets, and the quotes that open a text
_MARK = re.compile(f"[{_MARKS}]")
_FLAT_LIST = re.compile(rf"[\[(]([^{_MARKS}]*)[\])]")  # [64, 64]
_NUMBERS_WITH_COMMAS = re.compile(r"[\d\s.eE+-]*\d\s*,[\d\s.,eE+-]*")  # 64,64
_ENCLOSED = re.compile(r"[\[({“„‘].*[\])}”“’]", re.DOTALL)
_ITEM = re.compile(
    rf"""
    (?P<quoted> '(?:[^'\\]|\\.)*' | "(?:[^"\\]|\\.)*" )
    | (?P<in_curly_quotes> [“„][^“”]*[“”] | ‘[^’]*’ )
    | {_FLAT_LIST.pattern}
    | [^{_MARKS},:\s][^{_MARKS},:]*  # a number or a bare word
    """,
    re.VERBOSE,
)
_NOT_A_LITERAL = (ValueError, SyntaxError, TypeError, RecursionError, MemoryError)


def _normalize(text: str) -> str:
    """Remove outer spaces, and replace the minus sign of text that was copied from a document."""
    return text.strip().replace("\N{MINUS SIGN}", "-")


def parse_value(text: object) -> object:
    """Parse a number (also pi/2), a list, a dict, true, false or none. Any other text is returned as it is."""
    if not isinstance(text, str):  # the default of an option
        return text
    text = _normalize(text)
    if text.lower() in _KEYWORDS:
        return _KEYWORDS[text.lower()]
    if match := _MULTIPLE_OF_PI.fullmatch(text.lower()):
        sign, factor, divisor = match.groups()
        return float(sign + (factor or "1")) * math.pi / float(divisor or 1)
    if _THOUSANDS_WITH_POINTS.fullmatch(text):
        return AmbiguousNumber(text)
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        return float(text)
    if match := _FLAT_LIST.fullmatch(text):
        return [parse_value(item) for item in _split_list(match[1])]
    if _NUMBERS_WITH_COMMAS.fullmatch(text):
        items = text.replace(",", " ").split()
        return CommaSeparatedNumbers(text, [parse_value(item) for item in items])
    with suppress(*_NOT_A_LITERAL):
        return ast.literal_eval(text)
    if _ENCLOSED.fullmatch(text):
        with suppress(*_NOT_A_LITERAL):
            return _parse_nested(text)
    return text


def _parse_nested(text: str) -> object:
    """Parse lists and dicts whose items are written as `parse_value` takes them, such as {name: flip, speed: 3pi}."""
    literal = _ITEM.sub(_as_literal, text)
    tree = ast.parse(f"[{literal}]", mode="eval")
    if any(isinstance(node, ast.Set) for node in ast.walk(tree)):
        raise ValueError("A dict needs a colon after each key.")
    (value,) = ast.literal_eval(tree)  # text such as "(a), (b)" is not one value
    return value


def _as_literal(item: re.Match[str]) -> str:
    if item["quoted"]:
        literal = item[0]
    elif item["in_curly_quotes"]:
        literal = repr(item[0][1:-1])
    else:
        literal = repr(parse_value(item[0]))
    return f"({literal})"  # or else Python would join two texts that lack a comma between them


def _split_list(text: str) -> list[str]:
    """Split a list at commas, semicolons and spaces. Refuse it if a comma could be part of a number."""
    groups = [group.strip(",") for group in text.replace(";", " ").split()]
    groups = [group for group in groups if group]
    may_have_decimal_comma = len(groups) > 1 and any(_DECIMAL_COMMA.fullmatch(group) for group in groups)
    if may_have_decimal_comma or _LEADING_ZERO_AFTER_COMMA.search(text):
        raise ValueError(
            f"{text!r} is ambiguous: a comma in it may be part of a number, or may separate two numbers. "
            "Write decimals with a point and without thousands separators, as in 0.1, 0.2, 1000."
        )
    return " ".join(groups).replace(",", " ").split()


def _is_number(value: object) -> bool:
    if isinstance(value, float):
        return not math.isnan(value)
    return isinstance(value, int) and not isinstance(value, bool)


def parse_numbers(option: str, text: str) -> list[float]:
    """Parse numbers that are separated by commas, semicolons or spaces. Brackets around them are optional."""
    numbers = []
    for item in _split_list(_normalize(text).strip("[](){}")):
        value = parse_value(item)
        if not _is_number(value):
            raise ValueError(f"{option} takes numbers separated by commas, and {item!r} is not a number.")
        numbers.append(cast(float, value))
    return numbers


def canonical_setting_name(text: str) -> str:
    """Return the standard spelling of an env argument or a hyperparameter. A user's own name keeps its spelling."""
    name = text.strip()
    standard_name = name.lower().replace("-", "_")
    if standard_name.removeprefix("world.") in _SETTING_NAMES:
        return standard_name
    return name


def parse_assignments(assignments: list[str] | None) -> dict[str, object]:
    """Parse the NAME=VALUE texts of --set or --hyper."""
    values = {}
    for assignment in assignments or []:
        name, _, text = assignment.partition("=")
        if not name.strip() or not text.strip():
            raise ValueError(f"{assignment!r} is not of the form NAME=VALUE. Write, for example, gravity=5.")
        name = canonical_setting_name(name)
        values[name] = _parse_setting(name, text)
    return values


def _parse_setting(name: str, text: str) -> object:
    """Refuse brackets or quotes that could not be read. Only an argument of the user's own env may be any text."""
    value = parse_value(text)
    is_ours = name.removeprefix("world.") in _SETTING_NAMES
    is_unread = value == _normalize(text)
    if is_ours and is_unread and _MARK.search(text):
        raise ValueError(
            f"The value of {name} could not be read: {text.strip()}. Check its brackets, quotes, commas and colons. "
            'Put the whole setting in double quotes, as in "pattern={name: flip, speed: 10}".'
        )
    return value


def join_lists(arguments: list[str]) -> list[str]:
    """Join the words after --start or --values into one argument. A shell splits them if they are not in quotes."""
    joined: list[str] = []
    in_list = False
    for argument in arguments:
        option, _, value = argument.partition("=")
        if option in _LIST_OPTIONS:
            in_list = True
            joined.append(f"{option}={value}")
        elif in_list and not argument.startswith("--"):
            joined[-1] += f" {argument}"
        else:
            in_list = False
            joined.append(argument)
    return joined
