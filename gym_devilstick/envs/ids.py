"""Naming a task: its id from what a user types, and its id and arguments from an env."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym

from gym_devilstick import registration
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv, Arguments
from gym_devilstick.envs.unwrapping import get_env_attr
from gym_devilstick.registration import SHORT_NAMES, TASKS
from gym_devilstick.utils.validation import unknown_name_message

_LONGEST_LIST_SHOWN = 32
NamedTask = tuple[str, dict[str, Any]]
"""An id, and the arguments that are given with it."""


def strip_module(env_id: str) -> str:
    return env_id.rpartition(":")[2]


def short_name(env_id: str) -> str:
    """Return a task's short name, or any other id without its module."""
    return SHORT_NAMES.get(env_id, strip_module(env_id))


def describe_env(env_id: str, arguments: Arguments, own_env: str | None = None) -> str:
    """Return an id with its arguments, named as --set takes them."""
    settings = [f"{name}={shortened(value)}" for name, value in flat_arguments(arguments).items()]
    text = ", ".join([env_id, *settings])
    return f"{text} (your own env: {own_env})" if own_env else text


def flat_arguments(arguments: Arguments) -> dict[str, Any]:
    """Return the arguments with `world.NAME` for each world parameter."""
    flat: dict[str, Any] = dict(arguments)
    if isinstance(flat.get("world"), Mapping):
        world = flat.pop("world")
        flat |= {f"world.{name}": value for name, value in world.items()}
    return flat


def shortened(value: object) -> object:
    """Leave out the numbers of a pattern's points, which would fill a title."""
    if isinstance(value, list):
        return f"a list of {len(value)}" if len(value) > _LONGEST_LIST_SHOWN else [shortened(item) for item in value]
    if isinstance(value, Mapping) and "positions" in value:
        return f"{value.get('name', 'own')} ({len(value['positions'])} hits)"
    return value


def import_user_module(module: str) -> ModuleType:
    """Import a module that is installed or, as with `python -m`, in the working folder."""
    sys.path.append(str(Path.cwd()))
    try:
        return importlib.import_module(module)
    except (Exception, SystemExit) as error:  # a user's module may raise anything
        raise ValueError(
            f"The module {module!r} cannot be imported ({type(error).__name__}: {error}). It must be installed, or be "
            "a file in the working folder whose script is under `if __name__ == '__main__':`."
        ) from error
    finally:
        sys.path.pop()


def resolve_id(name: str) -> str:
    """Return the registered id for a short name or an id in any letter case. A user's own keeps its `module:`."""
    module, _, typed = name.strip().rpartition(":")
    advice = f"It is not registered by {import_user_module(module)}." if module else "For your own, write module:Id."
    ids = {env_id.lower(): env_id for env_id in gym.registry} | {short: env_id for env_id, short in SHORT_NAMES.items()}
    env_id = typed if typed in gym.registry else ids.get(typed.lower())
    if env_id is None:
        raise ValueError(f"{unknown_name_message('env', name, [*SHORT_NAMES.values(), *SHORT_NAMES])} {advice}")
    return f"{module}:{env_id}" if module and env_id not in TASKS else env_id


def arguments_of(env: AnyEnv) -> dict[str, Any]:
    """Return every argument of an env's task, with those of the contact task."""
    task = task_of(env)
    return task.arguments if task.hand_radius is None else task.arguments | get_env_attr(env, "contact_arguments")


@cache
def default_arguments(env_id: str) -> Mapping[str, Any]:
    """Return every argument of one of our tasks."""
    return arguments_of(gym.make(env_id))


def _kind_of_target(arguments: Arguments) -> str:
    if arguments.get("patterns"):
        return str(arguments.get("goal", "one-hot"))
    return "pattern" if arguments.get("pattern") else "circle"


def _similar_task(arguments: Arguments, env_id: str | None) -> str:
    """Return the id of the task whose agents suit these arguments. That is `env_id`, if it has this kind of target."""
    kind = _kind_of_target(arguments)
    has_contact = "contact_time" in arguments
    varies_stick = arguments.get("mass_spread") or arguments.get("inertia_spread")
    if env_id in TASKS and _kind_of_target(TASKS[env_id].arguments) == kind:
        return env_id
    if kind == "target":
        return registration.FREESTYLE_ROBUST if varies_stick or has_contact else registration.FREESTYLE
    if kind == "one-hot":
        return registration.ROUTINE
    if kind == "pattern":
        return registration.BACK_AND_FORTH
    if has_contact:
        return registration.CONTACT
    if arguments.get("observation_delay"):
        return registration.ROUGH
    if arguments.get("rest_start_probability"):
        return registration.SPIN_UP
    return registration.ROBUST if varies_stick else registration.PROPELLER


def similar_task_of(env: AnyEnv) -> str:
    spec = get_env_attr(env, "spec")
    return _similar_task(arguments_of(env), None if spec is None else spec.id)


def name_task(arguments: Arguments, env_id: str | None = None) -> NamedTask:
    """Return one of our ids, and those of a task's arguments that must be given with it to make that task."""
    env_id = registration.CONTACT if "contact_time" in arguments else _similar_task(arguments, env_id)
    defaults = default_arguments(env_id)
    return env_id, {name: value for name, value in arguments.items() if defaults.get(name) != value}


def name_task_of(env: AnyEnv) -> NamedTask:
    return name_task(arguments_of(env), similar_task_of(env))
