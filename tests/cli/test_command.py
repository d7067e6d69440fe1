"""What each subcommand parses and prints, and how it reports a mistake."""

import csv
import json
import math
import os

import imageio_ffmpeg
import pytest
import typer
from helpers import PAPER_START, ROOT, python
from PIL import Image

from gym_devilstick.cli import app, options
from gym_devilstick.evaluation import Report


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "typed",
    [
        ["--start", "-0.4,-1.2,0,6.1,-6,9"],
        ["--start=-.4, -1.2, 0, 6.1, -6, 9"],
        ["--start", "[-0.4, -1.2, 0, 6.1, -6, 9]"],
        ["--start", "(−0.4, −1.2, 0, 6.1, −6, 9)"],
    ],
)
def test_an_initial_state_can_be_typed_in_many_ways(cli, tmp_path, typed):
    cli("rollout", "--policy", "Lqr", *typed, "--csv", tmp_path / "out.csv")
    first = read_csv(tmp_path / "out.csv")[0]
    assert [float(first[key]) for key in ("hx", "hy", "theta", "vx", "vy", "omega")] == [-0.4, *PAPER_START[1:]]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-pi/2", -math.pi / 2),
        ("2π/3", math.tau / 3),
        ("1e-3", 1e-3),
        (" 7", 7),
        ("None", None),
        ("si", "si"),
        ("[8, 8]", [8, 8]),
        ("{name: back-and-forth, speed: 10}", {"name": "back-and-forth", "speed": 10}),
        ("[flip, {'name': 'propeller', 'speed': 10}]", ["flip", {"name": "propeller", "speed": 10}]),
        ("{angles: [0, pi/3], name: my own}", {"angles": [0, math.pi / 3], "name": "my own"}),
        ("[[−0.3, 0], [2π, none], []]", [[-0.3, 0], [math.tau, None], []]),
        ("[010, no, 1:30, 1e1]", [10, "no", "1:30", 10.0]),
        ("{name: 'pi, [a]: “b”'}", {"name": "pi, [a]: “b”"}),
    ],
)
def test_values_are_read_as_meant(text, value):
    assert options.parse_value(text) == value


def test_a_pattern_can_be_typed_without_quotes(cli):
    flags = ["evaluate", "--policy", "lqr", "--episodes", 2, "--set", "max_episode_steps=4", "--set"]
    assert "pattern={'name': 'flip', 'speed': 10.0}" in cli(*flags, "pattern={name: flip, speed: 10}")


@pytest.mark.parametrize("text", ["{name: flip", "{name: flip speed: 10}", "['flip' propeller]", "[a], [b]"])
def test_a_value_that_cannot_be_read_is_refused(cli, text):
    assert f"{text} could not be read" in cli("evaluate", "--set", f"pattern={text}", status=1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("name", "env"), [("pattern", "propeller"), ("patterns", "freestyle")])
def test_patterns_are_read_from_a_file_as_windows_saves_it(cli, tmp_path, encoding, name, env):
    pattern = {"name": "drëi", "angles": [math.pi / 3, math.tau / 3, math.pi / 3], "flight_times": [0.3, 0.3]}
    pattern["positions"] = [[0.3823, 0], [-0.3823, 0]]
    file = tmp_path / "my tricks.JSON"
    content = json.dumps(pattern if name == "pattern" else [pattern], indent=1, ensure_ascii=False)
    file.write_text(content, encoding, newline="\r\n")
    flags = ["evaluate", "--policy=lqr", "--episodes=2", "--env", env, "--set", f"{name}={file}"]
    assert "drëi (2 hits)" in cli(*flags)
    file.write_text(content[:-1], encoding)
    assert "my tricks.JSON' is not valid JSON" in cli(*flags, status=1)


def test_every_option_parses_numbers_and_names_in_the_same_way(cli):
    flags = ["--episodes", "1e1", "--seed", "2.0", "--set", "action_units=SI", "--set", "Phase=1.571"]
    printed = cli("evaluate", "--policy", "lqr", *flags)
    assert "action_units=si, phase=1.5707963267948966: 10 shared episodes, seed 2" in printed


