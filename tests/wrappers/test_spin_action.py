"""`spin_action`: the second number of an action asks for the next flight's ω."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import BACK_AND_FORTH, PROPELLER, ROUTINE, SHORT

from gym_devilstick import evaluate
from gym_devilstick.envs import task_of
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.wrappers import OrbitRelative, VectorOrbitRelative


@pytest.mark.parametrize("units", ["normalized", "si"])
@pytest.mark.parametrize("estimate", [False, True])
@pytest.mark.parametrize("env_id", [PROPELLER, BACK_AND_FORTH])
def test_the_stick_gets_the_spin_that_is_asked_for_whatever_the_impulse(env_id, estimate, units):
    env = OrbitRelative(gym.make(env_id, action_units=units), 0.2, estimate, spin_action=True)
    orbit = task_of(env).orbit
    for action in ([0, 0], [0.5, 0.3], [-0.4, -0.6]):
        env.reset(options={"state": orbit.states[1] + [0.1, 0, 0, 0, 0.2, -0.3]})
        next_spin = env.step(action)[-1]["state"][5]
        assert next_spin == pytest.approx(orbit.states[2 % len(orbit), 5] * np.exp(0.4 * action[1]), rel=1e-5)


def test_a_zero_impulse_gives_no_nan():
    env = OrbitRelative(gym.make(PROPELLER), 2, spin_action=True)
    env.reset(seed=0)
    info = env.step([-1, 1])[-1]
    assert (info["impulse"], abs(info["offset"])) == (0, pytest.approx(0.025))


def test_the_command_is_passed_on():
    envs = VectorOrbitRelative(gym.make_vec(ROUTINE, 30, start_spread=0), spin_action=True)
    observations, info = envs.reset(seed=0)
    np.testing.assert_array_equal(observations[:, 7:], np.eye(5)[info["command"]])
    np.testing.assert_allclose(observations[:, :5], 0, atol=1e-5)
    assert observations in envs.observation_space
    np.testing.assert_allclose(envs.step(np.zeros((30, 2)))[1], 1, atol=1e-6)


def test_an_applied_action_is_turned_back_into_the_agents():
    env = OrbitRelative(gym.make(ROUTINE), 0.3, spin_action=True)
    transform = env._transform  # only `play` and `dataset` replace an action, and they do not show the result
    _, memory = transform.observe(env.env.reset(seed=1)[0][None], ())
    applied, memory = transform.act(np.array([[0.1, -0.4]]), memory)
    np.testing.assert_allclose(transform.replace_last_action(applied, memory)[0], [[0.1, -0.4]], atol=1e-5)


def test_with_a_delay_an_action_of_zero_is_the_orbits_own_impulse_and_offset():
    offsets = []
    for spin_action in (False, True):
        env = OrbitRelative(gym.make(PROPELLER, observation_delay=1, start_spread=0.02), spin_action=spin_action)
        env.reset(seed=0)
        offsets.append([env.step([0, 0])[-1]["offset"] for _ in range(4)])
    np.testing.assert_allclose(*offsets, atol=1e-7)


@pytest.mark.slow
def test_a_spec_and_a_zip_remember_it(tmp_path):
    env = OrbitRelative(gym.make(ROUTINE, **SHORT), spin_action=True)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    model = pytest.importorskip("stable_baselines3").PPO("MlpPolicy", env, seed=0)
    model.save(tmp_path / "model.zip")
    policies = {"zip": tmp_path / "model.zip", "wrapped": Wrapped(model, again)}
    report = evaluate(policies, ROUTINE, episodes=4, env_kwargs=SHORT)
    np.testing.assert_allclose(report.returns["zip"], report.returns["wrapped"], atol=1e-4)
    assert report.inputs["zip"] == "orbit error, spin action"
