import shutil

import pytest
from helpers import ROBUST, SHORT, TINY

from gym_devilstick.agents import train


@pytest.fixture(scope="session")
def train_tiny():
    """A function that trains a run of 128 steps on Robust. For PPO, that is four stages."""

    def run(out, algo="ppo", **options):
        defaults = {"steps": 128, "env_kwargs": SHORT, "hyperparameters": TINY[algo], "progress_bar": False}
        return train(out, ROBUST, algo, **(defaults | options))

    return run


@pytest.fixture(scope="session")
def shared_run(tmp_path_factory, train_tiny, without_curves):
    """A function that returns an algorithm's finished tiny run. It is trained once, so tests must not change it."""
    root = tmp_path_factory.mktemp("shared")

    def get(algo="ppo"):
        if not (root / algo).exists():
            with without_curves():
                train_tiny(root / algo, algo)
        return root / algo

    return get


@pytest.fixture
def finished_run(shared_run, tmp_path):
    """A copy of the finished PPO run, which a test may change."""
    return shutil.copytree(shared_run(), tmp_path / "finished")
