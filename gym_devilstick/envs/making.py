"""From an id or a function to an env or a batch, and from an env back to its id and its arguments."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array
from gymnasium.wrappers import TimeLimit

from gym_devilstick import registration
from gym_devilstick.envs.attributes import update_world
from gym_devilstick.envs.single import DevilStickEnv
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv, Arguments, Env, Info, VectorEnv
from gym_devilstick.envs.unwrapping import get_env_attr
from gym_devilstick.envs.vector import MAX_ENVS, jit_is_disabled
from gym_devilstick.envs.wrapper_checks import spaces_of
from gym_devilstick.registration import MAX_EPISODE_STEPS, PROPELLER, SHORT_NAMES, TASKS
from gym_devilstick.utils.validation import check_integer, unknown_name_message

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


EnvMaker: TypeAlias = "str | Callable[..., Env]"
EnvSource: TypeAlias = "EnvMaker | Env"
MAX_TIME_LIMIT = 10**7
NO_TIME_LIMIT = -1  # as in `gym.make`
FOR_EACH_ENV = "for_each_env"
"""A reset option that holds a list with the options of each env."""


def resolve_source(source: EnvSource) -> EnvSource:
    """Check a source, and replace a short name by its id."""
    if isinstance(source, str):
        return resolve_id(source)
    if not (isinstance(source, gym.Env) or callable(source)):
        raise TypeError(f"env_id must be an id, a function that returns an env, or a single env, not {source}.")
    return source


def merge_arguments(*argument_sets: Arguments | None) -> dict[str, Any]:
    """Merge dicts of env arguments, in which later values replace earlier ones.

    Their worlds are merged too, and `world.NAME` stands for one world parameter. NumPy scalars become Python's.
    """
    merged: dict[str, Any] = {}
    for arguments in filter(None, argument_sets):
        for name, value in flat_arguments(dict(arguments)).items():
            if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
                value = value.item()
            if name.startswith("world."):
                merged["world"] = {**(merged.get("world") or {}), name.removeprefix("world."): value}
            else:
                merged[name] = value
    return merged


def _spec(env_id: object) -> EnvSpec:
    return gym.spec(strip_module(str(env_id)))


def is_plain_id(source: EnvSource) -> bool:
    """Whether it is an id of our own class without wrappers, so that every engine can run it."""
    our_class = (_spec(PROPELLER).entry_point, DevilStickEnv)
    return isinstance(source, str) and _spec(source).entry_point in our_class and not _spec(source).additional_wrappers


def has_compiled_vector_env(source: EnvSource) -> bool:
    """Whether the compiled vector env can take the place of a batch of the source's single envs."""
    return is_plain_id(source) and not jit_is_disabled() and bool(_spec(source).vector_entry_point)


def time_limit(env: Env) -> int | None:
    """Return the shortest time limit among an env's wrappers. The spec has it too, but not every env has a spec."""
    limits = []
    while isinstance(env, gym.Wrapper):  # this runs for each episode of a function, and `wrapper_chain` is slower
        if isinstance(env, TimeLimit):
            limits.append(env._max_episode_steps)  # noqa: SLF001
        env = env.env
    return min(limits, default=None)


def make_single_env(source: EnvSource, arguments: Arguments) -> Env:
    """Return a new env from a resolved id or a function. An env without a time limit gets that of our tasks."""
    arguments = merge_arguments(arguments)
    limit = arguments.get("max_episode_steps")
    if limit not in (None, NO_TIME_LIMIT):
        arguments["max_episode_steps"] = limit = check_integer("max_episode_steps", limit, 1, MAX_TIME_LIMIT)

    if isinstance(source, str):
        return _with_time_limit(check_env(_make_from_id(source, arguments)), limit)
    if isinstance(source, gym.Env):
        raise TypeError("This needs many envs. Give an id, or a function that makes an env, in place of the env.")
    # These two can be applied to an env that exists, so a function does not have to accept them.
    world = arguments.pop("world", None)
    arguments.pop("max_episode_steps", None)
    env = check_env(source(**arguments))
    if world is not None:
        task = task_of(env)
        update_world(task.start_limits, task.world, world)  # raises if a name or a value is invalid
        for name, value in world.items():
            setattr(env.unwrapped, name, value)
    return _with_time_limit(env, limit)


def _make_from_id(env_id: str, arguments: Arguments) -> Env:
    spec = _spec(env_id)
    try:
        return gym.make(spec.id, **merge_arguments(spec.kwargs, arguments))
    except TypeError as error:  # Gymnasium adds a list of all arguments to its message
        raise TypeError(str(error).partition(" was raised from the environment creator")[0]) from error
    except (gym.error.Error, AttributeError) as error:
        raise ValueError(f"The env {env_id} cannot be made ({error}). Check its registration.") from error


