"""Sweeps on this computer, and the files that a sweep replaces."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, SHORT, TINY, read_config, start_run, tiny_flags
from scipy import stats

from gym_devilstick import evaluate
from gym_devilstick.agents.sweep import read_run
from gym_devilstick.utils import files

FLAGS = ["--steps", 32, "--episodes", 20, *tiny_flags()]
FROZEN = ROOT / "tests" / "frozen" / "v2"


def summary(out):
    return json.loads((out / "sweep.json").read_bytes())


@pytest.mark.slow
def test_a_local_sweep_isolates_a_failure_and_a_rerun_does_only_what_is_left(cli, tmp_path, request):
    flags = ["sweep", "--out", tmp_path, "--seeds", 2, "--seed", 4, *FLAGS]
    folder = tmp_path / "propeller" / "ppo"
    (folder / "seed-4" / ".lock").mkdir(parents=True)  # makes this run's process fail
    printed = cli(*flags, status=1)
    assert "Failed: propeller/ppo/seed-4" in printed
    assert " 1 of 2 |" in printed
    assert list(summary(tmp_path)["groups"][0]["returns"]) == ["5"]

    (folder / "seed-4" / ".lock").rmdir()
    request.getfixturevalue("sweep_in_this_process")
    assert "Training 1 of 2 runs" in cli(*flags)
    report = evaluate(sorted(folder.iterdir()), episodes=20, env_kwargs=SHORT)
    scores = [returns.mean() for returns in report.returns.values()]
    group = summary(tmp_path)["groups"][0]
    assert group["interquartile_mean"] == pytest.approx(
        {"mean": np.mean(scores), "low": min(scores), "high": max(scores)}
    )
    low, high = stats.ttest_1samp(scores, 0).confidence_interval()
    assert group["mean"] == pytest.approx({"mean": np.mean(scores), "low": low, "high": high})


@pytest.mark.slow
@pytest.mark.usefixtures("sweep_in_this_process")
def test_each_env_is_a_group_and_numpy_scalars_equal_python_numbers(cli, call_command, tmp_path):
    env_kwargs = {"max_episode_steps": np.int64(8), "gravity": np.float32(9.5)}
    hyperparameters = {**TINY["ppo"], "n_envs": np.int32(4)}
    flags = ["sweep", "--out", tmp_path, "--env", "propeller", "--env", "spinup", "--seeds", 1]
    options = {"workers": np.int64(1), "episodes": np.float32(20), "eval_seed": np.uint8(3)}
    call_command(*flags, seed=np.int64(0), steps=np.int64(32), settings=env_kwargs, hyper=hyperparameters, **options)
    result = summary(tmp_path)
    assert [len(group["returns"]) for group in result["groups"]] == [1, 1]
    assert json.dumps([result["episodes"], result["evaluation_seed"]]) == "[20, 3]"
    with_numpy = (tmp_path / "sweep.json").read_text()

    assert "Training 0 of 2 runs" in cli(*flags, "--eval-seed", 3, "--set", "gravity=9.5", *FLAGS)
    assert (tmp_path / "sweep.json").read_text() == with_numpy


@pytest.mark.slow
@pytest.mark.usefixtures("sweep_in_this_process")
def test_a_sweep_of_an_earlier_release_resumes_and_grows_with_its_own_recipe(cli, tmp_path):
    old_run = FROZEN.parent / "v1" / "run-sac"
    stored = read_config(old_run)
    folder = tmp_path / "robust" / "sac"
    shutil.copytree(old_run, folder / f"seed-{stored['seed']}")
    settings = [f"--set={name}={value}" for name, value in stored["env_kwargs"].items()]
    flags = [
        "--env",
        "robust",
        "--algo",
        "sac",
        "--seed",
        stored["seed"],
        "--seeds",
        2,
        "--workers",
        1,
        "--episodes",
        5,
        *settings,
    ]
    assert "raw observations" in cli("sweep", "--out", tmp_path, *flags)

    added = read_config(folder / f"seed-{stored['seed'] + 1}")
    assert added["steps"] == stored["steps"]
    assert added["hyperparameters"] == added["hyperparameters"] | stored["hyperparameters"] | {"observation": "raw"}
    assert [len(group["returns"]) for group in summary(tmp_path)["groups"]] == [2]


@pytest.fixture
def no_training(monkeypatch):
    def fail(*_):
        pytest.fail("A run was started.")

    monkeypatch.setattr(ThreadPoolExecutor, "submit", fail)


@pytest.mark.usefixtures("no_training")
@pytest.mark.parametrize(
    "content", ['{"method": "bayes"}', "notes", '{"format": "gym-devilstick/sweep", "version": 99}']
)
def test_a_file_that_is_no_summary_is_not_replaced(cli, tmp_path, content):
    (tmp_path / "sweep.json").write_text(content)
    assert "sweep.json" in cli("sweep", "--out", tmp_path, *FLAGS, status=1)
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.json"]
    assert (tmp_path / "sweep.json").read_text() == content


@pytest.mark.usefixtures("no_training")
def test_an_unwritable_summary_is_refused_before_training(cli, tmp_path):
    (tmp_path / "sweep.json").mkdir()
    assert "Cannot write" in cli("sweep", "--out", tmp_path, *FLAGS, status=1)


@pytest.mark.usefixtures("no_training")
def test_the_last_summary_is_kept_if_every_run_fails(cli, tmp_path):
    run = tmp_path / "propeller" / "ppo" / "seed-0"
    run.mkdir(parents=True)
    (run / "config.json").write_text("damaged")
    flags = ["sweep", "--out", tmp_path, "--seeds", 1, *FLAGS]
    cli(*flags, status=1)
    assert list(summary(tmp_path)["errors"]) == ["propeller/ppo/seed-0"]

    shutil.copy(FROZEN / "sweep.json", tmp_path)
    printed = cli(*flags, status=1)
    assert summary(tmp_path) == summary(FROZEN)
    assert "sweep.json is unchanged" in printed


@pytest.mark.parametrize("copied", range(4))
def test_an_interrupted_copy_from_a_cluster_leaves_no_checkpoint_without_its_policy(tmp_path, monkeypatch, copied):
    replace = Path.replace

    def replace_until_interrupted(temporary, path):
        if len(list(tmp_path.glob("[!.]*"))) == copied:
            raise KeyboardInterrupt
        replace(temporary, path)

    monkeypatch.setattr(Path, "replace", replace_until_interrupted)
    with pytest.raises(KeyboardInterrupt):
        files.write_files(tmp_path, read_run(FROZEN / "run-ppo"))
    names = {path.name for path in tmp_path.iterdir()}
    assert len(names) == copied
    assert "progress.json" not in names
    assert "policy.npz" in names or "checkpoint.pt" not in names


@pytest.mark.slow
@pytest.mark.usefixtures("sweep_in_this_process")
def test_a_later_sweep_keeps_every_finished_run_of_the_folder(cli, tmp_path):
    flags = ["sweep", "--out", tmp_path, "--workers", 1, "--steps", 32, "--episodes", 20]

    def seeds_by_row():
        return {group["algo"]: list(group["returns"]) for group in summary(tmp_path)["groups"]}

    cli(*flags, *tiny_flags(), "--seeds", 2)
    first = summary(tmp_path)
    shutil.copytree(tmp_path / "propeller/ppo/seed-0", tmp_path / "propeller/ppo/seed-0-copy")
    start_run(tmp_path / "spinup/ppo/seed-0", "spinup", "ppo")
    assert "Training 0 of 1 runs" in cli(*flags, *tiny_flags(), "--seeds", 1, "--seed", 1)
    assert summary(tmp_path) == first

    cli(*flags, *tiny_flags("sac"), "--seeds", 1, "--algo", "sac")
    assert seeds_by_row() == {"ppo": ["0", "1"], "sac": ["0"]}
    assert first["groups"][0] in summary(tmp_path)["groups"]

    # Seeds with other settings are not averaged, and the table says how they differ.
    cli(*flags, *tiny_flags(), "--seeds", 1, "--steps", 64)
    assert seeds_by_row() == {"ppo (steps=32)": ["0", "1"], "ppo (steps=64)": ["0"], "sac": ["0"]}
    shutil.rmtree(tmp_path / "propeller/ppo-2")
    cli(*flags, *tiny_flags(), "--seeds", 1, "--residual", "lqr", "--set", "gravity=9")
    assert seeds_by_row() == {"ppo": ["0", "1"], "sac": ["0"], "ppo+lqr (gravity=9)": ["0"]}

    (tmp_path / "propeller/sac/seed-0/policy.npz").write_text("damaged")
    assert "Failed: propeller/sac/seed-0" in cli(*flags, *tiny_flags(), "--seeds", 1, status=1)


@pytest.mark.slow
@pytest.mark.usefixtures("sweep_in_this_process", "no_curves", "few_validation_episodes")
def test_a_sweep_trains_on_train_scores_on_the_held_out_set_and_says_so(cli, tmp_path):
    printed = cli("sweep", "--out", tmp_path, "--env", "freestyle", "--set", "patterns=test", "--seeds", 1, *FLAGS)
    assert "; trained with patterns=train" in printed
    run = tmp_path / "freestyle" / "ppo" / "seed-0"
    score = evaluate({"run": run}, episodes=20, env_kwargs={"patterns": "test"}).returns["run"].mean()
    assert summary(tmp_path)["groups"][0]["returns"] == {"0": pytest.approx(score)}
