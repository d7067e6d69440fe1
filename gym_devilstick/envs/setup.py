"""A setup: an env's source and its arguments. It gives every policy the same envs, and the same reward."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import (
    HumanRendering,
    OrderEnforcing,
    PassiveEnvChecker,
    RecordVideo,
    RenderCollection,
    TimeLimit,
)

from gym_devilstick.envs.copying import Snapshot, check_copy
from gym_devilstick.envs.ids import arguments_of, name_task, spec_id
from gym_devilstick.envs.making import (
    MAX_TIME_LIMIT,
    EnvSource,
    SingleEnvs,
    check_env,
    check_same_spaces,
    has_compiled_vector_env,
    is_plain_id,
    make_batch,
    make_single_env,
    merge_arguments,
    resolve_source,
    time_limit,
)
from gym_devilstick.envs.single import DevilStickEnv, recorders_of
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import Arguments, Env, VectorEnv
from gym_devilstick.envs.unwrapping import get_env_attr, has_wrapper, wrapper_chain
from gym_devilstick.envs.wrapper_checks import check_same_task
from gym_devilstick.registration import MAX_EPISODE_STEPS, TASKS
from gym_devilstick.utils.validation import check_integer

STANDARD_WRAPPERS = (TimeLimit, OrderEnforcing, PassiveEnvChecker)
"""The wrappers that `gym.make` adds."""
_WORLD_SAMPLES = 16
"""How many of a function's envs show which world parameters it always changes in the same way."""
_GIVE_A_FUNCTION = "In place of the env, give a function that makes it."
Wrap = Callable[[Env], Env]
WrapBatch = Callable[[VectorEnv], VectorEnv]


class _Episode(NamedTuple):
    """What a user's function has made for one episode. There is no env if an id and the world can stand for it."""

    world: dict[str, float]
    env: Env | None


