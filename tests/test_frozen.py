"""What was stored by an earlier release still replays and opens. Never regenerate the files in tests/frozen."""

import json
import pickle
import shutil

import gymnasium as gym
import minari
import numpy as np
import pytest
from helpers import (
    ALL_IDEAL_IDS,
    PRETRAINED,
    PROPELLER,
    ROBUST,
    ROOT,
    ROUGH,
    ROUTINE,
    VALIDATION_SEED,
    play,
    read_config,
    read_progress,
    start_run,
)
from scipy import stats

from gym_devilstick import evaluate, load_policy, rollout
from gym_devilstick.agents import train
from gym_devilstick.agents.sweep import Summary
from gym_devilstick.cli.paper import FORMAT as PAPER
from gym_devilstick.cli.paper import Experiments, compared_values
from gym_devilstick.evaluation import LearningCurves, Report, Wrapped
from gym_devilstick.wrappers import History, Residual

FROZEN = ROOT / "tests" / "frozen"


@pytest.mark.parametrize("env_id", ALL_IDEAL_IDS)
def test_a_stored_trajectory_replays_in_the_single_and_the_vector_env(env_id):
    single, vector = gym.make(env_id), gym.make_vec(env_id, 1, full_info=True)
    for episode in json.loads((FROZEN / "trajectories" / f"{env_id}.json").read_bytes()):
        for env, pick in ((single, lambda value: value), (vector, lambda value: value[0])):
            np.testing.assert_allclose(pick(env.reset(seed=episode["seed"])[0]), episode["first"], atol=1e-6)
            for count, step in enumerate(episode["steps"], start=1):
                obs, reward, terminated, _, info = env.step(np.reshape(step["action"], env.action_space.shape))
                if env_id == ROUTINE and pick(info["command"]) == np.argmax(episode["first"][7:]) and count < 24:
                    # The stored flag is wrong before the first command ends: it says only that the stick is up.
                    info["is_success"] = info["failure"] == 0
                np.testing.assert_allclose(pick(obs), step["obs"], rtol=1e-6, atol=1e-6)
                got = [
                    *pick(info["state"]),
                    *(pick(info[key]) for key in ("time", "is_success", "failure")),
                    pick(reward),
                ]
                np.testing.assert_allclose(got, step["outcome"], rtol=1e-8, atol=1e-8)
                assert pick(terminated) == bool(step["outcome"][-2])


@pytest.mark.parametrize(
    ("version", "algo"),
    [
        ("v1", "ppo"),
        ("v1", "sac"),
        ("v2", "ppo"),
        pytest.param("v2", "apg", marks=pytest.mark.slow),
        ("v3", "ppo"),
        ("v4", "ppo"),
        ("v6", "ppo"),
        pytest.param("v6", "apg", marks=pytest.mark.slow),
    ],
)
def test_a_stored_run_opens_acts_and_resumes(tmp_path, version, algo):
    folder = shutil.copytree(FROZEN / version / f"run-{algo}", tmp_path / "run")
    env = gym.make({"v1": ROBUST, "v4": ROUTINE}.get(version, ROUGH))
    stored = json.loads((FROZEN / version / "actions.json").read_bytes())[algo]
    np.testing.assert_allclose(
        [info["action"] for info in play(env, load_policy(folder, env), 4)[1:]], stored, atol=1e-5
    )
    before = read_progress(folder)
    assert not before["finished"]
    after = read_progress(train(folder, resume=True, progress_bar=False))
    assert after["finished"]
    assert after["evaluations"][:-1] == before["evaluations"]


def test_the_episodes_of_a_version_1_report_are_the_same():
    report = Report.load(FROZEN / "v1" / "report.json")
    again = evaluate(["icpm", "lqr"], report.env_id, episodes=5, seed=report.seed, env_kwargs=report.env_kwargs)
    assert again.episode_seeds == report.episode_seeds
    for name, returns in again.returns.items():
        np.testing.assert_allclose(returns, report.returns[name], atol=1e-3)


def contains(new, old):
    """Whether JSON holds all that an older version held."""
    if isinstance(old, dict):
        return all(contains(new[key], value) for key, value in old.items() if key != "version")
    if isinstance(old, list):
        return all(contains(*pair) for pair in zip(new, old, strict=True))
    return new == old


@pytest.mark.parametrize("path", [*FROZEN.glob("*/report.json"), *FROZEN.glob("*/sweep.json")], ids=str)
def test_a_report_or_a_sweep_opens_whole(tmp_path, path):
    {"report": Report, "sweep": Summary}[path.stem].load(path).save(tmp_path / "again.json")
    assert contains(json.loads((tmp_path / "again.json").read_bytes()), json.loads(path.read_bytes()))


