"""Sweeps on a Dask cluster, which each test starts on this computer."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from helpers import SHORT, TINY, read_progress, same_arrays, tiny_flags

from gym_devilstick import evaluate
from gym_devilstick.agents import train
from gym_devilstick.evaluation import LearningCurves

pytestmark = pytest.mark.slow

FLAGS = ["--steps", 32, "--episodes", 20, *tiny_flags()]

# Every listener is given a loopback address. By default, Dask binds to all interfaces.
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
# On Windows, a venv's python.exe only starts the real interpreter as its child. This does the same on every system.
LAUNCHER = [sys.executable, "-c", "import subprocess, sys; subprocess.call(sys.argv[1:])"]


def with_descendants(pid):
    process = psutil.Process(pid)
    return [process, *process.children(recursive=True)]


class Cluster:
    """A scheduler and its workers. Each has its own folder, so they share no files."""

    def __init__(self, folder):
        self._folder = folder
        self._launchers = []

    def start(self, workers):
        self.scheduler, self.address = self._start_server("scheduler", SCHEDULER)
        self.workers = []
        for index in range(workers):
            worker, address = self._start_server(f"worker-{index}", WORKER, self.address)
            assert address.startswith("tcp://127.0.0.1:")
            self.workers.append(worker)

    def _start_server(self, name, code, *arguments):
        """Return the process that has the server's connections, and its address."""
        folder = self._folder / name
        folder.mkdir()
        command = [*LAUNCHER, sys.executable, "-c", code, *arguments]
        environment = {**os.environ, "TMPDIR": str(folder)}
        launcher = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)
        self._launchers.append(launcher)
        address = launcher.stdout.readline().strip()
        [server] = [process for process in with_descendants(launcher.pid) if process.net_connections()]
        assert {connection.laddr.ip for connection in server.net_connections()} == {"127.0.0.1"}
        return server, address

    def stop(self):
        for launcher in reversed(self._launchers):
            for process in with_descendants(launcher.pid) if launcher.poll() is None else []:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            launcher.communicate()


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    cluster.stop()


def summary(out):
    return json.loads((out / "sweep.json").read_bytes())


def kill_first_busy_worker(workers):
    while True:
        for worker in workers:
            if worker.children():
                worker.kill()
                return
        time.sleep(0.05)


def test_a_dask_sweep_survives_a_lost_worker(cli, tmp_path, cluster, monkeypatch):
    cluster.start(workers=2)
    killer = threading.Thread(target=kill_first_busy_worker, args=[cluster.workers], daemon=True)
    killer.start()
    monkeypatch.chdir(tmp_path)  # the workers cannot use a relative path
    cli("sweep", "--out", "sweep", "--seeds", 1, "--env", "spinup", "--scheduler", cluster.address, *FLAGS)
    assert not killer.is_alive()
    assert [len(group["returns"]) for group in summary(tmp_path / "sweep")["groups"]] == [1]

    remote = tmp_path / "sweep" / "spinup" / "ppo" / "seed-0"
    assert any((remote / "tensorboard").iterdir())
    local = train("local", "spinup", steps=32, env_kwargs=SHORT, hyperparameters=TINY["ppo"], progress_bar=False)
    assert same_arrays(local / "policy.npz", remote / "policy.npz")
    no_learning = {**TINY["ppo"], "learning_rate": 0}
    untrained = train(
        "untrained", "spinup", steps=32, env_kwargs=SHORT, hyperparameters=no_learning, progress_bar=False
    )
    assert not same_arrays(untrained / "policy.npz", remote / "policy.npz")


def test_a_users_learner_runs_on_a_worker_that_can_import_it(cli, tmp_path, cluster):
    cluster.start(workers=1)
    learner = "def learn(envs, seed):\n env = envs.make()\n env.reset()\n env.step([1, -1])\n yield 'lqr'"
    (tmp_path / "worker-0" / "remote.py").write_text(learner)
    flags = ["--algo", "remote:learn", "--seeds", 1, "--steps", 9, "--episodes", 4, "--scheduler", cluster.address]
    cli("sweep", "--out", tmp_path / "out", *flags)
    result = LearningCurves.load(tmp_path / "out" / "curves" / "propeller.json")
    score = pytest.approx(result.controllers["lqr"])
    assert result.records() == [{"learner": "remote.learn", "seed": 0, "steps": 1, "drops": 1, "return": score}]


def test_a_lost_scheduler_ends_the_sweep_and_finished_runs_are_kept(tmp_path, cluster):
    cluster.start(workers=1)
    flags = ["--out", tmp_path / "out", "--scheduler", cluster.address, "--seeds", 2, *FLAGS]
    command = [sys.executable, "-m", "gym_devilstick", "sweep", *map(str, flags)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as sweep:
        line = next(line for line in sweep.stdout if line.startswith("finished"))
        cluster.scheduler.kill()
        _, error = sweep.communicate(timeout=200)
    assert sweep.returncode == 1, error
    finished_run = Path(line.removeprefix("finished").strip())
    assert read_progress(finished_run)["finished"]


def test_apg_runs_on_a_dask_worker(cli, tmp_path, cluster):
    cluster.start(workers=1)
    flags = ["--algo", "apg", "--steps", 32, "--episodes", 20, *tiny_flags("apg")]
    cli("sweep", "--out", tmp_path / "out", "--seeds", 1, "--scheduler", cluster.address, *flags)
    run = tmp_path / "out" / "propeller" / "apg" / "seed-0"
    score = evaluate(run, episodes=20, env_kwargs=SHORT).returns[str(run)].mean()
    assert summary(tmp_path / "out")["groups"][0]["returns"] == {"0": pytest.approx(score)}
    assert (run / "checkpoint.npz").exists()
