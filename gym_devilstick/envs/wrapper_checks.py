"""Whether an env is still that of one plain task: wrappers may change it, and the envs of a batch may differ."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from gymnasium.spaces import Box

from gym_devilstick.envs import spaces
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.unwrapping import get_env_attrs, wrapper_chain

MIN_SAMPLES = 10
"""Normalisation statistics from fewer observations than this count as unused."""


def spaces_of(env: AnyEnv) -> tuple[Any, Any]:
    """Return the observation space and the action space of a single env, or of one env of a batch."""
    observation_space = getattr(env, "single_observation_space", env.observation_space)
    action_space = getattr(env, "single_action_space", env.action_space)
    return observation_space, action_space


def is_normalizer(layer: object) -> bool:
    """Whether it is a `VecNormalize` of Stable-Baselines3 that changes observations. That keeps their space."""
    return bool(layer.__dict__.get("norm_obs"))


def normalizes_observations(env: AnyEnv) -> bool:
    return any(map(is_normalizer, wrapper_chain(env)))


def changes_observations(env: AnyEnv) -> bool:
    """Whether they are no longer (hx, hy, cos θ, sin θ, vx, vy, ω). If the space stays, they count as noisy only."""
    space, _ = spaces_of(env)
    return normalizes_observations(env) or space != task_of(env).observation_space


def changes_actions(env: AnyEnv) -> bool:
    """Whether they are no longer (I, r) in the task's units. `ClipAction` unbounds the space, and changes nothing."""
    _, space = spaces_of(env)
    if spaces.CORRECTS in spaces.notes_of(space):
        return True
    is_only_clipped = isinstance(space, Box) and space.shape == (2,) and not space.is_bounded()
    return not is_only_clipped and space != task_of(env).action_space


def check_is_plain(env: AnyEnv, policy: str) -> None:
    """Refuse an env in which a policy for the task's own observations and actions would misread them."""
    if changes_observations(env) or changes_actions(env):
        raise ValueError(
            f"A wrapper changes this env's {'observations' if changes_observations(env) else 'actions'}, and {policy} "
            "needs the task's own. Leave that wrapper out, or give env.unwrapped. To compare with a model that needs "
            "it, give that model as gym_devilstick.evaluation.Wrapped(model, training_env)."
        )


def check_statistics(wrapper: object) -> None:
    """Refuse a wrapper that normalises observations, and has seen almost none."""
    attributes = vars(wrapper)
    is_in_use = attributes.get("norm_obs", True)
    if is_in_use and getattr(attributes.get("obs_rms"), "count", MIN_SAMPLES) < MIN_SAMPLES:
        raise ValueError(
            f"This {type(wrapper).__name__} is new, and lacks the statistics that the model learnt with. Give the path "
            "of a zip that has them beside it, or gym_devilstick.evaluation.Wrapped(model, training_env)."
        )


def check_same_task(tasks: Sequence[Task], remedy: str) -> None:
    """Refuse tasks that need different actions."""
    first, *others = (
        task.signature | {"gravity": task.parameters.gravity, "observation_delay": task.settings.observation_delay}
        for task in tasks
    )
    for name, value in first.items():
        if not all(math.isclose(value, other.get(name, math.nan), rel_tol=1e-6, abs_tol=1e-12) for other in others):
            raise ValueError(
                f"These envs have different tasks: they differ in {name}. "
                f"If only their physics is to vary, give it as world={{...}}. Otherwise, {remedy}."
            )


def check_one_task(env: AnyEnv, remedy: str) -> None:
    """Refuse a batch of single envs that need different actions."""
    if not hasattr(getattr(env, "unwrapped", env), "task"):
        check_same_task(get_env_attrs(env, "task"), remedy)
