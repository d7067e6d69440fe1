import os

import numpy as np
import pytest
from helpers import ROBUST

from gym_devilstick.baselines import LQR

minari = pytest.importorskip("minari")


@pytest.mark.parametrize("units", ["normalized", "si"])
def test_a_dataset_loads_and_replays_in_its_recovered_env(cli, tmp_path, monkeypatch, units):
    root = tmp_path / "é d"
    flags = ["dataset", "--policy", "LQR", "--env", "robust", "--episodes", 12, "--noise", 0.12, "--out", root]
    assert "devilstick/robust/lqr-v0" in cli(*flags, "--set", f"action_units={units}")
    assert "already" in cli(*flags, status=1)
    assert "MINARI_DATASETS_PATH" not in os.environ
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(root))
    dataset = minari.load_dataset("devilstick/robust/lqr-v0")
    env = dataset.recover_environment()
    assert env.spec.id == ROBUST
    noise = []
    for episode, metadata in zip(dataset, dataset.storage.get_episode_metadata(range(12)), strict=True):
        first_observation, _ = env.reset(seed=int(metadata["seed"]))
        steps = [env.step(action) for action in episode.actions]
        observations, rewards, terminations, truncations, infos = zip(*steps, strict=True)
        np.testing.assert_allclose([first_observation, *observations], episode.observations, rtol=1e-6)
        np.testing.assert_allclose(rewards, episode.rewards)
        assert list(terminations) == episode.terminations.tolist()
        assert list(truncations) == episode.truncations.tolist()
        assert terminations[-1] or truncations[-1]
        for key, values in episode.infos.items():
            np.testing.assert_allclose([info[key] for info in infos], values[1:], atol=1e-9)
        actions_without_noise, _ = LQR(env).predict(episode.observations[:-1])
        noise.extend(episode.actions - actions_without_noise)
    half_range = (env.action_space.high - env.action_space.low) / 2
    assert np.std(noise, axis=0) / half_range == pytest.approx([0.12, 0.12], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["back-and-forth", "routine", "freestyle"])
def test_the_same_noise_disturbs_each_task_about_as_much_as_propeller(cli, tmp_path, monkeypatch, task):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def typical_distance(env):
        printed = cli("dataset", "--policy=apg", "--env", env, "--episodes=20", "--noise=0.05")
        dataset = minari.load_dataset(f"devilstick/{env}/apg-v0")
        drops = np.mean([episode.terminations[-1] for episode in dataset])
        assert f"{100 * drops:.1f} % dropped" in printed
        assert drops < 0.25 or env == "routine"  # its slowest pattern is close to a stall
        return np.median(np.concatenate([episode.infos["orbit_distance"][10:] for episode in dataset]))

    assert 0.6 < typical_distance(task) / typical_distance("propeller") < 1.5


LQR_ON_ROBUST = ["dataset", "--policy", "lqr", "--env", "robust"]


def test_a_failure_leaves_no_half_dataset(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(LQR, "predict", lambda _, obs, *__, **___: (np.tile([np.nan, 0], (len(obs), 1)), None))
    assert "finite" in cli(*LQR_ON_ROBUST, "--id", "broken-v0", "--episodes", 3, "--out", tmp_path, status=1)
    assert not list(tmp_path.iterdir())


def test_an_invalid_id_is_refused(cli, tmp_path):
    assert "not a Minari id" in cli(*LQR_ON_ROBUST, "--id", "no version", "--episodes", 3, "--out", tmp_path, status=1)


@pytest.mark.filterwarnings("error")
def test_numpy_scalars_give_the_same_dataset_as_python_numbers(call_command, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    settings = {"gravity": 9.5, "max_episode_steps": 5}
    call_command(*LQR_ON_ROBUST, "--id", "python-v0", settings=settings, episodes=2, noise=0.125, seed=3)
    settings = {"gravity": np.float32(9.5), "max_episode_steps": np.int64(5)}
    options = {"episodes": np.int64(2), "noise": np.float32(0.125), "seed": np.uint8(3)}
    call_command(*LQR_ON_ROBUST, "--id", "numpy-v0", settings=settings, **options)
    expected = minari.load_dataset("python-v0")
    actual = minari.load_dataset("numpy-v0")
    np.testing.assert_array_equal(actual[1].actions, expected[1].actions)
    assert actual.recover_environment().spec.kwargs["gravity"] == 9.5
