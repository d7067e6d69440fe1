"""What an env gives and takes once its wrappers have had their say, compared with its task's own spaces."""

from __future__ import annotations

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from gym_devilstick.envs import spaces
from gym_devilstick.envs.task import definition_of, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.utils.validation import as_real_array

APART = (
    "Leave that wrapper out. To compare with a model that needs it, give the wrapper to that model alone, as "
    "gym_devilstick.evaluation.Wrapped(model, training_env)."
)


def spaces_of(env: AnyEnv) -> tuple[object, object]:
    """Return the observation space and the action space of one env of a batch, or of a single env."""
    return getattr(env, "single_observation_space", env.observation_space), getattr(
        env, "single_action_space", env.action_space
    )


def changes_observations(env: AnyEnv) -> bool:
    """Whether they are no longer (hx, hy, cos θ, sin θ, vx, vy, ω). If the space stays, they are only disturbed."""
    normalises = any(vars(layer).get("norm_obs") for layer in wrapper_chain(env))
    return normalises or spaces_of(env)[0] != spaces.observation_space(definition_of(task_of(env)))


def changes_actions(env: AnyEnv) -> bool:
    """Whether they are no longer (I, r) in the task's units. Clipping, which unbounds the space, leaves them that."""
    space = spaces_of(env)[1]
    clipped = isinstance(space, Box) and space.shape == (2,) and not space.is_bounded()
    return hasattr(space, spaces.CORRECTS) or not (clipped or space == spaces.action_space(definition_of(task_of(env))))


def looks_plain(observations: object, tolerance: float = 1e-4) -> bool:
    """Whether the third and fourth numbers of each observation could be a cosine and a sine."""
    seen = np.asarray(observations)
    return seen.shape[-1:] == (7,) and np.allclose(np.hypot(seen[..., 2], seen[..., 3]), 1, atol=tolerance)


def check_plain(observations: ArrayLike) -> None:
    if not looks_plain(as_real_array("observation", observations), tolerance=0.01):
        raise ValueError(f"A wrapper has changed this observation, and the policy takes the task's plain ones. {APART}")


def check_statistics(layer: object) -> None:
    """Refuse a wrapper that normalises observations, and has seen next to none."""
    moments = vars(layer).get("obs_rms")
    if vars(layer).get("norm_obs", True) and getattr(moments, "count", 10) < 10:
        raise ValueError(
            f"This {type(layer).__name__} is new, and lacks the statistics that the model learnt with. Give the path "
            "of a zip that has them beside it, or gym_devilstick.evaluation.Wrapped(model, training_env)."
        )


def wrapper_warning(env: AnyEnv) -> str | None:
    """Say what may go wrong, unseen by `check_plain`, if a policy for the plain task plays in this env."""
    seen = spaces_of(env)[0]
    if changes_actions(env) and not hasattr(spaces_of(env)[1], spaces.CORRECTS):
        return "A wrapper changes this env's actions, but policies act in the task's own units."
    rescaled = (
        isinstance(seen, Box) and seen.shape == (7,) and np.all(seen.high[2:4] == 1) and np.all(seen.low[2:4] == -1)
    )
    if rescaled and seen != spaces.observation_space(definition_of(task_of(env))):
        return "A wrapper changes this env's observations, but policies take the task's plain ones."
    return None
