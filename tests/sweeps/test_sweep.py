import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import SHORT, TINY, same_arrays, tiny_flags
from scipy import stats

from gym_devilstick import evaluate
from gym_devilstick.agents import train
from gym_devilstick.training.run_folder import Progress

FLAGS = ["--steps", 32, "--episodes", 20, *tiny_flags()]


def summary(out):
    return json.loads((out / "sweep.json").read_bytes())


def test_a_local_sweep_isolates_a_failure_and_a_rerun_does_only_what_is_left(cli, tmp_path):
    flags, folder = (["sweep", "--out", tmp_path, "--seeds", 2, "--seed", 4, *FLAGS], tmp_path / "propeller" / "ppo")
    (folder / "seed-4" / ".lock").mkdir(parents=True)  # makes this run's process fail
    assert "Failed: propeller/ppo/seed-4" in cli(*flags, status=1)
    assert list(summary(tmp_path)["groups"][0]["returns"]) == ["5"]

    (folder / "seed-4" / ".lock").rmdir()
    assert "Training 1 of 2 runs" in cli(*flags)
    scores = [
        returns.mean() for returns in evaluate(sorted(folder.iterdir()), episodes=20, env_kwargs=SHORT).returns.values()
    ]
    assert summary(tmp_path)["groups"][0]["interquartile_mean"] == pytest.approx(
        {"mean": np.mean(scores), "low": min(scores), "high": max(scores)}
    )
    assert list(summary(tmp_path)["groups"][0]["mean"].values()) == pytest.approx(
        [np.mean(scores), *stats.ttest_1samp(scores, 0).confidence_interval()]
    )
    before = summary(tmp_path)
    assert "has steps 32, not 64" in cli(*flags, "--steps", 64, status=1)
    assert summary(tmp_path) == before


# Every listener is given a loopback address: left to itself, Dask binds to all interfaces.
SCHEDULER = """
import asyncio, distributed
async def main():
    async with distributed.Scheduler(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0") as s:
        print(s.address, flush=True)
        await s.finished()
asyncio.run(main())
"""
WORKER = """
import asyncio, sys, distributed
async def main():
    options = dict(host="127.0.0.1", nthreads=1, dashboard=False, dashboard_address="127.0.0.1:0", local_directory=".")
    async with distributed.Worker(sys.argv[1], **options) as w:
        print(w.address, flush=True)
        await w.finished()
asyncio.run(main())
"""


@pytest.fixture
def cluster(tmp_path):
    processes = []

    def start(name, code, *arguments):
        (folder := tmp_path / name).mkdir()
        command, environment = [sys.executable, "-c", code, *arguments], {**os.environ, "TMPDIR": str(folder)}
        processes.append(subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True))
        return processes[-1].stdout.readline().strip()

    try:
        address = start("scheduler", SCHEDULER)
        for name in ("first", "second"):
            assert start(name, WORKER, address).startswith("tcp://127.0.0.1:")
        yield address, [psutil.Process(process.pid) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_a_dask_sweep_survives_a_lost_worker(cli, tmp_path, cluster, monkeypatch):
    address, processes = cluster
    assert {each.laddr.ip for process in processes for each in process.net_connections()} == {"127.0.0.1"}

    def kill_a_busy_worker():
        while not processes[1].children():
            time.sleep(0.01)
        processes[1].kill()

    killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
    killer.start()
    monkeypatch.chdir(tmp_path)  # a relative path means nothing where the workers are
    cli(
        "sweep", "--out", "sweep", "--seeds", 1, "--env", "propeller", "--env", "spinup", "--scheduler", address, *FLAGS
    )
    assert not killer.is_alive()
    assert [len(group["returns"]) for group in summary(tmp_path / "sweep")["groups"]] == [1, 1]
    local = train("local", "spinup", steps=32, env_kwargs=SHORT, hyperparameters=TINY["ppo"], progress_bar=False)
    remote = tmp_path / "sweep" / "spinup" / "ppo" / "seed-0"
    assert same_arrays(local / "policy.npz", remote / "policy.npz")
    idle = {**TINY["ppo"], "learning_rate": 0}
    train("idle", "spinup", steps=32, env_kwargs=SHORT, hyperparameters=idle, progress_bar=False)
    assert not same_arrays("idle/policy.npz", remote / "policy.npz")
    assert any((remote / "tensorboard").iterdir())


def test_a_lost_scheduler_gives_one_line_and_finished_runs_are_kept(tmp_path, cluster):
    address, processes = cluster
    command = [sys.executable, "-m", "gym_devilstick", "sweep", "--out", tmp_path / "out", "--scheduler", address]
    flags = map(str, ["--seeds", 6, *FLAGS])
    with subprocess.Popen([*command, *flags], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as sweep:
        finished = next(line for line in sweep.stdout if line.startswith("finished")).split()[1]
        processes[0].kill()
        _, said = sweep.communicate(timeout=200)
    assert (sweep.returncode, said.count("\n")) == (1, 1), said
    assert "scheduler" in said
    assert Progress.load(Path(finished)).finished


def test_apg_runs_on_a_dask_worker(cli, tmp_path, cluster):
    flags = ["--algo", "apg", "--steps", 64, "--episodes", 20, *tiny_flags("apg")]
    cli("sweep", "--out", tmp_path / "out", "--seeds", 1, "--scheduler", cluster[0], *flags)
    run = tmp_path / "out" / "propeller" / "apg" / "seed-0"
    score = evaluate(run, episodes=20, env_kwargs=SHORT).returns[str(run)].mean()
    assert summary(tmp_path / "out")["groups"][0]["returns"] == {"0": pytest.approx(score)}
    assert (run / "checkpoint.npz").exists()
