"""The figure that seems to make the hits."""

import math
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER_START, PATTERNS, PROPELLER, SPIN_UP, Colour, play

from gym_devilstick import load_policy, rollout
from gym_devilstick.model import Parameters, fit_pattern, simulate
from gym_devilstick.rendering import video
from gym_devilstick.rendering.juggler import ARM, Hands, Juggler

SLEEVE = (184, 198, 217)
SHORT = {"max_episode_steps": 9}
REAL_STICK = {"mass": 0.2, "length": 0.66, "inertia": 0.009, "radius": 0.4, "target_speed": 13}
ROUTINE = {"sequence": ["propeller", "flip", "back-and-forth"], "hits_per_command": 4, "max_episode_steps": 18}
TRIANGLE = fit_pattern(Parameters(), positions=[[0, -0.2], [0.35, 0.1], [-0.3, 0.15]])
CASES = {
    **{name: lambda name=name: rollout("lqr", env_kwargs={**SHORT, "pattern": name}) for name in PATTERNS},
    "other phase": lambda: rollout("lqr", env_kwargs={**SHORT, "phase": -math.pi / 2}),
    "real stick": lambda: rollout("lqr", env_kwargs={**SHORT, **REAL_STICK}),
    "from rest": lambda: rollout("icpm", SPIN_UP, env_kwargs=SHORT),
    "contact": lambda: rollout("lqr", "DevilStickPropellerContact-v0", env_kwargs=SHORT),
    "drop": lambda: rollout("random", seed=1),
    "no task": lambda: simulate(Parameters(), PAPER_START, 9),
    "freestyle": lambda: rollout("apg", "freestyle", env_kwargs={"max_episode_steps": 20}),
    "three hits": lambda: rollout("apg", "freestyle", env_kwargs={"patterns": [TRIANGLE], "max_episode_steps": 20}),
    "routine": lambda: rollout("mpc", "routine", env_kwargs=ROUTINE),
}


@cache
def run(case):
    if case == "contact":
        pytest.importorskip("mujoco")
    return CASES[case]()


@pytest.fixture
def drawn_tips(monkeypatch):
    """Return a list that gets (time, left tip, right tip, the tips' radius) for each frame with the juggler, in SI."""
    seen = []
    tips = Hands.tips

    def record(hands, trajectory, time, expected):
        seen.append((time, *tips(hands, trajectory, time, expected), hands._hand_stick.hand_radius))
        return seen[-1][1:3]

    monkeypatch.setattr(Hands, "tips", record)
    return seen


def least_gap(trajectory, drawn_tips):
    """Return the least distance between a drawn tip and the drawn stick, which is as thick."""
    times, left, right, radii = np.array(drawn_tips).T
    hx, hy, theta, *_ = trajectory.at(times.real).T
    local = (np.array([left, right]) - hx - 1j * hy) * np.exp(-1j * theta)
    beyond_end = np.maximum(np.abs(local.real) - trajectory.parameters.length / 2, 0)
    return (np.hypot(beyond_end, local.imag) - 2 * radii.real).min()


def pixels_of(frame, colour):
    """Return the pixels of the view that have this colour, as x + iy from its middle."""
    width = frame.shape[1]
    rows, columns = np.nonzero((frame[:width] == colour).all(axis=-1))
    return columns - width / 2 + 1j * (width / 2 - rows)


@pytest.mark.parametrize("case", CASES)
def test_in_a_video_the_stick_passes_through_no_tip_and_the_left_hand_is_mostly_on_the_left(case, drawn_tips):
    trajectory = run(case)
    film = video._Film(trajectory, 128)
    for time in np.arange(0, film.duration, 0.002):
        film._scenes[0]._hands.tips(trajectory, time, None)
    assert least_gap(trajectory, drawn_tips) > (-0.01 if case == "contact" else -1e-9)  # A real hit takes time.
    if case != "drop":
        assert np.mean([left.real < right.real for _, left, right, _ in drawn_tips]) > (
            0.55 if case == "real stick" else 0.7
        )


@pytest.mark.parametrize("pattern", ["back-and-forth", "flip"])
def test_the_hands_take_turns_and_each_hits_on_its_own_side(pattern, drawn_tips):
    trajectory = run(pattern)
    film = video._Film(trajectory, 128)
    for time, (hx, hy, *_) in zip(trajectory.times[:-1], trajectory.states, strict=False):
        film.frame(time)
        left, right = np.abs(np.array(drawn_tips[-1][1:3]) - complex(hx, hy))
        assert (right < left) == (hx > 0)


