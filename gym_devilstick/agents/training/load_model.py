"""Loading a trained agent as a Stable-Baselines3 model."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gym_devilstick.agents.training.algorithms import ALGORITHMS, check_algorithm
from gym_devilstick.agents.training.settings import Settings, make_config
from gym_devilstick.agents.training.warm_start import ParentAgent
from gym_devilstick.envs.factory.make_env import EnvSource
from gym_devilstick.policies.sb3_guesses import NEEDS_STATISTICS
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.imports import require_extra

if TYPE_CHECKING:
    from stable_baselines3 import PPO, SAC


def load_model(run: PathLike, env_id: EnvSource | None = None) -> PPO | SAC:
    """Return a PPO or SAC run as a Stable-Baselines3 model, which gives the same actions as its `policy.npz`.

    `model.get_env()` is the task inside the run's wrappers and a `VecNormalize` with frozen statistics.

    A pretrained agent has no critic, so `model.learn` first makes it much worse. To train an agent further, use
    `train(start_from=...)`, which keeps the best policy.

    Args:
        run: A run folder, its `policy.npz`, or the name of a pretrained agent. Only a run has a trained critic.
        env_id: Another task than the agent's own, or the function that made the run's env.
    """
    require_extra("load_model", "stable_baselines3")
    from gym_devilstick.agents.training.sb3_learner import SB3Learner

    parent = ParentAgent.load(run, env_id)
    algo = check_algorithm(parent.agent.description.algo)
    if ALGORITHMS[algo].sb3 is None:
        raise ValueError(f"'{run}' is an {algo} agent, which Stable-Baselines3 has no model for. Use load_policy.")
    stored = parent.run_config() if parent.checkpoint else None
    config = make_config(Settings(env_id, hyperparameters=stored.hyperparameters if stored else {}), parent=parent)
    parent.check_fits(config)
    if stored is not None:
        config.hyperparameters = stored.hyperparameters  # without any that the current recipe adds
    config.curriculum = {}
    learner = SB3Learner(config, training=False)
    learner.start_from(parent)
    learner.env.training = False
    model: PPO | SAC = learner.model
    setattr(model, NEEDS_STATISTICS, learner.env.norm_obs)
    return model
