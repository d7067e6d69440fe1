"""The envs that a learner trains in. They count its steps and its drops, and stop it at its budget."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, SupportsFloat
from uuid import uuid4
from weakref import WeakValueDictionary

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorWrapper

from gym_devilstick.agents.vec_env import make_vec_env
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.env_ids import flat_arguments, shortened
from gym_devilstick.envs.factory.make_env import make_batch, make_single_env, merge_arguments
from gym_devilstick.envs.types import Arguments, Env, Info, VectorEnv
from gym_devilstick.envs.vector import parse_autoreset_mode

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

_MAX_VALUES_SHOWN = 3
_MAX_VALUE_LENGTH = 60


class BudgetSpentError(BaseException):
    """Stops a learner. It is no `Exception`, so a learner's own `except Exception` lets it through."""


class ChangedArguments:
    """The env arguments that had another value in training than in the task."""

    def __init__(self) -> None:
        self._values: dict[str, dict[str, None]] = {}  # for each name, an ordered set of texts

    def record(self, task: EnvFactory, arguments: Arguments) -> None:
        """Note those of a training env's `arguments` that differ from the task's."""
        defaults = {**task.task.arguments, "max_episode_steps": task.horizon, "world": task.task.world._asdict()}
        of_task: dict[str, Any] = flat_arguments(merge_arguments(defaults, {"world": task.own_world}, task.given))
        in_training: dict[str, Any] = flat_arguments(merge_arguments(arguments))
        for name, value in in_training.items():
            if name not in of_task or not np.array_equal(value, of_task[name]):
                text = textwrap.shorten(str(shortened(value)), _MAX_VALUE_LENGTH, placeholder=" ...")
                self._values.setdefault(name, {})[text] = None

    def note(self) -> str:
        """Return text such as "trained with observation_delay=0", which is empty if nothing was changed."""
        settings = [f"{name}={_describe_values(list(values))}" for name, values in self._values.items()]
        return f"trained with {', '.join(settings)}" if settings else ""


def _describe_values(values: list[str]) -> str:
    if len(values) > _MAX_VALUES_SHOWN:
        return f"{values[0]} and {len(values) - 1:,} other values"
    return " and ".join(values)


class StepCounter:
    """The steps and the drops in all envs of one run.

    Attributes:
        changed_arguments: How those envs differ from the task.
        refused_steps: The steps of the call that would have gone over the budget, or 0 if there was none.
    """

    def __init__(self, budget: int, can_count: bool = True) -> None:
        self.budget = budget
        self.steps = 0
        self.drops = 0
        self.changed_arguments = ChangedArguments()
        self.refused_steps = 0
        self.is_scoring = False
        self._process = os.getpid() if can_count else None
        self._key = uuid4().hex
        _counters[self._key] = self

    def __reduce__(self) -> tuple[object, ...]:
        """Let a deep or pickled copy of an env share this counter, so that its steps count too."""
        return _find_counter, (self._key, self.budget)

    def end_run(self) -> None:
        """Let the envs that are unpickled from now on refuse their steps, which would not count for a later run."""
        del _counters[self._key]

    def check_room(self, steps: int) -> None:
        """Raise an error unless this many more steps may be taken."""
        if os.getpid() != self._process:
            raise ValueError(
                "Steps in another process cannot be counted, nor those in a stored env of an earlier run. "
                "Use envs.make, envs.make_vec or envs.make_vec_env."
            )
        if self.is_scoring:
            raise ValueError("A policy may not step the learner's envs while it is scored. It must use its own model.")
        if self.steps + steps > self.budget:
            self.refused_steps = steps
            raise BudgetSpentError

    def add(self, steps: int, drops: int) -> None:
        self.steps += steps
        self.drops += drops


_counters: WeakValueDictionary[str, StepCounter] = WeakValueDictionary()


def _find_counter(key: str, budget: int) -> StepCounter:
    """Return the counter that was pickled. If this process does not have it, return one that refuses every step."""
    return _counters.get(key) or StepCounter(budget, can_count=False)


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

    Each method also takes arguments of the env that apply only in training, such as `max_episode_steps=12`. The
    result lists those that differ from the task's.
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
        self._counter.changed_arguments.record(self._factory, arguments)
        return CountSteps(env, self._counter)

    def make_vec(self, n: int, *, autoreset_mode: AutoresetMode | str = "NextStep", **arguments: Any) -> VectorEnv:
        """Return a Gymnasium vector env with `n` envs."""
        env_kwargs = merge_arguments(self._factory.given, arguments)
        env = make_batch(self._factory.source, n, env_kwargs, parse_autoreset_mode(autoreset_mode))
        self._counter.changed_arguments.record(self._factory, arguments)
        return VectorCountSteps(env, self._counter)

    def make_vec_env(
        self, n: int, *, wrapper: Callable[[VectorEnv], VectorEnv] | None = None, **arguments: Any
    ) -> VecEnv:
        """Return `n` envs for Stable-Baselines3. `wrapper` is as in `gym_devilstick.agents.make_vec_env`."""

        def count_and_wrap(env: VectorEnv) -> VectorEnv:
            counted = VectorCountSteps(env, self._counter)
            return counted if wrapper is None else wrapper(counted)

        source: Any = self._factory.source
        env_kwargs = merge_arguments(self._factory.given, arguments)
        envs = make_vec_env(source, n, env_kwargs=env_kwargs, wrapper=count_and_wrap)
        self._counter.changed_arguments.record(self._factory, arguments)
        return envs