@pytest.mark.parametrize("phase", [math.pi / 2, -math.pi / 2])
def test_the_drawn_tip_touches_the_drawn_stick(phase):
    arguments = {"phase": phase, "max_offset": 0.25, "action_units": "si", "max_episode_steps": 1}
    sign = np.sign(phase)
    trajectory = rollout(lambda _: [0.05 * sign, 0.1], start=[0, 0, 0, 0, 0, 8], env_kwargs=arguments)
    frame = video._Film(trajectory, 1024).frame(0)
    head = pixels_of(frame, Colour.HEAD).mean()  # 0.25 m from the centre
    tips = pixels_of(frame, Colour.HAND_STICK_TIP)
    tip = tips[np.abs(tips) < abs(head) * 0.7]
    stick = pixels_of(frame, Colour.DARK)
    stick = stick[np.abs(stick) < abs(head) / 2]
    assert tip.mean().real == pytest.approx(head.real * 0.1 / 0.25, abs=1)
    assert (-sign * tip.imag).min() - (-sign * stick.imag).max() == pytest.approx(1.5, abs=1)


def test_no_joint_jumps_when_the_tips_move_a_little():
    angles = np.linspace(0, 4 * math.pi, 2000)
    tips = np.column_stack([0.04 * angles * np.exp(1j * angles), 0.3 + 0.3 * np.exp(-3j * angles)])
    joints = np.array([Juggler(None, 1, pair).arms for pair in tips])
    assert np.abs(np.diff(joints, axis=0)).max() < 5 * np.abs(np.diff(tips, axis=0)).max()


def test_an_arm_stretches_only_when_it_must_and_no_elbow_points_up():
    for x in np.linspace(0, 0.5, 11):
        for y in np.linspace(-0.5, 0.5, 21):
            shoulder, elbow, grip, tip = Juggler(None, 1, [complex(-0.3, y / 2), complex(x, y)]).arms[1]
            if abs(tip - shoulder) < 0.7:
                assert max(abs(elbow - shoulder), abs(grip - elbow)) <= ARM / 2 + 1e-9
            if (grip - shoulder).real > 0.1:
                above_the_line = ((elbow - shoulder) / (grip - shoulder)).imag
                assert above_the_line < 0.05


def test_a_stall_and_a_run_without_hits_can_be_drawn():
    stall = rollout(lambda _: [1, -1], start=PAPER_START)
    assert stall.duration == 0
    for trajectory in (stall, simulate(Parameters(), PAPER_START, 0)):
        frame = next(video._Film(trajectory, 512).frames(50))
        assert len(pixels_of(frame, Colour.HAND_STICK_TIP)) > 10


def test_the_figure_stops_smiling_at_the_hit_that_drops_the_stick(monkeypatch):
    seen = []
    monkeypatch.setattr(Juggler, "draw_body", lambda *_, smiles: seen.append(smiles))
    trajectory = run("drop")
    film = video._Film(trajectory, 128)
    for delay in (-0.01, 0.01):
        film.frame(trajectory.times[-2] + delay)
    assert seen == [True, False]


@pytest.mark.parametrize(("task", "policy"), [(PROPELLER, "lqr"), ("DevilStickFreestyle-v0", "mpc")])
def test_in_the_live_window_the_hands_neither_jump_nor_meet_the_stick(shown, drawn_tips, task, policy):
    arguments = {"start_spread": 0.2, "max_episode_steps": 10}
    env = gym.make(task, render_mode="human", **arguments)
    play(env, load_policy(policy, env), 10)
    trajectory = rollout(policy, task, env_kwargs=arguments)
    assert len(drawn_tips) == math.floor(50 * trajectory.duration) + 1
    assert least_gap(trajectory, drawn_tips) > -1e-4
    tips = np.array(drawn_tips)[:, 1:3]
    assert np.abs(np.diff(tips, 2, axis=0)).max() < 0.1  # This is 250 m/s².
    assert (tips[:, 0].real < tips[:, 1].real).mean() > 0.7


def stick_and_feet(frame):
    """Return the length of the stick in pixels, the level of its lower end, and the level of the soles."""
    head, tail = (pixels_of(frame, colour).mean() for colour in (Colour.HEAD, Colour.TAIL))
    return abs(head - tail), min(head.imag, tail.imag), pixels_of(frame, SLEEVE).imag.min()


