"""The native vector env for Stable-Baselines3, which is imported only when one is made."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode, VectorEnv

from gym_devilstick._extras import require
from gym_devilstick.envs.lookup import resolve_id
from gym_devilstick.envs.resets import check_seed

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def make_vec_env(
    env_id: str,
    n_envs: int = 1,
    seed: int | None = None,
    *,
    env_kwargs: Mapping[str, Any] | None = None,
    wrapper: Callable[[VectorEnv[Any, Any, Any]], VectorEnv[Any, Any, Any]] | None = None,
) -> VecEnv:
    """Return the compiled vector env as a `VecEnv`. Like SB3's `make_vec_env`, it monitors episode returns.

    Args:
        env_id: A task's id.
        n_envs: How many envs.
        seed: Applied at the first reset; env i takes seed + i.
        env_kwargs: Arguments of the vector env, such as `mass` or `render_mode`.
        wrapper: Applied to the Gymnasium vector env first, such as `VectorHistory`.
    """
    require("make_vec_env", "stable_baselines3")
    from stable_baselines3.common.vec_env import VecMonitor

    from gym_devilstick.agents.adapter import Adapter

    env = gym.make_vec(resolve_id(env_id), n_envs, autoreset_mode=AutoresetMode.SAME_STEP, **(env_kwargs or {}))
    adapter = Adapter(wrapper(env) if wrapper else env)
    if seed is not None:
        adapter.seed(check_seed(seed))
    return VecMonitor(adapter)
