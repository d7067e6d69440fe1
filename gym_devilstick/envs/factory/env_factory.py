"""Makes the same envs as often as they are needed, so that every policy meets the same ones, for the same reward."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, RecordVideo, RenderCollection, TimeLimit

from gym_devilstick.envs.factory.copying import CopyError, common_parts, copy_envs, fingerprint
from gym_devilstick.envs.factory.env_ids import describe_env, find_task
from gym_devilstick.envs.factory.make_env import (
    MAX_TIME_LIMIT,
    EnvSource,
    SingleEnvs,
    check_same_spaces,
    has_compiled_vector_env,
    is_plain_id,
    make_batch,
    make_single_env,
    merge_arguments,
    resolve_source,
    time_limit,
    without_window,
)
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import Arguments, Env, VectorEnv
from gym_devilstick.envs.unwrapping import get_env_attr, has_wrapper, wrapper_chain
from gym_devilstick.envs.wrapper_checks import spaces_of
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.registration import MAX_EPISODE_STEPS, SHORT_NAMES
from gym_devilstick.utils.validation import check_integer

STANDARD_WRAPPERS = (TimeLimit, OrderEnforcing, PassiveEnvChecker)
"""The wrappers that `gym.make` adds."""
SAMPLES = 16
"""How many envs a user's function or id makes at first, to show whether they differ."""
WrapBatch = Callable[[VectorEnv], VectorEnv]


