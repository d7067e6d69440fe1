"""The tasks' ids and short names, and finding a user's own."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Mapping
from pathlib import Path

import gymnasium as gym

from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv, Arguments
from gym_devilstick.envs.unwrapping import get_env_attr
from gym_devilstick.registration import IDEAL_TASKS, PROPELLER, ROBUST, ROUGH, SHORT_NAMES, SPIN_UP
from gym_devilstick.utils.validation import unknown_name_message


def strip_module(env_id: str) -> str:
    """Return an id without its module."""
    return env_id.rpartition(":")[2]


def short_name(env_id: str) -> str:
    """Return a task's short name, or any other id without its module."""
    return SHORT_NAMES.get(env_id, strip_module(env_id))


def describe_env(env_id: str, arguments: Arguments) -> str:
    """Return an id with its arguments, named as --set takes them."""
    settings = [f"{name}={value}" for name, value in arguments.items() if name != "world"]
    world = arguments.get("world")
    if isinstance(world, Mapping):
        settings += [f"world.{name}={value}" for name, value in world.items()]
    return ", ".join([env_id, *settings])


def _import_user_module(module: str) -> None:
    """Import a module that is installed or, as with `python -m`, in the working folder."""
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
    if module.lower() == "gym_devilstick":
        module = ""
    if module:
        _import_user_module(module)
    env_id = _find_registered_id(typed)
    if env_id is None:
        choices = [*_ids_outside_gymnasium(), *SHORT_NAMES.values()]
        raise ValueError(f"{unknown_name_message('env', name, choices)} For your own, write module:Id.")
    if module and env_id not in SHORT_NAMES:
        return f"{module}:{env_id}"
    return env_id


def _find_registered_id(name: str) -> str | None:
    if name in gym.registry:
        return name
    by_lower_case = {env_id.lower(): env_id for env_id in gym.registry}
    by_short_name = {short: env_id for env_id, short in SHORT_NAMES.items()}
    return by_short_name.get(name.lower()) or by_lower_case.get(name.lower())


def _ids_outside_gymnasium() -> list[str]:
    # The entry point of an env that Gymnasium has removed is a function that raises an error.
    of_gymnasium = ("gymnasium.", "<function _raise")
    return [env_id for env_id, spec in gym.registry.items() if not str(spec.entry_point).startswith(of_gymnasium)]


def nearest_task_id(env: AnyEnv) -> str:
    """Return the env's id if it is one of the ideal tasks, or else that of the ideal task it most resembles."""
    task, spec = task_of(env), get_env_attr(env, "spec")
    if spec is not None and spec.id in IDEAL_TASKS:
        return str(spec.id)
    if get_env_attr(env, "contact_arguments") is not None:
        return ROBUST  # agents trained with domain randomisation transfer best to the contact task
    if task.settings.observation_delay:
        return ROUGH
    return SPIN_UP if task.settings.rest_start_probability else ROBUST if task.varies_stick else PROPELLER
