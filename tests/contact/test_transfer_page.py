"""The scripts that write the transfer page."""

import importlib
import json
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTACT, ROBUST, ROOT, THETA

from gym_devilstick import evaluate, load_policy, model
from gym_devilstick.registration import TASKS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def transfer(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("transfer")


@pytest.mark.slow
def test_the_script_publishes_the_scores_that_evaluate_gives(transfer, tmp_path, monkeypatch):
    monkeypatch.setattr(transfer, "PICTURED", ["lqr"])
    monkeypatch.setattr(transfer, "policy_names", lambda: ["lqr", "ppo@robust", "apg@robust"])
    monkeypatch.setattr(sys, "argv", ["transfer.py", "--episodes=3", "--picture-episodes=2", f"--out={tmp_path}"])
    transfer.main()
    page = (tmp_path / "transfer.md").read_text("utf-8")
    report = evaluate({"ppo": "ppo", "friction": transfer.FRICTION_AGENT_FILE}, "contact", episodes=3, seed=20250821)
    assert report.metrics["ppo"]["return"].text(1) in page
    assert report.metrics["friction"]["return"].text(1) in page
    assert "No score leaves its interval" in page
    assert "is near the limit" not in page  # `lqr` is far from it
    assert (tmp_path / "transfer.png").exists()


def test_the_friction_agent_was_told_what_the_filters_are_told(transfer):
    with np.load(transfer.FRICTION_AGENT_FILE) as file:
        agent = json.loads(str(file["description"]))
    expected = TASKS[CONTACT].expected_disturbances
    assert agent["env_id"] == ROBUST
    assert agent["env_kwargs"] == {name: expected[name] for name in ("max_friction", "offset_bias")}
    assert agent["steps"] <= transfer.FRICTION_AGENT_STEPS


def test_the_training_steps_include_every_run(transfer, tmp_path, monkeypatch):
    cards = {"robust-ppo": {"steps": 100, "further": {"steps": 20}}, "robust-ekf-ppo": {"steps": 50}}
    (tmp_path / "cards.json").write_text(json.dumps(cards))
    monkeypatch.setattr(transfer, "CARDS", tmp_path / "cards.json")
    progress = {"baselines": {}, "evaluations": [{"steps": 3, "return": 0, "seconds": 1}], "finished": False}
    (tmp_path / "progress.json").write_text(json.dumps({"format": "gym-devilstick/progress", "version": 1} | progress))
    labels = ["ekf-lqr@contact", "ekf-ppo@contact", "ppo@robust", transfer.FINE_TUNED]
    assert [transfer.training_steps(label, tmp_path) for label in labels] == [None, 50, 120, 123]


def test_without_lag_the_best_cycle_earns_almost_the_whole_reward(transfer):
    assert transfer.best_cycle(0.0).mean_reward == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_best_cycle_repeats_in_the_env_and_beats_a_settled_controller(transfer, seed):
    env = gym.make(CONTACT, restitution_spread=0)
    env.reset(seed=seed)
    cycle = transfer.best_cycle(env.unwrapped.hidden["hand_lag"])

    env.reset(seed=seed, options={"state": cycle.states[0]})
    rewards = [env.step(action)[1] for action in cycle.actions]
    assert np.mean(rewards) == pytest.approx(cycle.mean_reward, abs=1e-4)
    np.testing.assert_allclose(np.delete(env.unwrapped.state - cycle.states[0], THETA), 0, atol=1e-3)

    policy = load_policy("ekf-lqr", env)
    observation, _ = env.reset(seed=seed)
    memory, rewards = None, []
    for _ in range(120):
        action, memory = policy.predict(observation, memory)
        observation, reward, *_ = env.step(action)
        rewards.append(reward)
    assert np.mean(rewards[60:]) < cycle.mean_reward


@pytest.mark.slow
def test_friction_spoils_a_fast_flip_even_without_lag_as_the_page_says():
    flip = model.fit_pattern(model.Parameters(), np.radians([60, 480, 60]), [[0.3, 0], [-0.3, 0]])

    def score(friction):
        arguments = {"pattern": flip, "max_hand_lag": 0, "contact_friction": friction}
        return evaluate("ekf-lqr", CONTACT, episodes=20, env_kwargs=arguments).metrics["ekf-lqr"]["return"].mean

    assert score(0.8) == pytest.approx(29, abs=2)
    assert score(0) == pytest.approx(106, abs=2)
