"""A run's agent as a Stable-Baselines3 model again."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from gym_devilstick.factory.make_env import EnvSource
from gym_devilstick.training.config import RunConfig
from gym_devilstick.training.warm_start import ParentAgent
from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.run_files import CONFIG

if TYPE_CHECKING:
    from stable_baselines3 import PPO, SAC


def load_model(run: PathLike, env_id: EnvSource | None = None) -> PPO | SAC:
    """Return a PPO or SAC run as a Stable-Baselines3 model, which acts as its `policy.npz` does.

    `model.get_env()` is the task inside the run's wrappers and its `VecNormalize`, whose statistics are frozen.

    Args:
        run: A run folder, its `policy.npz`, or the name of a pretrained agent. Only a run has its trained critic.
        env_id: Another task than the agent's own, or the function that made the run's env.
    """
    require_extra("load_model", "stable_baselines3")
    from gym_devilstick.training.learners.sb3 import Learner

    parent = ParentAgent.load(run, env_id)
    if parent.agent.description.algo == "apg":
        raise ValueError(f"'{run}' is an apg agent, which Stable-Baselines3 has no model for. Use load_policy.")
    own = RunConfig.load(Path(parent.name).with_name(CONFIG)).hyperparameters if parent.checkpoint else None
    config = parent.make_config(env_id, None, own, {})
    config.curriculum = {}
    learner = Learner(config, training=False)
    learner.start_from(parent)
    learner.env.training = False
    model: PPO | SAC = learner.model
    return model
