"""The options that several subcommands share, and the parsing of what a user types."""

from __future__ import annotations

import json
import math
import re
from contextlib import suppress
from typing import Annotated, Any, cast

import yaml
from typer import CallbackParam, Option

from gym_devilstick.baselines import BASELINES
from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.policies.load import AGENTS
from gym_devilstick.registration import SHORT_NAMES
from gym_devilstick.utils.files import user_path
from gym_devilstick.utils.validation import check_integer

_KEYWORDS = {"none": None, "null": None, "true": True, "false": False}
_SETTING_NAMES = (*ARGUMENTS, "max_episode_steps", "world")

_MULTIPLE_OF_PI = re.compile(r"([+-]?)(\d+\.?\d*|\.\d+)?\*?(?:pi|π)(?:/([1-9]\d*))?")  # -2pi/3
_THOUSANDS_WITH_A_POINT = re.compile(r"[+-]?[1-9]\d{0,2}\.000")  # 20.000
_LEADING_ZERO_AFTER_COMMA = re.compile(r"\d,0\d")  # 1,000 or 0,05


def parse_value(text: object) -> object:
    """Parse a number (also pi/2), a list, a dict, true, false or none. Any other text is returned as it is."""
    if not isinstance(text, str):  # the default of an option
        return text
    text = text.strip()
    if not text.startswith(("[", "{", "'", '"')):
        return _parse_word(text)
    try:
        # Only the structure is YAML's. Its own numbers and words would make 8 of 010, and false of "no".
        return _parse_node(cast(yaml.Node, yaml.compose(text, yaml.BaseLoader)))
    except (yaml.YAMLError, RecursionError):
        raise ValueError(
            f"{text} could not be read. Check its brackets, quotes, commas and colons. "
            'Put the whole setting in double quotes, as in "pattern={name: flip, speed: 10}".'
        ) from None


def _parse_node(node: yaml.Node) -> object:
    if isinstance(node, yaml.SequenceNode):
        return [_parse_node(item) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        return {str(_parse_node(key)): _parse_node(value) for key, value in node.value}
    is_quoted = cast(yaml.ScalarNode, node).style is not None
    return node.value if is_quoted else _parse_word(node.value)


def _parse_word(text: str) -> object:
    text = text.replace("\N{MINUS SIGN}", "-")  # as it is copied from a document
    if text.lower() in _KEYWORDS:
        return _KEYWORDS[text.lower()]
    if match := _MULTIPLE_OF_PI.fullmatch(text.lower()):
        sign, factor, divisor = match.groups()
        return float(sign + (factor or "1")) * math.pi / float(divisor or 1)
    if _THOUSANDS_WITH_A_POINT.fullmatch(text):
        whole = text.removesuffix(".000")
        raise ValueError(f"{text} is ambiguous. Write {whole} or {whole}000.")
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        return float(text)
    return text


def parse_numbers(option: str, text: str) -> list[float]:
    """Parse numbers that are separated by commas. Brackets around them are optional."""
    numbers = [_parse_word(item.strip()) for item in text.strip("[]() ").split(",")]
    if any(type(number) not in (int, float) for number in numbers) or _LEADING_ZERO_AFTER_COMMA.search(text):
        raise ValueError(f"{option} takes numbers with decimal points, and commas between them, not {text!r}.")
    return cast(list[float], numbers)


def canonical_setting_name(text: str) -> str:
    """Return the standard spelling of an env argument or a hyperparameter. A user's own name keeps its spelling."""
    standard_name = text.strip().lower().replace("-", "_")
    return standard_name if standard_name.removeprefix("world.") in _SETTING_NAMES else text.strip()


def parse_assignments(assignments: list[str] | None) -> dict[str, object]:
    """Parse the NAME=VALUE texts of --set or --hyper."""
    values = {}
    for assignment in assignments or []:
        name, _, text = assignment.partition("=")
        if not name.strip() or not text.strip():
            raise ValueError(f"{assignment!r} is not of the form NAME=VALUE. Write, for example, gravity=5.")
        name = canonical_setting_name(name)
        value = parse_value(text)
        if name in ("pattern", "patterns") and isinstance(value, str) and value.lower().endswith(".json"):
            try:
                value = json.loads(user_path(value).read_bytes())  # from bytes, it reads a BOM and UTF-16 too
            except ValueError as error:
                raise ValueError(f"'{value}' is not valid JSON ({error}). Correct it, and save it as UTF-8.") from None
        values[name] = value
    return values


def _parse_integer(parameter: CallbackParam, text: object) -> object:
    value = parse_value(text)
    return value if text is None or type(value) is int else check_integer(str(parameter.name), value, 0, 10**15)


def integer_option(help_text: str) -> Any:
    """Return an option that takes a whole number, such as 1000 or 1e3."""
    return Option(metavar="N", help=help_text, parser=str, callback=_parse_integer)


REPEATABLE = "You can repeat this option."
ENV_HELP = (
    f"The environment: {', '.join(SHORT_NAMES.values())}, or a Gymnasium id. Give your own environment as module:Id."
)
_POLICY_HELP = (
    f"A baseline ({', '.join(BASELINES)}), a pretrained agent ({', '.join(AGENTS)}), a run folder, or a "
    "Stable-Baselines3 zip. A zip can run code, so load only one that you trust."
)

Env = Annotated[
    str | None,
    Option("--env", metavar="ID", help=f"{ENV_HELP} The default is the task that the policy records, or propeller."),
]
Seed = Annotated[int, integer_option("The random seed. The same seed gives the same result.")]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Set an argument of the environment, such as gravity=5. With world.mass=0.11, only the simulation "
        f"changes, and the policy is not told. Patterns can be in a file, as in patterns=mine.json. {REPEATABLE}",
    ),
]
Policy = Annotated[str, Option("--policy", metavar="POLICY", help=_POLICY_HELP)]
Policies = Annotated[list[str], Option("--policy", metavar="POLICY", help=f"{_POLICY_HELP} {REPEATABLE}")]
Start = Annotated[
    str | None,
    Option(
        metavar="hx,hy,θ,vx,vy,ω",
        help="The initial state of the stick: position (m), angle (rad), velocity (m/s) and angular velocity (rad/s). "
        "By default it is random.",
    ),
]
Steps = Annotated[
    int | None,
    integer_option(
        "The number of environment steps to train for, such as 500000 or 2e6. The default depends on the environment "
        "and the algorithm."
    ),
]
Residual = Annotated[
    str | None,
    Option(metavar="BASELINE", help="Learn a correction that is added to the actions of this baseline, such as lqr."),
]
Observation = Annotated[
    str | None,
    Option(
        metavar="raw|error|estimate",
        help="The input of a PPO or SAC agent: the raw observation, its error from the orbit, or a Kalman filter's "
        "estimate of that error. The default is error, or raw with --residual.",
    ),
]
Hyper = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help=f"Set a hyperparameter, such as gamma=0.9. {REPEATABLE}")
]
