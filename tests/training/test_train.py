import errno
import json
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from custom_envs import Halved
from filelock import FileLock
from helpers import PROPELLER, ROBUST, ROOT, SHORT, TINY, same_arrays, tiny_flags
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gym_devilstick import evaluate
from gym_devilstick.agents import train
from gym_devilstick.training import monitor as monitoring
from gym_devilstick.training import train as stages
from gym_devilstick.training.config import RunConfig
from gym_devilstick.training.learners import sb3 as sb3_learner
from gym_devilstick.training.run_folder import Progress


def tiny(out, algo="ppo", **options):
    options = {"steps": 128, "env_kwargs": SHORT, "hyperparameters": TINY[algo], "progress_bar": False, **options}
    return train(out, ROBUST, algo, **options)


@pytest.fixture(autouse=True)
def no_curves(request, monkeypatch):
    """Drawing takes longer than these runs' training."""
    if "folder" not in request.node.name:
        monkeypatch.setattr(monitoring, "draw_curve", lambda *_: None)


def history(folder):
    return [(each["steps"], each["return"]) for each in Progress.load(folder).evaluations]


def test_ppo_learns_to_beat_icpm(tmp_path):
    report = evaluate({"agent": train(tmp_path, steps=1_000_000, progress_bar=False)})
    assert report.metrics["agent"]["difference_from_icpm"].low > 5


def test_what_a_run_folder_holds(cli, tmp_path):
    out = tmp_path / "dépôt" / "my run"
    printed = cli(
        "train", "--algo", "PPO", "--out", out, "--steps", "1e2", "--seed", 3, "--residual", "ICPM", *tiny_flags()
    )
    assert printed.count("ICPM") == 4
    config, progress = json.loads((out / "config.json").read_bytes()), Progress.load(out)
    assert (config["version"], config["seed"], config["residual"], config["steps"]) == (1, 3, "icpm", 100)
    assert {"torch", "stable-baselines3", "gymnasium", "numpy"} <= set(config["versions"])
    kept = evaluate(out, seed=stages.VALIDATION_SEED, env_kwargs=SHORT).returns[str(out)].mean()
    assert kept == pytest.approx(max(score for _, score in history(out)))
    scalars = EventAccumulator(str(out / "tensorboard")).Reload()
    assert [event.step for event in scalars.Scalars("eval/return")] == [32, 64, 96, 128]
    assert scalars.Scalars("eval/icpm_return")[0].value == pytest.approx(progress.baselines["icpm"])
    assert (out / "curve.png").stat().st_size > 10_000


