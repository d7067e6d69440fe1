import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from helpers import PROPELLER, ROBUST, play

from gym_devilstick.baselines import ICPM, AdaptiveLQR
from gym_devilstick.wrappers import History, Residual


def test_the_history_is_newest_first_and_starts_blank(env):
    wrapped = History(env, 2)
    windows = [wrapped.reset(seed=0)[0], wrapped.step([-0.25, 0.125])[0], wrapped.step([-7, 0.5])[0]]
    first, second, third = (window[:7].tolist() for window in windows)
    assert windows[0].tolist() == first + [0] * 18
    assert windows[2].tolist() == [*third, -1, 0.5, *second, -0.25, 0.125, *first]
    assert all(window in wrapped.observation_space for window in windows)
    assert gym.make(wrapped.spec).reset(seed=0)[0].tolist() == windows[0].tolist()


def test_a_zero_residual_is_the_baseline_with_its_memory():
    plain, wrapped = gym.make(ROBUST), Residual(gym.make(ROBUST), AdaptiveLQR(gym.make(ROBUST)))
    wrapped = gym.make(wrapped.spec)
    for seed in (0, 1):
        wrapped.reset(seed=seed)
        for expected in play(plain, AdaptiveLQR(plain), 10, seed)[1:]:
            np.testing.assert_array_equal(wrapped.step([0, 0])[0], expected["obs"])


@pytest.mark.parametrize("units", ["normalized", "si"])
def test_the_correction_is_in_normalised_units(units):
    env = gym.make(PROPELLER, action_units=units, start_spread=0)
    wrapped, applied = Residual(env, ICPM(env), scale=0.1), []
    for action in ([0, 0], [5, -0.5]):
        wrapped.reset(seed=0)
        info = wrapped.step(action)[4]
        applied.append([info["impulse"], info["offset"]])
    assert np.diff(applied, axis=0)[0] == pytest.approx([0.1, -0.00125], rel=1e-4)


def test_bad_input_passes_through_no_wrapper():
    env, twin = (History(Residual(each, AdaptiveLQR(each))) for each in (gym.make(ROBUST), gym.make(ROBUST)))
    for each in (env, twin):
        each.reset(seed=0)
        each.step([0, 0])
    for action in ([math.inf, 0], [0, math.nan], [0], 0.0):
        with pytest.raises(ValueError, match="action must"):
            env.step(action)
    assert data_equivalence(env.step([0, 0]), twin.step([0, 0]), exact=True)
    with pytest.raises(TypeError, match="predict"):
        Residual(gym.make(ROBUST), 42)


@pytest.mark.parametrize("correction", [0.0, 0.1])
def test_residual_keeps_its_scale_around_clip_action(correction):
    observations = []
    for inner in (gym.make("DevilStickPropeller-v0"), gym.wrappers.ClipAction(gym.make("DevilStickPropeller-v0"))):
        env = Residual(inner, "lqr")
        env.reset(seed=0)
        observations.append(env.step([correction, correction])[0])
    np.testing.assert_array_equal(*observations)