def test_a_version_1_sweep_gains_its_mean():
    (group,) = Summary.load(FROZEN / "v1" / "sweep.json").groups
    returns = list(group.returns.values())
    assert group.mean == pytest.approx((np.mean(returns), *stats.ttest_1samp(returns, 0).confidence_interval()))


def test_version_1_of_the_papers_values_is_what_we_compute():
    path = FROZEN / "v1" / "values.json"
    stored, rows = PAPER.parse(path.read_bytes(), path)["rows"], compared_values(Experiments())
    assert stored == json.loads(json.dumps([row._asdict() for row in rows]))


OTHER_LIBRARIES_FILES = FROZEN / "ee4fe88"
EXPECTED = json.loads((OTHER_LIBRARIES_FILES / "expected.json").read_bytes())


@pytest.mark.parametrize(
    "folder", [OTHER_LIBRARIES_FILES, FROZEN / "v3", FROZEN / "v4"], ids=["Residual", "OrbitRelative", "spin_action"]
)
def test_a_stored_env_spec_with_our_wrappers_replays(folder):
    env = gym.make(gym.envs.registration.EnvSpec.from_json((folder / "env_spec.json").read_text()))
    episode = json.loads((folder / "expected.json").read_bytes())["spec"]
    observations = [env.reset(seed=episode["seed"])[0]]
    observations += [env.step(action)[0] for action in episode["actions"]]
    np.testing.assert_allclose(observations, episode["observations"], atol=1e-5)


def test_a_stored_minari_dataset_recovers_its_env_and_replays(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(shutil.copytree(OTHER_LIBRARIES_FILES / "minari", tmp_path / "all")))
    dataset = minari.load_dataset("devilstick/robust/lqr-v0")
    env = dataset.recover_environment()
    assert dataset.total_steps == 12
    for episode, metadata in zip(dataset, dataset.storage.get_episode_metadata([0, 1]), strict=True):
        observations = [env.reset(seed=int(metadata["seed"]))[0]]
        observations += [env.step(action)[0] for action in episode.actions]
        np.testing.assert_allclose(observations, episode.observations, atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_stored_stable_baselines3_zips_keep_their_scores_and_their_refusals():
    plain = OTHER_LIBRARIES_FILES / "plain.zip"
    residual = OTHER_LIBRARIES_FILES / "residual.zip"
    wrapped = Wrapped(residual, History(Residual(gym.make(PROPELLER), "lqr", 0.25), 2))
    report = evaluate({"plain": plain, "residual": wrapped}, episodes=4, env_kwargs={"max_episode_steps": 6})
    for name in ("plain", "residual"):
        np.testing.assert_allclose(report.returns[name], EXPECTED[name], atol=1e-4)
    with pytest.raises(ValueError, match=r"trained to correct LQR with scale=0\.25"):
        evaluate(residual)
    with pytest.raises(ValueError, match="its radius is 1"):
        evaluate(plain, env_kwargs={"radius": 2})


@pytest.mark.filterwarnings("error")
def test_a_zip_that_corrects_a_replaced_agent_keeps_its_score_with_that_agent():
    def score(base_policy):
        wrapped = Wrapped(OTHER_LIBRARIES_FILES / "corrects_ppo.zip", lambda env: Residual(env, base_policy, 0.1))
        return evaluate({"zip": wrapped}, episodes=4, env_kwargs={"max_episode_steps": 6}).returns["zip"]

    with pytest.raises(ValueError, match="trained to correct ppo after 3,801,088 steps"):
        score("ppo")
    expected = json.loads((OTHER_LIBRARIES_FILES / "corrects_ppo.json").read_bytes())
    np.testing.assert_allclose(score(PRETRAINED / "1.0.0" / "propeller-ppo.npz"), expected, atol=1e-4)


def test_a_run_that_started_from_a_replaced_agent_can_be_repeated(tmp_path):
    run = train(tmp_path, config=OTHER_LIBRARIES_FILES / "from_ppo.json", progress_bar=False)
    before_training = read_progress(run)["evaluations"][0]
    assert before_training["return"] > 5  # of 6; an untrained agent drops the stick


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("version", "name", "task"), [("v3", "orbit_relative", PROPELLER), ("v4", "spin_action", ROUTINE)]
)
def test_a_stored_zip_from_behind_orbit_relative_keeps_its_score(version, name, task):
    expected = json.loads((FROZEN / version / "expected.json").read_bytes())[name]
    report = evaluate({"zip": FROZEN / version / f"{name}.zip"}, task, episodes=4, env_kwargs={"max_episode_steps": 6})
    np.testing.assert_allclose(report.returns["zip"], expected, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_stored_zip_brings_its_task_and_its_wrappers():
    expected = json.loads((FROZEN / "v6" / "expected.json").read_bytes())["history"]
    report = evaluate({"zip": FROZEN / "v6" / "history.zip"}, episodes=4, env_kwargs={"max_episode_steps": 6})
    assert report.env_id == "DevilStickPropellerRobust-v0"
    np.testing.assert_allclose(report.returns["zip"], expected, atol=1e-4)


def test_a_stored_agent_keeps_its_filter_and_its_score_on_another_task():
    expected = json.loads((FROZEN / "v3" / "own_filter.json").read_bytes())
    agent = FROZEN / "v3" / "own_filter.npz"
    report = evaluate({"agent": agent}, "contact", episodes=4, env_kwargs={"max_episode_steps": 6})
    np.testing.assert_allclose(report.returns["agent"], expected, atol=1e-2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_configuration_saved_by_a_windows_editor_reads_the_same(tmp_path, encoding):
    original = FROZEN / "v1" / "run-ppo" / "config.json"
    (tmp_path / "config.json").write_text(original.read_text("utf-8"), encoding, newline="\r\n")
    assert start_run(tmp_path / "a", config=tmp_path / "config.json") == start_run(tmp_path / "b", config=original)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 99', "Upgrade"),
        ('"seed"', "seed", "not valid JSON.*line"),
        ('"gamma"', '"gama"', "gama"),
    ],
)
def test_a_configuration_that_cannot_be_read_says_why(tmp_path, old, new, message):
    (tmp_path / "config.json").write_text(
        (FROZEN / "v1" / "run-ppo" / "config.json").read_text("utf-8").replace(old, new)
    )
    with pytest.raises(ValueError, match=message):
        train(tmp_path / "run", config=tmp_path / "config.json")


