"""Frames and plots of small patterns, and of long lists of patterns."""

import dataclasses
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from helpers import Colour

from gym_devilstick import model, rollout
from gym_devilstick.rendering import plot_trajectory, show

FREESTYLE = "DevilStickFreestyle-v0"
SKETCH = model.fit_pattern(model.Parameters(), np.radians([0, 60, -60, 0]), [[0, -0.2], [0.35, 0.1], [-0.3, 0.15]])
SKIN = (230, 233, 238)
KEY_TOP = 486


def rows_of(frame, colour):
    """Return the row of each pixel above the key that has this colour."""
    rows, _ = np.nonzero((frame[:KEY_TOP] == colour).all(axis=-1))
    return rows


def wide_rows_of(frame, colour):
    """Return the rows with more of this colour than the edge of another shape can have."""
    return np.flatnonzero(np.bincount(rows_of(frame, colour)) > 10)


def on_the_orbit(patterns, steps, **arguments):
    arguments |= {"patterns": patterns, "start_spread": 0, "max_episode_steps": steps}
    return rollout("lqr", FREESTYLE, env_kwargs=arguments)


@pytest.mark.parametrize("patterns", [[SKETCH], ["back-and-forth"], "train"], ids=["sketch", "built-in", "train"])
def test_small_patterns_are_juggled_below_the_face_of_a_figure_in_close_up(shown, patterns):
    show(on_the_orbit(patterns, 4, sequence=[0]), speed=4)
    (frames,) = shown
    for frame in frames:
        assert np.ptp(wide_rows_of(frame, Colour.SHIRT)) > np.ptp(wide_rows_of(frame, Colour.TROUSERS))
        eye_level = np.median(wide_rows_of(frame, SKIN))
        assert eye_level < 160
        assert rows_of(frame, Colour.HEAD).mean() > eye_level


def test_one_large_pattern_brings_back_the_whole_figure():
    env = gym.make(FREESTYLE, render_mode="rgb_array_juggler", patterns=["back-and-forth", "flip"], sequence=[0])
    env.reset(seed=0)
    frame = env.render()
    assert np.ptp(wide_rows_of(frame, Colour.TROUSERS)) > np.ptp(wide_rows_of(frame, Colour.SHIRT))


def test_the_close_up_is_steady_and_shows_the_whole_stick_on_the_tallest_pattern(shown):
    orbits = gym.make(FREESTYLE, patterns="test").unwrapped.task.orbits
    tallest = int(np.argmax([np.ptp(orbit.states[:, 1]) for orbit in orbits]))
    show(on_the_orbit("test", 4, sequence=[tallest]), speed=2)
    (frames,) = shown
    scale_bar = np.s_[495:510, 280:]
    for frame in frames:
        assert np.array_equal(frame[scale_bar], frames[0][scale_bar])
        assert len(rows_of(frame, Colour.HEAD)) > 200


class CountsPasses(dict):
    passes = 0

    def items(self):
        self.passes += 1
        return super().items()

    def values(self):
        self.passes += 1
        return super().values()


@pytest.mark.parametrize("juggler", [True, False])
def test_a_video_does_not_read_the_list_of_patterns_for_each_frame(shown, drawn_text, juggler):
    episode = on_the_orbit("test", 1, sequence=[17])
    patterns = CountsPasses(episode.patterns)
    show(dataclasses.replace(episode, patterns=patterns), juggler=juggler)
    assert patterns.passes <= 2
    assert ("pattern 17", Colour.TAIL) in drawn_text


def test_an_env_does_not_keep_a_picture_of_every_pattern_that_it_has_shown():
    env = gym.make(FREESTYLE, render_mode="rgb_array", patterns="test", start_spread=0)
    env.reset(seed=0)
    frame_bytes = env.render().nbytes
    tracemalloc.start()
    try:
        for seed in range(20):
            env.reset(seed=seed)
            env.render()
        kept_bytes, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept_bytes < 3 * frame_bytes


@pytest.mark.slow
@pytest.mark.parametrize("count", [7, 30])
def test_the_plot_gives_each_of_many_patterns_a_panel_with_its_own_flights(count):
    sequence = list(range(count, 0, -1))
    arguments = {"patterns": "test", "sequence": sequence, "hits_per_command": 4, "max_episode_steps": 5 * count}
    episode = rollout("mpc", FREESTYLE, env_kwargs=arguments)
    axes = plot_trajectory(episode).axes
    panels = [each for each in axes if each.get_title()]
    assert [panel.get_title() for panel in panels] == [f"pattern {index}" for index in sequence[:12]]
    for panel, command in zip(panels, sequence, strict=False):
        (hits,) = (line for line in panel.lines if line.get_marker() == "o")
        assert np.array_equal(hits.get_xydata(), episode.states[:-1, :2][episode.commands[:-1] == command])
    assert len(axes[-1].get_yticklabels()) <= 12
