"""Training on raw observations, on the error from the orbit, and on the filter's estimate of it."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import CONTACT, PROPELLER, ROBUST, ROUGH, SHORT, TINY, read_config, start_run
from stable_baselines3 import PPO

from gym_devilstick import evaluate, load_policy
from gym_devilstick.agents import load_model, train

pytestmark = pytest.mark.usefixtures("no_curves")


def train_once(out, algo="ppo", hyperparameters=None, **options):
    """Train for one stage."""
    options = {
        "env_id": ROUGH,
        "steps": 32 if algo == "ppo" else 20,
        "env_kwargs": SHORT,
        "progress_bar": False,
    } | options
    return train(out, algo=algo, hyperparameters=TINY[algo] | (hyperparameters or {}), **options)


def observation_in(config):
    return config["hyperparameters"].get("observation", "raw")


@pytest.mark.parametrize("algo", ["ppo", "sac"])
@pytest.mark.parametrize(("observation", "inputs"), [("raw", 25), ("error", 25), ("estimate", 40)])
def test_a_stored_agent_acts_as_its_model_does_in_the_training_env(tmp_path, algo, observation, inputs):
    run = train_once(tmp_path, algo, {"history": 2, "n_envs": 32 if algo == "sac" else 4}, observation=observation)
    report = evaluate({"agent": run}, ROUGH, episodes=4, env_kwargs=SHORT)

    model = load_model(run)
    assert model.observation_space.shape == (inputs,)
    env = model.get_env()
    env.seed(report.episode_seeds[0])
    observations = env.reset()
    total = 0.0
    ended = False
    while not ended:
        actions, _ = model.predict(observations, deterministic=True)
        observations, _, dones, _ = env.step(actions)
        total += env.get_original_reward()[0]
        ended = dones[0]
    assert total == pytest.approx(report.returns["agent"][0], rel=1e-4)


@pytest.mark.parametrize("observation", ["raw", "estimate"])
def test_fine_tuning_keeps_what_the_parent_sees(tmp_path, observation):
    parent = train_once(tmp_path / "parent", observation=observation)
    child = train_once(tmp_path / "child", start_from=parent)
    assert observation_in(read_config(child)) == observation
    with pytest.raises(ValueError, match=f"observation '{observation}', not 'error'"):
        train_once(tmp_path / "other", start_from=parent, observation="error")
    train(parent, resume=True, observation=observation)
    with pytest.raises(ValueError, match=f"has observation '{observation}'"):
        train(parent, resume=True, observation="error")


def test_a_residual_is_trained_on_raw_observations(tmp_path):
    assert observation_in(start_run(tmp_path / "plain", PROPELLER, "ppo")) == "error"
    assert observation_in(start_run(tmp_path / "residual", PROPELLER, "ppo", residual="lqr")) == "raw"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation": "eror"}, "Did you mean 'error'"),
        ({"observation": "error", "residual": "lqr"}, "Leave out --residual or --observation"),
        ({"observation": "raw", "algo": "apg"}, "Unknown apg hyperparameter 'observation'"),
        ({"observation": "raw", "hyperparameters": {"action_scale": 0.5}}, "no effect on raw observations"),
        ({"observation": "raw", "hyperparameters": {"observation": "error"}}, "given twice"),
        ({"hyperparameters": {"residual_scale": 0.2}}, "no effect without --residual"),
        ({"hyperparameters": {"history": True}}, "history cannot be True"),
        ({"hyperparameters": {"gamma": float("nan")}}, "gamma is nan"),
        ({"hyperparameters": {"net_arch": [8000, 8000]}}, "at most 20,000,000 weights"),
        ({"hyperparameters": {"action_scale": 0}}, "action_scale is 0"),
    ],
)
def test_choices_that_do_not_go_together_are_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        train(tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_the_batched_bootstrap_gives_the_same_rewards_as_ppos_own(tmp_path, monkeypatch):
    learn = PPO.learn

    def rewards_of_one_rollout(out, with_our_callbacks):
        models = []

        def learn_with_high_values(model, steps, callbacks, **options):
            models.append(model)
            torch.nn.init.constant_(model.policy.value_net.bias, 100)
            return learn(model, steps, callbacks if with_our_callbacks else None, **options)

        monkeypatch.setattr(PPO, "learn", learn_with_high_values)
        train_once(out, env_id=ROBUST, env_kwargs={"max_episode_steps": 3})
        (model,) = models
        return model.rollout_buffer.rewards

    batched = rewards_of_one_rollout(tmp_path / "batched", True)
    assert batched.max() > 50
    np.testing.assert_allclose(batched, rewards_of_one_rollout(tmp_path / "plain", False), rtol=1e-5)


@pytest.mark.parametrize("observation", ["raw", "error"])
def test_a_loaded_model_that_is_saved_again_keeps_its_score(tmp_path, observation):
    run = train_once(tmp_path / "run", env_id=PROPELLER, observation=observation)
    model = load_model(run)
    model.save(tmp_path / "m.zip")
    if observation == "raw":
        with pytest.raises(FileNotFoundError, match="would score badly without its statistics"):
            evaluate(tmp_path / "m.zip")
    model.get_vec_normalize_env().save(tmp_path / "m_vecnormalize.pkl")
    returns = evaluate({"run": run, "zip": tmp_path / "m.zip"}, episodes=5, env_kwargs=SHORT).returns
    np.testing.assert_allclose(returns["zip"], returns["run"], rtol=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("trained_on", "played_on"), [(PROPELLER, CONTACT), (CONTACT, ROBUST)])
def test_an_agent_keeps_its_own_filter_on_another_task(tmp_path, trained_on, played_on):
    run = train_once(tmp_path / "run", env_id=trained_on, observation="estimate")
    model = load_model(run)
    model.save(tmp_path / "m.zip")

    # The untrained network hardly reacts, so the actions are compared closely, on the same observations.
    env = gym.make(played_on)
    expected = load_policy(run, gym.make(trained_on))
    policies = [expected, *(load_policy(source, env) for source in (run, tmp_path / "m.zip", model))]
    states = [None] * len(policies)
    observation, _ = env.reset(seed=0)
    for _ in range(3):
        results = [policy.predict(observation, state) for policy, state in zip(policies, states, strict=True)]
        actions, states = zip(*results, strict=True)
        np.testing.assert_allclose(actions[1:], [actions[0]] * 3, rtol=0, atol=1e-6)
        observation, *_ = env.step(actions[0])