def test_evaluate_compares_baselines_by_default(cli, tmp_path):
    cli("evaluate", "--episodes", 2, "--set", "max_episode_steps=4", "--json", tmp_path / "r.json")
    assert list(Report.load(tmp_path / "r.json").returns) == ["dvhc", "icpm", "lqr", "ekf-lqr"]
    cli("evaluate", "--policy", "random", "--episodes", 2, "--json", tmp_path / "r.json")
    assert list(Report.load(tmp_path / "r.json").returns) == ["random"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("rollout --csv a.csv", "ekf-mpc: return"),
        ("dataset --episodes 1 --out .", "ekf-mpc-v0"),
        ("basin --resolution 2 --plot a.png", "Wrote a.png"),
        ("sensitivity --argument spin_noise --values 0 --episodes 2 --plot a.png", "ekf-lqr"),
    ],
)
def test_no_command_requires_a_policy(cli, tmp_path, monkeypatch, line, expected):
    monkeypatch.chdir(tmp_path)
    assert expected in cli(*line.split(), "--set", "max_episode_steps=4")


def test_every_option_has_a_help_text():
    for name, command in typer.main.get_command(app).commands.items():
        assert [option.name for option in command.params if not option.help] == [], name


@pytest.mark.slow
def test_rollout_writes_all_its_outputs(cli, tmp_path):
    out = tmp_path / "not yet" / "résultats"
    outputs = ["--video", out / "a b.mp4", "--plot", out / "a.png", "--csv", out / "a.csv"]
    printed = cli("rollout", "--policy", "DVHC", "--start", str(PAPER_START), "--set", "max_episode_steps=24", *outputs)
    assert "24 impulses and 2.91 s" in printed
    assert float(read_csv(out / "a.csv")[-1]["omega"]) == pytest.approx(9.9963, abs=5e-5)
    assert imageio_ffmpeg.count_frames_and_secs(out / "a b.mp4")[0] / 50 == pytest.approx(2.9087 + 1, abs=2 / 50)
    assert Image.open(out / "a.png").width > 1000


def test_rollout_opens_a_window_or_says_to_use_video(cli, shown, monkeypatch):
    cli("rollout", "--policy", "icpm", "--policy", "random", "--set", "max_episode_steps=2")
    assert {frame.shape for frames in shown for frame in frames} == {(576, 1024, 3)}
    for name in ("SDL_VIDEODRIVER", "DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert "--video" in cli("rollout", "--policy", "icpm", status=1)


def test_evaluate_prints_saves_and_plots(cli, tmp_path):
    outputs = ["--json", tmp_path / "r.json", "--plot", tmp_path / "r.png"]
    flags = ["--policy", "icpm", "--policy", "lqr", "--episodes", 30, "--env", "devilstickspinup-v0"]
    printed = cli("evaluate", *flags, *outputs)
    assert str(Report.load(tmp_path / "r.json")) in printed
    assert Image.open(tmp_path / "r.png").width > 1000


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("agents/examples/residual.py", "In Python, gym_devilstick.evaluate"),
        ("tests/frozen/v1/run-ppo/checkpoint.pt", "Name a run folder"),
        ("tests/frozen/v1", "Name a run folder"),
    ],
)
def test_a_path_that_is_no_policy_says_what_to_name(cli, path, message):
    assert message in cli("evaluate", "--policy", ROOT / path, status=1)