def test_a_seed_or_a_config_repeats_an_agent(tmp_path):
    first, other = tiny(tmp_path / "first", seed=1), tiny(tmp_path / "other", seed=2)
    again = train(tmp_path / "again", config=first / "config.json", progress_bar=False)
    assert same_arrays(first / "policy.npz", again / "policy.npz")
    assert not same_arrays(first / "policy.npz", other / "policy.npz")


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_after_a_full_disk_a_run_resumes_to_the_same_agent(tmp_path, monkeypatch, algo):
    whole, write, writes = tiny(tmp_path / "whole", algo), Path.write_bytes, []

    def filling(path, data):
        writes.extend([path] * ("checkpoint" in path.name))
        if len(writes) == {"ppo": 3, "sac": 9}[algo]:
            write(path, data[: len(data) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", filling)
        with pytest.raises(OSError, match=r"No space.*checkpoint\.pt"):
            tiny(tmp_path / "broken", algo)
    assert len(history(tmp_path / "broken")) == len(writes) - 1
    resumed = train(tmp_path / "broken", resume=True, progress_bar=False)
    assert history(resumed) == history(whole)
    assert same_arrays(resumed / "policy.npz", whole / "policy.npz")


def test_a_disk_that_fills_under_tensorboard_gives_one_line(cli, tmp_path, monkeypatch):
    def write(_, data):
        if b"eval/" in data:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.write", write)
    assert re.search(
        "tensorboard.events.*--resume", cli("train", "--out", tmp_path, "--steps", 128, *tiny_flags(), status=1)
    )


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
def test_a_killed_run_resumes_to_the_same_agent(cli, tmp_path, how):
    flags, out = ["--steps", "640", *tiny_flags()], tmp_path / "killed"
    command = [sys.executable, "-m", "gym_devilstick", "train", "--out", out, *flags]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while not (out / "progress.json").exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(getattr(signal, how))
        said = process.stderr.read()
    assert "Traceback" not in said
    assert how == "SIGKILL" or "--resume" in said
    before = Progress.load(out)
    assert not before.finished
    cli("train", "--out", out, "--resume")
    cli("train", "--out", tmp_path / "whole", *flags)
    assert Progress.load(out).evaluations[: len(before.evaluations)] == before.evaluations
    assert history(out) == history(tmp_path / "whole")
    assert same_arrays(out / "policy.npz", tmp_path / "whole" / "policy.npz")


def test_a_run_is_never_overwritten_unasked(tmp_path):
    tiny(tmp_path, steps=32)
    (tmp_path / "notes.txt").write_text("mine")
    before = (tmp_path / "policy.npz").read_bytes()
    for options, message in (
        ({}, "already holds a run"),
        ({"resume": True, "steps": 32, "seed": 9}, "seed 0, not 9"),
        ({"overwrite": True, "hyperparameters": {"gama": 0.9}}, "Did you mean 'gamma'"),
        ({"overwrite": True, "hyperparameters": {"clip_range": "wide"}}, "clip_range must be"),
        ({"overwrite": True, "hyperparameters": {"ent_coef": (0, 1)}}, "ent_coef must be"),
        ({"resume": True, "algo": "sac"}, "do not fit another env or algorithm"),
        ({"overwrite": True, "resume": True}, "Choose one"),
    ):
        with pytest.raises((OSError, ValueError), match=message):
            tiny(tmp_path, **options)
    with FileLock(tmp_path / ".lock"), pytest.raises(OSError, match="Another process"):
        tiny(tmp_path, overwrite=True)
    assert (tmp_path / "policy.npz").read_bytes() == before
    tiny(tmp_path, steps=32, seed=9, overwrite=True)
    assert (tmp_path / "policy.npz").read_bytes() != before
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_other_peoples_files_are_not_taken_for_a_run(tmp_path):
    (tmp_path / "config.json").write_text("{}")
    with pytest.raises(FileExistsError, match="Choose another folder"):
        tiny(tmp_path, overwrite=True)
    assert (tmp_path / "config.json").read_text() == "{}"


def test_a_damaged_checkpoint_is_named(tmp_path):
    tiny(tmp_path, steps=32)
    (tmp_path / "progress.json").unlink()
    (tmp_path / "checkpoint.pt").write_bytes(b"not a checkpoint")
    with pytest.raises(ValueError, match=r"checkpoint\.pt' is damaged"):
        train(tmp_path, resume=True)


def test_the_learning_rate_falls_over_the_whole_run_and_no_update_of_a_short_one_is_lost(tmp_path, monkeypatch):
    rates, learn = [], sb3_learner.Learner.learn_until

    def watched(self, *arguments):
        learn(self, *arguments)
        rates.append(self.model.policy.optimizer.param_groups[0]["lr"])

    monkeypatch.setattr(sb3_learner.Learner, "learn_until", watched)
    tiny(tmp_path, hyperparameters={**TINY["ppo"], "learning_rate": 0.004})
    assert rates == pytest.approx([0.003, 0.002, 0.001, 0.001])


def test_a_run_of_one_rollout_learns(tmp_path):
    runs = [
        tiny(tmp_path / str(rate), steps=32, hyperparameters=TINY["ppo"] | {"learning_rate": rate})
        for rate in (0, 1e-3)
    ]
    assert not same_arrays(*(run / "policy.npz" for run in runs))
    with pytest.warns(UserWarning, match="SAC learns nothing in its first 16 steps"):
        tiny(tmp_path / "sac", "sac", steps=8)


def test_a_finished_runs_damaged_policy_is_named(cli, tmp_path):
    policy = tiny(tmp_path, steps=32) / "policy.npz"
    policy.write_bytes(policy.read_bytes()[:300])
    assert "policy.npz' is damaged" in cli("train", "--out", tmp_path, "--resume", status=1)


def interrupted(monkeypatch, *arguments, **options):
    """Train until the second stage is about to be committed."""
    record_evaluation = monitoring.Monitor.record_evaluation

    def failing(monitor, progress):
        if len(progress.evaluations) == 2:
            raise KeyboardInterrupt
        record_evaluation(monitor, progress)

    with monkeypatch.context() as patch:
        patch.setattr(monitoring.Monitor, "record_evaluation", failing)
        with pytest.raises(KeyboardInterrupt):
            train(*arguments, steps=96, hyperparameters=TINY["ppo"], progress_bar=False, **options)


@pytest.mark.parametrize(
    ("version", "edit", "message"),
    [
        (2, {"env_kwargs": {**SHORT, "gravity": 5}}, "has been edited.*gravity"),
        (2, {"steps": 960}, "has been edited.*steps 96, not 960"),
        (2, {"seed": 1}, "has been edited.*seed 0, not 1"),
        (2, {"steps": "many"}, r"config\.json.*steps must be a whole number"),
        (2, {"env_kwargs": {"gravity": "low"}}, r"config\.json.*gravity must be"),
        (1, {"env_kwargs": {**SHORT, "gravity": 5}}, "has been edited.*gravity"),
        (1, {"steps": 9600}, "has been edited.*steps"),
    ],
)
def test_an_edited_configuration_is_refused(tmp_path, monkeypatch, version, edit, message):
    if version == 1:
        shutil.copytree(ROOT / "tests" / "frozen" / "v1" / "run-ppo", tmp_path, dirs_exist_ok=True)
    else:
        interrupted(monkeypatch, tmp_path, env_kwargs=SHORT)
    path = tmp_path / "config.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | edit))
    with pytest.raises(ValueError, match=message):
        train(tmp_path, resume=True)


def test_a_run_on_an_own_env_resumes_or_says_what_it_needs(tmp_path, monkeypatch):
    def make():
        return Halved(gym.make(PROPELLER, action_units="si", world={"mass": 0.11}, **SHORT))

    monkeypatch.setattr(stages, "VALIDATION_EPISODES", 5)
    interrupted(monkeypatch, tmp_path / "function", make)
    config = json.loads((tmp_path / "function" / "config.json").read_bytes())
    assert config["version"] == 2
    assert re.fullmatch(r"Halved\(.*\), world.mass=0.11", config["own_env"])
    with pytest.raises(ValueError, match=r"train\(out, make_env, resume=True\)"):
        train(tmp_path / "function", resume=True)
    with pytest.raises(ValueError, match="has own_env 'Halved"):
        train(tmp_path / "function", lambda: make().env, resume=True)
    run = train(tmp_path / "function", make, resume=True, progress_bar=False)
    scores = evaluate(run, make, episodes=5, seed=stages.VALIDATION_SEED).returns
    assert np.mean(*scores.values()) == pytest.approx(Progress.load(run).best["return"])

    interrupted(monkeypatch, tmp_path / "id", "custom_envs:Windy-v0")
    assert Progress.load(train(tmp_path / "id", resume=True, progress_bar=False)).finished
    interrupted(monkeypatch, tmp_path / "bare", "Windy-v0")
    monkeypatch.delitem(gym.registry, "Windy-v0")
    with pytest.raises(ValueError, match="--env module:Windy-v0"):
        train(tmp_path / "bare", resume=True)
    with pytest.raises(ValueError, match="changes observations or actions"):
        train(tmp_path / "other", lambda: gym.wrappers.NormalizeObservation(make()))


def test_a_function_that_draws_its_world_goes_on_drawing_it_in_training():
    rng = np.random.default_rng(0)

    def make():
        return gym.make(PROPELLER, world={"mass": rng.uniform(0.08, 0.12)})

    config = RunConfig.from_recipe(make, "ppo", hyperparameters=TINY["ppo"])
    assert config.own_env.endswith("world.mass=varies")
    assert len(set(sb3_learner.Learner(config).env.get_attr("mass"))) == 4


def test_a_run_that_has_lost_its_policy_is_trained_again_as_its_error_advises(tmp_path):
    (tiny(tmp_path, steps=32) / "policy.npz").rename(tmp_path / "lost.npz")
    with pytest.raises(FileNotFoundError, match="delete the checkpoint"):
        train(tmp_path, resume=True)
    (tmp_path / "checkpoint.pt").unlink()
    assert same_arrays(train(tmp_path, resume=True, progress_bar=False) / "policy.npz", tmp_path / "lost.npz")
