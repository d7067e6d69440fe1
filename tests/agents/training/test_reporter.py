"""The learning curve and the printed scores, also for a user's own reward."""

import re

import gymnasium as gym
import pytest
from helpers import PROPELLER, SHORT, TINY, read_progress

from gym_devilstick.agents import train

pytestmark = pytest.mark.usefixtures("few_validation_episodes")


class OwnReward(gym.Wrapper):
    def __init__(self, env, scale):
        super().__init__(env)
        self.scale = scale

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, self.scale * (10 * reward - info["impulse"]), terminated, truncated, info


def train_with_own_reward(out, scale, steps=32):
    def make_env():
        return OwnReward(gym.make(PROPELLER, **SHORT), scale)

    return train(out, make_env, steps=steps, hyperparameters=TINY["ppo"])


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e-5])
def test_with_an_own_reward_the_curve_and_the_output_show_the_baselines(tmp_path, capsys, figures, scale):
    baselines = read_progress(train_with_own_reward(tmp_path, scale))["baselines"]
    assert set(baselines) == {"icpm", "lqr"}
    (axes,) = figures[-1].axes
    low, high = axes.get_ylim()
    printed = capsys.readouterr().out
    for score in baselines.values():
        assert low < score < high
        assert high - low < 2 * max(baselines.values())
    assert float(re.search(r"ICPM +(\S+)", printed)[1]) == pytest.approx(baselines["icpm"], rel=0.01)