def test_pickled_results_open():
    results = pickle.loads((FROZEN / "d8187a2" / "results.pickle").read_bytes())
    again = rollout("lqr", ROUTINE, env_kwargs={"max_episode_steps": 3})
    np.testing.assert_allclose(results["trajectory"].at([0.1, 0.2]), again.at([0.1, 0.2]), atol=1e-5)
    np.testing.assert_allclose(results["trajectory"].orbit.step_angles, again.orbit.step_angles)
    report = evaluate("lqr", episodes=3, env_kwargs={"max_episode_steps": 3})
    assert results["report"].metrics["lqr"]["return"].mean == pytest.approx(report.returns["lqr"].mean(), abs=1e-4)
    assert str(results["curves"]) == str(LearningCurves.load(FROZEN / "v4" / "curves" / "propeller.json"))


@pytest.mark.filterwarnings("error")
def test_a_stored_zip_that_converts_its_actions_keeps_its_score_in_si_units():
    expected = json.loads((FROZEN / "v5" / "normalized_action.json").read_bytes())
    arguments = {"max_episode_steps": 6, "action_units": "si"}
    report = evaluate({"zip": FROZEN / "v5" / "normalized_action.zip"}, episodes=4, env_kwargs=arguments)
    np.testing.assert_allclose(report.returns["zip"], expected, atol=1e-4)


@pytest.mark.usefixtures("no_curves")
def test_a_stored_run_keeps_the_default_max_offset_that_it_had(tmp_path):
    folder = shutil.copytree(FROZEN / "v5" / "run-limits", tmp_path / "run")
    expected = json.loads((FROZEN / "v5" / "run-limits-finished.json").read_bytes())["evaluations"]
    score = evaluate({"run": folder}, seed=VALIDATION_SEED).returns["run"].mean()
    assert score == pytest.approx(expected[0]["return"], abs=1e-3)
    resumed = read_progress(train(folder, resume=True, progress_bar=False))["evaluations"]
    assert resumed[-1]["return"] == pytest.approx(expected[-1]["return"], abs=1e-3)
    assert read_config(folder)["env_kwargs"]["max_offset"] == pytest.approx(0.00554768)


def test_a_stored_run_on_freestyle_keeps_the_max_impulse_that_it_had(tmp_path):
    stored = read_config(FROZEN / "v4" / "run-ppo") | {"env_id": "DevilStickFreestyle-v0", "env_kwargs": {"mass": 0.11}}
    (tmp_path / "config.json").write_text(json.dumps(stored))
    assert start_run(tmp_path / "run", config=tmp_path / "config.json")["env_kwargs"]["max_impulse"] == 1.5
