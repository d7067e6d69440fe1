"""Reports as tables, plots and files. A user's labels reach every output as they were typed."""

import csv
import html
import json
import re
import shutil

import pandas as pd
import pytest
from helpers import ROOT, SHORT
from markdown_it import MarkdownIt
from matplotlib.text import Text
from scipy import stats

from gym_devilstick import evaluate, plot_basin, plot_sensitivity, rollout
from gym_devilstick.evaluation import Report
from gym_devilstick.rendering import plot_trajectory

LABELS = {"$x^$": "lqr", "_mine": "icpm", "<b>ω</b>\x1b[2J": "dvhc"}


@pytest.mark.slow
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


def text_of(figure):
    figure.draw_without_rendering()
    return " ".join(text.get_text() for text in figure.findobj(Text)).replace(r"\$", "$")


@pytest.mark.slow
def test_every_plot_works_without_a_path_and_draws_labels_as_typed():
    arguments = {"env_kwargs": SHORT}
    basin = plot_basin(LABELS, resolution=3, **arguments)
    curves = plot_sensitivity(LABELS, argument="spin_noise", values=[0, 0.1], episodes=3, **arguments)
    paths = plot_trajectory({label: rollout(name, **arguments) for label, name in LABELS.items()})
    for figure in (evaluate(LABELS, episodes=3, **arguments).plot(), basin.figure, curves.figure, paths):
        text = text_of(figure)
        assert all(label in text for label in ("$x^$", "_mine", "<b>ω</b>"))
        assert figure._repr_png_().startswith(b"\x89PNG")
    assert list(basin) == list(curves) == list(LABELS)


@pytest.fixture(scope="module")
def report():
    return evaluate(LABELS, episodes=3, env_kwargs=SHORT)


def test_a_notebook_shows_a_table_with_escaped_labels(report):
    html = report._repr_html_()
    assert "<td" in html
    assert "&lt;b&gt;ω" in html
    assert "<b>" not in html


def test_the_records_make_a_data_frame(report):
    frame = pd.DataFrame(report.records()).set_index("policy")
    assert tuple(frame.loc["_mine", ["return", "return_low", "return_high"]]) == report.metrics["_mine"]["return"]


def test_a_label_cannot_become_a_formula_in_a_spreadsheet(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests" / "frozen" / "v1" / "run-ppo", "=1+1")
    cli("rollout", "--env", "robust", "--policy", "=1+1", "--csv", "out.csv")
    assert list(csv.reader((tmp_path / "out.csv").read_text("utf-8").splitlines()))[1][0] == "'=1+1"


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: json.dumps(json.loads(text) | {"seed": "x"}), r"r\.json.*seed is 'x'.*integer"),
        (lambda text: re.sub('"mean": [^,]*', '"mean": NaN', text), r"r\.json.*holds NaN"),
        (
            lambda text: json.dumps(json.loads(text) | {"episode_seeds": [1, "two"]}),
            r"r\.json.*episode_seeds\.1 is 'two'",
        ),
        (lambda _: "[" * 200_000, r"r\.json.*not valid JSON"),
    ],
)
def test_the_error_for_an_edited_file_names_the_file_and_the_field(tmp_path, edit, message):
    (tmp_path / "r.json").write_text(edit((ROOT / "tests" / "frozen" / "v1" / "report.json").read_text("utf-8")))
    with pytest.raises(ValueError, match=message):
        Report.load(tmp_path / "r.json")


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


@pytest.mark.parametrize("label", ["<lambda>", "*a*", "# a", "1. a", "> a", "- a", "a|b", r"runs\_old\ppo"])
def test_the_heading_and_the_errors_stay_text_in_markdown(label):
    report = Report("Own-v0", {"tag": "<b>x</b>"}, 0, [0] * 100, {}, {}, {label: "ValueError: no"}, "1.0.0")
    heading = "Own-v0, tag=<b>x</b>: 100 shared episodes, seed 0. Means [95 % intervals]."
    rendered = re.sub("</?code>", "", MarkdownIt().render(str(report)))
    assert rendered == f"<p>{html.escape(heading)}</p>\n<p>{html.escape(label)} failed: ValueError: no</p>\n"
