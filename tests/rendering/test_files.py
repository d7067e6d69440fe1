import gc
import math
import weakref

import imageio_ffmpeg
import numpy as np
import pytest
from helpers import PAPER_START
from PIL import Image

from gym_devilstick.model import Parameters, simulate
from gym_devilstick.rendering import plot_trajectory, save_video, video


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
