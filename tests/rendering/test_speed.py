"""The arguments `speed` and `juggler`, in Python and in the command."""

import base64
import math
import re

import imageio_ffmpeg
import numpy as np
import pytest
from helpers import PAPER_START, Colour

from gym_devilstick import rollout
from gym_devilstick.model import Parameters, simulate
from gym_devilstick.rendering import save_video, show, video

ROLLOUT = ("rollout", "--policy", "lqr", "--set", "max_episode_steps=1")


@pytest.fixture(scope="module")
def run():
    return simulate(Parameters(), PAPER_START, 2)


def has_juggler(frame):
    return (frame == Colour.SHIRT).all(axis=-1).sum() > 1000


@pytest.mark.parametrize(("name", "speed"), [("a.mp4", 0.25), ("a.gif", 0.5), ("a.mp4", 2)])
def test_a_video_lasts_the_simulated_time_divided_by_the_speed(run, tmp_path, name, speed):
    save_video(run, tmp_path / name, width=128, speed=speed)
    frame_count, _ = imageio_ffmpeg.count_frames_and_secs(tmp_path / name)
    assert frame_count / 50 == pytest.approx(run.duration / speed, abs=2 / 50)


@pytest.mark.parametrize(("name", "speed"), [("a.mp4", 0.2), ("a.gif", 1), ("a.mp4", 10)])
def test_at_any_speed_the_verdict_stays_for_one_second_after_the_end(tmp_path, monkeypatch, name, speed):
    monkeypatch.setenv("IMAGEIO_FFMPEG_NO_PREVENT_SIGINT", "1")  # no os.fork(), about which JAX warns
    episode = rollout("lqr", env_kwargs={"max_episode_steps": 2})
    save_video(episode, tmp_path / name, width=128, speed=speed)
    _, *frames = imageio_ffmpeg.read_frames(tmp_path / name)
    pixels = np.frombuffer(b"".join(frames), np.uint8).reshape(-1, 144, 128, 3)
    has_banner = pixels[:, 113:118, 68:124].mean(axis=(1, 2, 3)) < 200
    frames_before_the_end = math.ceil(50 * episode.duration / speed)
    assert has_banner.tolist() == [False] * frames_before_the_end + [True] * 51


def test_slow_motion_has_the_frames_of_real_time_and_others_between_them(run, shown):
    show(run)
    show(run, speed=0.5)
    real, slow = shown
    below_the_caption = np.s_[:, 40:]
    assert np.array_equal(np.array(slow[:20:2])[below_the_caption], np.array(real[:10])[below_the_caption])
    assert not np.array_equal(slow[0], slow[1])


def test_a_notebook_plays_slow_motion_too(run, tmp_path):
    embedded = re.search('base64,(.*?)"', video.as_html(run, speed=0.5))[1]
    (tmp_path / "a.mp4").write_bytes(base64.b64decode(embedded))
    frame_count, _ = imageio_ffmpeg.count_frames_and_secs(tmp_path / "a.mp4")
    assert frame_count / 50 == pytest.approx(2 * run.duration, abs=2 / 50)


@pytest.mark.parametrize("juggler", [True, False])
@pytest.mark.parametrize(("speed", "captions"), [(1, []), (0.25, ["slow motion ×0.25"]), (100, ["fast motion ×100"])])
def test_the_frame_says_when_time_is_not_real_time(run, drawn_text, speed, captions, juggler):
    list(video._Film(run, 128, speed=speed, juggler=juggler).frames(50))
    texts = {text for text, _ in drawn_text}
    assert [text for text in texts if "motion" in text] == captions


@pytest.mark.parametrize("speed", [0, -1, 1e-9, float("nan"), float("inf"), "0.5", True, None])
def test_a_bad_speed_is_refused(run, tmp_path, speed):
    with pytest.raises(ValueError, match=r"speed must be a number from 0\.01 to 100"):
        save_video(run, tmp_path / "a.mp4", speed=speed)
    with pytest.raises(ValueError, match="speed must be"):
        show(run, speed=speed)
    assert not list(tmp_path.iterdir())


def test_juggler_must_be_a_flag(run, tmp_path):
    with pytest.raises(TypeError, match="juggler must be True or False"):
        save_video(run, tmp_path / "a.mp4", juggler="no")


def test_the_command_passes_its_options_to_the_window_and_to_the_video(cli, shown, tmp_path, monkeypatch):
    monkeypatch.setattr(video, "_encode", lambda frames, *rest: (shown.append(list(frames)), rest[-1].touch()))
    cli(*ROLLOUT)
    cli(*ROLLOUT, "--speed", "0.5", "--no-juggler")
    cli(*ROLLOUT, "--speed", "0.5", "--no-juggler", "--video", tmp_path / "a.mp4")
    default, in_window, in_file = shown
    assert [has_juggler(frames[0]) for frames in (default, in_window, in_file)] == [True, False, False]
    assert len(in_window) - 50 == len(in_file) - 50 == pytest.approx(2 * (len(default) - 50), abs=2)


def test_the_command_refuses_a_bad_speed_and_options_that_would_do_nothing(cli, tmp_path):
    assert "--speed must be a number from" in cli(*ROLLOUT, "--speed", "0", "--video", tmp_path / "a.mp4", status=1)
    assert "do not change a plot" in cli(*ROLLOUT, "--speed", "1", "--csv", tmp_path / "a.csv", status=1)
    assert "do not change a plot" in cli(*ROLLOUT, "--no-juggler", "--plot", tmp_path / "a.png", status=1)
    assert not list(tmp_path.iterdir())
