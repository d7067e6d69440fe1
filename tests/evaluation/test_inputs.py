"""Wherever a learned agent's score stands, a reader can see what the agent was given."""

import json

import gymnasium as gym
import pytest
from helpers import PROPELLER, ROOT, SHORT
from matplotlib.text import Text

from gym_devilstick import evaluate, plot_basin, plot_sensitivity
from gym_devilstick.baselines import LQR
from gym_devilstick.evaluation import Report


def agent(inputs, privilege=None):
    policy = LQR(gym.make(PROPELLER))
    policy._inputs = inputs
    policy._privilege = privilege
    return policy


@pytest.fixture(scope="module")
def policies():
    return {
        "oracle": "oracle",
        "lqr": "lqr",
        "error": agent("orbit error, history of 4"),
        "gradients": agent("orbit error, gradients", "gradients"),
        "old": agent(None, "gradients"),
    }


@pytest.fixture(scope="module")
def report(policies):
    return evaluate(policies, episodes=2, env_kwargs={"max_episode_steps": 2})


LABELS = [
    "lqr",
    "error (orbit error, history of 4)",
    "gradients (orbit error, gradients)",
    "old (simulator's gradients)",
    "oracle (sees the true state)",
]


def test_every_table_has_the_inputs(report):
    tables = [block.splitlines() for block in str(report).split("\n\n") if block.startswith("|")]
    assert [[row.split("|")[1].strip() for row in table[2:]] for table in tables] == 3 * [LABELS]
    assert str(report).count(LABELS[1]) == report._repr_html_().count(LABELS[1]) == 3
    assert [record["inputs"] for record in report.records()][:2] == [None, "orbit error, history of 4"]


@pytest.mark.slow
def test_every_plot_has_the_inputs(report, policies):
    chosen = {"error": policies["error"]}
    basin = plot_basin(chosen, resolution=2, env_kwargs=SHORT)
    curves = plot_sensitivity(chosen, argument="spin_noise", values=[0], episodes=2, env_kwargs=SHORT)
    for figure in (report.plot(), basin.figure, curves.figure):
        assert any("(orbit error, history of 4)" in text.get_text() for text in figure.findobj(Text))


def test_a_stored_version_3_report_opens_whole(tmp_path):
    path = ROOT / "tests" / "frozen" / "v3" / "report.json"
    report = Report.load(path)
    report.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_bytes()) == json.loads(path.read_bytes())
    assert "ppo (raw observations)" in str(report)
