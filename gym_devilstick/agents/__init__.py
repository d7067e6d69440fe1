"""Training, which needs the `train` extra, or for apg the `jax` extra. See docs/training.md."""

from gym_devilstick.sb3.vec_env import make_vec_env
from gym_devilstick.training.counting import TrainingEnvs
from gym_devilstick.training.load_model import load_model
from gym_devilstick.training.train import train

__all__ = ["TrainingEnvs", "load_model", "make_vec_env", "train"]
