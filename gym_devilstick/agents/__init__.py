"""Training, which needs the `train` extra, or for apg the `jax` extra. See docs/training.md.

`training/` trains one agent into a run folder, and `sweeps/` does many runs. `vec_env.py` and `sb3_adapter.py` give our
envs the interface of Stable-Baselines3.
"""

from gym_devilstick.agents.training.counting import TrainingEnvs
from gym_devilstick.agents.training.load_model import load_model
from gym_devilstick.agents.training.train import train
from gym_devilstick.agents.vec_env import make_vec_env

__all__ = ["TrainingEnvs", "load_model", "make_vec_env", "train"]
