"""Finding a task: its id from a name, and its record from an env."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import gymnasium as gym

from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv, Arguments
from gym_devilstick.envs.unwrapping import get_env_attr
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.patterns import MAX_PATTERNS
from gym_devilstick.registration import SHORT_NAMES, TASKS, TaskRecord
from gym_devilstick.utils.validation import unknown_name_message


def strip_module(env_id: str) -> str:
    """Return an id without its module."""
    return env_id.rpartition(":")[2]


def short_name(env_id: str) -> str:
    """Return a task's short name, or any other id without its module."""
    return SHORT_NAMES.get(env_id, strip_module(env_id))


def describe_env(env_id: str, arguments: Arguments) -> str:
    """Return an id with its arguments, named as --set takes them."""
    settings = [f"{name}={shortened(value)}" for name, value in flat_arguments(arguments).items()]
    return ", ".join([env_id, *settings])


def flat_arguments(arguments: Arguments) -> dict[str, object]:
    """Return the arguments with `world.NAME` for each world parameter."""
    flat = {name: value for name, value in arguments.items() if name != "world"}
    world = arguments.get("world")
    if isinstance(world, Mapping):
        flat |= {f"world.{name}": value for name, value in world.items()}
    return flat


def shortened(value: object) -> object:
    """Leave out the numbers of a pattern's points, which would fill a title."""
    if isinstance(value, list) and len(value) > MAX_PATTERNS:
        return f"a list of {len(value)}"
    if isinstance(value, list):
        return [shortened(item) for item in value]
    if isinstance(value, Mapping) and "positions" in value:
        return f"{value.get('name', 'own')} ({len(value['positions'])} hits)"
    return value


def import_user_module(module: str) -> ModuleType:
    """Import a module that is installed or, as with `python -m`, in the working folder."""
    sys.path.append(str(Path.cwd()))
    try:
        return importlib.import_module(module)
    except Exception as error:  # a user's module may raise anything
        raise ValueError(
            f"The module {module!r} cannot be imported ({type(error).__name__}: {error}). "
            f"It must be installed, or be a file in the working folder.{where_imported(module.partition('.')[0])}"
        ) from error
    except SystemExit as error:
        raise ValueError(
            f"The module {module!r} calls sys.exit when it is imported. "
            "Put the code of its script under `if __name__ == '__main__':`."
        ) from error
    finally:
        sys.path.pop()


def where_imported(module: str) -> str:
    """Return sentences to append to an error, which name a module's file. They are empty if it is not imported."""
    if module not in sys.modules:
        return ""
    file = getattr(sys.modules[module], "__file__", None)
    origin = f"the file '{file}'" if file else repr(sys.modules[module])
    return f" The module {module!r} is {origin}. If you meant another file, give that one a name of its own."


def resolve_id(name: str) -> str:
    """Return the registered id for a short name or an id in any letter case. A user's own keeps its `module:`."""
    module, _, typed = name.strip().rpartition(":")
    if module.lower() == "gym_devilstick":
        module = ""
    if module:
        import_user_module(module)
    env_id = _find_registered_id(typed)
    if env_id is None:
        choices = [*_ids_outside_gymnasium(), *SHORT_NAMES.values()]
        advice = where_imported(module) or " For your own, write module:Id."
        raise ValueError(unknown_name_message("env", name, choices) + advice)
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


class _Traits(NamedTuple):
    """What decides which agents and recipes suit a task. The earlier ones matter more."""

    has_commands: bool
    shows_target: bool
    has_contact: bool
    has_delay: bool
    starts_at_rest: bool
    varies_stick: bool


def _traits(arguments: Arguments, is_ideal: bool) -> _Traits:
    return _Traits(
        has_commands=bool(arguments.get("patterns")),
        shows_target=arguments.get("goal") == "target",
        has_contact=not is_ideal,
        has_delay=bool(arguments.get("observation_delay")),
        starts_at_rest=bool(arguments.get("rest_start_probability")),
        varies_stick=bool(arguments.get("mass_spread") or arguments.get("inertia_spread")),
    )


def find_task(env: AnyEnv, *, to_train: bool = False) -> TaskRecord:
    """Return the record of the env's id, or else that of the most similar task.

    Its agents must suit the env, so the pattern counts most. With `to_train`, its recipes must. Then the arguments
    count for more than an id that has no traits of its own, and a delay needs the recipes for a delay.
    """
    task, spec = task_of(env), get_env_attr(env, "spec")
    own_record = None if spec is None else TASKS.get(spec.id)
    wanted = _traits(task.arguments, is_ideal=task.hand_radius is None)
    traits = {record.id: _traits(record.arguments, record.is_ideal) for record in TASKS.values()}

    def has_same_pattern(record: TaskRecord) -> bool:
        its = TaskArguments.from_mapping(record.arguments)
        if its.shows_target or task.settings.shows_target:  # such a task's agents play any pattern
            return its.shows_target == task.settings.shows_target
        return (its.pattern, its.patterns) == (task.settings.pattern, task.settings.patterns)

    candidates = list(TASKS.values())
    if not to_train:
        candidates = [record for record in candidates if has_same_pattern(record)] or candidates
    elif wanted.has_delay:
        candidates = [record for record in candidates if traits[record.id].has_delay]
    if own_record is not None and own_record in candidates and (not to_train or any(traits[own_record.id])):
        return own_record

    def similarity(record: TaskRecord) -> list[bool]:
        shared_traits = [its == ours for its, ours in zip(traits[record.id], wanted, strict=True)]
        same_kind = ("pattern" in record.arguments) == task.settings.has_patterns
        return [*shared_traits, has_same_pattern(record), same_kind, record is own_record]

    return max(candidates, key=similarity)
