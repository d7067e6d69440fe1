"""The analytic policy gradient supports everything that the other algorithms do."""

import json
import subprocess
import sys
from itertools import pairwise

import gymnasium as gym
import jax
import numpy as np
import pytest
from helpers import ROUGH, SHORT, play, python, read_progress, same_arrays, tiny_flags
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gym_devilstick import evaluate, load_policy
from gym_devilstick.agents import load_model, train
from gym_devilstick.envs import task_of
from gym_devilstick.policies.networks import ErrorFeedback, perceptron

pytestmark = pytest.mark.usefixtures("no_curves")

# Runs the command, and ends the process without any clean-up during the second stage.
DIE_IN_SECOND_STAGE = """
import os, sys
from gym_devilstick.cli import main
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

def die(_, data):
    if Event.FromString(data).step > 32:
        os._exit(9)

RecordWriter.write = die
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_it_learns_without_torch_and_plays_without_jax(tmp_path):
    code = "from gym_devilstick.cli import main; main(sys.argv[1:])"
    flags = ["--algo", "apg", "--steps", 1e6, "--out", tmp_path]
    assert python(code, "train", *flags, without=["torch", "stable_baselines3"]).count("ICPM") == 20
    python(code, "evaluate", "--policy", tmp_path, "--json", tmp_path / "r.json", without=["jax", "optax", "torch"])

    report = json.loads((tmp_path / "r.json").read_bytes())
    assert report["metrics"][str(tmp_path)]["return"]["low"] > 118.8
    assert report["privileges"] == {str(tmp_path): "gradients"}
    losses = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("train/loss")
    assert losses[-1].value < losses[0].value / 5
    assert (tmp_path / "curve.png").stat().st_size > 10_000
    with pytest.raises(ValueError, match="no model for"):
        load_model(tmp_path)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_agent_that_a_sweep_gives(cli, tmp_path):
    flags = ["--algo", "apg", "--steps", "128", "--hyper", "memory=2", *tiny_flags("apg")]
    killed = tmp_path / "killed"
    assert subprocess.run([sys.executable, "-c", DIE_IN_SECOND_STAGE, "train", "--out", killed, *flags]).returncode == 9
    assert not read_progress(killed)["finished"]
    cli("train", "--out", killed, "--resume")

    assert "orbit error, memory of 2, nominal model, gradients" in cli(
        "sweep", "--out", tmp_path, "--seeds", 1, "--episodes", 5, *flags
    )
    for name in ("policy.npz", "checkpoint.npz"):
        assert same_arrays(killed / name, tmp_path / "propeller" / "apg" / "seed-0" / name, but="description")


@pytest.mark.slow
def test_divergence_stops_with_the_cause_and_keeps_the_best_policy(tmp_path):
    options = {"env_kwargs": SHORT, "hyperparameters": {"n_envs": 4, "learning_rate": 1.0}, "progress_bar": False}
    message = r"diverged.*the gradient.*keeps its best policy.*lower --hyper learning_rate"
    with pytest.raises(ValueError, match=message):
        train(tmp_path, start_from="apg", steps=100_000, **options)
    report = evaluate({"kept": tmp_path, "parent": "apg"}, episodes=5, env_kwargs=SHORT)
    np.testing.assert_array_equal(report.returns["kept"], report.returns["parent"])


def test_an_agent_gives_the_same_actions_in_numpy_and_in_jax():
    env = gym.make(ROUGH)
    policy = load_policy("apg", env)
    feedback = ErrorFeedback(task_of(env), policy.agent.description.feedback["memory"])

    def network(inputs):
        return perceptron(policy.agent.layers, "silu", inputs.clip(-10, 10))

    act_in_jax = jax.jit(lambda observations, memory: feedback(network, observations, memory))
    memory = tuple(np.zeros((1, width)) for width in feedback.memory_widths)
    for before, after in pairwise(play(env, policy, 20)):
        action, (gated, last_observation, recent_actions, count) = act_in_jax(before["obs"][None], memory)
        np.testing.assert_allclose(action[0], after["action"], atol=1e-4)
        # Remember the action that the env received, so that rounding errors do not accumulate.
        memory = (gated, last_observation, recent_actions.at[0, -2:].set(after["action"]), count)
