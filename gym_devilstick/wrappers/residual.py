"""Wrappers in which the agent's action corrects that of another policy."""

from __future__ import annotations

import os
import pkgutil
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from gym_devilstick.envs.inspection import spaces_of
from gym_devilstick.envs.spaces import correction_space, require_box, shifted
from gym_devilstick.envs.types import Env, Flags, Info, Seeds, VectorEnv
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import Array, as_real_array, check_number
from gym_devilstick.wrappers.history import EpisodeStarts, Rows

SCALE = 0.5


class Predictor(Protocol):
    """Anything with Stable-Baselines3's `predict`, or with one that takes fewer of its arguments."""

    @property
    def predict(self) -> Callable[..., Any]: ...


class _Corrector:
    """Asks the base policy, and keeps its memory only once the env has taken the step."""

    def __init__(self, env: Env | VectorEnv, policy: Predictor | PathLike, scale: float) -> None:
        if isinstance(policy, str | os.PathLike):
            # Policies are built on envs, so this package reaches them as Gymnasium reaches envs: by an entry point.
            policy = pkgutil.resolve_name("gym_devilstick:load_policy")(policy, env)
        if not hasattr(policy, "predict"):
            raise TypeError(f"policy must be a name such as 'icpm', or have a predict method; got {policy!r}.")
        self.policy, self.scale, self._space = (
            policy,
            check_number("scale", scale, 1e-6, 2),
            require_box(spaces_of(env)[1]),
        )
        self.space = correction_space(f"{getattr(policy, 'kind', type(policy).__name__)} with scale={self.scale:g}")
        self._observation: Rows | None = None
        self._memory = None
        self.fresh = np.array(True)

    def see(self, observation: Rows, fresh: ArrayLike) -> None:
        self._observation, self.fresh = observation.copy(), np.array(fresh)

    def step(self, env: Env | VectorEnv, action: ArrayLike) -> Any:
        if self._observation is None:
            raise ResetNeeded("Call reset() before step().")
        correction, shape = as_real_array("action", action), (*self._observation.shape[:-1], 2)
        if correction.shape != shape:
            raise ValueError(f"action must have shape {shape}, not {correction.shape}.")
        base, memory = self.policy.predict(
            self._observation, state=self._memory, episode_start=np.atleast_1d(self.fresh), deterministic=True
        )
        # Clipping would hide an infinity from the env, whose check names it.
        action = np.where(np.isfinite(correction), shifted(base, correction, self.scale, self._space), correction)
        result = env.step(action)
        self._memory = memory
        return result


class Residual(gym.Wrapper[Rows, ArrayLike, Rows, ArrayLike], RecordConstructorArgs):
    """Adds the agent's action to `policy`'s, so that an action of zero is `policy` itself.

    Args:
        env: An env with plain observations. Put `History` outside this wrapper.
        policy: A name or path that `load_policy` takes, or anything with Stable-Baselines3's `predict`. Only with
            the first can the env's spec be stored, as Minari does.
        scale: The largest correction, in normalised action units. The action space becomes [−1, 1]².
    """

    def __init__(self, env: Env, policy: Predictor | PathLike, scale: float = SCALE) -> None:
        recorded = os.fspath(policy) if isinstance(policy, os.PathLike) else policy
        RecordConstructorArgs.__init__(self, policy=recorded, scale=scale, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        self._corrector = _Corrector(env, policy, scale)
        self.action_space = self._corrector.space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Rows, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._corrector.see(observation, True)
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Rows, SupportsFloat, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self._corrector.step(self.env, action)
        self._corrector.see(observation, False)
        return observation, reward, terminated, truncated, info


class VectorResidual(VectorWrapper):  # type: ignore[type-arg,unused-ignore]
    """`Residual` for a vector env, in any autoreset mode."""

    def __init__(self, env: VectorEnv, policy: Predictor | PathLike, scale: float = SCALE) -> None:
        super().__init__(env)
        self._corrector = _Corrector(env, policy, scale)
        self._starts = EpisodeStarts(env)
        self.single_action_space = self._corrector.space
        self.action_space = batch_space(self.single_action_space, env.num_envs)

    def reset(self, *, seed: Seeds = None, options: Info | None = None) -> tuple[Rows, Info]:
        chosen = self._starts.chosen(options)
        observations, info = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        self._starts.after_reset(chosen)
        self._corrector.see(observations, self._corrector.fresh | chosen)
        return observations, info

    def step(self, actions: ArrayLike) -> tuple[Rows, Array, Flags, Flags, Info]:
        observations, rewards, terminated, truncated, info = self._corrector.step(self.env, actions)
        self._corrector.see(observations, self._starts.after_step(terminated | truncated))
        return observations, rewards, terminated, truncated, info


def single_residual(wrapper: VectorResidual) -> partial[Residual]:
    """Return what wraps a single env as `wrapper` does its batch."""
    corrector = wrapper._corrector  # noqa: SLF001
    return partial(Residual, policy=corrector.policy, scale=corrector.scale)


def base_policies(env: Env) -> list[Predictor]:
    """Return the policies that act in an env's `Residual` wrappers."""
    return [layer._corrector.policy for layer in wrapper_chain(env) if isinstance(layer, Residual)]  # noqa: SLF001
