"""The figure that seems to make the hits."""

import dataclasses
import math
from functools import cache
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER_START, PATTERNS, PROPELLER, SPIN_UP, Colour, play

from gym_devilstick import load_policy, rollout
from gym_devilstick.model import Parameters, simulate
from gym_devilstick.rendering import show, video
from gym_devilstick.rendering.juggler import ARM, TIP_RADIUS, Juggler, pose_for

HEIGHT = 2.1
STICK_RADIUS = 0.025
JUGGLER = Juggler(HEIGHT)
SHORT = {"max_episode_steps": 9}
REAL_STICK = {"mass": 0.2, "length": 0.66, "inertia": 0.009, "radius": 0.4, "target_speed": 13}
ROUTINE = {"sequence": ["propeller", "flip", "back-and-forth"], "hits_per_command": 4, "max_episode_steps": 18}
CASES = {
    **{name: lambda name=name: rollout("lqr", env_kwargs={**SHORT, "pattern": name}) for name in PATTERNS},
    "other phase": lambda: rollout("lqr", env_kwargs={**SHORT, "phase": -math.pi / 2}),
    "real stick": lambda: rollout("lqr", env_kwargs={**SHORT, **REAL_STICK}),
    "from rest": lambda: rollout("icpm", SPIN_UP, env_kwargs=SHORT),
    "contact": lambda: rollout("lqr", "DevilStickPropellerContact-v0", env_kwargs=SHORT),
    "drop": lambda: rollout("random", seed=1),
    "no task": lambda: simulate(Parameters(), PAPER_START, 9),
    "routine": lambda: rollout("mpc", "routine", env_kwargs=ROUTINE),
}


@cache
def run(case):
    if case == "contact":
        pytest.importorskip("mujoco")
    return CASES[case]()


def joints(trajectory, time):
    """Return (shoulder, elbow, grip, tip) of each arm, in m."""
    last_target = trajectory.orbit
    if trajectory.patterns:
        last_target = list(trajectory.patterns.values())[trajectory.commands[-1]]
    return HEIGHT * np.array(JUGGLER.pose(trajectory, time, STICK_RADIUS, last_target).arms)


def pixels_of(frame, colour):
    """Return the pixels of the view that have this colour, as x + iy from its middle."""
    width = frame.shape[1]
    rows, columns = np.nonzero((frame[:width] == colour).all(axis=-1))
    return columns - width / 2 + 1j * (width / 2 - rows)


@pytest.mark.parametrize("case", CASES)
def test_a_hand_stick_touches_the_true_point_from_the_true_side_and_moves_with_the_impulse(case):
    trajectory = run(case)
    tolerance = 0.01 if case == "contact" else 1e-9  # The stick moves a little during a real collision.
    for time, state, impulse, offset in zip(
        trajectory.times, trajectory.states, trajectory.impulses, trajectory.offsets, strict=False
    ):
        if impulse == 0:
            continue
        # In the stick's own frame, the stick lies on the real axis, and a positive impulse points up.
        before, at, after = (
            (joints(trajectory, time + delay)[:, 3] - complex(*state[:2])) * np.exp(-1j * state[2])
            for delay in (-1e-7, 0, 1e-7)
        )
        touching = offset - 1j * np.sign(impulse) * (STICK_RADIUS + TIP_RADIUS * HEIGHT)
        hand = np.abs(at - touching).argmin()
        assert at[hand] == pytest.approx(touching, abs=tolerance)
        motion = (after - before)[hand]
        assert motion / abs(motion) == pytest.approx(1j * np.sign(impulse), abs=0.02)


@pytest.mark.parametrize("pattern", ["back-and-forth", "flip"])
def test_the_hands_take_turns_and_each_hits_on_its_own_side(pattern):
    trajectory = run(pattern)
    for time, (hx, hy, *_) in zip(trajectory.times, trajectory.states, strict=True):
        left, right = np.abs(joints(trajectory, time)[:, 3] - complex(hx, hy))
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


@pytest.mark.parametrize("case", CASES)
def test_no_joint_jumps(case):
    """Where a joint moves most, the interval is halved again and again. A jump would keep its size."""
    trajectory = run(case)
    for time in trajectory.times:
        assert np.abs(joints(trajectory, time + 1e-8) - joints(trajectory, time - 1e-8)).max() < 1e-5

    times = np.arange(0, trajectory.duration + 0.02, 0.01)
    moves = np.abs(np.diff([joints(trajectory, time) for time in times], axis=0)).max(axis=(1, 2))
    fastest_stick = np.hypot(*trajectory.states[:, 3:5].T).max()
    assert moves.max() < 3.5 * fastest_stick * 0.01
    for index in moves.argsort()[-3:]:
        start, end = times[index : index + 2]
        for _ in range(12):
            middle = (start + end) / 2
            first, second = np.abs(np.diff([joints(trajectory, time) for time in (start, middle, end)], axis=0))
            start, end = (start, middle) if first.max() > second.max() else (middle, end)
        assert max(first.max(), second.max()) < 1e-3


