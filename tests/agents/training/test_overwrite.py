"""An existing run is replaced only on request, and only when the new run has a checkpoint."""

import numpy as np
import pytest
from filelock import FileLock
from helpers import TINY, read_config, read_progress, same_arrays, tiny_flags
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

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


@pytest.mark.parametrize("start_from", [None, "ppo"])
@pytest.mark.parametrize(
    "crashing_function",
    [
        "pathlib.Path.write_bytes",  # the first file is config.json
        "gym_devilstick.baselines.LQR.predict",  # while the baselines are evaluated
        "stable_baselines3.PPO.learn",
        "torch.save",
    ],
)
def test_a_crash_before_the_first_trained_checkpoint_leaves_the_old_run_unchanged(
    finished_run, train_tiny, monkeypatch, crashing_function, start_from
):
    def crash(*_, **__):
        raise MemoryError

    before = read_files(finished_run)
    monkeypatch.setattr(crashing_function, crash)
    with pytest.raises(MemoryError):
        train_tiny(finished_run, overwrite=True, start_from=start_from, hyperparameters={"n_envs": 4, "batch_size": 64})
    assert read_files(finished_run) == before


def test_divergence_in_the_first_stage_leaves_the_old_run_unchanged(finished_run, train_tiny, monkeypatch):
    def diverge(*_, **__):
        raise FloatingPointError("the weights are no longer finite")

    monkeypatch.setattr(PPO, "learn", diverge)
    before = read_files(finished_run)
    with pytest.raises(ValueError, match="diverged"):
        train_tiny(finished_run, overwrite=True, start_from="ppo", hyperparameters={"n_envs": 4, "batch_size": 64})
    assert read_files(finished_run) == before


def test_a_run_that_replaces_another_equals_a_run_in_an_empty_folder(tmp_path, train_tiny, shared_run):
    train_tiny(tmp_path, steps=32, seed=9)
    (tmp_path / ".partial-run" / "tensorboard").mkdir(parents=True)  # as a killed process leaves it
    (tmp_path / ".partial-run" / "tensorboard" / "events.out.tfevents.1").touch()
    train_tiny(tmp_path, overwrite=True)
    assert same_arrays(tmp_path / "policy.npz", shared_run() / "policy.npz")
    assert not (tmp_path / ".partial-run").exists()
    assert len(list((tmp_path / "tensorboard").iterdir())) == 1
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("eval/return")] == [32, 64, 96, 128]


def test_ctrl_c_does_not_advise_resuming_the_run_that_was_to_be_replaced(cli, finished_run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(PPO, "learn", interrupt)
    printed = cli("train", "--out", finished_run, "--overwrite", *tiny_flags(), status=130)
    assert "--resume" not in printed
