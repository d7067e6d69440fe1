"""With no env given, policies play the task that they record. In another env, their actions are converted."""

import gymnasium as gym
import numpy as np
import pytest
from custom_envs import Windy
from helpers import CONTACT, PROPELLER, ROBUST, ROOT, ROUGH, SHORT, SPIN_UP, TINY, play
from stable_baselines3 import PPO

from gym_devilstick import evaluate, load_policy, plot_basin, rollout
from gym_devilstick.agents import make_vec_env, train
from gym_devilstick.baselines import LQR
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.wrappers import OrbitRelative, VectorOrbitRelative

pytestmark = pytest.mark.filterwarnings("error")
RUN_ON_ROBUST = ROOT / "tests" / "frozen" / "v1" / "run-ppo"


def new_model(env):
    return PPO("MlpPolicy", env, seed=0, n_steps=8, batch_size=8, policy_kwargs={"net_arch": [8]})


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [(ROBUST, {}), (SPIN_UP, {"target_speed": 9.0}), (CONTACT, {"hand_mass": 2.0}), ("DevilStickFreestyle-v0", {})],
)
def test_a_model_and_its_zip_are_scored_on_the_task_of_their_training(tmp_path, env_id, arguments):
    model = new_model(make_vec_env(env_id, 2, env_kwargs=arguments, wrapper=VectorOrbitRelative))
    model.save(tmp_path / "mine.zip")
    expected = evaluate({"it": model}, env_id, episodes=2, env_kwargs=arguments | SHORT)
    for entry in (model, tmp_path / "mine.zip", Wrapped(model), Wrapped(tmp_path / "mine.zip", OrbitRelative)):
        report = evaluate({"it": entry, "lqr": "lqr"}, episodes=2, env_kwargs=SHORT)
        assert (report.env_id, report.env_kwargs) == (env_id, arguments | SHORT)
        assert report.inputs == {"it": "orbit error"}
        np.testing.assert_allclose(report.returns["it"], expected.returns["it"], atol=1e-4)


def test_every_command_plays_the_task_of_a_run_with_the_settings_on_top(cli, tmp_path):
    printed = cli("evaluate", "--policy", RUN_ON_ROBUST, "--policy=lqr", "--episodes=2", "--set=gravity=9")
    assert f"{ROBUST}, max_episode_steps=8, gravity=9" in printed
    assert "trained on robust" in printed
    assert "trained on" not in cli("evaluate", "--policy", RUN_ON_ROBUST, "--episodes=2")
    assert "devilstick/robust/" in cli("dataset", "--policy", RUN_ON_ROBUST, "--episodes=1", "--out", tmp_path)
    own = cli("rollout", "--policy", RUN_ON_ROBUST, "--csv", tmp_path / "a.csv")
    flags = ["--env=robust", "--set=max_episode_steps=8", "--csv", tmp_path / "a.csv"]
    assert own == cli("rollout", "--policy", RUN_ON_ROBUST, *flags)


def test_a_controller_and_a_named_policy_record_their_task():
    env = gym.make(ROUGH, target_speed=9)
    lqr = LQR(env)
    np.testing.assert_array_equal(rollout(lqr).states, [info["state"] for info in play(env, lqr)])
    assert evaluate("ppo@robust", episodes=1).env_id == ROBUST
    assert ROUGH in plot_basin(lqr, resolution=2).figure.get_suptitle()
    assert evaluate(["ppo", lambda _: [0, 0]], episodes=1).env_id == PROPELLER


def test_policies_of_different_tasks_are_refused_until_an_env_is_given():
    policies = {"run": RUN_ON_ROBUST, "model": new_model(gym.make(SPIN_UP))}
    with pytest.raises(ValueError, match=r"different tasks \(run: robust.*model: spinup\).*--env"):
        evaluate(policies)
    assert evaluate(policies, ROBUST, episodes=1).inputs["model"] == "raw observations, trained on spinup"


@pytest.mark.slow
@pytest.mark.usefixtures("few_validation_episodes", "no_curves")
def test_a_run_records_the_arguments_of_a_function_and_never_chooses_a_module(tmp_path, monkeypatch):
    options = {"steps": 32, "hyperparameters": TINY["ppo"], "progress_bar": False}
    run = train(tmp_path / "a", lambda: gym.make(PROPELLER, gravity=5, **SHORT), **options)
    assert evaluate(run, episodes=1).env_kwargs == {"gravity": 5, **SHORT}

    run = train(tmp_path / "b", "custom_envs:Windy-v0", **options)
    assert evaluate(run, episodes=1).own_env == Windy.__name__
    monkeypatch.delitem(gym.registry, "Windy-v0")
    with pytest.raises(ValueError, match=r"your own env, custom_envs:Windy-v0\. Give it with --env"):
        evaluate(run)


@pytest.mark.parametrize("name", ["ppo", "apg", "ppo@rough"])
@pytest.mark.parametrize("units", ["normalized", "si"])
def test_an_agent_makes_the_same_hits_within_wider_limits(name, units):
    env_id = ROUGH if "@" in name else PROPELLER
    wider = {"max_impulse": 3, "max_offset": 0.1, "action_units": units}
    expected = rollout(name, env_id, env_kwargs=SHORT)
    np.testing.assert_allclose(rollout(name, env_id, env_kwargs=SHORT | wider).states, expected.states, atol=1e-3)


def test_a_zip_makes_the_same_hits_within_wider_limits(tmp_path):
    new_model(OrbitRelative(gym.make(PROPELLER))).save(tmp_path / "mine.zip")
    expected = rollout(tmp_path / "mine.zip", env_kwargs={"max_episode_steps": 3})
    wider = rollout(tmp_path / "mine.zip", env_kwargs={"max_episode_steps": 3, "max_offset": 0.1})
    np.testing.assert_allclose(wider.states, expected.states, atol=1e-3)


def test_a_hit_beyond_the_end_of_the_limit_still_gives_the_same_spin():
    start = [0, -1, 0, 6.6, -4.4, 16]
    usual = rollout("ppo", start=start, env_kwargs={"max_episode_steps": 1})
    limit = 0.9 * abs(usual.offsets[0])
    env = gym.make(PROPELLER, max_offset=limit)
    _, hit = play(env, load_policy("ppo", env), steps=1, state=start)
    assert abs(hit["offset"]) == pytest.approx(limit)
    assert hit["state"][5] == pytest.approx(usual.states[1, 5], rel=1e-4)
