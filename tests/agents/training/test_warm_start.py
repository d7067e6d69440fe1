"""Fine-tuning a trained agent in a new run, and loading it as a Stable-Baselines3 model."""

import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import (
    PRETRAINED,
    PROPELLER,
    ROBUST,
    ROOT,
    SHORT,
    SPIN_UP,
    TINY,
    VALIDATION_SEED,
    best_evaluation,
    read_progress,
)

from gym_devilstick import evaluate
from gym_devilstick.agents import load_model, train
from gym_devilstick.evaluation import Wrapped

pytestmark = pytest.mark.usefixtures("no_curves")

PRETRAINED_PPO = PRETRAINED / "propeller-ppo.npz"
ONE_ROLLOUT = {"steps": 32, "progress_bar": False}


@pytest.mark.parametrize("algo", ["ppo", pytest.param("sac", marks=pytest.mark.slow)])
def test_a_new_run_starts_from_the_actor_and_the_critic_of_its_parent(cli, tmp_path, shared_run, algo):
    parent = shared_run(algo)
    flags = [f"--hyper={name}={value}" for name, value in TINY[algo].items() if name != "net_arch"]
    cli("train", "--from", parent, "--out", tmp_path, "--steps", 32, "--hyper", "learning_rate=0", *flags)

    config = json.loads((tmp_path / "config.json").read_bytes())
    assert (config["env_id"], config["env_kwargs"], config["algo"]) == (ROBUST, SHORT, algo)
    first_evaluation = read_progress(tmp_path)["evaluations"][0]
    assert first_evaluation["steps"] == 0
    assert first_evaluation["return"] == pytest.approx(best_evaluation(parent)["return"])
    before = load_model(parent).policy.state_dict()
    after = load_model(tmp_path).policy.state_dict()
    assert all(torch.equal(before[name], after[name]) for name in before if "target" not in name)


def test_a_run_cannot_replace_its_parent_or_change_its_network(cli, tmp_path, finished_run):
    command = ["train", "--from", finished_run]
    assert "cannot replace the one that it starts from" in cli(*command, "--out", finished_run, "--overwrite", status=1)
    assert "net_arch [8], not [16]" in cli(*command, "--out", tmp_path / "new", "--hyper", "net_arch=[16]", status=1)


def test_given_settings_apply_and_a_replaced_parent_is_detected(tmp_path):
    parent = train(tmp_path / "a", env_kwargs=SHORT | {"gravity": 9.0}, hyperparameters=TINY["ppo"], **ONE_ROLLOUT)
    hyperparameters = TINY["ppo"] | {"log_std_init": 0}
    child = train(tmp_path / "b", PROPELLER, start_from=parent, hyperparameters=hyperparameters, **ONE_ROLLOUT)
    model = load_model(child, PROPELLER)
    assert model.get_env().get_attr("gravity")[0] == pytest.approx(9, abs=0.01)
    assert model.policy.log_std[0].item() == pytest.approx(0, abs=0.01)

    train(parent, seed=1, overwrite=True, env_kwargs=SHORT, hyperparameters=TINY["ppo"], **ONE_ROLLOUT)
    with pytest.raises(ValueError, match="no longer the agent"):
        train(tmp_path / "c", config=child / "config.json")


def test_a_pretrained_agent_can_be_fine_tuned_on_another_task(tmp_path):
    train(tmp_path, SPIN_UP, start_from=PRETRAINED_PPO, steps=1, progress_bar=False)
    expected = evaluate({"parent": PRETRAINED_PPO}, SPIN_UP, seed=VALIDATION_SEED).returns["parent"].mean()
    assert read_progress(tmp_path)["evaluations"][0]["return"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("run", "env_id"),
    [
        (ROOT / "tests" / "frozen" / "v1" / "run-ppo", ROBUST),
        (ROOT / "tests" / "frozen" / "v1" / "run-sac", ROBUST),
        ("sac", PROPELLER),
    ],
)
def test_a_run_loaded_as_a_model_acts_like_its_policy_file(run, env_id):
    model = load_model(run)
    report = evaluate({"model": Wrapped(model), "file": run}, gym.make(env_id, **SHORT), episodes=10)
    np.testing.assert_allclose(report.returns["model"], report.returns["file"], atol=1e-4)


@pytest.mark.parametrize("name", ["ppo", "sac"])
def test_a_model_without_a_critic_refuses_to_learn_also_after_saving(tmp_path, name):
    model = load_model(name)
    model.save(tmp_path / "model.zip")
    for each in (model, type(model).load(tmp_path / "model.zip", model.get_env())):
        with pytest.raises(ValueError, match="train --from"):
            each.learn(2500)


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_a_model_of_a_run_can_learn(algo):
    assert load_model(ROOT / "tests" / "frozen" / "v1" / f"run-{algo}").learn(1).num_timesteps > 0
