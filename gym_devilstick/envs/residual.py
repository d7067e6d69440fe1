"""Wrappers in which the agent's action corrects that of another policy."""

from __future__ import annotations

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from gym_devilstick._checks import number, real_array
from gym_devilstick.envs.history import EpisodeStarts, Rows

SCALE = 0.5


def corrected(base: NDArray[Any], correction: NDArray[Any], scale: float, space: Any) -> Rows:
    """Add to `base` a correction in [−1, 1], whose ends are `scale` half-ranges of the action space."""
    action = base + np.clip(correction, -1, 1) * (scale * (space.high - space.low) / 2)
    return np.asarray(np.clip(action, space.low, space.high), np.float32)


class _Corrector:
    """Asks the base policy, and keeps its memory only once the env has taken the step."""

    def __init__(self, policy: Any, scale: float, space: Any) -> None:
        if not hasattr(policy, "predict"):
            raise TypeError(f"policy must have a predict method, as load_policy('icpm', env) has; got {policy!r}.")
        self._policy, self._scale, self._space = policy, number("scale", scale, 1e-6, 2), space
        self._observation: Rows | None = None
        self._memory = None
        self.fresh = np.array(True)

    def see(self, observation: Rows, fresh: Any) -> None:
        self._observation, self.fresh = observation.copy(), np.array(fresh)

    def step(self, env: Any, action: Any) -> Any:
        if self._observation is None:
            raise ResetNeeded("Call reset() before step().")
        correction, shape = real_array("action", action), (*self._observation.shape[:-1], 2)
        if correction.shape != shape:
            raise ValueError(f"action must have shape {shape}, not {correction.shape}.")
        base, memory = self._policy.predict(
            self._observation, state=self._memory, episode_start=np.atleast_1d(self.fresh), deterministic=True
        )
        # Clipping would hide an infinity from the env, whose check names it.
        action = np.where(np.isfinite(correction), corrected(base, correction, self._scale, self._space), correction)
        result = env.step(action)
        self._memory = memory
        return result


class Residual(gym.Wrapper[Rows, Any, Rows, Any], RecordConstructorArgs):
    """Adds the agent's action to `policy`'s, so that an action of zero is `policy` itself.

    Args:
        env: An env with plain observations. Put `History` outside this wrapper.
        policy: Anything with Stable-Baselines3's `predict`.
        scale: The largest correction, in normalised action units. The action space becomes [−1, 1]².
    """

    def __init__(self, env: gym.Env[Rows, Any], policy: Any, scale: float = SCALE) -> None:
        RecordConstructorArgs.__init__(self, policy=policy, scale=scale, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        self._corrector = _Corrector(policy, scale, env.action_space)
        self.action_space = Box(-1, 1, (2,), np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Rows, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._corrector.see(observation, True)
        return observation, info

    def step(self, action: Any) -> tuple[Rows, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._corrector.step(self.env, action)
        self._corrector.see(observation, False)
        return observation, reward, terminated, truncated, info


class VectorResidual(VectorWrapper):  # type: ignore[type-arg,unused-ignore]
    """`Residual` for a vector env, in any autoreset mode."""

    def __init__(self, env: VectorEnv[Any, Any, Any], policy: Any, scale: float = SCALE) -> None:
        super().__init__(env)
        self._corrector = _Corrector(policy, scale, env.single_action_space)
        self._starts = EpisodeStarts(env)
        self.single_action_space = Box(-1, 1, (2,), np.float32)
        self.action_space = batch_space(self.single_action_space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Rows, dict[str, Any]]:
        chosen = self._starts.chosen(options)
        observations, info = self.env.reset(seed=seed, options=options)
        self._starts.after_reset(chosen)
        self._corrector.see(observations, self._corrector.fresh | chosen)
        return observations, info

    def step(self, actions: Any) -> tuple[Rows, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self._corrector.step(self.env, actions)
        self._corrector.see(observations, self._starts.after_step(terminated | truncated))
        return observations, rewards, terminated, truncated, info
