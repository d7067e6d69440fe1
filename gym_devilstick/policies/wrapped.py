"""A policy together with the wrappers that it was trained behind."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from gym_devilstick.envs import History, Residual, VectorHistory, VectorResidual, task_of
from gym_devilstick.envs.inspection import check_statistics, spaces_of
from gym_devilstick.envs.types import AnyEnv, Env
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.factory.env_factory import STANDARD_WRAPPERS, Wrap
from gym_devilstick.policies.runner import PolicySource
from gym_devilstick.wrappers.history import single_history
from gym_devilstick.wrappers.residual import single_residual

INTERFACE = (gym.ObservationWrapper, gym.ActionWrapper, wrappers.FrameStackObservation, History, Residual)
"""The wrappers that stand between an agent and the task."""
# These change nothing that an agent sees or does. Names spare us the import of Stable-Baselines3.
_ONLOOKERS = {
    *("Monitor", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering", "Autoreset"),
    *("NormalizeReward", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "DummyVecEnv", "SyncVectorEnv"),
    *("VecEnvAdapter", "_Row"),
}


class Wrapped:
    """A policy that plays behind its own wrappers, on the same episodes and for the same reward as the others.

    Args:
        policy: A model, the path of its zip, or anything else that `evaluate` takes.
        env: The env that it was trained in, single or Stable-Baselines3's, whose observation and action wrappers
            are copied with their statistics frozen. Or a function that puts an env in those wrappers. Left out, it
            is a live model's own env.
    """

    def __init__(self, policy: PolicySource, env: AnyEnv | Wrap | None = None) -> None:
        if isinstance(policy, Wrapped):
            raise TypeError("This policy is wrapped already. Give all of its wrappers at once.")
        env = env or getattr(policy, "get_env", lambda: None)()
        if env is None:
            raise ValueError("Wrapped needs the env that the policy was trained in, or a function that wraps an env.")
        self._policy = policy
        self._task = None if callable(env) else task_of(env)
        self._steps = (
            [env] if callable(env) else [step for layer in wrapper_chain(env) if (step := _imitation(layer))][::-1]
        )
        self._normalised = not callable(env) and any(vars(layer).get("norm_obs") for layer in wrapper_chain(env))


def parts_of(wrapped: Wrapped) -> tuple[PolicySource, Wrap, bool]:
    """Return the policy, a function that applies its wrappers, and whether `VecNormalize` is among them."""
    inside = vars(wrapped)

    def wrap(env: Env) -> Env:
        units = [task.arguments["action_units"] for task in (inside["_task"] or task_of(env), task_of(env))]
        if units[0] != units[1]:
            raise ValueError(
                f"Those wrappers are for {units[0]!r} units. Add env_kwargs={{'action_units': {units[0]!r}}}."
            )
        for step in inside["_steps"]:
            env = step(env)
        return env

    return inside["_policy"], wrap, inside["_normalised"]


def _imitation(layer: Any) -> Wrap | None:
    """Return what puts a single env in a wrapper that acts as `layer` does, or None if it needs none."""
    kind, inside = type(layer).__name__, vars(layer)
    if (
        kind in _ONLOOKERS
        or isinstance(layer, (*STANDARD_WRAPPERS, gym.RewardWrapper))
        or hasattr(type(layer), "hidden")
    ):
        return None
    if isinstance(layer, gym.Wrapper) and (isinstance(layer, INTERFACE) or spaces_of(layer) != spaces_of(layer.env)):
        return partial(_copied, _copied(layer, None))
    if isinstance(layer, VectorHistory):
        return single_history(layer)
    if isinstance(layer, VectorResidual):
        return single_residual(layer)
    if "norm_obs" in inside:
        check_statistics(layer)
        frozen = copy.deepcopy(layer)  # without its env, so that it cannot be copied again, as a bound method would be
        return lambda env: wrappers.TransformObservation(
            env, lambda seen: frozen.normalize_obs(seen), env.observation_space
        )
    if kind == "VecFrameStack" and len(layer.observation_space.shape) == 1:
        return partial(_stacked, count=layer.stacked_obs.n_stack, space=layer.observation_space)
    raise ValueError(
        f"Wrapped cannot tell what {kind} does to observations and actions. In place of the env, give a function "
        "that puts a single env in the wrappers which the policy needs, such as lambda env: History(env, 2)."
    )


def _copied(layer: Any, env: Env | None) -> Any:
    twin = copy.copy(layer)
    twin.env = None
    twin = copy.deepcopy(twin)
    twin.env = env
    if hasattr(twin, "update_running_mean"):
        twin.update_running_mean = False
    return twin


def _stacked(env: Env, count: int, space: gym.spaces.Box) -> Env:
    zeros = np.zeros(env.observation_space.shape or (), np.float32)
    return wrappers.TransformObservation(
        wrappers.FrameStackObservation(env, count, padding_type=zeros), np.ravel, space
    )
