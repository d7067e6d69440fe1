"""`NAME@TASK`: the policy that was trained or built for one task, in the env of another."""

import shutil

import gymnasium as gym
import numpy as np
import pytest
from helpers import PRETRAINED, PROPELLER, ROBUST, ROUGH, SHORT, play

from gym_devilstick import evaluate, load_policy
from gym_devilstick.wrappers import History

pytestmark = pytest.mark.filterwarnings("error")


def actions_for(policy, observations):
    actions = []
    memory = None
    for observation in observations:
        action, memory = policy.predict(observation, memory)
        actions.append(action)
    return np.array(actions)


@pytest.fixture(scope="module")
def observations():
    env = gym.make(ROUGH)
    return [info["obs"] for info in play(env, load_policy("ekf-lqr", env), steps=6)]


@pytest.mark.parametrize("name", ["ppo", "apg", "ekf-lqr", "ekf-mpc"])
@pytest.mark.parametrize(("task", "own_id", "other_id"), [("rough", ROUGH, PROPELLER), ("propeller", PROPELLER, ROUGH)])
def test_it_acts_as_the_bare_name_does_on_its_own_task(name, task, own_id, other_id, observations):
    expected = actions_for(load_policy(name, gym.make(own_id)), observations)
    other_env = gym.make(other_id)
    named = load_policy(f"{name}@{task}", other_env)
    np.testing.assert_array_equal(actions_for(named, observations), expected)
    assert not np.allclose(actions_for(load_policy(name, other_env), observations), expected)


def test_it_keeps_the_envs_own_stick_orbit_and_units(observations):
    arguments = {"mass": 0.3, "target_speed": 9.0, "action_units": "si"}
    policy = load_policy("ekf-lqr@robust", gym.make(PROPELLER, position_noise=2.0, **arguments))
    expected = load_policy("ekf-lqr", gym.make(ROBUST, **arguments))
    np.testing.assert_array_equal(actions_for(policy, observations), actions_for(expected, observations))


def test_a_name_may_be_typed_in_any_case(env):
    names = [" APG@Robust", "ekf_lqr@robust", "oracle@rough", "random@rough", "lqr@rough"]
    report = evaluate([*names, load_policy("apg@robust", env)], PROPELLER, episodes=2)
    labels = ["apg@robust", "ekf-lqr@robust", "oracle@rough", "random@rough", "lqr@rough", "StoredAgentPolicy"]
    assert list(report.returns) == labels


def test_spaces_that_do_not_fit_are_still_refused():
    with pytest.raises(ValueError, match="its radius is 1"):
        evaluate("ppo@robust", PROPELLER, env_kwargs={"radius": 2})
    with pytest.raises(ValueError, match="A wrapper changes this env's observations"):
        evaluate("lqr@robust", History(gym.make(PROPELLER), 2))


def test_an_unknown_task_is_explained_and_a_folder_may_have_that_name(env, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=r"Unknown task 'robst'\. Did you mean 'robust'"):
        load_policy("ppo@robst", env)
    (tmp_path / "ppo@robst").mkdir()
    shutil.copy(PRETRAINED / "propeller-sac.npz", tmp_path / "ppo@robst" / "policy.npz")
    report = evaluate(["./ppo@robst", "sac"], episodes=2, env_kwargs=SHORT)
    np.testing.assert_array_equal(report.returns["./ppo@robst"], report.returns["sac"])
