"""Putting an env in one policy's own wrappers, without letting them change the reward."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym

from gym_devilstick.envs.types import Env
from gym_devilstick.envs.unwrapping import wrapper_chain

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
