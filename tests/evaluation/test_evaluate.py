import json
import math
import warnings
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from helpers import PROPELLER, ROBUST, play
from scipy import stats

from gym_devilstick import evaluate, plot_basin, plot_sensitivity, rollout
from gym_devilstick.baselines import EKFLQR, ICPM, LQR, AdaptiveLQR
from gym_devilstick.envs import Failure
from gym_devilstick.evaluation import Report, episodes, statistics


@pytest.mark.parametrize(("make", "env_id"), [(ICPM, ROBUST), (AdaptiveLQR, ROBUST), (ICPM, PROPELLER)])
def test_every_metric_is_what_replaying_the_episodes_gives(make, env_id, monkeypatch):
    monkeypatch.setattr(episodes, "BATCH_SIZE", 16)
    env = gym.make(env_id, max_episode_steps=40)
    policy, orbit = make(env), env.unwrapped.task.orbit
    report = evaluate({"it": policy, "icpm": "icpm"}, env_id, episodes=40, seed=5, env_kwargs={"max_episode_steps": 40})
    runs = [play(env, policy, seed=seed) for seed in report.episode_seeds]
    returns, failures = (
        np.array([sum(info["reward"] for info in run) for run in runs]),
        np.array([run[-1]["failure"] for run in runs]),
    )

    def settling(run):
        return 1 + max((step for step, info in enumerate(run) if step and info["orbit_distance"] >= 0.05), default=0)

    def effort(run):
        rows = [round(info["state"][2] / (math.pi / 3)) % 6 for info in run[:-1]]
        inputs = np.array([[info["impulse"], info["offset"]] for info in run[1:]])
        return np.sqrt(
            np.mean((inputs[:, 0] - orbit.impulses[rows]) ** 2 + ((inputs[:, 1] - orbit.offsets[rows]) / 0.025) ** 2)
        )

    settled = [settling(run) for run in runs if run[-1]["is_success"]]
    expected = {
        "return": returns.mean(),
        "lost_reward": 40 - returns.mean(),
        "difference_from_icpm": (returns - report.returns["icpm"]).mean(),
        "success_rate": len(settled) / 40,
        "drop_rate": np.mean(failures > 0),
        "stalled_rate": np.mean(failures == Failure.STALLED),
        "overspun_rate": np.mean(failures == Failure.OVERSPUN),
        "out_of_reach_rate": np.mean(failures == Failure.OUT_OF_REACH),
        "impulses_to_settle": np.mean(settled) if settled else None,
        "control_effort": np.mean([effort(run) for run in runs]),
    }
    assert {key: report.metrics["it"][key] and report.metrics["it"][key].mean for key in expected} == pytest.approx(
        expected, abs=1e-4
    )
    np.testing.assert_allclose(report.returns["it"], returns, atol=1e-4)
    assert report.metrics["it"]["seconds_per_action"].mean > 0


def test_any_kind_of_policy_meets_the_same_episodes(env):
    lqr = LQR(env)

    class Bare:
        def predict(self, observations):
            return lqr.predict(observations)[0]

    def function(observation):
        assert observation.shape == (7,)
        return tuple(lqr.predict(observation)[0])

    report = evaluate(["LQR", lqr, Bare(), function, "lqr"], ROBUST, episodes=5)
    assert list(report.returns) == ["lqr", "LQR", "Bare", "function", "lqr (5)"]
    np.testing.assert_allclose(list(report.returns.values()), [report.returns["lqr"]] * 5, atol=1e-3)
    assert not set(report.episode_seeds) & set(evaluate("random", episodes=5, seed=1).episode_seeds)


def test_a_failing_policy_is_named_and_the_others_survive(tmp_path):
    policies = {"raises": lambda _: 1 / 0, "lqr": "lqr", "nan": lambda _: [math.nan, 0], "short": lambda _: [0]}
    line = policies["raises"].__code__.co_firstlineno
    with pytest.warns(UserWarning, match="The policy (raises|nan|short) failed"):
        report = evaluate(policies, episodes=10)
    assert report.metrics["lqr"]["return"].mean > 110
    for text in (
        f"raises failed: ZeroDivisionError: division by zero (at test_evaluate.py:{line})",
        "nan failed: ValueError: The policy returned [nan",
        "short failed",
    ):
        assert text in str(report)
    report.save(tmp_path / "report.json")
    assert str(Report.load(tmp_path / "report.json")) == str(report)
    with pytest.raises(TypeError, match="not a policy"):
        evaluate(LQR)


