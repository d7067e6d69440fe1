"""Videos and plots of trajectories."""

import base64
import gc
import math
import re
import weakref
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from helpers import PAPER_START, PROPELLER, ROUGH, Colour, flown, python
from PIL import Image

from gym_devilstick import rollout
from gym_devilstick.model import Parameters, simulate
from gym_devilstick.rendering import plot_trajectory, save_video, video
from gym_devilstick.rendering.plot_style import colours


@pytest.fixture(scope="module")
def runs():
    tilted = Parameters(phase=1.5, step_angle=math.sqrt(2))
    return {"paper": simulate(Parameters(), PAPER_START, 10), "tilted": simulate(tilted, PAPER_START, 3)}


@pytest.mark.parametrize("name", ["-a b é%d:.mp4", "film.GIF"])
def test_a_video_lasts_as_long_as_the_simulated_time(runs, tmp_path, monkeypatch, name):
    # Otherwise read_frames starts ffmpeg with os.fork(), and JAX warns about that if another test has imported it.
    monkeypatch.setenv("IMAGEIO_FFMPEG_NO_PREVENT_SIGINT", "1")
    path = tmp_path / "new folder" / name
    save_video(runs, path, width=160)
    reader = imageio_ffmpeg.read_frames(f"file:{path}")
    meta = next(reader)
    frames = list(reader)
    assert meta["size"] == (320, 180)
    assert len(frames) / meta["fps"] == pytest.approx(runs["paper"].duration, abs=2 / 50)
    assert len(set(frames)) == len(frames)
    assert [file.name for file in path.parent.iterdir()] == [name]


def test_frames_are_not_kept_in_memory_and_a_failure_leaves_the_old_file(runs, tmp_path, monkeypatch):
    draw_frame = video._Film.frame
    references = []

    def draw_frame_or_fail(film, time):
        if time > 1:
            gc.collect()
            alive = sum(reference() is not None for reference in references)
            raise RuntimeError(f"{alive} of {len(references)} frames are in memory")
        frame = draw_frame(film, time)
        references.append(weakref.ref(frame))
        return frame

    monkeypatch.setattr(video._Film, "frame", draw_frame_or_fail)
    path = tmp_path / "video.mp4"
    path.write_text("old")
    with pytest.raises(RuntimeError, match=r"^[12] of 51"):
        save_video(runs["paper"], path, width=128)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("policy", "banner"),
    [
        ("icpm", "success"),
        ("dvhc", "still up, but no success"),
        (lambda _: [1, -1], "dropped: slow or reversed spin"),
        (lambda _: [-1, 0], "dropped: it is out of reach"),
    ],
    ids=["success", "still up", "stalled", "out of reach"],
)
def test_the_closing_banner_says_how_the_episode_ended_once_it_has(drawn_text, policy, banner):
    trajectory = rollout(policy, start=PAPER_START, env_kwargs={"max_episode_steps": 30})
    film = video._Film(trajectory, 128)

    def banners_at(time):
        drawn_text.clear()
        film.frame(time)
        return [text for text, colour in drawn_text if colour == Colour.BACKGROUND]

    assert banners_at(trajectory.duration) == banners_at(film.duration) == [banner]
    if trajectory.duration > 0:
        assert banners_at(trajectory.duration - 0.001) == []


def test_the_readout_has_the_numbers_of_the_present_flight(drawn_text):
    run = rollout(lambda _: [0.9, 0.004], start=PAPER_START, env_kwargs={"action_units": "si", "max_episode_steps": 1})
    video._Film(run, 128).frame(0.05)
    spin = flown(PAPER_START, 0.9, 0.004)[5]
    assert [text for text, _ in drawn_text[-11::2]] == [
        "1",
        "0.05",
        f"{spin:.2f}",
        "0.900",
        "4.0",
        f"{run.distances[1]:.3f}",
    ]


def test_without_a_task_the_readout_shows_how_far_the_centre_is_off_target(runs, drawn_text):
    video._Film(runs["paper"], 128).frame(0)
    position = drawn_text.index(("error (m)", Colour.GREY))
    value, _ = drawn_text[position + 1]
    assert value == f"{math.dist(PAPER_START[:2], (0, -1)):.3f}"


def test_a_model_run_can_be_plotted(runs, tmp_path):
    plot_trajectory(runs, tmp_path / "runs.png")
    assert len(np.unique(Image.open(tmp_path / "runs.png").convert("L"))) > 100
    with pytest.raises(TypeError, match="Trajectory"):
        plot_trajectory([1, 2], tmp_path / "runs.png")


def test_the_trajectory_follows_a_state_and_gravity_that_a_wrapper_assigns():
    class Pushed(gym.Wrapper):
        def step(self, action):
            self.unwrapped.gravity = 5.0
            self.unwrapped.state += np.array([0, 0, 0, -3, 2, 0])
            return super().step(action)

    trajectory = rollout(lambda _: [0, 0], Pushed(gym.make(PROPELLER, max_episode_steps=1)), start=PAPER_START)
    np.testing.assert_allclose(trajectory.states[1], flown([0.4, -1.2, 0, 3.1, -4, 9], 1, 0, gravity=5), atol=1e-8)
    time = trajectory.duration / 2
    np.testing.assert_allclose(trajectory.at(time)[:2], [0.4 + 3.1 * time, -1.2 + 6 * time - 2.5 * time**2])
    np.testing.assert_allclose(trajectory.pushes, [[-3, 2]])


