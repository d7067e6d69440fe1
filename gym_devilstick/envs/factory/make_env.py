"""Making envs from whatever a user gives for one: an id, a function that returns an env, or an env."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import HumanRendering, TimeLimit

from gym_devilstick.envs.factory.copying import CopyError, copy_envs
from gym_devilstick.envs.factory.env_ids import resolve_id, strip_module
from gym_devilstick.envs.single import DevilStickEnv, recorders_of
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.types import Arguments, Env
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.envs.vector import jit_is_disabled
from gym_devilstick.mdp.state_access import update_world
from gym_devilstick.registration import MAX_EPISODE_STEPS, PROPELLER
from gym_devilstick.utils.validation import check_integer

EnvMaker: TypeAlias = "str | Callable[..., Env]"
EnvSource: TypeAlias = "EnvMaker | Env"
MAX_TIME_LIMIT = 10**7
NO_TIME_LIMIT = -1  # as in `gym.make`


def resolve_source(source: EnvSource) -> EnvSource:
    """Check a source, and replace a short name by its id."""
    if isinstance(source, str):
        return resolve_id(source)
    if not (isinstance(source, gym.Env) or callable(source)):
        raise TypeError(
            f"env_id must be an id such as {PROPELLER!r}, a function that returns an env, or a single env, "
            f"not {type(source).__name__}. The batches are made for you."
        )
    return source


def merge_arguments(*argument_sets: Arguments | None) -> dict[str, Any]:
    """Merge dicts of env arguments, in which later values replace earlier ones.

    Their worlds are merged too, and `world.NAME` stands for one world parameter. NumPy scalars become Python's.
    """
    merged: dict[str, Any] = {}
    for arguments in argument_sets:
        if arguments is None:
            continue
        if not isinstance(arguments, Mapping):
            raise TypeError(f"env_kwargs must be a dict, such as {{'gravity': 5}}, not {arguments!r}.")
        for name, value in arguments.items():
            if str(name).startswith("world."):
                _merge_world(merged, {name.removeprefix("world."): value})
            elif name == "world" and isinstance(value, Mapping):
                _merge_world(merged, value)
            else:
                merged[name] = _to_python_scalar(value)
    return merged


def _merge_world(arguments: dict[str, Any], changes: Arguments) -> None:
    if not isinstance(arguments.get("world"), Mapping):
        arguments["world"] = {}
    for name, value in changes.items():
        arguments["world"][name] = _to_python_scalar(value)


def _to_python_scalar(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        return float(value) if value.dtype.kind == "f" else value.item()
    return value


def is_plain_id(source: EnvSource) -> bool:
    """Whether it is an id of our own class without wrappers, so that every engine can run it."""
    if not isinstance(source, str):
        return False
    spec = gym.spec(strip_module(source))
    is_our_class = spec.entry_point in (gym.spec(PROPELLER).entry_point, DevilStickEnv)
    return is_our_class and not spec.additional_wrappers


def has_compiled_vector_env(source: EnvSource) -> bool:
    """Whether the compiled vector env can take the place of a batch of the source's single envs."""
    if not is_plain_id(source) or jit_is_disabled():
        return False
    return bool(gym.spec(strip_module(str(source))).vector_entry_point)


def time_limit(env: Env) -> int | None:
    """Return the shortest time limit among an env's wrappers, or None if there is none."""
    wrappers = [layer for layer in wrapper_chain(env) if isinstance(layer, TimeLimit)]
    # The spec is the public way to read it, but an env that was not made from an id has no spec.
    return min((wrapper._max_episode_steps for wrapper in wrappers), default=None)  # noqa: SLF001


def make_single_env(source: EnvSource, arguments: Arguments) -> Env:
    """Return a new env from a resolved source. An env without a time limit gets that of our tasks."""
    arguments = merge_arguments(arguments)
    limit = arguments.get("max_episode_steps")
    if limit not in (None, NO_TIME_LIMIT):
        limit = check_integer("max_episode_steps", limit, 1, MAX_TIME_LIMIT)
        arguments["max_episode_steps"] = limit

    if isinstance(source, str):
        env = _check_env(_make_from_id(source, arguments))
    else:
        # These two can be applied to an env that exists, so a function does not have to accept them.
        world = arguments.pop("world", None)
        arguments.pop("max_episode_steps", None)
        env = _check_env(_make_from_function_or_env(source, arguments))
        if world is not None:
            _set_world(env, world)
    return _with_time_limit(env, limit)


def _make_from_id(env_id: str, arguments: Arguments) -> Env:
    spec = gym.spec(strip_module(env_id))
    merged = merge_arguments(spec.kwargs, arguments)
    try:
        return gym.make(spec.id, **merged)
    except TypeError:
        if spec.entry_point == gym.spec(PROPELLER).entry_point:
            # This raises the same error, but without the list of all arguments that Gymnasium adds to it.
            not_of_the_task = ("world", "max_episode_steps", "render_mode")
            Task({name: value for name, value in merged.items() if name not in not_of_the_task})
        raise
    except (gym.error.Error, AttributeError) as error:
        raise ValueError(f"The env {env_id} cannot be made ({error}). Check its registration.") from error


def _make_from_function_or_env(source: Callable[..., Env] | Env, arguments: Arguments) -> Env:
    signature = inspect.Signature() if isinstance(source, gym.Env) else inspect.signature(source)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise TypeError(
            f"The env cannot be made with the arguments {list(arguments)} ({error}). An env takes only world and "
            "max_episode_steps, and a function also takes its own parameters. Give others where you make the env."
        ) from None
    if not isinstance(source, gym.Env):
        return source(**arguments)
    try:
        return copy_envs(source, wrapper_chain(source))
    except CopyError as error:
        raise TypeError(f"The env cannot be copied ({error}). Give a function that makes it instead.") from error


def _check_env(env: object) -> Env:
    if not isinstance(env, gym.Env) or not isinstance(env.unwrapped, DevilStickEnv):
        raise TypeError(f"{env} is not a single devil-stick env. Give one, or a subclass or a wrapper of one.")
    return env


def _set_world(env: Env, world: Arguments) -> None:
    task = task_of(env)
    update_world(task.orbits, task.world, world)  # raises if a name or a value is invalid
    for name, value in world.items():
        setattr(env.unwrapped, name, value)


def _with_time_limit(env: Env, limit: int | None) -> Env:
    """Return the env with the requested time limit. None requests the env's own, or else that of our tasks."""
    own_limit = time_limit(env)
    if own_limit is None:
        if limit == NO_TIME_LIMIT:
            return env
        return TimeLimit(env, limit or MAX_EPISODE_STEPS)
    if limit is None or limit == own_limit:
        return env
    if limit == NO_TIME_LIMIT or limit > own_limit:
        raise ValueError(
            f"max_episode_steps={limit} is more than the env's own, {own_limit}. Raise it where you make the env."
        )
    return TimeLimit(env, limit)


def without_window(env: Env) -> Env:
    """Stop an env from opening a window, since there may be a thousand copies of it. It can still render frames."""
    if env.unwrapped.render_mode == "human":
        recorders_of(env).clear()
    while isinstance(env, HumanRendering):
        env = env.env
    for layer in wrapper_chain(env):
        while isinstance(layer, gym.Wrapper) and isinstance(layer.env, HumanRendering):
            layer.env = layer.env.env
    return env
