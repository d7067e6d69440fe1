import os

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROBUST

from gym_devilstick.baselines import LQR
from gym_devilstick.datasets.minari_writer import write_dataset
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.policies.runner import PolicyRunner

minari = pytest.importorskip("minari")


@pytest.mark.parametrize("units", ["normalized", "si"])
def test_a_dataset_loads_and_replays_in_its_recovered_env(cli, tmp_path, monkeypatch, units):
    flags = [
        "dataset",
        "--policy",
        "LQR",
        "--env",
        "robust",
        "--episodes",
        12,
        "--noise",
        0.12,
        "--out",
        tmp_path / "é d",
    ]
    assert "devilstick/robust/lqr-v0" in cli(*flags, "--set", f"action_units={units}")
    assert "already" in cli(*flags, status=1)
    assert "MINARI_DATASETS_PATH" not in os.environ
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "é d"))
    dataset = minari.load_dataset("devilstick/robust/lqr-v0")
    env, noise = dataset.recover_environment(), []
    assert env.spec.id == ROBUST
    for episode, metadata in zip(dataset, dataset.storage.get_episode_metadata(range(12)), strict=True):
        steps = [(env.reset(seed=int(metadata["seed"]))[0],), *map(env.step, episode.actions)]
        np.testing.assert_allclose([step[0] for step in steps], episode.observations, rtol=1e-6)
        _, rewards, terminations, truncations, infos = zip(*steps[1:], strict=True)
        np.testing.assert_allclose(rewards, episode.rewards)
        assert (list(terminations), list(truncations)) == (episode.terminations.tolist(), episode.truncations.tolist())
        assert terminations[-1] or truncations[-1]
        for key, values in episode.infos.items():
            np.testing.assert_allclose([info[key] for info in infos], values[1:], atol=1e-9)
        noise.extend(episode.actions - LQR(env).predict(episode.observations[:-1])[0])
    half_range = (env.action_space.high - env.action_space.low) / 2
    assert np.std(noise, axis=0) / half_range == pytest.approx([0.12, 0.12], rel=0.15)


def test_a_failure_leaves_no_half_dataset(tmp_path):
    with pytest.raises(ValueError, match="finite"):
        write_dataset("broken-v0", PolicyRunner(lambda _: [np.nan, 0], EnvFactory(ROBUST)), "broken", 3, 0, 0, tmp_path)
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="not a Minari id"):
        write_dataset("no version", PolicyRunner(LQR(gym.make(ROBUST)), EnvFactory(ROBUST)), "lqr", 3, 0, 0, tmp_path)
