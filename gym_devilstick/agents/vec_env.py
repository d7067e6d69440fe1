"""`make_vec_env`, which makes our vector env for Stable-Baselines3. That library is imported only when it is called."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from gymnasium.vector import AutoresetMode

from gym_devilstick.envs.factory.make_env import EnvMaker, make_batch
from gym_devilstick.envs.input_checks import check_seed
from gym_devilstick.envs.types import Arguments, VectorEnv
from gym_devilstick.utils.imports import require_extra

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
    """Return the compiled vector env as a `VecEnv`. Like SB3's `make_vec_env`, it records episode returns.

    Args:
        env_id: A task's id. Your own id, or a function that returns an env, runs in Gymnasium's `SyncVectorEnv`.
        n_envs: The number of envs.
        seed: The seed of the first reset. Env i gets seed + i.
        env_kwargs: Arguments of the vector env, such as `mass` or `render_mode`.
        wrapper: A wrapper for the Gymnasium vector env, such as `VectorHistory`.
    """
    require_extra("make_vec_env", "stable_baselines3")
    from stable_baselines3.common.vec_env import VecMonitor

    from gym_devilstick.agents.sb3_adapter import VecEnvAdapter

    env = make_batch(env_id, n_envs, env_kwargs, AutoresetMode.SAME_STEP)
    if wrapper is not None:
        env = wrapper(env)
    adapter = VecEnvAdapter(env)
    if seed is not None:
        adapter.seed(check_seed(seed))
    monitor = VecMonitor(adapter)
    monitor.metadata = adapter.metadata  # `VecVideoRecorder` reads the innermost env's
    return monitor