def test_a_random_push_is_marked():
    def purple_pixel_count(probability):
        trajectory = rollout("ekf-lqr", ROUGH, env_kwargs={"push_probability": probability, "max_episode_steps": 1})
        red, green, blue = video._Film(trajectory, 512).frame(0.02).astype(int).T
        return np.sum((blue > 200) & (red > 120) & (green < 90))

    assert purple_pixel_count(0) == 0
    assert purple_pixel_count(1) > 50


def test_a_trajectory_has_a_short_repr_and_plays_in_a_notebook_in_real_time(runs, tmp_path):
    run = runs["paper"]
    assert repr(run) == f"<Trajectory of 10 impulses in {run.duration:.2f} s>"
    embedded = re.search('base64,(.*?)"', run._repr_html_())[1]
    (tmp_path / "a.mp4").write_bytes(base64.b64decode(embedded))
    frame_count, _ = imageio_ffmpeg.count_frames_and_secs(tmp_path / "a.mp4")
    assert frame_count / 50 == pytest.approx(run.duration, abs=2 / 50)


def test_with_classic_pygame_the_error_gives_the_command_that_fixes_it():
    code = """
import pygame
del pygame.IS_CE, pygame.draw.aacircle
from gym_devilstick.cli import main
sys.stderr, sys.exit = sys.stdout, print
main(["rollout", "--policy", "lqr"])
"""
    assert "--force-reinstall pygame-ce" in python(code)


def test_a_failure_of_ffmpeg_is_reported_and_leaves_no_file(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(video, "_H264", ("-c:v", "no-such-codec"))
    with pytest.raises(OSError, match=r"ffmpeg could not write .*no-such-codec"):
        save_video(runs, tmp_path / "a.mp4")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("cause", ["no binary", "a wrong path"])
def test_without_ffmpeg_the_error_comes_before_any_work(cli, runs, tmp_path, monkeypatch, cause):
    def find_nothing():
        raise RuntimeError("No ffmpeg exe could be found.")

    if cause == "no binary":
        monkeypatch.setattr(imageio_ffmpeg, "get_ffmpeg_exe", find_nothing)
    else:
        monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(tmp_path / "missing"))
    printed = cli("rollout", "--policy", "lqr", "--video", tmp_path / "a.mp4", status=1)
    assert "needs the program ffmpeg" in printed
    assert "return" not in printed
    assert "needs the program ffmpeg" in runs["paper"]._repr_html_()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_two_commands_that_write_the_same_video_at_once_leave_a_whole_one(tmp_path):
    path = tmp_path / "same.mp4"

    def write(steps):
        flags = ["rollout", "--policy", "lqr", "--set", f"max_episode_steps={steps}", "--video", str(path)]
        return python(f"from gym_devilstick.cli import main; main({flags})")

    with ThreadPoolExecutor() as pool:
        assert all("Wrote" in printed for printed in pool.map(write, (11, 12)))
    durations = [rollout("lqr", env_kwargs={"max_episode_steps": steps}).duration for steps in (11, 12)]
    assert imageio_ffmpeg.count_frames_and_secs(path)[0] in [math.ceil(50 * each) + 51 for each in durations]
    assert list(tmp_path.iterdir()) == [path]


def test_a_notebook_plays_only_the_beginning_of_a_long_run(tmp_path, monkeypatch):
    monkeypatch.setattr(video, "_MAX_NOTEBOOK_SECONDS", 0.5)
    page = rollout("mpc", "routine")._repr_html_()
    assert "This shows the first 0.5 s" in page
    (tmp_path / "a.mp4").write_bytes(base64.b64decode(re.search('base64,(.*?)"', page)[1]))
    assert 25 < imageio_ffmpeg.count_frames_and_secs(tmp_path / "a.mp4")[0] < 60


def test_the_plot_shows_the_true_spin_of_each_flight(runs):
    run = runs["paper"]
    (line,) = next(axes for axes in plot_trajectory(run).axes if "ω" in axes.get_ylabel()).lines
    times, spins = line.get_path().vertices.T
    samples = np.linspace(0.001, run.duration - 0.001, 200)
    np.testing.assert_allclose(np.interp(samples, times, spins), run.at(samples)[:, 5])


def cielab(colour):
    linear = ((np.array(list(bytes.fromhex(colour[1:]))) / 255 + 0.055) / 1.055) ** 2.4
    x, y, z = np.cbrt([[0.434, 0.376, 0.19], [0.2126, 0.7152, 0.0722], [0.0178, 0.1095, 0.8728]] @ linear)
    return 116 * y - 16, 500 * (x - y), 200 * (y - z)


@pytest.mark.parametrize(
    "names",
    [
        "ppo mine runs/a",
        "ppo adaptive-lqr lqr a b c",
        "a b c d e f g h",
        "random dvhc icpm lqr adaptive-lqr mpc ppo sac ekf-lqr ekf-mpc oracle apg ppo-raw local-lqr mine",
    ],
)
def test_the_colours_of_a_plot_differ_clearly(names):
    chosen = colours(names.split())
    assert min(math.dist(cielab(a), cielab(b)) for a, b in combinations(chosen.values(), 2)) > 30
    assert colours([*names.split(), "ppo"])["ppo"] == colours(["ppo"])["ppo"]
