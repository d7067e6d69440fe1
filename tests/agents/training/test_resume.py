"""A run that was stopped continues to the same agent, or says why it cannot continue."""

import errno
import io
import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from custom_envs import Halved
from helpers import (
    PROPELLER,
    SHORT,
    TINY,
    VALIDATION_SEED,
    best_evaluation,
    read_config,
    read_progress,
    same_arrays,
    tiny_flags,
)

from gym_devilstick import evaluate
from gym_devilstick.agents import train

pytestmark = pytest.mark.usefixtures("no_curves")

# Runs the command, which sends itself a signal during the second stage.
SIGNAL_IN_SECOND_STAGE = """
import os, signal, sys
from gym_devilstick.cli import main
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

def send_signal(_, data):
    if Event.FromString(data).step > 32:
        os.kill(os.getpid(), getattr(signal, sys.argv[1]))

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits a setting that ignores it
RecordWriter.write = send_signal
main(sys.argv[2:])
"""


def learning_curve(folder):
    return [(evaluation["steps"], evaluation["return"]) for evaluation in read_progress(folder)["evaluations"]]


def train_one_stage_of_three(*arguments, **options):
    """Interrupt a run just before it writes its second checkpoint."""
    write_bytes = Path.write_bytes
    checkpoints = []

    def write_or_interrupt(path, data):
        if "checkpoint" in path.name:
            checkpoints.append(path)
        if len(checkpoints) == 2:
            raise KeyboardInterrupt
        return write_bytes(path, data)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_or_interrupt)
        with pytest.raises(KeyboardInterrupt):
            train(*arguments, steps=96, hyperparameters=TINY["ppo"], progress_bar=False, **options)


@pytest.fixture(scope="module")
def interrupted_run(tmp_path_factory, without_curves):
    folder = tmp_path_factory.mktemp("interrupted")
    with without_curves():
        train_one_stage_of_three(folder, env_kwargs=SHORT)
    return folder


