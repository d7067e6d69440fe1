"""Frames and plots of a routine."""

import dataclasses
from itertools import groupby

import gymnasium as gym
import numpy as np
import pytest
from helpers import Colour

from gym_devilstick import rollout
from gym_devilstick.rendering import plot_trajectory, video

NAMES = ["back-and-forth", "propeller", "flip"]
ROUTINE = {"patterns": NAMES, "sequence": NAMES, "hits_per_command": 6, "max_episode_steps": 18}
CHANGE = 6
"""The state at which the command becomes "propeller"."""


@pytest.fixture(scope="module")
def run():
    """Return a run with six hits for each pattern. It starts on the first pattern, at 60°."""
    env = gym.make("DevilStickRoutine-v0", **ROUTINE)
    start = env.unwrapped.task.orbit.states[0]
    return rollout("mpc", "routine", start=start, env_kwargs=ROUTINE)


def test_the_command_changes_at_the_crossing_and_the_error_is_measured_from_it(run, drawn_text):
    film = video._Film(run, 128)

    def command_and_error(time):
        drawn_text.clear()
        film.frame(time)
        texts = [text for text, _ in drawn_text]
        return texts[texts.index("commanded trick:") + 1], *drawn_text[texts.index("error") + 1]

    before, after = (f"{distance:.3f}" for distance in run.distances[CHANGE : CHANGE + 2])
    assert command_and_error(run.times[CHANGE] - 0.01) == ("back-and-forth", before, Colour.ARROW)
    assert command_and_error(run.times[CHANGE]) == ("propeller", before, Colour.ARROW)
    assert command_and_error(run.times[CHANGE] + 0.01) == ("propeller", after, Colour.OFF_TARGET)


def test_a_command_that_comes_with_the_end_of_an_episode_is_not_shown(run, drawn_text):
    assert NAMES[run.commands[-1]] == "back-and-forth"
    video._Film(run, 128).frame(run.duration)
    assert ("flip", Colour.TAIL) in drawn_text


@pytest.mark.parametrize("mode", ["rgb_array", "rgb_array_list", "rgb_array_juggler"])
def test_an_env_draws_its_present_command(run, drawn_text, mode):
    env = gym.make("DevilStickRoutine-v0", render_mode=mode, action_units="si", **ROUTINE)
    env.reset(seed=0, options={"state": run.states[0]})
    for action in zip(run.impulses[:13], run.offsets[:13], strict=True):
        env.step(action)
        env.render()
    commands = [text for text, colour in drawn_text if colour == Colour.TAIL]
    assert [name for name, _ in groupby(commands)] == NAMES


@pytest.mark.parametrize("juggler", [True, False])
def test_the_target_follows_the_command_and_the_scale_does_not(run, juggler):
    film = video._Film(run, 512, juggler=juggler)
    scales = []
    has_high_target = []
    for index in (5, 11, 17):
        frame = film.frame(run.times[index])
        hx, hy, theta = run.states[index, :3]
        rows, columns = np.nonzero((frame[:512] == Colour.HEAD).all(axis=-1))
        head = complex(hx, hy) + 0.25 * np.exp(1j * theta)
        scales.append(abs(complex(columns.mean() - 256, rows.mean() - 256) / head))
        has_high_target.append(frame[95:135, 200:250].min() < 220)
    assert scales == pytest.approx([scales[0]] * 3, rel=0.02)
    assert has_high_target == [False, True, False]


def test_a_name_that_cannot_be_printed_is_drawn(run, drawn_text):
    patterns = dict(zip(["a\0b", "c", "d"], run.patterns.values(), strict=True))
    video._Film(dataclasses.replace(run, patterns=patterns), 128).frame(0)
    (name,) = (text for text, colour in drawn_text if colour == Colour.TAIL)
    assert name.isprintable()


@pytest.mark.slow
def test_the_plot_shows_the_command_over_time_and_the_path_of_each_commanded_pattern(run):
    unused = {"unused": run.patterns["flip"]}
    axes = plot_trajectory(dataclasses.replace(run, patterns=run.patterns | unused)).axes
    (commands,) = axes[-1].lines
    assert list(commands.get_ydata()) == [*np.repeat(NAMES, 6), NAMES[0]]
    assert np.array_equal(commands.get_xdata(), run.times)
    assert commands.get_drawstyle() == "steps-post"

    half_widths = {panel.get_title(): panel.lines[0].get_xdata().max() for panel in axes if panel.get_title()}
    assert half_widths == pytest.approx({"back-and-forth": 0.3823, "propeller": 0.8660, "flip": 0.8602}, abs=1e-4)