@pytest.mark.slow
def test_basin_and_sensitivity(cli, tmp_path):
    cli("basin", "--policy", "lqr", "--x", "HX", "--y", "hy", "--resolution", 5, "--plot", tmp_path / "a.png")
    flags = ["--argument", "spin_noise", "--values", "0,0.5", "--episodes", 5, "--plot", tmp_path / "b.png"]
    assert "| 0.5 " in cli("sensitivity", "--policy", "ppo", *flags)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.png", "b.png"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rollout --policy icmp", "Did you mean 'icpm'"),
        ("rollout --policy icpm --env Propeler-v0", "Unknown env"),
        ("rollout --policy icpm --set mas=2", "Did you mean 'mass'"),
        ("rollout --policy icpm --set mass", "NAME=VALUE"),
        ("rollout --policy icpm --set mass=0,2", "'0,2'. Write a number with a decimal point"),
        ("rollout --policy icpm --set gravity=9,81", "'9,81'. Write a number"),
        ("rollout --policy icpm --set world.mass=-1", "mass must be a number"),
        ("train --out run --steps 1,000", "thousands separators"),
        ("train --out run --steps 20.000", "Write 20 or 20000"),
        ("train --out run --hyper batch_size=1.024", "batch_size"),
        ("train --out run --hyper net_arch=[8192,8192,8192,8192,8192,8192,8192,8192]", "at most 20,000,000 weights"),
        ("train --out run --algo apg --residual lqr", "--residual is for ppo and sac"),
        ("train --out run --algo apg --env custom_envs:Windy-v0", "cannot differentiate Windy"),
        ("train --out run --from ppo --algo sac", "has algo 'ppo', not 'sac'"),
        ("train --out run --from apg --hyper net_arch=[8]", "has net_arch"),
        ("train --out run --from ppo --set radius=2", "another orbit"),
        ("evaluate --policy icpm --episodes 1.000", "1.000 is ambiguous"),
        ("evaluate --policy icpm --set max_episode_steps=1.200", "must be a whole number"),
        ("sensitivity --policy lqr --plot a.png --argument spin_noise --values 0,05", "with decimal points"),
        ("rollout --policy icpm --start 1,2,3", "6 numbers"),
        ("rollout --policy icpm --start 0,x,0,0,0,8", "takes numbers"),
        ("rollout --policy icpm --seed -1", "seed must be"),
        ("rollout --policy icpm --video a.avi", ".mp4, .gif"),
        ("evaluate --policy icpm --seed none", "seed must be a whole number"),
        ("evaluate --policy icpm --json a.png --plot a.png", "the same file"),
        ("evaluate --policy icpm --episodes 0", "episodes must be"),
        ("evaluate --policy icpm --set max_episode_steps=-1", "max_episode_steps must be"),
        ("evaluate --policy ppo --set radius=2", "ppo was made for another orbit"),
        ("evaluate --policy lqr --set impulses=8", "Did you mean 'impulses_per_cycle'"),
        ("basin --policy lqr --plot a.png --x speed", "Unknown state component"),
        ("train --out run --algo dqn", "Unknown algo"),
        ("train --out run --observation estimat", "Did you mean 'estimate'"),
        ("sweep --out sweep --observation error --residual lqr", "Leave out --residual or --observation"),
        ("train --out run --steps many", "steps must be"),
        ("train --out run --resume", "no run to resume"),
        ("train --out run --config missing.json", "missing.json"),
        ("sweep --out sweep --residual lqg", "Unknown residual baseline"),
    ],
)
def test_a_mistake_gets_one_clear_line(cli, tmp_path, monkeypatch, line, message):
    monkeypatch.chdir(tmp_path)
    printed = cli(*line.split(), status=1)
    assert message in printed
    assert printed.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "extra"),
    [
        ("rollout --policy ppo --video a.mp4", "render"),
        ("rollout --policy ppo", "render"),
        ("evaluate --policy ppo --plot a.png", "render"),
        ("paper --out a", "render"),
        ("train --out a", "train"),
        ("sweep --out a", "train"),
        ("train --out a --algo apg", "jax"),
        ("play", "render"),
        ("sweep --out a --scheduler tcp://127.0.0.1:1", "cluster"),
        ("dataset --policy lqr --out a", "datasets"),
    ],
)
def test_a_missing_extra_gives_its_install_line(cli, tmp_path, monkeypatch, line, extra):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gym_devilstick.utils.imports.find_spec", lambda _: None)
    assert f'pip install -e ".[{extra}]"' in cli(*line.split(), status=1)


@pytest.mark.slow
def test_evaluate_needs_no_extra_and_works_in_an_ascii_console():
    code = "import runpy; runpy.run_module('gym_devilstick', run_name='__main__')"
    absent = ["torch", "stable_baselines3", "pygame", "matplotlib", "minari", "distributed"]
    flags = ["evaluate", "--policy", "mpc", "--policy", "sac", "--episodes", 3]
    assert "| sac" in python(code, *flags, without=absent, env={**os.environ, "PYTHONIOENCODING": "ascii"})
