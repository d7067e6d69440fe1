"""The analytic policy gradient, as a full member of training."""

import json
import subprocess
import sys
import time
from itertools import pairwise

import gymnasium as gym
import jax
import numpy as np
import pytest
from helpers import ROUGH, SHORT, play, python, same_arrays, tiny_flags
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gym_devilstick import evaluate, load_policy
from gym_devilstick.agents import load_model, train
from gym_devilstick.envs import task_of
from gym_devilstick.envs.task import definition_of
from gym_devilstick.policies.networks import ErrorFeedback, perceptron
from gym_devilstick.training.run_folder import Progress


def test_it_learns_without_torch_and_plays_without_jax(tmp_path):
    code = "from gym_devilstick.cli import main; main(sys.argv[1:])"
    printed = python(
        code, "train", "--algo", "apg", "--steps", 1e6, "--out", tmp_path, without=["torch", "stable_baselines3"]
    )
    assert printed.count("ICPM") == 20
    python(code, "evaluate", "--policy", tmp_path, "--json", tmp_path / "r.json", without=["jax", "optax", "torch"])
    report = json.loads((tmp_path / "r.json").read_bytes())
    assert report["metrics"][str(tmp_path)]["return"]["low"] > 118.8
    assert report["privileges"] == {str(tmp_path): "gradients"}
    scalars = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert scalars.Scalars("train/loss")[-1].value < scalars.Scalars("train/loss")[0].value / 5
    assert (tmp_path / "curve.png").stat().st_size > 10_000
    with pytest.raises(ValueError, match="no model for"):
        load_model(tmp_path)


def test_a_killed_run_resumes_to_the_agent_that_a_sweep_gives(cli, tmp_path):
    flags, out = ["--algo", "apg", "--steps", "640", "--hyper", "memory=2", *tiny_flags("apg")], tmp_path / "killed"
    with subprocess.Popen([sys.executable, "-m", "gym_devilstick", "train", "--out", out, *flags]) as process:
        while not (out / "progress.json").exists():
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert not Progress.load(out).finished
    cli("train", "--out", out, "--resume")
    assert "apg (simulator's gradients)" in cli("sweep", "--out", tmp_path, "--seeds", 1, "--episodes", 5, *flags)
    for name in ("policy.npz", "checkpoint.npz"):
        assert same_arrays(out / name, tmp_path / "propeller" / "apg" / "seed-0" / name, but="description")


def test_divergence_stops_with_the_cause_and_keeps_the_best_policy(tmp_path):
    settings = {"env_kwargs": SHORT, "hyperparameters": {"n_envs": 4, "learning_rate": 1.0}, "progress_bar": False}
    with pytest.raises(
        ValueError, match=r"diverged.*the gradient.*keeps the policy of step 0.*lower --hyper learning_rate"
    ):
        train(tmp_path, start_from="apg", steps=100_000, **settings)
    kept, parent = evaluate([tmp_path, "apg"], episodes=5, env_kwargs=SHORT).returns.values()
    np.testing.assert_array_equal(kept, parent)


def test_an_agent_acts_under_numpy_as_it_did_under_jax():
    env = gym.make(ROUGH)
    policy = load_policy("apg", env)
    feedback = ErrorFeedback(definition_of(task_of(env)), policy.agent.description.memory)
    act = jax.jit(lambda *given: feedback(lambda x: perceptron(policy.agent.layers, "silu", x.clip(-10, 10)), *given))
    infos, memory = play(env, policy, 20), tuple(np.zeros((1, width)) for width in feedback.memory_widths)
    for before, after in pairwise(infos):
        action, memory = act(before["obs"][None], memory)
        np.testing.assert_allclose(action[0], after["action"], atol=1e-4)
        memory = (*memory[:2], memory[2].at[0, -2:].set(after["action"]), memory[3])  # what was applied