def test_a_function_with_memory_is_warned_of_and_one_without_is_not(env):
    adaptive, lqr, memory = AdaptiveLQR(env), LQR(env), None

    def remembering(observation):
        nonlocal memory
        action, memory = adaptive.predict(observation, memory)
        return action

    with pytest.warns(UserWarning, match="remembering gave different actions.*episode_start"):
        evaluate(remembering, ROBUST, episodes=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not evaluate(lambda observation: lqr.predict(observation)[0], ROBUST, episodes=3).errors


def test_a_policy_made_for_another_env_is_noticed(env, tmp_path):
    in_si = gym.make(PROPELLER, action_units="si")
    for policy in (LQR(in_si), SimpleNamespace(action_space=in_si.action_space, predict=None)):
        with pytest.raises(ValueError, match=r"env_kwargs=\{'action_units': 'si'\}"):
            evaluate(policy)
    with pytest.warns(UserWarning, match=r"another orbit.*\{'impulses_per_cycle': 8\}"):
        evaluate(LQR(gym.make(PROPELLER, impulses_per_cycle=8)), episodes=1)
    with pytest.warns(UserWarning, match=r"another task.*\{'max_impulse': 4.0\}"):
        evaluate(LQR(gym.make(PROPELLER, max_impulse=4)), episodes=1)
    with pytest.warns(UserWarning, match=r"another task.*\{'observation_delay': 0\}"):
        evaluate(EKFLQR(env), episodes=1, env_kwargs={"observation_delay": 1})
    with pytest.raises(TypeError, match=r"env_id must be an id.*single env"):
        evaluate("lqr", gym.make_vec(PROPELLER, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        evaluate(LQR(env), ROBUST, episodes=1)
        plot_sensitivity(LQR(env), tmp_path / "a.png", argument="gravity", values=[9, 10], episodes=2)


def test_another_stick_changes_no_score():
    usual = evaluate(["dvhc", "icpm", "lqr", "ppo"], episodes=20)
    other = evaluate(list(usual.returns), episodes=20, env_kwargs={"mass": 0.3, "length": 0.8})
    np.testing.assert_allclose(list(other.returns.values()), list(usual.returns.values()), atol=1e-3)


def test_a_rollout_is_the_episode_that_the_env_plays(env):
    robust, lqr = gym.make(ROBUST), LQR(env)
    expected = [info["state"] for info in play(robust, AdaptiveLQR(robust), seed=3)]
    np.testing.assert_array_equal(rollout("adaptive-lqr", ROBUST, seed=3).states, expected)
    start = [0.4, -1.2, 0, 6.1, -6, 9]
    mine = rollout(lambda observation: lqr.predict(observation)[0], start=start, env_kwargs={"max_episode_steps": 5})
    np.testing.assert_array_equal(mine.states, [info["state"] for info in play(env, lqr, state=start)[:6]])


def test_intervals_match_theory():
    samples = np.random.default_rng(0).normal(3, 2, 900)
    assert statistics.estimate(samples)[1:] == pytest.approx(
        stats.ttest_1samp(samples, 0).confidence_interval(), abs=0.02
    )
    assert statistics.rate_estimate(np.zeros(100)) == pytest.approx((0, 0, 1 - 0.025**0.01))
    assert statistics.estimate(samples[:1])[1:] == (None, None)
    assert statistics.interquartile_mean(np.array([0.0, 117, 118, 119, 120])).mean == 118


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "Upgrade gym-devilstick"),
        ({"format": "other"}, "not a gym-devilstick report"),
        ({"metrics": 3}, "damaged"),
    ],
)
def test_a_report_that_cannot_be_read_says_why(tmp_path, change, message):
    path = tmp_path / "report.json"
    evaluate("random", episodes=1).save(path)
    path.write_text(json.dumps(json.loads(path.read_bytes()) | change))
    with pytest.raises(ValueError, match=message):
        Report.load(path)


def test_the_basin_is_what_single_episodes_give(env, tmp_path):
    grid = plot_basin("icpm", tmp_path / "basin.png", x="hx", y="vx", resolution=7)["icpm"]
    for row, vx in enumerate(np.linspace(-8, 8, 7)):
        for column, hx in enumerate(np.linspace(-1.5, 1.5, 7)):
            end = play(env, ICPM(env), state=np.add(env.unwrapped.task.orbit.states[0], [hx, 0, 0, vx, 0, 0]))[-1]
            assert np.sign(grid[row, column]) == end["is_success"] - (end["failure"] > 0)
    assert grid.min() < 0 < grid.max()
    assert (tmp_path / "basin.png").stat().st_size > 10_000


def test_sensitivity_keeps_the_curves_of_policies_that_work(tmp_path):
    arguments = {"argument": "mass_spread", "values": [0, 0.2], "episodes": 50}
    curves = plot_sensitivity(["lqr", "adaptive-lqr"], tmp_path / "a.png", **arguments)
    assert curves["lqr"][1] == evaluate("lqr", episodes=50, env_kwargs={"mass_spread": 0.2}).metrics["lqr"]["return"]
    assert curves["lqr"][1].high < curves["adaptive-lqr"][1].low
    with pytest.raises(ValueError, match="broken failed"):
        plot_sensitivity({"lqr": "lqr", "broken": lambda _: None}, tmp_path / "b.png", **arguments)
    assert (tmp_path / "b.png").exists()
