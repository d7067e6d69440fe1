import base64
import errno
import gc
import math
import re
import subprocess
import weakref
from pathlib import Path

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from helpers import PAPER_START, PROPELLER, ROUGH, flown, python
from PIL import Image

from gym_devilstick import rollout
from gym_devilstick.model import Parameters, simulate
from gym_devilstick.rendering import plot_trajectory, save_video, video
from gym_devilstick.utils import files


@pytest.fixture(scope="module")
def runs():
    tilted = Parameters(phase=1.5, step_angle=math.sqrt(2))
    return {"paper": simulate(Parameters(), PAPER_START, 10), "tilted": simulate(tilted, PAPER_START, 3)}


@pytest.mark.parametrize("name", ["-a b é%d:.mp4", "film.GIF"])
def test_a_video_lasts_as_long_as_the_simulated_time(runs, tmp_path, name):
    path = tmp_path / "new folder" / name
    save_video(runs, path, width=160)
    reader = imageio_ffmpeg.read_frames(f"file:{path}")
    meta, frames = next(reader), list(reader)
    assert meta["size"] == (320, 180)
    assert len(frames) / meta["fps"] == pytest.approx(runs["paper"].duration, abs=2 / 50)
    assert len(set(frames)) == len(frames)
    assert [file.name for file in path.parent.iterdir()] == [name]


def test_frames_stream_and_a_failure_leaves_the_old_file(runs, tmp_path, monkeypatch):
    draw, drawn, path = video._Film.frame, [], tmp_path / "film.mp4"

    def watched(film, time):
        if time > 1:
            gc.collect()
            raise RuntimeError(f"{sum(frame() is not None for frame in drawn)} of {len(drawn)} are alive")
        drawn.append(weakref.ref(frame := draw(film, time)))
        return frame

    monkeypatch.setattr(video._Film, "frame", watched)
    path.write_text("old")
    with pytest.raises(RuntimeError, match=r"^1 of 51"):
        save_video(runs["paper"], path, width=128)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_run_that_ends_before_its_neighbour_says_so(runs):
    film, end = video._Film(runs, 512), runs["tilted"].duration
    corner = np.s_[474:500, 318:498]
    for time, panel, labelled in ((end, 1, False), (end + 0.1, 1, True), (film.duration + 1 / 50, 0, False)):
        assert (film.frame(time)[:, 512 * panel :][corner].mean() < 160) == labelled


def test_a_model_run_can_be_plotted(runs, tmp_path):
    plot_trajectory(runs, tmp_path / "runs.png")
    assert len(np.unique(Image.open(tmp_path / "runs.png").convert("L"))) > 100
    with pytest.raises(TypeError, match="Trajectory"):
        plot_trajectory([1, 2], tmp_path / "runs.png")


def test_a_pushed_stick_is_filmed_in_its_true_flight():
    class Pushed(gym.Wrapper):
        def step(self, action):
            self.unwrapped.gravity, self.unwrapped.state = 5.0, self.unwrapped.state + np.array([0, 0, 0, -3, 2, 0])
            return super().step(action)

    trajectory = rollout(lambda _: [0, 0], Pushed(gym.make(PROPELLER, max_episode_steps=1)), start=PAPER_START)
    np.testing.assert_allclose(trajectory.states[1], flown([0.4, -1.2, 0, 3.1, -4, 9], 1, 0, gravity=5), atol=1e-8)
    time = trajectory.duration / 2
    np.testing.assert_allclose(trajectory.at(time)[:2], [0.4 + 3.1 * time, -1.2 + 6 * time - 2.5 * time**2])
    np.testing.assert_allclose(trajectory.pushes, [[-3, 2]])


def test_a_random_push_is_marked():
    def purple(probability):
        trajectory = rollout("ekf-lqr", ROUGH, env_kwargs={"push_probability": probability, "max_episode_steps": 1})
        red, green, blue = video._Film(trajectory, 512).frame(0.02).astype(int).T
        return np.sum((blue > 200) & (red > 120) & (green < 90))

    assert purple(0) == 0 < 50 < purple(1)


def test_a_trajectory_has_a_short_repr_and_plays_inline_at_true_speed(runs, tmp_path):
    run = runs["paper"]
    assert repr(run) == f"<Trajectory of 10 impulses in {run.duration:.2f} s>"
    (tmp_path / "a.mp4").write_bytes(base64.b64decode(re.search('base64,(.*?)"', run._repr_html_())[1]))
    assert imageio_ffmpeg.count_frames_and_secs(tmp_path / "a.mp4")[0] / 50 == pytest.approx(run.duration, abs=2 / 50)


def test_classic_pygame_gives_the_line_that_mends_it():
    code = """
import pygame
del pygame.IS_CE, pygame.draw.aacircle
from gym_devilstick.cli import main
sys.stderr, sys.exit = sys.stdout, print
main(["rollout", "--policy", "lqr"])
"""
    assert "--force-reinstall pygame-ce" in python(code)


def test_a_file_that_windows_holds_for_a_moment_is_replaced(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(errno.EACCES, "in use")] * 2

    def held(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", held)
    files.write_bytes(tmp_path / "a", b"new")
    assert (tmp_path / "a").read_bytes() == b"new"


@pytest.mark.parametrize("code", [errno.EPIPE, errno.EINVAL])
def test_a_closed_pipe_gives_the_same_message_on_every_system(runs, tmp_path, monkeypatch, code):
    def frames(*_):
        raise OSError(code, "closed")
        yield

    monkeypatch.setattr(video._Film, "frames", frames)
    monkeypatch.setattr(subprocess.Popen, "wait", lambda self, *_, wait=subprocess.Popen.wait, **__: wait(self) or 1)
    with pytest.raises(OSError, match="ffmpeg could not write"):
        save_video(runs, tmp_path / "a.mp4")
