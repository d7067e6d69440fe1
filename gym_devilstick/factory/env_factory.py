"""A checked way to make an env again and again, for the evaluation and for training."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from gym_devilstick.envs.single import recorders_of
from gym_devilstick.envs.task import definition_of, task_of
from gym_devilstick.envs.types import Arguments, Env, VectorEnv
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.factory.env_ids import describe_env, nearest_task_id, strip_module
from gym_devilstick.factory.make_env import (
    MAX_LIMIT,
    EnvSource,
    has_compiled_vector_env,
    make_single_env,
    make_sync_vector_env,
    merge_arguments,
    resolve_source,
    time_limit,
)
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.registration import MAX_EPISODE_STEPS, SHORT_NAMES
from gym_devilstick.utils.validation import check_integer

Wrap = Callable[[Env], Env]
STANDARD_WRAPPERS = (TimeLimit, OrderEnforcing, PassiveEnvChecker)


class EnvFactory:
    """An env's source with the arguments that change it, among which `max_episode_steps` and `world` may be.

    Attributes:
        source: The id, function or env.
        env_id: The id, or for a function or an env, that of the env inside its wrappers.
        arguments: Those that were given, and all of the world that differs from the task's, as JSON takes them.
        given: Those that were given, alone.
        own_world: What the env itself sets of the world. A value that a function draws anew is "varies".
        own_env: None for one of our tasks, or else a description of the user's env.
        nearest_task: The id of the task that it most resembles.
        horizon: The time limit.
    """

    def __init__(self, source: EnvSource, arguments: Arguments | None = None) -> None:
        self.source, self._given = resolve_source(source), merge_arguments(arguments)
        self._wrap: Wrap | None = None
        if "max_episode_steps" in self._given:
            check_integer("max_episode_steps", self._given["max_episode_steps"], 1, MAX_LIMIT)
        if "render_mode" in self._given:
            raise ValueError("render_mode has no use here, since nothing is drawn while policies play. Leave it out.")
        varies: set[str] = set()
        if callable(self.source):  # `lambda: env` is a way to give an env, which must be left untouched
            own = {name: value for name, value in self._given.items() if name not in ("world", "max_episode_steps")}
            first, second = (make_single_env(self.source, own) for _ in range(2))
            self.source = first if first.unwrapped is second.unwrapped else self.source
            worlds = [each.unwrapped.get_wrapper_attr("world") for each in (first, second)]
            varies = {name for name in worlds[0] if worlds[0][name] != worlds[1][name]}
        env = make_single_env(self.source, self._given)
        self.task, self.horizon, self.nearest_task_id = task_of(env), time_limit(env) or 0, nearest_task_id(env)
        self.definition = definition_of(self.task)
        self._native = has_compiled_vector_env(self.source)

        inner: Any = env.unwrapped
        made_as = inner.spec.id if inner.spec else type(inner).__name__
        self.env_id = self.source if isinstance(self.source, str) else made_as
        self.own_env = None if self.source in tuple(SHORT_NAMES) else self._described(env)
        # The task's copies are plain Python numbers.
        plain = {**self.task.arguments, "max_episode_steps": self.horizon}
        self.given = {name: plain.get(name, _plain(value)) for name, value in self._given.items() if name != "world"}
        told, asked = (
            self.definition.world._asdict(),
            {name: inner.world[name] for name in self._given.get("world") or {}},
        )
        own = {name: value for name, value in inner.world.items() if value != told[name] and name not in asked}
        self.own_world = own | dict.fromkeys(sorted(varies - asked.keys()), "varies")
        steady = {name: value for name, value in own.items() if name not in varies} | asked
        self.arguments = self.given | ({"world": steady} if steady else {})
        self.given |= {"world": asked} if asked else {}

    def _described(self, env: Env) -> str:
        """Name the wrappers, the class, and the arguments which neither our ids nor `arguments` account for."""
        *wrappers, inner = wrapper_chain(env)
        usual = gym.spec(inner.spec.id).kwargs if inner.spec and inner.spec.id in SHORT_NAMES else {}
        others = {
            name: value
            for name, value in {**self.task.arguments, "max_episode_steps": self.horizon}.items()
            if name not in self._given and value != usual.get(name, getattr(TaskArguments, name, MAX_EPISODE_STEPS))
        }
        text = describe_env(type(inner).__name__, others)
        for wrapper in reversed(wrappers):
            text = text if isinstance(wrapper, STANDARD_WRAPPERS) else f"{type(wrapper).__name__}({text})"
        return text

    def changed(self, **arguments: object) -> EnvFactory:
        return EnvFactory(self.source, merge_arguments(self._given, arguments))

    def wrapped(self, wrap: Wrap) -> EnvFactory:
        """Return the same env behind wrappers of one policy's own, which cannot change its reward."""
        other = copy.copy(self)
        vars(other).update(_wrap=wrap, _native=False)
        return other

    def single(self) -> Env:
        env = make_single_env(self.source, self._given)
        recorders_of(env).clear()  # a thousand copies of an env with a window must not open a thousand
        if self._wrap is None:
            return env
        meter = _Meter(env)
        outer = self._wrap(meter)
        if not isinstance(outer, gym.Env) or meter not in wrapper_chain(outer):
            raise TypeError(f"The function must return the env that it is given, in wrappers, not {outer!r}.")
        return _Metered(outer, meter)

    def vector(self, num_envs: int) -> VectorEnv:
        """Return a next-step batch with full info."""
        if self._native:
            arguments = merge_arguments(
                gym.spec(strip_module(self.env_id)).kwargs, self._given, {"max_episode_steps": self.horizon}
            )
            return gym.make_vec(strip_module(self.env_id), num_envs, full_info=True, **arguments)
        return make_sync_vector_env([self.single() for _ in range(num_envs)])


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


class _Meter(gym.RewardWrapper[Any, Any]):
    total = 0.0

    def reward(self, reward: SupportsFloat) -> SupportsFloat:
        self.total += float(reward)
        return reward


class _Metered(gym.RewardWrapper[Any, Any]):
    """Gives the reward that `meter` has seen since the last step, whatever the wrappers between made of it."""

    def __init__(self, env: Env, meter: _Meter) -> None:
        super().__init__(env)
        self._meter = meter

    def reward(self, reward: SupportsFloat) -> SupportsFloat:
        total, self._meter.total = self._meter.total, 0.0
        return total
