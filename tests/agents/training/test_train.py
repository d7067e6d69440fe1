"""A run from start to end: its files, its repeatability and its learning rate."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import (
    PROPELLER,
    SHORT,
    TINY,
    VALIDATION_SEED,
    read_config,
    read_progress,
    same_arrays,
    start_run,
    tiny_flags,
)
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gym_devilstick import evaluate
from gym_devilstick.agents import train


@pytest.mark.slow
@pytest.mark.usefixtures("no_curves")
def test_ppo_learns_to_beat_icpm(tmp_path):
    report = evaluate({"agent": train(tmp_path, steps=200_000, progress_bar=False)})
    assert report.metrics["agent"]["difference_from_icpm"].low > 5


@pytest.mark.slow
def test_a_run_folder_holds_the_config_the_best_policy_and_the_curves(cli, tmp_path):
    out = tmp_path / "dépôt" / "my run"
    flags = ["--algo", "PPO", "--steps", "1e2", "--seed", 3, "--residual", "ICPM", *tiny_flags()]
    assert cli("train", "--out", out, *flags).count("ICPM") == 4

    config = json.loads((out / "config.json").read_bytes())
    assert (config["seed"], config["residual"], config["steps"]) == (3, "icpm", 100)
    assert {"torch", "stable-baselines3", "gymnasium", "numpy"} <= set(config["versions"])

    progress = read_progress(out)
    kept_return = evaluate(out, seed=VALIDATION_SEED, env_kwargs=SHORT).returns[str(out)].mean()
    assert kept_return == pytest.approx(max(evaluation["return"] for evaluation in progress["evaluations"]))

    events = EventAccumulator(str(out / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("eval/return")] == [32, 64, 96, 128]
    assert events.Scalars("eval/icpm_return")[0].value == pytest.approx(progress["baselines"]["icpm"])
    assert (out / "curve.png").stat().st_size > 10_000


@pytest.mark.usefixtures("no_curves")
def test_a_config_repeats_an_agent_and_another_seed_does_not(tmp_path, train_tiny):
    first = train_tiny(tmp_path / "first", seed=1, steps=32)
    other_seed = train_tiny(tmp_path / "other", seed=2, steps=32)
    repeated = train(tmp_path / "repeated", config=first / "config.json", progress_bar=False)
    assert same_arrays(first / "policy.npz", repeated / "policy.npz")
    assert not same_arrays(first / "policy.npz", other_seed / "policy.npz")


@pytest.mark.usefixtures("no_curves")
def test_the_learning_rate_decays_over_the_whole_run_but_not_to_zero_in_a_short_one(tmp_path, monkeypatch, train_tiny):
    rates = []
    learn = PPO.learn

    def learn_and_record_rate(model, *arguments, **options):
        learn(model, *arguments, **options)
        rates.append(model.policy.optimizer.param_groups[0]["lr"])

    monkeypatch.setattr(PPO, "learn", learn_and_record_rate)
    train_tiny(tmp_path, hyperparameters=TINY["ppo"] | {"learning_rate": 0.004})
    assert rates == pytest.approx([0.003, 0.002, 0.001, 0.001])


@pytest.mark.usefixtures("no_curves")
def test_a_run_of_one_rollout_learns(tmp_path, train_tiny):
    frozen = train_tiny(tmp_path / "frozen", steps=32, hyperparameters=TINY["ppo"] | {"learning_rate": 0})
    trained = train_tiny(tmp_path / "trained", steps=32, hyperparameters=TINY["ppo"] | {"learning_rate": 1e-3})
    assert not same_arrays(frozen / "policy.npz", trained / "policy.npz")


@pytest.mark.usefixtures("no_curves", "few_validation_episodes")
def test_a_function_that_randomises_its_world_still_does_so_in_training(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)

    def make_env():
        return gym.make(PROPELLER, world={"mass": rng.uniform(0.08, 0.12)})

    masses = []
    learn = PPO.learn

    def record_masses_and_learn(model, *arguments, **options):
        masses.extend(model.get_env().get_attr("mass"))
        learn(model, *arguments, **options)

    monkeypatch.setattr(PPO, "learn", record_masses_and_learn)
    train(tmp_path, make_env, steps=32, hyperparameters=TINY["ppo"], progress_bar=False)
    assert len(set(masses)) == 4


def test_an_env_that_changes_observations_is_refused(tmp_path):
    with pytest.raises(ValueError, match="changes observations or actions"):
        train(tmp_path, lambda: gym.wrappers.NormalizeObservation(gym.make(PROPELLER)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["propeller", "devilstickpropeller-v0", "gym_devilstick:Propeller"])
def test_a_config_may_name_its_task_as_the_command_does(cli, tmp_path, name):
    path = tmp_path / "config.json"
    config = start_run(tmp_path / "first", PROPELLER, "ppo", steps=32, env_kwargs=SHORT, hyperparameters=TINY["ppo"])
    path.write_text(json.dumps(config | {"env_id": name}))
    cli("train", "--config", path, "--out", tmp_path / "run")
    assert read_config(tmp_path / "run") == config
    cli("train", "--config", path, "--env", "propeller", "--out", tmp_path / "run", "--resume")
