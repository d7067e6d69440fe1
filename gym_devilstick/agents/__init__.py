"""Training, which needs the `train` extra, or for apg the `jax` extra. See docs/training.md.

Start reading at `training.py`. `learners.py` compares learning methods, and `sweep.py` does many runs.
"""

from typing import TYPE_CHECKING

from gym_devilstick.utils.imports import lazy_attributes

__all__ = ["TrainingEnvs", "load_model", "make_vec_env", "train"]

if TYPE_CHECKING:
    from gym_devilstick.agents.learners import TrainingEnvs
    from gym_devilstick.agents.training import load_model, train
    from gym_devilstick.agents.vec_env import make_vec_env
else:
    __getattr__, __dir__ = lazy_attributes(
        __name__, learners=("TrainingEnvs",), training=("load_model", "train"), vec_env=("make_vec_env",)
    )
