"""A user's own reward may have any sign and scale, so no output assumes that the return has a maximum."""

import dataclasses
import json

import gymnasium as gym
import pytest
from helpers import PROPELLER, SHORT

from gym_devilstick import evaluate, plot_sensitivity
from gym_devilstick.evaluation import Estimate, Report


def with_reward(change):
    return lambda: gym.wrappers.TransformReward(gym.make(PROPELLER, **SHORT), change)


@pytest.fixture(scope="module")
def report():
    return evaluate(["lqr", "icpm"], with_reward(lambda reward: 10 * reward), episodes=3)


def test_no_table_or_file_has_a_lost_reward(report, tmp_path):
    report.save(tmp_path / "report.json")
    assert json.loads((tmp_path / "report.json").read_bytes())["metrics"]["lqr"]["lost_reward"] is None
    for shown in (report, Report.load(tmp_path / "report.json")):
        assert report.metrics["lqr"]["return"].text() in str(shown)
        assert "lost" not in f"{shown} {shown._repr_html_()} {shown.records()}"


def test_a_negative_lost_reward_from_an_earlier_release_is_not_shown(report):
    metrics = {label: values | {"lost_reward": Estimate(-50, -60, -40)} for label, values in report.metrics.items()}
    assert "lost" not in str(dataclasses.replace(report, metrics=metrics))


def test_an_env_with_only_our_code_keeps_its_lost_reward():
    report = evaluate("lqr", lambda: gym.make(PROPELLER, gravity=5, **SHORT), episodes=3)
    assert report.metrics["lqr"]["lost_reward"].mean == pytest.approx(8 - report.returns["lqr"].mean())
    assert "lost reward" in str(report)


def test_small_returns_keep_their_digits():
    report = evaluate("lqr", with_reward(lambda reward: reward / 1e4), episodes=3)
    assert f"{report.returns['lqr'].mean():.6f} [" in str(report)


@pytest.mark.slow
def test_the_reports_plot_shows_the_return(report):
    axes = report.plot().axes[0]
    low, high = axes.get_xlim()
    assert axes.get_xlabel().startswith("return")
    assert axes.get_xscale() == "linear"
    assert low < report.returns["lqr"].mean() < high


@pytest.mark.slow
def test_a_sensitivity_plot_shows_negative_returns():
    make_env = with_reward(lambda reward: reward - 2)
    curves = plot_sensitivity("lqr", None, make_env, argument="world.gravity", values=[9, 10], episodes=2)
    low, high = curves.figure.axes[0].get_ylim()
    assert all(low < point.mean < high for point in curves["lqr"])