def check_env(env: object) -> Env:
    if not isinstance(env, gym.Env) or not isinstance(env.unwrapped, DevilStickEnv):
        raise TypeError(f"{env} is not a single devil-stick env. Give one, or a subclass or a wrapper of one.")
    return env


def _with_time_limit(env: Env, limit: int | None) -> Env:
    """Return the env with the requested time limit. None requests the env's own, or else that of our tasks."""
    own_limit = time_limit(env)
    if own_limit is None:
        return env if limit == NO_TIME_LIMIT else TimeLimit(env, limit or MAX_EPISODE_STEPS)
    if limit is None or limit == own_limit:
        return env
    if limit == NO_TIME_LIMIT or limit > own_limit:
        raise ValueError(f"max_episode_steps={limit} is more than the env's own, {own_limit}. Raise that one.")
    return TimeLimit(env, limit)


def make_batch(source: EnvSource, num_envs: int, arguments: Arguments | None, mode: AutoresetMode) -> VectorEnv:
    """Return the compiled vector env if the source has one, and else a batch of its single envs."""
    source = resolve_source(source)
    if has_compiled_vector_env(source):
        spec = _spec(source)
        return gym.make_vec(spec.id, num_envs, autoreset_mode=mode, **merge_arguments(spec.kwargs, arguments))
    arguments = merge_arguments(arguments)
    arguments.pop("full_info", None)  # a single env always gives the full info
    num_envs = check_integer("n_envs", num_envs, 1, MAX_ENVS)
    return SingleEnvs([make_single_env(source, arguments) for _ in range(num_envs)], mode)


def check_same_spaces(envs: Sequence[Env]) -> None:
    """Refuse envs that cannot be in one batch."""
    first = spaces_of(envs[0])
    if any(spaces_of(env) != first for env in envs):
        raise ValueError(
            "The function makes envs with different spaces, as another orbit, gravity or action limit gives. "
            "Let only their world differ, as in gym.make(id, world={'gravity': 9})."
        )


class SingleEnvs(SyncVectorEnv):  # type: ignore[type-arg,unused-ignore]
    """A `SyncVectorEnv` that loses nothing that `DummyVecEnv` passes on.

    As in the compiled vector env, the reset option `state` may be an array with a row for each env.

    Attributes:
        info_keys: The keys of the last step's info, before a vector wrapper added its own.
    """

    def __init__(self, envs: Sequence[Env], mode: AutoresetMode) -> None:
        if len({id(env.unwrapped) for env in envs}) < len(envs):
            raise ValueError("The function returns the same env each time. Let it make a new one.")
        check_same_spaces(envs)
        super().__init__([lambda env=env: env for env in envs], autoreset_mode=mode)
        self.info_keys: set[str] = set()

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        options_of_envs = (options or {}).get(FOR_EACH_ENV)
        if options and isinstance(options.get("state"), np.ndarray) and options["state"].ndim == 2:
            options_of_envs = [{**options, "state": state} for state in options["state"]]
        if options_of_envs is None:
            return super().reset(seed=seed, options=options)
        seeds = seed
        if not isinstance(seed, Sequence):
            seeds = [None if seed is None else seed + index for index in range(self.num_envs)]
        info: Info = {}
        for index, (env, env_seed, env_options) in enumerate(zip(self.envs, seeds, options_of_envs, strict=True)):
            self._env_obs[index], env_info = env.reset(seed=env_seed, options=env_options or None)
            info = self._add_info(info, env_info, index)
        self._autoreset_envs[:] = False
        space = self.single_observation_space
        batch: Any = create_empty_array(space, self.num_envs)
        return concatenate(space, self._env_obs, batch), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        result = super().step(actions)
        self.info_keys = set(result[-1])
        return result

    def _add_info(self, vector_infos: Info, env_info: Info, env_num: int) -> Info:
        """Gymnasium casts each value to the type of the first, so 0.5 after 0 becomes 0. Keep such values apart."""
        for key, value in env_info.items():
            column = vector_infos.get(key)
            if isinstance(column, np.ndarray) and not _can_hold(column, value):
                vector_infos[key] = np.fromiter(values_of_envs(column), object)
        return super()._add_info(vector_infos, env_info, env_num)


def _can_hold(column: np.ndarray[Any, Any], value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return bool(column.dtype == value.dtype and column.shape[1:] == value.shape)
    return column.ndim == 1 and type(column.item(0)) is type(value)


def values_of_envs(column: np.ndarray[Any, Any]) -> list[Any]:
    """Return the value of each env. Numbers become Python's, as a single env gives them."""
    return list(column.tolist() if column.ndim == 1 else column)
