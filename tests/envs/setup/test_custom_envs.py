"""A user's own env is accepted wherever an id is."""

import copy
import json

import gymnasium as gym
import numpy as np
import pytest
from custom_envs import Halved, Windy
from helpers import PROPELLER, ROBUST, SHORT, play

from gym_devilstick import evaluate, load_policy, plot_basin, plot_sensitivity, rollout
from gym_devilstick.baselines import AdaptiveLQR
from gym_devilstick.evaluation import Report
from gym_devilstick.wrappers import Residual


def new_env(source):
    if isinstance(source, str):
        return gym.make(source)
    if callable(source):
        return source()
    return copy.deepcopy(source)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("source", "described"),
    [
        ("custom_envs:Windy-v0", "Windy"),
        ("Halved-v0", "Halved(DevilStickEnv"),
        (lambda: Halved(gym.make(ROBUST, **SHORT)), "Halved(DevilStickEnv"),
        (gym.wrappers.TimeLimit(Windy(0.5, world={"gravity": 9}), 8), "Windy"),
    ],
)
def test_an_own_env_is_scored_recorded_and_described(source, described, tmp_path):
    env = new_env(source)
    report = evaluate(["adaptive-lqr", "icpm"], source, episodes=4)
    runs = [play(env, AdaptiveLQR(env), seed=seed) for seed in report.episode_seeds]
    np.testing.assert_allclose(
        report.returns["adaptive-lqr"], [sum(info["reward"] for info in run) for run in runs], atol=1e-5
    )
    trajectory = rollout("adaptive-lqr", source, seed=report.episode_seeds[0])
    np.testing.assert_allclose(trajectory.states, [info["state"] for info in runs[0]])
    report.save(tmp_path / "report.json")
    assert f"your own env: {described}" in str(Report.load(tmp_path / "report.json"))
    assert plot_basin("lqr", env_id=source, resolution=3)["lqr"].shape == (3, 3)


@pytest.mark.slow
def test_an_env_object_is_not_changed():
    env = gym.make(ROBUST, **SHORT)
    env.reset(seed=5)
    env.unwrapped.mass = 0.11
    twin = copy.deepcopy(env)
    assert evaluate("lqr", env, episodes=3).env_kwargs == {**SHORT, "world": {"mass": 0.11}}
    rollout("lqr", env)
    evaluate("lqr", lambda: env, episodes=3)
    plot_sensitivity("lqr", env_id=env, argument="world.gravity", values=[9], episodes=2)
    np.testing.assert_equal([env.step([0, 0]), env.reset()], [twin.step([0, 0]), twin.reset()])


def test_the_same_task_gives_the_same_episodes_in_either_engine():
    compiled = evaluate("lqr", ROBUST, episodes=10)
    own = evaluate("lqr", lambda: gym.make(ROBUST), episodes=10)
    np.testing.assert_allclose(compiled.returns["lqr"], own.returns["lqr"], atol=1e-4)
    assert compiled.own_env is None


@pytest.mark.slow
def test_the_command_takes_world_parameters_and_records_them(cli, tmp_path):
    cli("evaluate", "--policy", "lqr", "--episodes", 5, "--set", "world.mass=0.11", "--json", tmp_path / "r.json")
    report = Report.load(tmp_path / "r.json")
    assert report.env_kwargs == {"world": {"mass": 0.11}}
    assert report.returns["lqr"].mean() < 110
    flags = ["--argument", "world.mass", "--values", "0.1,0.11", "--episodes", 5, "--plot", tmp_path / "a.png"]
    assert report.metrics["lqr"]["return"].text() in cli("sensitivity", "--policy", "lqr", *flags)


def test_the_command_takes_an_own_id_and_its_arguments(cli):
    printed = cli("evaluate", "--policy", "lqr", "--env", "custom_envs:Windy-v0", "--set", "wind=0", "--episodes", 2)
    assert "your own env: Windy" in printed


def test_anything_but_a_devil_stick_env_is_refused():
    for source, message in (
        ("CartPole-v1", "not a single devil-stick env"),
        ("nowhere:Env-v0", "cannot be imported"),
        (42, "must be an id"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            evaluate("lqr", source)


def test_a_residual_on_a_named_policy_has_a_spec_that_can_be_stored(env):
    wrapped = gym.make(gym.envs.registration.EnvSpec.from_json(Residual(env, "icpm").spec.to_json()))
    assert "icpm" in json.dumps(wrapped.spec.to_json())
    wrapped.reset(seed=0)
    np.testing.assert_array_equal(
        wrapped.step([0, 0])[0], play(gym.make(PROPELLER), load_policy("icpm", env), 1)[1]["obs"]
    )
