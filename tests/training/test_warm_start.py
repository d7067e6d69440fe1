"""An agent is carried further: into a new run, or back into Stable-Baselines3."""

import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import PROPELLER, ROBUST, ROOT, SHORT, SPIN_UP, TINY

from gym_devilstick import evaluate
from gym_devilstick.agents import load_model, train
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.training import monitor as monitoring
from gym_devilstick.training import train as stages
from gym_devilstick.training.run_folder import Progress


@pytest.fixture(autouse=True)
def no_curves(monkeypatch):
    monkeypatch.setattr(monitoring, "draw_curve", lambda *_: None)


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_a_new_run_starts_from_an_agents_weights_and_its_critic(cli, tmp_path, algo):
    first = train(
        tmp_path / "first", ROBUST, algo, steps=64, env_kwargs=SHORT, hyperparameters=TINY[algo], progress_bar=False
    )
    small = [f"--hyper={name}={value}" for name, value in TINY[algo].items() if name != "net_arch"]
    cli("train", "--from", first, "--out", tmp_path / "second", "--steps", 32, "--hyper", "learning_rate=0", *small)
    config, scores = (
        json.loads((tmp_path / "second" / "config.json").read_bytes()),
        Progress.load(tmp_path / "second").evaluations,
    )
    assert (config["env_id"], config["env_kwargs"], config["algo"], config["version"]) == (ROBUST, SHORT, algo, 2)
    assert (scores[0]["steps"], scores[0]["return"]) == (0, pytest.approx(Progress.load(first).best["return"]))
    before, after = (load_model(run).policy.state_dict() for run in (first, tmp_path / "second"))
    assert all(torch.equal(before[name], after[name]) for name in before if "target" not in name)
    assert "cannot replace the one that it starts from" in cli(
        "train", "--from", first, "--out", first, "--overwrite", status=1
    )
    assert "net_arch [8], not [16]" in cli(
        "train", "--from", first, "--out", tmp_path / "third", "--hyper", "net_arch=[16]", status=1
    )


def test_what_is_given_holds_and_a_changed_parent_is_noticed(tmp_path):
    tiny = {"steps": 32, "progress_bar": False}
    first = train(tmp_path / "a", env_kwargs=SHORT | {"gravity": 9.0}, hyperparameters=TINY["ppo"], **tiny)
    second = train(
        tmp_path / "b", PROPELLER, start_from=first, hyperparameters=TINY["ppo"] | {"log_std_init": 0}, **tiny
    )
    model = load_model(second, PROPELLER)
    assert (model.get_env().get_attr("gravity")[0], model.policy.log_std[0].item()) == pytest.approx((9, 0), abs=0.01)
    train(first, seed=1, overwrite=True, env_kwargs=SHORT, hyperparameters=TINY["ppo"], **tiny)
    with pytest.raises(ValueError, match="no longer the agent"):
        train(tmp_path / "c", config=second / "config.json")


def test_a_pretrained_agent_is_carried_to_another_task(tmp_path):
    path = ROOT / "gym_devilstick" / "policies" / "pretrained" / "propeller-ppo.npz"
    run = train(tmp_path / "a", SPIN_UP, start_from=path, steps=1, progress_bar=False)
    expected = evaluate(path, SPIN_UP, seed=stages.VALIDATION_SEED).returns[str(path)].mean()
    assert Progress.load(run).evaluations[0]["return"] == pytest.approx(expected)
    with pytest.warns(UserWarning, match="recipe has history=3, and .* has none"):
        train(tmp_path / "b", ROBUST, start_from=path, steps=1, env_kwargs=SHORT, progress_bar=False)


@pytest.mark.parametrize(
    ("run", "env"),
    [
        (ROOT / "tests" / "frozen" / "v1" / "run-ppo", gym.make(ROBUST, **SHORT)),
        (ROOT / "tests" / "frozen" / "v1" / "run-sac", gym.make(ROBUST, **SHORT)),
        ("sac", gym.make(PROPELLER, **SHORT)),
    ],
)
def test_a_run_opened_as_a_model_acts_as_its_policy_file(run, env):
    model = load_model(run)
    opened, portable = evaluate([Wrapped(model), run], env, episodes=10).returns.values()
    np.testing.assert_allclose(opened, portable, atol=1e-4)
    assert model.learn(1).num_timesteps > 0
