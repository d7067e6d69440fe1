"""The env's render modes."""

import math

import gymnasium as gym
import numpy as np
import pygame
import pytest
from helpers import PAPER_START, PROPELLER, Colour, play, python

from gym_devilstick.baselines import ICPM, Random
from gym_devilstick.rendering import canvas


def centre_of_colour(frame, colour):
    """Return the centre of the pixels of this colour in the view, as x + iy from its middle."""
    rows, columns = np.nonzero((frame[:486] == colour).all(axis=-1))
    assert len(rows), f"nothing is {colour}"
    return complex(columns.mean() - 256, 256 - rows.mean())


def test_frames_show_the_true_flight_at_equal_intervals_across_steps():
    env = gym.make(PROPELLER, render_mode="rgb_array_list", action_units="si")
    env.reset(options={"state": [-0.5, -0.5, 0, 2, 3, 7]})
    frames = env.render()
    assert (len(frames), env.render()) == (1, [])
    for _ in range(3):
        *_, info = env.step([0, 0])
        frames += env.render()
        assert len(frames) == math.floor(50 * info["time"]) + 1
    t = np.arange(len(frames)) / 50
    heads = -0.5 + 2 * t + 1j * (-0.5 + 3 * t - 9.81 / 2 * t**2) + 0.25 * np.exp(7j * t)
    seen = np.array([centre_of_colour(frame, Colour.HEAD) for frame in frames])
    assert np.abs(seen - heads * abs(seen[0] / heads[0])).max() < 1.0
    assert abs(centre_of_colour(frames[0], Colour.TAIL) - seen[0]) > 50


def test_the_frames_do_not_depend_on_how_often_render_is_called():
    often, once = (gym.make(PROPELLER, render_mode="rgb_array_list") for _ in range(2))
    infos = play(once, ICPM(once), 9)
    often.reset(seed=0)
    frames = often.render()
    for info in infos[1:]:
        often.step(info["action"])
        frames += often.render()
    assert np.array_equal(frames, once.render())


def test_the_arrow_points_at_the_contact_from_behind():
    for phase, side in ((math.pi / 2, -1), (-math.pi / 2, 1)):
        env = gym.make(PROPELLER, render_mode="rgb_array", phase=phase, max_offset=0.25, action_units="si")
        env.reset(options={"state": [0, 0, 0, 0, 0, 8]})
        *_, info = env.step([-side, 0.2 * side])
        assert info["flight_time"] == 0
        frame = env.render()
        arrow = centre_of_colour(frame, canvas.fade(Colour.ARROW, 0.45))
        head = centre_of_colour(frame, Colour.HEAD)
        assert arrow.real / head.real == pytest.approx(0.8 * side, abs=0.05)
        assert side * arrow.imag > 10


def test_a_drop_shows_and_the_stick_stays_in_view_until_then():
    env = gym.make(PROPELLER, render_mode="rgb_array_list")
    for seed in range(6):
        env.reset(seed=seed)
        assert not (env.render()[0] == Colour.DROP).all(axis=-1).any()
        last_hit = play(env, Random(env, seed), seed=seed)[-2]["time"]
        frames = env.render()
        assert (frames[-1] == Colour.DROP).all(axis=-1).sum() > 2000
        for frame in frames[: math.floor(50 * last_hit) : 4]:
            head = centre_of_colour(frame, Colour.HEAD)
            assert max(abs(head.real), abs(head.imag)) < 245


def test_a_stall_has_a_frame_though_it_takes_no_time():
    env = gym.make(PROPELLER, render_mode="rgb_array_list")
    env.reset(options={"state": PAPER_START})
    env.render()
    env.step([1, -1])
    assert [len(env.render()) for _ in range(2)] == [1, 0]


def test_rgb_array_keeps_only_recent_steps():
    env = gym.make(PROPELLER, render_mode="rgb_array")
    play(env, ICPM(env))
    assert len(env.unwrapped._viewer._steps) < 10
    assert env.render().shape == (576, 512, 3)


@pytest.mark.parametrize("mode", ["rgb_array", "rgb_array_list"])
@pytest.mark.parametrize("autoreset", ["NextStep", "SameStep"])
def test_the_vector_env_draws_what_single_envs_draw(mode, autoreset):
    native = gym.make_vec(PROPELLER, 2, render_mode=mode, autoreset_mode=autoreset)
    sync = gym.make_vec(PROPELLER, 2, "sync", {"autoreset_mode": autoreset}, render_mode=mode)
    for env in (native, sync):
        env.reset(seed=0, options={"state": PAPER_START})
    for _ in range(3):
        for env in (native, sync):
            env.step(np.array([[0, 0], [1, -1]]))
        assert all(np.array_equal(*frames) for frames in zip(native.render(), sync.render(), strict=True))


@pytest.fixture
def clock(monkeypatch):
    """Give the window a clock that advances only when it sleeps."""

    class Clock:
        now = 100.0

        def perf_counter(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    monkeypatch.setattr(canvas, "time", Clock())
    return canvas.time


def test_the_window_runs_in_real_time(clock):
    with gym.make(PROPELLER, render_mode="human") as env:
        time = play(env, ICPM(env), 12)[-1]["time"]
    assert clock.now - 100 == pytest.approx(time, abs=3 / 50)


def test_closing_one_window_leaves_the_others_open(clock):
    envs = [gym.make(PROPELLER, render_mode="human") for _ in range(3)]
    first, second, third = envs
    for env in envs:
        env.reset(options={"state": PAPER_START})
    windows = [env.unwrapped._viewer._window for env in envs]
    first.close()
    pygame.event.post(pygame.event.Event(pygame.WINDOWCLOSE, window=canvas._open_windows[windows[1]]))
    second.step([0, 0])
    assert [each.closed for each in windows] == [True, True, False]
    before = clock.now
    second.step([0, 0])
    assert clock.now == before
    pygame.quit()  # as Gymnasium's own envs do when they close
    pygame.display.init()
    third.step([0, 0])
    assert clock.now > before + 0.05
    assert not pygame.event.peek()
    third.close()


def test_drawing_prints_nothing_and_starts_no_audio():
    code = """
import gymnasium as gym, gym_devilstick
env = gym.make("DevilStickPropeller-v0", render_mode="human")
env.reset()
import pygame
print(pygame.mixer.get_init())
"""
    assert python(code) == "None\n"


def test_a_missing_or_misspelt_render_mode_gives_a_helpful_message(env):
    env.reset()
    with pytest.warns(UserWarning, match="render_mode='rgb_array'"):
        env.render()
    with pytest.raises(ValueError, match="Did you mean 'rgb_array'"):
        type(env.unwrapped)(render_mode="rgb-array")
