"""The native vector env for Stable-Baselines3, which is imported only when one is made."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import gymnasium as gym
from gymnasium.vector import AutoresetMode

from gym_devilstick.envs.reset_arguments import check_seed
from gym_devilstick.envs.types import Arguments, VectorEnv
from gym_devilstick.envs.vector import MAX_ENVS
from gym_devilstick.factory.env_ids import strip_module
from gym_devilstick.factory.make_env import (
    EnvMaker,
    has_compiled_vector_env,
    make_single_env,
    make_sync_vector_env,
    merge_arguments,
    resolve_source,
)
from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.validation import check_integer

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def make_vec_env(
    env_id: EnvMaker,
    n_envs: int = 1,
    seed: int | None = None,
    *,
    env_kwargs: Arguments | None = None,
    wrapper: Callable[[VectorEnv], VectorEnv] | None = None,
) -> VecEnv:
    """Return the compiled vector env as a `VecEnv`. Like SB3's `make_vec_env`, it monitors episode returns.

    Args:
        env_id: A task's id. Your own id, or a function that returns an env, runs in Gymnasium's `SyncVectorEnv`.
        n_envs: How many envs.
        seed: Applied at the first reset; env i takes seed + i.
        env_kwargs: Arguments of the vector env, such as `mass` or `render_mode`.
        wrapper: Applied to the Gymnasium vector env first, such as `VectorHistory`.
    """
    require_extra("make_vec_env", "stable_baselines3")
    from stable_baselines3.common.vec_env import VecMonitor

    from gym_devilstick.sb3.adapter import VecEnvAdapter

    source = resolve_source(env_id)
    if isinstance(source, str) and has_compiled_vector_env(source):
        arguments = merge_arguments(gym.spec(strip_module(source)).kwargs, env_kwargs)
        env = gym.make_vec(strip_module(source), n_envs, autoreset_mode=AutoresetMode.SAME_STEP, **arguments)
    else:
        arguments = {
            name: value for name, value in merge_arguments(env_kwargs).items() if name != "full_info"
        }  # it always is
        envs = [make_single_env(source, arguments) for _ in range(check_integer("n_envs", n_envs, 1, MAX_ENVS))]
        env = make_sync_vector_env(envs, AutoresetMode.SAME_STEP)
    adapter = VecEnvAdapter(wrapper(env) if wrapper else env)
    if seed is not None:
        adapter.seed(check_seed(seed))
    return VecMonitor(adapter)