class EnvFactory:
    """Makes envs from a source and from arguments, which may include `max_episode_steps` and `world`.

    Attributes:
        source: The id, function or env.
        env_id: The id. For a function or an env, it is the id or the class of the env inside the wrappers.
        task: The env's `Task`.
        record: The record of the env's task, or of the most similar one.
        horizon: The time limit.
        max_return: The highest possible return, or None if a user's wrapper or subclass may change the reward.
        keeps_frames: Whether a wrapper keeps every rendered frame, so that each env needs much memory.
        own_env: A description of the user's own env, or None for one of our tasks.
        given: The arguments that were given, as JSON values.
        own_world: The world parameters that the source itself changes. One that it draws at random is "varies".
        arguments: `given`, with the constant values of `own_world` added to its world.
    """

    def __init__(self, source: EnvSource, arguments: Arguments | None = None) -> None:
        self.source = resolve_source(source)
        self._given = merge_arguments(arguments)
        _check_arguments(self._given)
        if callable(self.source):
            self.source = _function_or_its_only_env(self.source, self._given)
        self._wrap: Wrap | None = None
        self._wrap_batch: WrapBatch | None = None

        make_env = partial(make_single_env, self.source, self._given)
        is_one_of_our_tasks = isinstance(self.source, str) and self.source in SHORT_NAMES
        self._pool: EnvPool | None = None
        if is_one_of_our_tasks or is_plain_id(self.source) or isinstance(self.source, gym.Env):
            samples = [make_env()]
        else:
            samples = [make_env() for _ in range(SAMPLES)]
            self._pool = EnvPool(make_env, samples)

        self._sample_spaces = [spaces_of(env) for env in samples]
        env = samples[0]
        self.env_id = self.source if isinstance(self.source, str) else _id_or_class_name(env)
        self.task = task_of(env)
        self.record = find_task(env)
        self.horizon = time_limit(env) or 0
        self.max_return = self.horizon if is_one_of_our_tasks or _has_only_our_code(env) else None
        self.keeps_frames = has_wrapper(env, (RenderCollection, RecordVideo))
        self.own_env = None if is_one_of_our_tasks else self._describe(env)

        self.given = self._given_as_json(env)
        self.own_world = self._find_own_world(samples)
        constant_world = {name: value for name, value in self.own_world.items() if value != "varies"}
        self.arguments = merge_arguments(self.given)
        if constant_world:
            self.arguments["world"] = constant_world | self.given.get("world", {})

    def _checked_arguments(self) -> dict[str, Any]:
        """Return the value that the env has for each argument of the task, and its time limit."""
        return {**self.task.arguments, "max_episode_steps": self.horizon}

    def _given_as_json(self, env: Env) -> dict[str, Any]:
        checked = self._checked_arguments()
        given = {}
        for name, value in self._given.items():
            if name in checked:
                given[name] = checked[name]
            elif name != "world":  # an argument of the user's own function or class
                given[name] = value.tolist() if isinstance(value, np.ndarray) else value
        if self._given.get("world"):
            world = get_env_attr(env, "world")
            given["world"] = {name: world[name] for name in self._given["world"]}
        return given

    def _find_own_world(self, samples: Sequence[Env]) -> dict[str, Any]:
        worlds = [get_env_attr(env, "world") for env in samples]
        first = worlds[0]
        nominal = self.task.world._asdict()
        names = [name for name in first if name not in self.given.get("world", {})]
        changed = {name: first[name] for name in names if first[name] != nominal[name]}
        varying = [name for name in sorted(names) if any(world[name] != first[name] for world in worlds)]
        return changed | dict.fromkeys(varying, "varies")

    def _describe(self, env: Env) -> str:
        """Name the env's wrappers, its class, and the arguments that neither its id nor `given` explains."""
        *wrappers, inner = wrapper_chain(env)
        presets = {}
        if inner.spec and inner.spec.id in SHORT_NAMES:
            presets = gym.spec(inner.spec.id).kwargs
        unusual = {}
        for name, value in self._checked_arguments().items():
            default = MAX_EPISODE_STEPS if name == "max_episode_steps" else getattr(TaskArguments, name)
            if name not in self._given and value != presets.get(name, default):
                unusual[name] = value
        text = describe_env(type(inner).__name__, unusual)
        for wrapper in reversed(wrappers):
            if not isinstance(wrapper, STANDARD_WRAPPERS):
                text = f"{type(wrapper).__name__}({text})"
        return text

    def changed(self, **arguments: object) -> EnvFactory:
        """Return a factory with the same source, and with these arguments added or replaced."""
        return EnvFactory(self.source, merge_arguments(self._given, arguments))

    def wrapped(self, wrap: Wrap, wrap_batch: WrapBatch | None) -> EnvFactory:
        """Return a factory of the same envs behind one policy's own wrappers, which cannot change the reward.

        `wrap_batch` does to the compiled vector env what `wrap` does to a single env. Without it, batches are slow.
        """
        other = copy.copy(self)
        other._wrap, other._wrap_batch = wrap, wrap_batch  # noqa: SLF001 (the copy is of this class)
        return other

    def single(self) -> Env:
        """Return a new env, which is that of the first episode."""
        (env,) = self._make_envs(range(1))
        return env

    def check_fits_in_batch(self, num_envs: int) -> None:
        """Raise the error that `vector` would, as far as the first envs show it."""
        check_same_spaces(self._sample_spaces[:num_envs])

    def vector(self, num_envs: int, first_episode: int = 0) -> VectorEnv:
        """Return a vector env with next-step autoreset and full info, for the episodes from `first_episode` on."""
        needs_single_envs = self._wrap is not None and self._wrap_batch is None
        if needs_single_envs or not has_compiled_vector_env(self.source):
            # Each policy must meet the same envs, so they come from `_make_envs`.
            return SingleEnvs(self._make_envs(range(first_episode, first_episode + num_envs)), AutoresetMode.NEXT_STEP)
        arguments = {**self._given, "max_episode_steps": self.horizon, "full_info": True}
        envs = make_batch(self.source, num_envs, arguments, AutoresetMode.NEXT_STEP)
        return envs if self._wrap_batch is None else self._wrap_batch(envs)

    def _make_envs(self, episodes: range) -> list[Env]:
        if self._pool is None:
            envs = [make_single_env(self.source, self._given) for _ in episodes]
        else:
            envs = self._pool.take(episodes)
        if self._wrap is not None:
            envs = [wrap_keeping_reward(env, self._wrap) for env in envs]
        return [without_window(env) for env in envs]


def _check_arguments(arguments: Arguments) -> None:
    if "max_episode_steps" in arguments:
        check_integer("max_episode_steps", arguments["max_episode_steps"], 1, MAX_TIME_LIMIT)
    if "render_mode" in arguments:
        raise ValueError(
            "render_mode has no use here, since nothing is shown while policies play. Leave it out. If a wrapper "
            "needs frames, give a function that makes the env with render_mode='rgb_array'."
        )


