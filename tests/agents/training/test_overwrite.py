"""An existing run is replaced only on request, and is kept until the new run has finished."""

import numpy as np
import pytest
from filelock import FileLock
from helpers import TINY, read_config, read_progress, same_arrays, tiny_flags
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gym_devilstick.agents import train

pytestmark = pytest.mark.usefixtures("no_curves")


def read_files(folder):
    paths = [path for path in folder.rglob("*") if path.is_file() and path.name != ".lock"]
    return {path.relative_to(folder): path.read_bytes() for path in paths}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "already holds a run"),
        ({"resume": True, "seed": 9}, "seed 0, not 9"),
        ({"overwrite": True, "hyperparameters": {"gama": 0.9}}, "Did you mean 'gamma'"),
        ({"overwrite": True, "hyperparameters": {"clip_range": "wide"}}, "clip_range is 'wide'"),
        ({"overwrite": True, "hyperparameters": {"ent_coef": (0, 1)}}, "ent_coef is"),
        ({"resume": True, "algo": "sac"}, "algo 'ppo', not 'sac'"),
        ({"overwrite": True, "resume": True}, "Choose one"),
    ],
)
def test_a_refused_call_leaves_the_old_run_unchanged(finished_run, train_tiny, options, message):
    before = read_files(finished_run)
    with pytest.raises((OSError, ValueError), match=message):
        train_tiny(finished_run, **options)
    assert read_files(finished_run) == before


def test_a_run_that_another_process_is_training_is_not_replaced(finished_run, train_tiny):
    before = read_files(finished_run)
    with FileLock(finished_run / ".lock"), pytest.raises(OSError, match="Another process"):
        train_tiny(finished_run, overwrite=True)
    assert read_files(finished_run) == before


def test_overwrite_replaces_the_run_and_keeps_other_files(finished_run, train_tiny):
    (finished_run / "notes.txt").write_text("mine")
    old_policy = (finished_run / "policy.npz").read_bytes()
    train_tiny(finished_run, steps=32, seed=9, overwrite=True)
    assert (finished_run / "policy.npz").read_bytes() != old_policy
    assert (finished_run / "notes.txt").read_text() == "mine"


def test_the_config_of_another_program_is_not_mistaken_for_a_run(tmp_path, train_tiny):
    (tmp_path / "config.json").write_text("{}")
    with pytest.raises(ValueError, match="not a gym-devilstick run file"):
        train_tiny(tmp_path, overwrite=True)
    assert (tmp_path / "config.json").read_text() == "{}"


def test_numpy_scalars_work_wherever_python_numbers_do(finished_run, train_tiny):
    hyperparameters = TINY["ppo"] | {"n_envs": np.int32(4), "gamma": np.float32(0.5), "net_arch": [np.uint8(8)]}
    train_tiny(
        finished_run,
        overwrite=True,
        steps=np.float32(32),
        seed=np.int64(3),
        env_kwargs={"gravity": np.int64(9), "max_episode_steps": np.int64(8), "world": {"mass": np.float32(0.125)}},
        hyperparameters=hyperparameters,
    )
    config = read_config(finished_run)
    assert config["env_kwargs"] == {"gravity": 9, "max_episode_steps": 8, "world": {"mass": 0.125}}
    assert (config["steps"], config["seed"], config["hyperparameters"]["gamma"]) == (32, 3, 0.5)
    assert read_progress(finished_run)["finished"]


@pytest.mark.parametrize("crashing_function", ["pathlib.Path.write_bytes", "stable_baselines3.PPO.learn", "torch.save"])
def test_the_old_run_survives_any_number_of_crashes(finished_run, train_tiny, monkeypatch, crashing_function):
    def crash(*_, **__):
        raise MemoryError

    before = read_files(finished_run)
    monkeypatch.setattr(crashing_function, crash)
    for _ in range(2):
        with pytest.raises(MemoryError):
            train_tiny(finished_run, overwrite=True, seed=1)
    assert before in [read_files(aside) for aside in finished_run.glob(".replaced-run-*")]


def test_an_interrupted_replacement_resumes_to_the_run_of_an_empty_folder(
    cli, tmp_path, train_tiny, shared_run, monkeypatch
):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    train_tiny(tmp_path, steps=32, seed=9)
    with monkeypatch.context() as patch:
        patch.setattr(PPO, "learn", interrupt)
        flags = ["--env", "robust", "--steps", 128, *tiny_flags()]
        assert "--resume" in cli("train", "--out", tmp_path, "--overwrite", *flags, status=130)
    train(tmp_path, resume=True, progress_bar=False)
    assert same_arrays(tmp_path / "policy.npz", shared_run() / "policy.npz")
    assert not list(tmp_path.glob(".replaced-run-*"))
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("eval/return")] == [32, 64, 96, 128]
