"""A report's numbers claim no more than they should, and a user's labels reach every output as they were typed."""

import csv
import io
import json
import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import PAPER_START, ROOT, SHORT
from matplotlib.text import Text
from scipy import stats

from gym_devilstick import evaluate, plot_basin, plot_sensitivity, rollout
from gym_devilstick.evaluation import Report, statistics
from gym_devilstick.rendering import plot_trajectory
from gym_devilstick.sweeps.summary import Group, Summary

LABELS = {"$x^$": "lqr", "_mine": "icpm", "<b>ω</b>\x1b[2J": "dvhc"}


def test_any_two_policies_have_a_paired_difference(cli, tmp_path):
    flags = ["--policy", "lqr", "--reference", "mpc", "--episodes", 200, "--set", "max_episode_steps=8"]
    printed = cli("evaluate", *flags, "--json", tmp_path / "r.json")
    report = Report.load(tmp_path / "r.json")
    difference = report.difference("lqr", "mpc")
    assert difference[1:] == pytest.approx(stats.ttest_rel(*report.returns.values()).confidence_interval(), abs=0.01)
    assert "return - mpc's" in printed
    assert difference.text(sign="+") in printed
    stored = Report.load(ROOT / "tests" / "frozen" / "v1" / "report.json")
    assert stored.difference("lqr", "icpm").mean == pytest.approx(stored.metrics["lqr"]["difference_from_icpm"].mean)
    with pytest.raises(ValueError, match="Did you mean 'mpc'"):
        report.difference("lqr", "mcp")


@pytest.mark.parametrize("seeds", [2, 3, 5, 10])
def test_every_interval_that_a_sweep_prints_covers_the_truth(seeds):
    covered = []
    for scores in np.random.default_rng(seeds).normal(100, 3, (400, seeds)):
        printed = str(Summary(1, 0, [Group.of("task", "ppo", dict(enumerate(scores)))], {})).splitlines()[-1]
        intervals = [json.loads(cell[cell.index("[") :]) for cell in printed.split("|") if "[" in cell]
        covered.append([low <= 100 <= high for low, high in intervals])
    assert np.shape(covered) == (400, 2 if seeds == 10 else 1)
    assert np.mean(covered, axis=0).min() >= 0.9


def test_the_interquartile_mean_is_neither_the_mean_nor_the_median():
    assert statistics.interquartile_mean(np.array([0.0, 1, 10, 11, 12, 19, 100, 500])).mean == 13


def test_the_seed_reaches_every_source_of_chance():
    first, again, other = (rollout("random", seed=seed, start=PAPER_START).impulses[0] for seed in (0, 0, 1))
    assert first == again != other


def texts(figure):
    figure.draw_without_rendering()

    return " ".join(text.get_text() for text in figure.findobj(Text)).replace(r"\$", "$")


def test_every_plot_works_without_a_path_and_draws_labels_as_typed():
    arguments = {"env_kwargs": SHORT}
    basin = plot_basin(LABELS, resolution=3, **arguments)
    curves = plot_sensitivity(LABELS, argument="spin_noise", values=[0, 0.1], episodes=3, **arguments)
    paths = plot_trajectory({label: rollout(name, **arguments) for label, name in LABELS.items()})
    for figure in (evaluate(LABELS, episodes=3, **arguments).plot(), basin.figure, curves.figure, paths):
        assert all(label in texts(figure) for label in ("$x^$", "_mine", "<b>ω</b>"))
        assert figure._repr_png_().startswith(b"\x89PNG")
    assert list(basin) == list(curves) == list(LABELS)


def test_a_report_in_a_notebook_a_data_frame_and_a_legacy_console(monkeypatch):
    report = evaluate(LABELS, episodes=3, env_kwargs=SHORT)
    assert "<td" in report._repr_html_()
    assert "&lt;b&gt;ω" in report._repr_html_()
    assert "<b>" not in report._repr_html_()
    frame = pd.DataFrame(report.records()).set_index("policy")
    assert tuple(frame.loc["_mine", ["return", "return_low", "return_high"]]) == report.metrics["_mine"]["return"]
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    print(report)
    assert b"<b>omega</b>" in (printed := stream.buffer.getvalue())
    assert not {*b"?\x1b"} & {*printed}


def test_a_folders_name_is_text_in_a_sheet(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests" / "frozen" / "v1" / "run-ppo", "=1+1")
    cli("rollout", "--env", "robust", "--policy", "=1+1", "--csv", "out.csv")
    assert list(csv.reader((tmp_path / "out.csv").read_text("utf-8").splitlines()))[1][0] == "'=1+1"


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: json.dumps(json.loads(text) | {"seed": "x"}), r"r\.json.*seed must be a whole"),
        (lambda text: re.sub('"mean": [^,]*', '"mean": NaN', text), r"r\.json.*mean is nan"),
        (
            lambda text: json.dumps(json.loads(text) | {"episode_seeds": [1, "two"]}),
            r"r\.json.*episode_seeds\[1\] must be a whole",
        ),
        (lambda _: "[" * 200_000, r"r\.json.*nested too deeply"),
    ],
)
def test_an_edited_file_is_refused_by_file_and_field(tmp_path, edit, message):
    (tmp_path / "r.json").write_text(edit((ROOT / "tests" / "frozen" / "v1" / "report.json").read_text("utf-8")))
    with pytest.raises(ValueError, match=message):
        Report.load(tmp_path / "r.json")
