"""A command replaces a file only when its checks have passed and the new content is ready."""

import errno
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, contents

from gym_devilstick.baselines import LQR
from gym_devilstick.cli import paper
from gym_devilstick.envs import DevilStickVectorEnv
from gym_devilstick.rendering import video

FROZEN = ROOT / "tests" / "frozen"


def fill_the_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "line",
    ["evaluate --policy mpc --json", "evaluate --policy mpc --plot", "train --out", "paper --out", "sweep --out"],
)
def test_an_unwritable_output_is_refused_before_the_work(cli, tmp_path, monkeypatch, line):
    monkeypatch.setattr(DevilStickVectorEnv, "reset", lambda *_, **__: pytest.fail("The work has begun."))
    (tmp_path / "file").touch()
    assert "Cannot write" in cli(*line.split(), tmp_path / "file" / "out.png", status=1)


@pytest.mark.parametrize(
    "line",
    [
        "evaluate --policy run --episodes 2 --json run/config.json",
        "evaluate --policy lqr --episodes 2 --json run/progress.json",
        "evaluate --policy lqr --episodes 2 --plot run/curve.png",
        "evaluate --policy agent.npz --episodes 2 --json agent.npz",
        "rollout --policy agent.npz --csv agent.npz",
        "basin --policy run --resolution 2 --plot run/curve.png",
        "sensitivity --policy run --argument spin_noise --values 0 --episodes 2 --plot run/curve.png",
    ],
)
def test_an_output_never_replaces_a_policy_or_part_of_a_run(cli, tmp_path, line):
    shutil.copytree(FROZEN / "v1" / "run-ppo", "run")
    shutil.copy("run/policy.npz", "agent.npz")
    Path("run/curve.png").write_text("old")
    before = contents(tmp_path)
    assert "would be replaced" in cli(*line.split(), "--env", "robust", status=1)
    assert contents(tmp_path) == before


def test_a_report_can_be_written_and_replaced_in_a_run_folder(cli):
    shutil.copytree(FROZEN / "v1" / "run-ppo", "run")
    Path("run/report.json").write_text("old")
    cli("evaluate", "--policy", "run", "--env", "robust", "--episodes", 2, "--json", "run/report.json")
    assert "episode_seeds" in Path("run/report.json").read_text()


def test_the_last_report_is_kept_if_every_policy_fails(cli, tmp_path, monkeypatch):
    Path("report.json").write_text("old")
    Path("report.png").write_text("old")
    before = contents(tmp_path)
    monkeypatch.setattr(LQR, "predict", None)
    outputs = ["--json", "report.json", "--plot", "report.png"]
    printed = cli("evaluate", "--policy", "lqr", "--episodes", 2, *outputs, status=1)
    assert contents(tmp_path) == before
    assert "lqr failed" in printed


@pytest.mark.parametrize(
    "line",
    [
        "evaluate --json old.json --plot new.txt",
        "evaluate --json old.json --plot old.png --reference nobody",
        "rollout --csv old.csv --plot old.png --video new.avi",
        "rollout --csv old.csv --plot old.png --video old.mp4 --start 1,2,3",
        "basin --plot old.png --x hx --y hx",
        "sensitivity --plot old.png --argument spin_noise --values 0,-1",
    ],
)
def test_a_refused_command_changes_no_file(cli, tmp_path, line):
    for name in ("old.json", "old.csv", "old.png", "old.mp4"):
        Path(name).write_text("old")
    before = contents(tmp_path)
    cli(*line.split(), "--policy", "lqr", status=1)
    assert contents(tmp_path) == before


def test_a_video_that_fails_leaves_the_old_one(cli, tmp_path, monkeypatch):
    Path("old.mp4").write_text("old")
    monkeypatch.setattr(video._Film, "frame", fill_the_disk)
    printed = cli("rollout", "--policy", "lqr", "--set", "max_episode_steps=2", "--video", "old.mp4", status=1)
    assert "Free some space" in printed
    assert contents(tmp_path) == {tmp_path / "old.mp4": b"old"}


def test_paper_keeps_its_old_table_if_a_figure_fails(cli, tmp_path, monkeypatch):
    Path("values.md").write_text("old")
    monkeypatch.setattr(paper, "Experiments", lambda: None)
    monkeypatch.setattr(paper, "compared_values", lambda _: [])
    monkeypatch.setattr(paper, "draw_all_figures", fill_the_disk)
    cli("paper", "--out", tmp_path, status=1)
    assert contents(tmp_path) == {tmp_path / "values.md": b"old"}
