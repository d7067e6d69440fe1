"""The tasks' ids and short names, and finding a user's own."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Mapping
from pathlib import Path

import gymnasium as gym

from gym_devilstick.envs.task import definition_of, task_of
from gym_devilstick.envs.types import AnyEnv, Arguments
from gym_devilstick.envs.unwrapping import get_env_attr
from gym_devilstick.registration import IDEAL_TASKS, PROPELLER, ROBUST, ROUGH, SHORT_NAMES, SPIN_UP
from gym_devilstick.utils.validation import unknown_name_message


def strip_module(env_id: str) -> str:
    """Return an id without its module."""
    return env_id.rpartition(":")[2]


def short_name(env_id: str) -> str:
    return SHORT_NAMES.get(env_id, strip_module(env_id))


def describe_env(env_id: str, arguments: Arguments) -> str:
    """Return an id with its arguments, named as --set takes them."""
    flat = {name: value for name, value in arguments.items() if name != "world"}
    if isinstance(world := arguments.get("world"), Mapping):
        flat |= {f"world.{name}": value for name, value in world.items()}
    return env_id + "".join(f", {name}={value}" for name, value in flat.items())


def _import(module: str) -> None:
    """The working folder counts too, as it does for `python -m`."""
    sys.path.append(str(Path.cwd()))
    try:
        importlib.import_module(module)
    except Exception as error:  # a user's module may raise anything
        raise ValueError(
            f"The env's module {module!r} cannot be imported ({type(error).__name__}: {error}). "
            "It must be installed, or be a file in the working folder."
        ) from error
    finally:
        sys.path.pop()


def resolve_id(name: str) -> str:
    """Return the registered id for a short name or an id in any letter case. A user's own keeps its `module:`."""
    module, _, typed = name.strip().rpartition(":")
    module = "" if module.lower() == "gym_devilstick" else module
    if module:
        _import(module)
    known = {env_id.lower(): env_id for env_id in gym.registry} | {short: at for at, short in SHORT_NAMES.items()}
    found = typed if typed in gym.registry else known.get(typed.lower())
    if found is None:
        others = [
            at
            for at, spec in gym.registry.items()
            if not str(spec.entry_point).startswith(("gymnasium.", "<function _raise"))
        ]
        raise ValueError(
            f"{unknown_name_message('env', name, [*others, *SHORT_NAMES.values()])} For your own, write module:Id."
        )
    return f"{module}:{found}" if module and found not in SHORT_NAMES else found


def nearest_task_id(env: AnyEnv) -> str:
    """Return the env's id if it is one of the ideal tasks, or else that of the ideal task it most resembles."""
    definition, spec = definition_of(task_of(env)), get_env_attr(env, "spec")
    if spec is not None and spec.id in IDEAL_TASKS:
        return str(spec.id)
    if get_env_attr(env, "contact_arguments") is not None:
        return ROBUST  # agents trained with domain randomisation transfer best to the contact task
    if definition.arguments.observation_delay:
        return ROUGH
    return SPIN_UP if definition.arguments.rest_start_probability else ROBUST if definition.varies_stick else PROPELLER