def _function_or_its_only_env(function: EnvSource, arguments: Arguments) -> EnvSource:
    """Return the env of a function such as `lambda: env`, so that it is copied and not changed. Keep any other."""
    own_arguments = {name: value for name, value in arguments.items() if name not in ("world", "max_episode_steps")}
    first = make_single_env(function, own_arguments)
    second = make_single_env(function, own_arguments)
    return first if first.unwrapped is second.unwrapped else function


def _id_or_class_name(env: Env) -> str:
    inner = env.unwrapped
    return inner.spec.id if inner.spec else type(inner).__name__


def _has_only_our_code(env: Env) -> bool:
    """Whether the env is of one of our classes, and has no wrappers but those that `gym.make` adds."""
    *wrappers, inner = wrapper_chain(env)
    is_our_class = type(inner).__module__.startswith("gym_devilstick.")
    return is_our_class and all(isinstance(wrapper, STANDARD_WRAPPERS) for wrapper in wrappers)


class EnvPool:
    """Gives out a new env for each episode number.

    While all of the function's envs are alike, they are given out as they are. Once they differ, as they do if the
    function draws a random world, the pool keeps each episode's env and gives out copies of it.

    Args:
        make_env: The function.
        samples: Some unused envs that it has made, which show whether its envs differ.
    """

    def __init__(self, make_env: Callable[[], Env], samples: Sequence[Env]) -> None:
        self._make_env = make_env
        self._env_of_episode = dict(enumerate(samples))
        self._envs_differ = True
        with suppress(CopyError):
            # What all envs share, such as the user's log, may be large, and may change while they play.
            self._common = common_parts(samples[0], samples[1])
            self._reference = fingerprint(samples[0], self._common)
            self._envs_differ = self._any_differs(samples)

    def take(self, episodes: range) -> list[Env]:
        for episode in episodes:
            if episode not in self._env_of_episode:
                self._env_of_episode[episode] = self._make_env()
        envs = [self._env_of_episode[episode] for episode in episodes]
        self._envs_differ = self._envs_differ or self._any_differs(envs)
        if self._envs_differ:
            # Envs that cannot be copied are made again. The evaluation warns if their episodes then differ.
            with suppress(CopyError):
                return copy_envs(envs, [layer for env in envs for layer in wrapper_chain(env)])
        return [self._env_of_episode.pop(episode) for episode in episodes]

    def _any_differs(self, envs: Sequence[Env]) -> bool:
        return any(fingerprint(env, self._common) != self._reference for env in envs)


Wrap = Callable[[Env], Env]


def wrap_keeping_reward(env: Env, wrap: Wrap) -> Env:
    """Return `wrap(env)`, but with the reward of `env`."""
    recorder = _RecordReward(env)
    wrapped = wrap(recorder)
    if not isinstance(wrapped, gym.Env) or recorder not in wrapper_chain(wrapped):
        raise TypeError(f"The function must return the env that it is given, in wrappers, not {wrapped!r}.")
    return _RestoreReward(wrapped, recorder)


class _RecordReward(gym.RewardWrapper[Any, Any]):
    """Goes inside the policy's wrappers. It adds up the rewards, since one of their steps may be several of its own."""

    def __init__(self, env: Env) -> None:
        super().__init__(env)
        self._total = 0.0

    def reward(self, reward: SupportsFloat) -> SupportsFloat:
        self._total += float(reward)
        return reward

    def take_total(self) -> float:
        """Return the sum of the rewards since the last call."""
        total = self._total
        self._total = 0.0
        return total


class _RestoreReward(gym.RewardWrapper[Any, Any]):
    """Goes outside the policy's wrappers, and replaces their reward by the recorded one."""

    def __init__(self, env: Env, recorder: _RecordReward) -> None:
        super().__init__(env)
        self._recorder = recorder

    def reward(self, reward: SupportsFloat) -> SupportsFloat:
        return self._recorder.take_total()
