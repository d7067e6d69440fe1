"""The options that several subcommands share."""

from __future__ import annotations

from typing import Annotated, Any

from typer import CallbackParam, Option

from gym_devilstick.baselines import BASELINES
from gym_devilstick.cli.parsing import parse_value
from gym_devilstick.policies.load import AGENTS
from gym_devilstick.registration import SHORT_NAMES
from gym_devilstick.utils.validation import check_integer


def _parse_integer(parameter: CallbackParam, text: object) -> int | None:
    if text is None:
        return None
    value = parse_value(text)
    return value if type(value) is int else check_integer(str(parameter.name), value, 0, 10**15)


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
