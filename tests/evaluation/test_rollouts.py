"""A rollout is the whole episode that the env plays, or an error."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER_START, PROPELLER, ROBUST, SHORT, play

from gym_devilstick import evaluate, rollout
from gym_devilstick.baselines import LQR, AdaptiveLQR


def test_a_rollout_is_the_episode_that_the_env_plays():
    env = gym.make(ROBUST)
    expected = [info["state"] for info in play(env, AdaptiveLQR(env), seed=3)]
    np.testing.assert_array_equal(rollout("adaptive-lqr", ROBUST, seed=3).states, expected)


def test_a_rollout_takes_a_function_a_start_and_a_time_limit(env):
    lqr = LQR(env)
    expected = [info["state"] for info in play(env, lqr, steps=5, state=PAPER_START)]
    trajectory = rollout(lambda obs: lqr.predict(obs)[0], start=PAPER_START, env_kwargs={"max_episode_steps": 5})
    np.testing.assert_array_equal(trajectory.states, expected)


def test_the_seed_reaches_the_random_policy():
    first, again, other = (rollout("random", seed=seed, start=PAPER_START).impulses[0] for seed in (0, 0, 1))
    assert first == again != other


class Restarts(gym.Wrapper):
    """At the fourth step, it goes on from the same state in a second env, or after a reset of its own env."""

    def __init__(self, second=None):
        super().__init__(gym.make(PROPELLER))
        self.second = second or self.env

    def reset(self, **arguments):
        self.steps = 0
        self.current = self.env
        return self.env.reset(**arguments)

    def step(self, action):
        self.steps += 1
        if self.steps == 4:
            self.second.reset(seed=0, options={"state": self.unwrapped.state})
            self.current = self.second
        return self.current.step(action)


class StartsInSecondEnv(gym.Wrapper):
    def __init__(self, second):
        super().__init__(gym.make(PROPELLER))
        self.second = second

    def reset(self, **arguments):
        return self.second.reset(**arguments)

    def step(self, action):
        return self.second.step(action)


@pytest.mark.parametrize(
    "make_env",
    [lambda: Restarts(gym.make(PROPELLER, target_speed=9)), Restarts, lambda: StartsInSecondEnv(gym.make(PROPELLER))],
)
def test_an_episode_that_cannot_be_recorded_is_refused_but_can_be_scored(make_env):
    with pytest.raises(ValueError, match="A wrapper resets its env or continues in another"):
        rollout("lqr", make_env, env_kwargs=SHORT)
    assert evaluate("lqr", make_env, episodes=2, env_kwargs=SHORT).returns["lqr"].min() > 3