def test_an_arm_stretches_only_when_it_must_and_no_elbow_points_up():
    for x in np.linspace(0, 0.5, 11):
        for y in np.linspace(-0.5, 0.5, 21):
            shoulder, elbow, grip, tip = pose_for([complex(-0.3, y / 2), complex(x, y)]).arms[1]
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


def until(trajectory, step):
    """Return what is known of a trajectory after this step."""
    states = {name: getattr(trajectory, name)[: step + 1] for name in ("times", "states", "gravities")}
    hits = {name: getattr(trajectory, name)[:step] for name in ("impulses", "offsets")}
    return dataclasses.replace(trajectory, **states, **hits)


@pytest.mark.parametrize("case", [*PATTERNS, "other phase", "from rest"])
def test_the_hands_are_ready_for_a_hit_that_is_not_known_yet(case):
    trajectory = run(case)
    for step, time in enumerate(trajectory.times[:-1]):
        change = joints(until(trajectory, step + 1), time) - joints(until(trajectory, step), time)
        assert np.abs(change).max() < 0.08  # A hand moves about 0.2 m from one frame to the next.


def test_the_window_shows_the_frames_of_a_video(shown):
    trajectory = rollout("lqr", env_kwargs={"pattern": "fast-propeller", "start_spread": 0, "max_episode_steps": 14})
    env = gym.make(PROPELLER, render_mode="human", pattern="fast-propeller", start_spread=0)
    play(env, load_policy("lqr", env), 14)
    film = video._Film(dataclasses.replace(trajectory, success=None), 512)
    frames = [frame for call in shown for frame in call]
    assert len(frames) > 60  # By then, the env has forgotten its first flights.
    for index in range(0, len(frames), 5):
        assert (np.abs(frames[index].astype(int) - film.frame(index / 50)) > 40).sum() < 30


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


def dropped_run(case, **arguments):
    start, hit = DROPS[case]
    trajectory = rollout(lambda _: hit, start=start, env_kwargs=ANY_HIT | arguments)
    assert case.startswith(trajectory.stop)
    return trajectory


def lies_on_the_ground(frame):
    head = pixels_of(frame, Colour.HEAD).mean()
    tail = pixels_of(frame, Colour.TAIL).mean()
    knees = pixels_of(frame, Colour.TROUSERS).mean()
    return abs(head.imag - tail.imag) < 1 and head.imag < knees.imag - 10


@pytest.mark.parametrize("case", DROPS)
def test_a_dropped_stick_falls_to_the_ground_in_a_video(shown, case):
    trajectory = dropped_run(case)
    show(trajectory)
    frames, closing_frames = shown
    fall = frames[math.ceil(50 * trajectory.duration) :]
    assert len(fall) > 5
    assert not any(np.array_equal(*pair) for pair in pairwise(fall))
    assert lies_on_the_ground(closing_frames[0])


@pytest.mark.parametrize("case", DROPS)
def test_a_dropped_stick_falls_to_the_ground_in_the_render_modes(shown, case):
    start, hit = DROPS[case]
    window, snapshots = (gym.make(PROPELLER, render_mode=mode, **ANY_HIT) for mode in ("human", "rgb_array_juggler"))
    for env in (window, snapshots):
        env.reset(options={"state": start})
        env.step(hit)
    *_, fall, closing_frames = shown
    assert len(fall) > 5
    assert lies_on_the_ground(closing_frames[0])
    assert lies_on_the_ground(snapshots.render())


@pytest.mark.parametrize("gravity", [0, 1e-3])
def test_a_stick_that_does_not_land_leaves_the_picture_and_the_video_ends(gravity):
    trajectory = dataclasses.replace(dropped_run("stalled"), gravities=np.full(2, gravity))
    film = video._Film(trajectory, 512)
    assert film.duration == 4
    last_frame = film.frame(film.duration)
    assert len(pixels_of(last_frame, Colour.HEAD)) == 0
    assert len(pixels_of(last_frame, Colour.SHIRT)) > 100


def test_one_frame_per_step_shows_the_arrow_that_its_key_lists():
    env = gym.make(PROPELLER, render_mode="rgb_array_juggler", start_spread=0)
    policy = load_policy("lqr", env)
    observation, _ = env.reset(seed=0)
    arrow_of_the_key = len(pixels_of(env.render(), Colour.ARROW))
    for _ in range(6):
        action, _ = policy.predict(observation)
        observation, *_ = env.step(action)
        assert len(pixels_of(env.render(), Colour.ARROW)) > arrow_of_the_key + 50
