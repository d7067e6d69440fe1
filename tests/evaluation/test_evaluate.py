"""`evaluate` scores any kind of policy, and its metrics are those of the episodes that a single env plays."""

import math
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from helpers import PROPELLER, ROBUST, SHORT, play

from gym_devilstick import evaluate, plot_sensitivity
from gym_devilstick.baselines import ICPM, LQR, AdaptiveLQR
from gym_devilstick.envs import Failure
from gym_devilstick.evaluation import Report

pytestmark = pytest.mark.filterwarnings("error")


def impulses_to_settle(episode):
    steps_off_orbit = [step for step, info in enumerate(episode) if step > 0 and info["orbit_distance"] >= 0.05]
    return 1 + max(steps_off_orbit, default=0)


def control_effort(episode, orbit):
    rows = [round(info["state"][2] / (math.pi / 3)) % 6 for info in episode[:-1]]
    impulse_errors = [info["impulse"] for info in episode[1:]] - orbit.impulses[rows]
    offset_errors = [info["offset"] for info in episode[1:]] - orbit.offsets[rows]
    return np.sqrt(np.mean(impulse_errors**2 + (offset_errors / 0.025) ** 2))


@pytest.mark.parametrize(("controller", "env_id"), [(ICPM, ROBUST), (AdaptiveLQR, ROBUST), (ICPM, PROPELLER)])
def test_every_metric_is_what_replaying_the_episodes_gives(controller, env_id, set_batch_size):
    set_batch_size(16)
    env = gym.make(env_id, max_episode_steps=40)
    policy = controller(env)
    report = evaluate({"it": policy, "icpm": "icpm"}, env_id, episodes=40, seed=5, env_kwargs={"max_episode_steps": 40})

    replayed = [play(env, policy, seed=seed) for seed in report.episode_seeds]
    returns = np.array([sum(info["reward"] for info in episode) for episode in replayed])
    failures = np.array([episode[-1]["failure"] for episode in replayed])
    settling = [impulses_to_settle(episode) for episode in replayed if episode[-1]["is_success"]]
    expected = {
        "return": returns.mean(),
        "lost_reward": 40 - returns.mean(),
        "difference_from_icpm": (returns - report.returns["icpm"]).mean(),
        "success_rate": len(settling) / 40,
        "drop_rate": np.mean(failures > 0),
        "stalled_rate": np.mean(failures == Failure.STALLED),
        "overspun_rate": np.mean(failures == Failure.OVERSPUN),
        "out_of_reach_rate": np.mean(failures == Failure.OUT_OF_REACH),
        "impulses_to_settle": np.mean(settling) if settling else None,
        "control_effort": np.mean([control_effort(episode, env.unwrapped.task.orbit) for episode in replayed]),
    }
    means = {metric: None if value is None else value.mean for metric, value in report.metrics["it"].items()}
    assert means.pop("seconds_per_action") > 0
    assert means == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(report.returns["it"], returns, atol=1e-4)


def test_any_kind_of_policy_meets_the_same_episodes(env):
    lqr = LQR(env)

    class PredictOnly:
        def predict(self, observations):
            return lqr.predict(observations)[0]

    def function(observation):
        assert observation.shape == (7,)
        return tuple(lqr.predict(observation)[0])

    report = evaluate(["LQR", lqr, PredictOnly(), function, "lqr"], ROBUST, episodes=5, env_kwargs=SHORT)
    assert list(report.returns) == ["lqr", "LQR", "PredictOnly", "function", "lqr (5)"]
    np.testing.assert_allclose(list(report.returns.values()), [report.returns["lqr"]] * 5, atol=1e-3)
    assert not set(report.episode_seeds) & set(evaluate("random", episodes=5, seed=1).episode_seeds)


def test_a_failing_policy_is_named_and_the_others_are_scored(tmp_path):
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


def test_a_function_with_a_memory_gets_each_episodes_observations_in_a_row(env):
    lqr = LQR(env)
    seen = []

    def remembering(observation):
        seen.append(observation)
        action, _ = lqr.predict(observation)
        return action + np.array([1e-4 * len(seen), 0])

    report = evaluate(remembering, episodes=3, env_kwargs=SHORT)
    expected = [info["obs"] for seed in report.episode_seeds for info in play(env, lqr, steps=7, seed=seed)]
    np.testing.assert_allclose(seen[-24:], expected, atol=0.2)


def test_a_policy_for_other_action_units_is_refused():
    env = gym.make(PROPELLER, action_units="si")
    for policy in (LQR(env), SimpleNamespace(action_space=env.action_space, predict=None)):
        with pytest.raises(ValueError, match="action_units"):
            evaluate(policy, PROPELLER)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"impulses_per_cycle": 8}, "impulses_per_cycle is 0.125"), ({"max_impulse": 4}, "max_impulse / mass is 40")],
)
def test_a_policy_for_another_orbit_or_other_limits_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        evaluate(LQR(gym.make(PROPELLER, **arguments)), PROPELLER)


def test_a_controller_without_a_design_is_an_error_of_that_policy_alone():
    parallel_hits = {"angles": [0, math.pi, math.tau], "positions": [[0, 0], [0, 0.01]], "flight_times": [0.3, 0.3]}
    with pytest.warns(UserWarning, match="mpc failed.*parallel"):
        report = evaluate(["apg", "mpc"], "freestyle", episodes=2, env_kwargs={"patterns": [parallel_hits], **SHORT})
    assert list(report.returns) == ["apg"]
    assert list(report.errors) == ["mpc"]


def test_a_policy_gives_no_warning_under_other_disturbances(env):
    assert not evaluate(LQR(env), ROBUST, episodes=1, env_kwargs=SHORT).errors


def test_a_vector_env_is_refused():
    with pytest.raises(TypeError, match=r"env_id must be an id.*single env"):
        evaluate("lqr", gym.make_vec(PROPELLER, 2))


def test_scores_do_not_depend_on_the_size_of_the_stick():
    usual = evaluate(["dvhc", "icpm", "lqr", "ppo"], episodes=20)
    other = evaluate(list(usual.returns), episodes=20, env_kwargs={"mass": 0.3, "length": 0.8})
    np.testing.assert_allclose(list(other.returns.values()), list(usual.returns.values()), atol=1e-3)


def test_a_huge_range_is_refused_before_it_is_read():
    with pytest.raises(ValueError, match="values may have at most"):
        plot_sensitivity("lqr", argument="gravity", values=range(10**7 + 1))