class Setup:
    """Makes envs from a source and from arguments, which may include `max_episode_steps` and `world`.

    There are three kinds of source:

    - An id, or an env with only our code, is made again from its arguments and its world.
    - A function, or the id of a user's class or wrapper, is called once for each episode. Every policy plays in those
      envs.
    - Any other env is copied.

    Attributes:
        source: The id, function or env.
        env_id: The id. For a function or an env, it is that of the most similar task.
        task: The env's `Task`.
        task_arguments: Every argument of that task, with those of the contact task.
        horizon: The time limit.
        max_return: The highest possible return, or None if a user's wrapper or subclass may change the reward.
        own_env: The user's class and wrappers, or None if the env has only our code.
        given: The arguments that were given, as JSON values.
    """

    def __init__(self, source: EnvSource, arguments: Arguments | None = None) -> None:
        source = resolve_source(source)
        arguments = _check_arguments(merge_arguments(arguments))
        if isinstance(source, gym.Env) and _is_plain(check_env(source)):
            source, own_arguments = _id_and_arguments(source)
            arguments = merge_arguments(own_arguments, arguments)
        self.source = source
        self._given = arguments
        self._maker = _copier(source, arguments) if isinstance(source, gym.Env) else source
        self._keeps_envs = not (isinstance(source, gym.Env) or is_plain_id(source) or source in TASKS)
        self._episodes: list[_Episode] = []
        self._wrap: Wrap | None = None
        self._wrap_batch: WrapBatch | None = None

        self._first = first = make_single_env(self._maker, arguments)
        self.task = task_of(first)
        self.task_arguments = arguments_of(first)
        self.horizon = time_limit(first) or 0
        self.own_env = None if _is_plain(first) else _describe(first)
        self.max_return = None if self.own_env else self.horizon
        self.given = self._given_as_json()

        self.env_id, self._plain_arguments = str(source), arguments
        if self._keeps_envs or not isinstance(source, str):
            self._plain_id, self._plain_arguments = name_task(self.task_arguments, spec_id(first))
            self._episodes.append(self._to_episode(first))
        else:
            self._plain_id = source
        if not isinstance(source, str):
            self.env_id = self._plain_id

    def _given_as_json(self) -> dict[str, Any]:
        checked = self.task_arguments | {"max_episode_steps": self.horizon}
        given = {}
        for name, value in self._given.items():
            if name in checked:
                given[name] = checked[name]
            elif name != "world":  # an argument of the user's own function or class
                given[name] = value.tolist() if isinstance(value, np.ndarray) else value
        if self._given.get("world"):
            world = get_env_attr(self._first, "world")
            given["world"] = {name: world[name] for name in self._given["world"]}
        return given

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """All arguments that `env_id` does not tell: the given ones, and those that the source itself chooses."""
        own_arguments: dict[str, Any] = {}
        if not isinstance(self.source, str):
            own_arguments = self._plain_arguments | _own_time_limit(self._first)
        world = _changed_world(self._first)
        if self._keeps_envs:
            for episode in self._take(range(_WORLD_SAMPLES)):
                world = {name: value for name, value in world.items() if episode.world[name] == value}
        return merge_arguments(own_arguments, {"world": world} if world else {}, self.given)

    def changed(self, **arguments: object) -> Setup:
        """Return a setup with the same source, and with these arguments added or replaced."""
        return Setup(self.source, merge_arguments(self._given, arguments))

    def wrapped(self, wrap: Wrap, wrap_batch: WrapBatch | None) -> Setup:
        """Return a setup of the same envs behind one policy's own wrappers, which cannot change the reward.

        `wrap_batch` does to the compiled vector env what `wrap` does to a single env. Without it, batches are slow.
        """
        other = copy.copy(self)
        other._wrap, other._wrap_batch = wrap, wrap_batch  # noqa: SLF001 (the copy is of this class)
        return other

    def prepare(self, episodes: int) -> None:
        """Make a function's envs now, so that an error about them does not count as a fault of a policy."""
        if self._keeps_envs:
            self._take(range(episodes))

    def single(self) -> Env:
        """Return the env of the first episode."""
        (env,) = self._envs(range(1))
        return env

    def vector(self, num_envs: int, first_episode: int = 0) -> VectorEnv:
        """Return a vector env with next-step autoreset and full info, for the episodes from `first_episode` on."""
        numbers = range(first_episode, first_episode + num_envs)
        episodes = self._take(numbers) if self._keeps_envs else []
        is_plain = self.own_env is None and all(episode.env is None for episode in episodes)
        needs_single_envs = self._wrap is not None and self._wrap_batch is None
        if needs_single_envs or not is_plain or not has_compiled_vector_env(self._plain_id):
            if has_wrapper(self._first, (RenderCollection, RecordVideo)):
                raise ValueError("This env keeps its frames, and a batch has no room for them. Leave that wrapper out.")
            return SingleEnvs([_KeptOpen(env) for env in self._envs(numbers)], AutoresetMode.NEXT_STEP)

        arguments = {**self._plain_arguments, "max_episode_steps": self.horizon, "full_info": True}
        if episodes:
            arguments["world"] = _world_of_batch([episode.world for episode in episodes])
        envs = make_batch(self._plain_id, num_envs, arguments, AutoresetMode.NEXT_STEP)
        return envs if self._wrap_batch is None else self._wrap_batch(envs)

    def _envs(self, numbers: range) -> list[Env]:
        if self._keeps_envs:
            envs = [self._env_of(episode) for episode in self._take(numbers)]
        else:
            envs = [make_single_env(self._maker, self._given) for _ in numbers]
        if self._wrap is not None:
            envs = [_wrap_keeping_reward(env, self._wrap) for env in envs]
        return [_without_window(env) for env in envs]

    def _take(self, numbers: range) -> list[_Episode]:
        while len(self._episodes) < numbers.stop:
            self._episodes.append(self._to_episode(make_single_env(self._maker, self._given)))
        return self._episodes[numbers.start : numbers.stop]

    def _to_episode(self, env: Env) -> _Episode:
        world = dict(get_env_attr(env, "world"))
        # Tasks with the same arguments share their settings.
        has_same_task = type(env.unwrapped) is DevilStickEnv and task_of(env).settings is self.task.settings
        if has_same_task and time_limit(env) == self.horizon and _is_plain(env):
            return _Episode(world, None)
        check_same_spaces([self._first, env])
        check_same_task([self.task, task_of(env)], "evaluate each task separately")
        return _Episode(world, env)

    def _env_of(self, episode: _Episode) -> Env:
        if episode.env is None:
            arguments = {**self._plain_arguments, "max_episode_steps": self.horizon, "world": episode.world}
            return make_single_env(self._plain_id, arguments)
        for name, value in get_env_attr(episode.env, "world").items():
            if value != episode.world[name]:  # the last policy's wrappers have changed it
                setattr(episode.env.unwrapped, name, episode.world[name])
        return episode.env


