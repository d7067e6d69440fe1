"""The options that subcommands share."""

from __future__ import annotations

from typing import Annotated, Any

from typer import CallbackParam, Option

from gym_devilstick.cli.parsing import parse_value
from gym_devilstick.policies.load import NAMES
from gym_devilstick.utils.validation import check_integer


def _whole(parameter: CallbackParam, given: object) -> int | None:
    if given is None or type(given) is int:  # its range is checked where it is used
        return given
    return check_integer(str(parameter.name), given, 0, 10**15)


def integer_option(about: str, *names: str) -> Any:
    """Return an option that takes a whole number, such as 1000 or 1e3."""
    return Option(
        *names,
        metavar="N",
        help=about,
        parser=lambda text: text if parse_value(text) is None else parse_value(text),
        callback=_whole,
    )


ENV_HELP = "propeller, robust, spinup or rough; a task's id; or your own, as module:Id."
_POLICY_HELP = f"{', '.join(NAMES)}, a run folder, or an SB3 zip (which runs its pickles)."

Env = Annotated[str, Option("--env", metavar="ID", help=ENV_HELP)]
Seed = Annotated[int, integer_option("The same seed gives the same result.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="An env argument, such as gravity=5 or world.mass=0.11. Repeatable."),
]
Policy = Annotated[str, Option("--policy", metavar="P", help=_POLICY_HELP)]
Policies = Annotated[list[str], Option("--policy", metavar="P", help=f"{_POLICY_HELP} Repeatable.")]
Start = Annotated[str | None, Option(metavar="hx,hy,θ,vx,vy,ω", help="The start, in SI units.")]
Episodes = Annotated[int, integer_option("How many episodes.")]
Steps = Annotated[int | None, integer_option("Env steps, such as 500000 or 2e6; else the recipe's.")]
Residual = Annotated[str | None, Option(metavar="BASELINE", help="Learn a correction to this baseline.")]
Hyper = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="Change the recipe, such as gamma=0.9. Repeatable.")
]
