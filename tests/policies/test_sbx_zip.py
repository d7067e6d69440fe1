"""A zip in the format of SBX, which pickles its whole policy and stores no torch weights.

SBX is not a dependency. scripts/check_other_libraries.py runs the real library.
"""

import gymnasium as gym
import numpy as np
import pytest
from helpers import PROPELLER, SHORT
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from gym_devilstick import evaluate


class SavedLikeSBX(PPO):
    """It overrides the same two methods as SBX's algorithms."""

    def _get_torch_save_params(self):
        return [], []

    def _excluded_save_params(self):
        return [name for name in super()._excluded_save_params() if name != "policy"]


@pytest.mark.slow
def test_the_zip_scores_as_the_live_model_and_is_refused_without_its_statistics(tmp_path):
    env = VecNormalize(DummyVecEnv([lambda: gym.make(PROPELLER, **SHORT)]))
    model = SavedLikeSBX("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    path = tmp_path / "sbx_model.zip"
    model.save(path)
    with pytest.raises(FileNotFoundError, match=r"sbx_model_vecnormalize\.pkl"):
        evaluate(path)

    env.save(tmp_path / "sbx_model_vecnormalize.pkl")
    report = evaluate({"zip": path, "live": model}, episodes=5, env_kwargs=SHORT)
    assert not report.errors
    np.testing.assert_allclose(report.returns["zip"], report.returns["live"], atol=1e-6)
