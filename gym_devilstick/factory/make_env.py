"""Making envs from whatever a user gives for one: an id, a function that returns an env, or an env."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit

from gym_devilstick.envs.single import DevilStickEnv
from gym_devilstick.envs.task import definition_of
from gym_devilstick.envs.types import Arguments, Env, Info, VectorEnv
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.envs.vector import jit_is_disabled
from gym_devilstick.factory.env_ids import resolve_id, strip_module
from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.mdp.world import update_world
from gym_devilstick.registration import MAX_EPISODE_STEPS, PROPELLER
from gym_devilstick.utils.validation import check_integer

EnvMaker: TypeAlias = "str | Callable[..., Env]"
EnvSource: TypeAlias = "EnvMaker | Env"
MAX_LIMIT = 10**7


def resolve_source(source: EnvSource) -> EnvSource:
    if isinstance(source, str):
        return resolve_id(source)
    if not (isinstance(source, gym.Env) or callable(source)):
        raise TypeError(
            f"env_id must be an id such as {PROPELLER!r}, a function that returns an env, or a single env, "
            f"not {type(source).__name__}. The batches are made for you."
        )
    return source


def merge_arguments(*changes: Arguments | None) -> dict[str, Any]:
    """Join arguments, the later winning. Worlds are joined too, and `world.NAME` is one parameter of the world."""
    joined: dict[str, Any] = {}
    for arguments in changes:
        if not isinstance(arguments, Mapping | None):
            raise TypeError(f"env_kwargs must be a dict, such as {{'gravity': 5}}, not {arguments!r}.")
        for name, value in (arguments or {}).items():
            if str(name).startswith("world."):
                name, value = "world", {name.removeprefix("world."): value}
            both = name == "world" and isinstance(value, Mapping) and isinstance(joined.get(name), Mapping)
            joined[name] = {**joined[name], **value} if both else value  # type: ignore[dict-item]
    return joined


def is_plain_id(source: EnvSource) -> bool:
    """Whether it is an id of our own class, without wrappers, so that every engine can play it."""
    if not isinstance(source, str):
        return False
    spec = gym.spec(strip_module(source))
    return spec.entry_point in (gym.spec(PROPELLER).entry_point, DevilStickEnv) and not spec.additional_wrappers


def has_compiled_vector_env(source: EnvSource) -> bool:
    """Whether the compiled vector env is all there is to it."""
    return (
        is_plain_id(source) and bool(gym.spec(strip_module(str(source))).vector_entry_point) and not jit_is_disabled()
    )


def time_limit(env: Env) -> int | None:
    return min(
        (vars(each)["_max_episode_steps"] for each in wrapper_chain(env) if isinstance(each, TimeLimit)), default=None
    )


def _from_id(env_id: str, arguments: dict[str, Any]) -> Env:
    spec = gym.spec(strip_module(env_id))
    arguments = merge_arguments(spec.kwargs, arguments)
    try:
        return gym.make(spec.id, **arguments)
    except TypeError:
        if spec.entry_point == gym.spec(PROPELLER).entry_point:  # say it without Gymnasium's list of every argument
            TaskDefinition(
                {k: v for k, v in arguments.items() if k not in ("world", "max_episode_steps", "render_mode")}
            )
        raise
    except (gym.error.Error, AttributeError) as error:
        raise ValueError(f"The env {env_id} cannot be made ({error}). Check its registration.") from error


def _from_object(source: Callable[..., Env] | Env, arguments: dict[str, Any]) -> Env:
    try:
        inspect.signature((lambda: None) if isinstance(source, gym.Env) else source).bind(**arguments)
    except TypeError as error:
        raise TypeError(
            f"The env cannot be made with the arguments {list(arguments)} ({error}). An env takes only world and "
            "max_episode_steps, and a function also those that it names. Give others where you make the env."
        ) from None
    if not isinstance(source, gym.Env):
        return source(**arguments)
    try:
        return copy.deepcopy(source)
    except Exception as error:  # whatever a wrapper holds, such as an open file
        raise TypeError(f"The env cannot be copied ({error}). Give a function that makes it instead.") from error


def make_single_env(source: EnvSource, arguments: Arguments) -> Env:
    """Return a new env from a resolved source. One without a time limit gets the tasks' own."""
    given = merge_arguments(arguments)
    limit = given.get("max_episode_steps")
    if limit not in (None, -1):
        limit = given["max_episode_steps"] = check_integer("max_episode_steps", limit, 1, MAX_LIMIT)
    if isinstance(source, str):
        env, world = _from_id(source, given), None
    else:
        world, _ = given.pop("world", None), given.pop("max_episode_steps", None)
        env = _from_object(source, given)
    if not (isinstance(env, gym.Env) and isinstance(inner := env.unwrapped, DevilStickEnv)):
        raise TypeError(f"{env} is not a single devil-stick env. Give one, or a subclass or a wrapper of one.")
    if world is not None:
        update_world(definition_of(inner.task), definition_of(inner.task).world, world)
        for name, value in world.items():
            setattr(inner, name, value)
    own = time_limit(env)
    if own is not None and limit is not None and not 0 < limit <= own:
        raise ValueError(
            f"max_episode_steps={limit} is more than the env's own, {own}. Raise it where you make the env."
        )
    return (
        env if limit == -1 or (own is not None and limit in (None, own)) else TimeLimit(env, limit or MAX_EPISODE_STEPS)
    )


class OwnStart(gym.Wrapper[Any, Any, Any, Any]):
    """Takes its own row where a reset has a start for each env, as the compiled vector env does."""

    def __init__(self, env: Env, index: int) -> None:
        super().__init__(env)
        self._index = index

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        if options and getattr(options.get("state"), "ndim", 0) == 2:
            options = {**options, "state": options["state"][self._index]}
        return self.env.reset(seed=seed, options=options or None)


def make_sync_vector_env(envs: Sequence[Env], mode: AutoresetMode = AutoresetMode.NEXT_STEP) -> VectorEnv:
    """Return single envs as one of Gymnasium's `SyncVectorEnv`s."""
    if len({id(env.unwrapped) for env in envs}) < len(envs):
        raise ValueError("The function returns the same env each time. Let it make a new one, or give the env itself.")
    rows = [OwnStart(env, index) for index, env in enumerate(envs)]
    rows[0].metadata = dict(rows[0].metadata)  # Gymnasium 1.2 writes the mode into it, and it is the class's
    return SyncVectorEnv([lambda row=row: row for row in rows], autoreset_mode=mode)
