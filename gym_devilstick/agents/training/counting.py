"""The envs that a learner trains in. They count its steps and its drops, and stop it at its budget."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, SupportsFloat
from uuid import uuid4
from weakref import WeakValueDictionary

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorWrapper

from gym_devilstick.agents.vec_env import make_vec_env
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.make_env import make_batch, make_single_env, merge_arguments
from gym_devilstick.envs.types import Env, Info, VectorEnv
from gym_devilstick.envs.vector import parse_autoreset_mode

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


class BudgetSpentError(BaseException):
    """Stops a learner. It is no `Exception`, so a learner's own `except Exception` lets it through."""


class StepCounter:
    """The steps and the drops in all envs of one run.

    Attributes:
        refused_steps: The steps of the call that would have gone over the budget, or 0 if there was none.
    """

    def __init__(self, budget: int, process: int | None = None) -> None:
        self.budget = budget
        self.steps = 0
        self.drops = 0
        self.refused_steps = 0
        self.is_scoring = False
        self._process = process or os.getpid()
        self._key = uuid4().hex
        _counters[self._key] = self

    def __reduce__(self) -> tuple[object, ...]:
        """Let a deep or pickled copy of an env share this counter, so that its steps count too."""
        return _find_counter, (self._key, self.budget, self._process)

    def check_room(self, steps: int) -> None:
        """Raise an error unless this many more steps may be taken."""
        if os.getpid() != self._process:
            raise ValueError("Steps in another process cannot be counted. Use envs.make_vec or envs.make_vec_env.")
        if self.is_scoring:
            raise ValueError("A policy may not step the learner's envs while it is scored. It must use its own model.")
        if self.steps + steps > self.budget:
            self.refused_steps = steps
            raise BudgetSpentError

    def add(self, steps: int, drops: int) -> None:
        self.steps += steps
        self.drops += drops


_counters: WeakValueDictionary[str, StepCounter] = WeakValueDictionary()


def _find_counter(key: str, budget: int, process: int) -> StepCounter:
    """Return the counter that was pickled. Another process does not have it, and gets one that refuses every step."""
    return _counters.get(key) or StepCounter(budget, process)


class CountSteps(gym.Wrapper[Any, Any, Any, Any]):
    is_passive = True  # `Wrapped` need not copy it

    def __init__(self, env: Env, counter: StepCounter) -> None:
        super().__init__(env)
        self._counter = counter

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        self._counter.check_room(1)
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._counter.add(1, int(terminated))
        return observation, reward, terminated, truncated, info


class VectorCountSteps(VectorWrapper):  # type: ignore[type-arg,unused-ignore]
    """With next-step autoreset, the call after an episode's end only resets that env. That is no step."""

    is_passive = True

    def __init__(self, env: VectorEnv, counter: StepCounter) -> None:
        super().__init__(env)
        self._counter = counter
        self._resets_in_next_step = env.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
        self._will_reset = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        mask = (options or {}).get("reset_mask")  # `SyncVectorEnv` removes it from the options
        result = self.env.reset(seed=seed, options=options)
        self._will_reset[slice(None) if mask is None else mask] = False
        return result

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        steps = self.num_envs - int(self._will_reset.sum())
        self._counter.check_room(steps)
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._counter.add(steps, int(terminated.sum()))
        if self._resets_in_next_step:
            self._will_reset = terminated | truncated
        return observations, rewards, terminated, truncated, info


class TrainingEnvs:
    """What `compare_learners` gives to a learner. It makes the task's envs, and every step in them is counted.

    Each method also takes arguments of the env that apply only in training, such as `max_episode_steps=12`.
    """

    def __init__(self, factory: EnvFactory, counter: StepCounter) -> None:
        self._factory = factory
        self._counter = counter

    @property
    def budget(self) -> int:
        """The number of steps that the learner may take."""
        return self._counter.budget

    @property
    def steps(self) -> int:
        """The number of steps that it has taken, in all of its envs together."""
        return self._counter.steps

    def make(self, **arguments: Any) -> Env:
        """Return a single env."""
        env = make_single_env(self._factory.source, merge_arguments(self._factory.given, arguments))
        return CountSteps(env, self._counter)

    def make_vec(self, n: int, *, autoreset_mode: AutoresetMode | str = "NextStep", **arguments: Any) -> VectorEnv:
        """Return a Gymnasium vector env with `n` envs."""
        arguments = merge_arguments(self._factory.given, arguments)
        env = make_batch(self._factory.source, n, arguments, parse_autoreset_mode(autoreset_mode))
        return VectorCountSteps(env, self._counter)

    def make_vec_env(
        self, n: int, *, wrapper: Callable[[VectorEnv], VectorEnv] | None = None, **arguments: Any
    ) -> VecEnv:
        """Return `n` envs for Stable-Baselines3. `wrapper` is as in `gym_devilstick.agents.make_vec_env`."""

        def count_and_wrap(env: VectorEnv) -> VectorEnv:
            counted = VectorCountSteps(env, self._counter)
            return counted if wrapper is None else wrapper(counted)

        source: Any = self._factory.source
        return make_vec_env(
            source, n, env_kwargs=merge_arguments(self._factory.given, arguments), wrapper=count_and_wrap
        )