def test_panels_side_by_side_have_one_scale_and_every_hit_is_above_the_floor():
    runs = {name: rollout(name, env_kwargs={"max_episode_steps": 5}) for name in ("icpm", "ppo", "lqr")}
    runs["other task"] = run("back-and-forth")
    film = video._Film(runs, 512)
    lengths = []
    for index, trajectory in enumerate(runs.values()):
        row, column = divmod(index, 2)
        for time in trajectory.times:
            length, level, floor = stick_and_feet(film.frame(time)[576 * row :, 512 * column :][:, :512])
            lengths.append(length)
            assert level > floor
    assert np.ptp(lengths) < 1


def test_in_the_live_window_a_low_hit_is_above_the_floor():
    env = gym.make(PROPELLER, render_mode="rgb_array_juggler")
    env.reset(options={"state": [0, -1.9, 1, 6, -4, 8]})
    _, level, floor = stick_and_feet(env.render())
    assert level > floor


@pytest.mark.slow
def test_one_render_mode_gives_the_juggler_in_the_single_and_the_vector_env():
    single = gym.make(PROPELLER, render_mode="rgb_array_juggler")
    vector = gym.make_vec(PROPELLER, 2, render_mode="rgb_array_juggler")
    for env in (single, vector):
        env.reset(seed=0, options={"state": PAPER_START})
        env.step(np.zeros(env.action_space.shape))
    frame = single.render()
    assert frame.shape == (576, 512, 3)
    assert len(pixels_of(frame, Colour.SHIRT)) > 1000
    assert np.array_equal(vector.render(), [frame, frame])


def test_each_panel_has_a_juggler_unless_it_is_switched_off():
    runs = {name: run(name) for name in ("flip", "drop")}
    for juggler in (True, False):
        panels = np.hsplit(video._Film(runs, 256, juggler=juggler).frame(0), 2)
        assert [len(pixels_of(panel, Colour.SHIRT)) > 300 for panel in panels] == [juggler, juggler]


DROPS = {
    "stalled": ([0, 0, 0, 0, 2, 8], [0.1, -0.2]),
    "overspun": ([0, 0, 0, 0, 2, 40], [0.1, 0.2]),
    "out of reach": ([0, 0, 0, 1, 8, 2], [0.3, 0]),
    "stalled below the floor": ([0, -2, 0, 0, -2, 8], [0.1, -0.2]),
}
"""A start, and the hit that drops the stick."""
ANY_HIT = {"action_units": "si", "max_offset": 0.25}


@pytest.mark.parametrize("case", DROPS)
@pytest.mark.parametrize("mode", ["human", "rgb_array_juggler"])
def test_a_drop_ends_with_a_banner_and_a_figure_of_the_same_size(shown, drawn_text, case, mode):
    start, hit = DROPS[case]
    env = gym.make(PROPELLER, render_mode=mode, **ANY_HIT)
    env.reset(options={"state": start})
    first = shown[-1][-1] if mode == "human" else env.render()
    env.step(hit)
    last = shown[-1][-1] if mode == "human" else env.render()
    assert any(text.startswith("dropped: ") for text, _ in drawn_text)
    assert len(pixels_of(last, Colour.TROUSERS)) == pytest.approx(len(pixels_of(first, Colour.TROUSERS)), rel=0.3)


@pytest.mark.parametrize(("task", "policy"), [(PROPELLER, "lqr"), ("DevilStickFreestyle-v0", "apg")])
def test_in_one_frame_per_step_one_hand_is_at_the_stick_and_the_other_is_clear(monkeypatch, task, policy):
    tips = []
    monkeypatch.setattr(Juggler, "draw_hand_sticks", lambda self, radius: tips.append((self, radius)))
    env = gym.make(task, render_mode="rgb_array_juggler")
    policy = load_policy(policy, env)
    observation, _ = env.reset(seed=0)
    for _ in range(12):
        observation, *_ = env.step(policy.predict(observation, None)[0])
        env.render()
        figure, radius = tips.pop()
        hx, hy, theta, *_ = env.unwrapped.state
        points = np.array([arm.tip for arm in figure.arms]) * figure._height
        local = (points - complex(hx, hy)) * np.exp(-1j * theta)
        near, far = np.sort(np.hypot(np.maximum(np.abs(local.real) - 0.25, 0), local.imag))
        assert near == pytest.approx(2 * radius)
        assert far > 2 * radius
        assert points[0].real < points[1].real
