"""Training with Stable-Baselines3, which needs the `train` extra. See docs/training.md."""

from gym_devilstick.agents.training import train
from gym_devilstick.agents.vec_env import make_vec_env

__all__ = ["make_vec_env", "train"]