def _check_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    if "max_episode_steps" in arguments:
        check_integer("max_episode_steps", arguments["max_episode_steps"], 1, MAX_TIME_LIMIT)
    if "render_mode" in arguments:
        raise ValueError(
            "render_mode has no use here, since nothing is shown while policies play. Leave it out. If a wrapper "
            "needs frames, give a function that makes the env with render_mode='rgb_array'."
        )
    return arguments


def is_our_class(layer: object) -> bool:
    return type(layer).__module__.startswith("gym_devilstick.")


def _is_plain(env: Env) -> bool:
    """Whether the env is of one of our classes, and has no wrappers but those that `gym.make` adds."""
    *wrappers, inner = wrapper_chain(env)
    return is_our_class(inner) and all(type(wrapper) in STANDARD_WRAPPERS for wrapper in wrappers)


def _describe(env: Env) -> str:
    *wrappers, inner = wrapper_chain(env)
    text = type(inner).__name__
    for wrapper in reversed(wrappers):
        if type(wrapper) not in STANDARD_WRAPPERS:
            text = f"{type(wrapper).__name__}({text})"
    return text


def _changed_world(env: Env) -> dict[str, float]:
    nominal = task_of(env).world._asdict()
    return {name: value for name, value in get_env_attr(env, "world").items() if value != nominal[name]}


def _own_time_limit(env: Env) -> dict[str, int]:
    limit = time_limit(env)
    return {} if limit is None or limit == MAX_EPISODE_STEPS else {"max_episode_steps": limit}


def _id_and_arguments(env: Env) -> tuple[str, dict[str, Any]]:
    """Return what makes a plain env again."""
    env_id, arguments = name_task(arguments_of(env), spec_id(env))
    world = _changed_world(env)
    return env_id, arguments | _own_time_limit(env) | ({"world": world} if world else {})


def _world_of_batch(worlds: list[dict[str, float]]) -> dict[str, object]:
    """Return each parameter as one number if all envs share it, and else as a list."""
    columns = {name: [world[name] for world in worlds] for name in worlds[0]}
    return {name: values if len(set(values)) > 1 else values[0] for name, values in columns.items()}


def _copier(env: Env, arguments: Arguments) -> Callable[[], Env]:
    """Return a function that makes a copy of the env as it is now."""
    others = [name for name in arguments if name not in ("world", "max_episode_steps")]
    if others:
        raise TypeError(f"An env with your own code cannot be given {', '.join(others)}. {_GIVE_A_FUNCTION}")
    make_copy = Snapshot(env, _GIVE_A_FUNCTION).copy
    check_copy(lambda: _without_window(make_copy()), env, _GIVE_A_FUNCTION)
    return make_copy


def _without_window(env: Env) -> Env:
    """Stop an env from opening a window, since there may be a thousand of it. It can still render frames."""
    if has_wrapper(env, HumanRendering):
        raise ValueError("HumanRendering would open a window for each episode. Leave that wrapper out.")
    if env.unwrapped.render_mode == "human":
        recorders_of(env).clear()
    return env


class _KeptOpen(gym.Wrapper[Any, Any, Any, Any]):
    """A batch closes its envs, but the next policy may play in them too."""

    def close(self) -> None:
        pass


def _wrap_keeping_reward(env: Env, wrap: Wrap) -> Env:
    """Return `wrap(env)`, but with the reward of `env`."""
    recorder = _RecordReward(env)
    wrapped = wrap(recorder)
    if not isinstance(wrapped, gym.Env) or recorder not in wrapper_chain(wrapped):
        raise TypeError(f"The function must return the env that it is given, in wrappers, not {wrapped!r}.")
    return _RestoreReward(wrapped, recorder)


class _RecordReward(gym.RewardWrapper[Any, Any]):
    """Goes inside the policy's wrappers. It adds up the rewards, since one of their steps may be several of its own."""

    total = 0.0

    def reward(self, reward: SupportsFloat) -> SupportsFloat:
        self.total += float(reward)
        return reward


class _RestoreReward(gym.RewardWrapper[Any, Any]):
    """Goes outside the policy's wrappers, and replaces their reward by the recorded one."""

    def __init__(self, env: Env, recorder: _RecordReward) -> None:
        super().__init__(env)
        self._recorder = recorder

    def reward(self, reward: SupportsFloat) -> SupportsFloat:
        total = self._recorder.total
        self._recorder.total = 0.0
        return total
