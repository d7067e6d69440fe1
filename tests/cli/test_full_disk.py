"""When a file cannot be written in full, a command says why in one line, and leaves no file half written."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import contents, tiny_flags

resource = pytest.importorskip("resource")
PLAY = "--policy lqr --set max_episode_steps=8"
TRAIN = ["--steps", "32", *tiny_flags()]


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_with_limit(size, *arguments):
    """Run the command in a process that can write no file of more than `size` bytes."""
    code = (
        f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}));"
        "from gym_devilstick.cli import main; main()"
    )
    return subprocess.run([sys.executable, "-B", "-c", code, *arguments], capture_output=True, text=True, timeout=280)


def error_with_limit(size, *arguments):
    """Return the command's one line of error."""
    done = run_with_limit(size, *arguments)
    assert done.returncode == 1, done.stderr[-2000:]
    assert re.fullmatch(r"Error: .*File too large.*\n", done.stderr), done.stderr[-2000:]
    assert ".partial" not in done.stderr
    return done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "size", "name"),
    [
        (f"evaluate {PLAY} --episodes 2 --json a.json", 500, "a.json"),
        (f"rollout {PLAY} --plot a.png", 4000, "a.png"),
        (f"rollout {PLAY} --video a.mp4", 4000, "ffmpeg"),
    ],
)
def test_the_old_output_is_kept(cli, tmp_path, line, size, name):
    cli(*line.split())
    before = contents(tmp_path)
    error = error_with_limit(size, *line.split(), "--seed", "1")
    assert name in error
    assert "--resume" not in error
    assert contents(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize("size", [500, 300_000])
def test_half_a_dataset_is_never_among_the_others(cli, tmp_path, size):
    line = f"dataset {PLAY} --episodes 20 --out ."
    cli(*line.split(), "--id", "old-v0")
    before = contents(tmp_path)
    assert run_with_limit(size, *line.split()).returncode != 0
    assert contents(tmp_path).items() >= before.items()
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["old-v0"]


@pytest.mark.slow
def test_train_advises_to_resume(cli):
    assert 'devilstick train --out "new" --resume' in error_with_limit(4000, "train", "--out", "new", *TRAIN)
    cli("train", "--out", "new", "--resume")


@pytest.mark.slow
def test_a_sweep_names_the_cause_and_keeps_its_results(cli):
    flags = ["sweep", "--out", ".", "--episodes", "2", *TRAIN]
    cli(*flags, "--seeds", 1)
    before = json.loads(Path("sweep.json").read_bytes())
    done = run_with_limit(4000, *flags, "--seeds", "2")
    assert done.returncode == 1
    assert "File too large" in done.stdout + done.stderr
    (group,) = json.loads(Path("sweep.json").read_bytes())["groups"]
    assert group["returns"] == before["groups"][0]["returns"]
    assert not list(Path().rglob(".partial*"))