@pytest.mark.parametrize(("algo", "failing_stage"), [("ppo", 3), pytest.param("sac", 9, marks=pytest.mark.slow)])
def test_after_a_full_disk_a_run_resumes_to_the_same_agent(
    tmp_path, monkeypatch, shared_run, train_tiny, algo, failing_stage
):
    write_bytes = Path.write_bytes
    checkpoints = []

    def write_until_full(path, data):
        if "checkpoint" in path.name:
            checkpoints.append(path)
        if len(checkpoints) == failing_stage:
            write_bytes(path, data[: len(data) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_bytes(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_until_full)
        with pytest.raises(OSError, match=r"No space.*checkpoint\.pt"):
            train_tiny(tmp_path, algo)
    assert len(learning_curve(tmp_path)) == failing_stage - 1
    train(tmp_path, resume=True, progress_bar=False)
    assert learning_curve(tmp_path) == learning_curve(shared_run(algo))
    assert same_arrays(tmp_path / "policy.npz", shared_run(algo) / "policy.npz")


def test_a_full_disk_while_writing_tensorboard_events_gives_one_line(cli, tmp_path, monkeypatch):
    def write(_, data):
        if b"eval/" in data:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.write", write)
    printed = cli("train", "--out", tmp_path, "--steps", 128, *tiny_flags(), status=1)
    assert re.search("tensorboard.events.*--resume", printed)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize("signal_name", ["SIGKILL", "SIGINT"])
def test_a_killed_run_resumes_to_the_same_agent(cli, tmp_path, shared_run, signal_name):
    arguments = ["train", "--out", tmp_path, "--env", "robust", "--steps", "128", *tiny_flags()]
    command = [sys.executable, "-c", SIGNAL_IN_SECOND_STAGE, signal_name, *arguments]
    process = subprocess.run(command, capture_output=True, text=True)
    assert "Traceback" not in process.stderr
    if signal_name == "SIGINT":
        assert "--resume" in process.stderr
    else:
        assert process.returncode == -signal.SIGKILL
    before = read_progress(tmp_path)
    assert not before["finished"]

    cli("train", "--out", tmp_path, "--resume")
    assert read_progress(tmp_path)["evaluations"][: len(before["evaluations"])] == before["evaluations"]
    assert learning_curve(tmp_path) == learning_curve(shared_run())
    assert same_arrays(tmp_path / "policy.npz", shared_run() / "policy.npz")


def test_a_damaged_checkpoint_is_named(finished_run):
    (finished_run / "progress.json").unlink()
    (finished_run / "checkpoint.pt").write_bytes(b"not a checkpoint")
    with pytest.raises(ValueError, match=r"checkpoint\.pt' is damaged"):
        train(finished_run, resume=True)


def test_the_advice_for_a_missing_policy_restores_it(finished_run, shared_run):
    (finished_run / "policy.npz").unlink()
    with pytest.raises(FileNotFoundError, match="delete the checkpoint"):
        train(finished_run, resume=True)
    (finished_run / "checkpoint.pt").unlink()
    train(finished_run, resume=True, progress_bar=False)
    assert same_arrays(finished_run / "policy.npz", shared_run() / "policy.npz")


@pytest.mark.usefixtures("few_validation_episodes")
def test_a_run_on_an_env_from_a_function_resumes_with_that_function(tmp_path):
    def make_env():
        return Halved(gym.make(PROPELLER, action_units="si", world={"mass": 0.11}, **SHORT))

    train_one_stage_of_three(tmp_path, make_env)
    config = json.loads((tmp_path / "config.json").read_bytes())
    assert re.fullmatch(r"Halved\(.*\), .*world.mass=0.11", config["own_env"])
    with pytest.raises(ValueError, match=r"train\(out, make_env, resume=True\)"):
        train(tmp_path, resume=True)
    with pytest.raises(ValueError, match="has own_env 'Halved"):
        train(tmp_path, lambda: make_env().env, resume=True)

    train(tmp_path, make_env, resume=True, progress_bar=False)
    report = evaluate({"agent": tmp_path}, make_env, episodes=5, seed=VALIDATION_SEED)
    assert np.mean(report.returns["agent"]) == pytest.approx(best_evaluation(tmp_path)["return"])


@pytest.mark.usefixtures("few_validation_episodes")
def test_a_run_on_an_own_id_resumes_or_asks_for_its_module(tmp_path, monkeypatch):
    train_one_stage_of_three(tmp_path / "with module", "custom_envs:Windy-v0")
    assert read_progress(train(tmp_path / "with module", resume=True, progress_bar=False))["finished"]

    train_one_stage_of_three(tmp_path / "without module", "Windy-v0")
    monkeypatch.delitem(gym.registry, "Windy-v0")
    with pytest.raises(ValueError, match="module:Id"):
        train(tmp_path / "without module", resume=True)


@pytest.mark.parametrize("edit", [{"env_kwargs": {**SHORT, "gravity": 5}}, {"steps": 960}, {"seed": 1}])
def test_a_run_takes_its_settings_from_its_checkpoint_and_not_from_an_edited_config(tmp_path, interrupted_run, edit):
    plain, edited = (shutil.copytree(interrupted_run, tmp_path / name) for name in ("plain", "edited"))
    (edited / "config.json").write_text(json.dumps(read_config(edited) | edit))
    for folder in (plain, edited):
        train(folder, resume=True, progress_bar=False)
    assert learning_curve(edited) == learning_curve(plain)
    assert read_config(edited) == read_config(plain)


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_checkpoint_cannot_run_code(tmp_path, interrupted_run):
    run = shutil.copytree(interrupted_run, tmp_path / "run")
    buffer = io.BytesIO()
    torch.save(torch.load(run / "checkpoint.pt") | {"extra": RunsCode(tmp_path / "ran")}, buffer)
    (run / "checkpoint.pt").write_bytes(buffer.getvalue())
    for options in ({"out": run, "resume": True}, {"out": tmp_path / "child", "start_from": run}):
        with pytest.raises(ValueError, match=r"checkpoint\.pt' is damaged"):
            train(**options)
    assert not (tmp_path / "ran").exists()
