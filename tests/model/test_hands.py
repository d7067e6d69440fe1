"""`plan_hands`, checked by fine sampling and in MuJoCo. Neither check shares code with the planner."""

import json
from functools import cache

import numpy as np
import pytest
from helpers import PAPER_START, ROOT

from gym_devilstick import rollout
from gym_devilstick.model import Parameters, Trajectory, plan_hands, simulate

DEFAULTS = {"restitution": 0.75, "hand_mass": 1.0, "stick_radius": 0.0075, "hand_radius": 0.005}
OTHER_SIZES = {"restitution": 0.5, "hand_mass": 0.4, "stick_radius": 0.012, "hand_radius": 0.008}
CLASSIC = json.loads((ROOT / "gym_devilstick/mdp/pattern_sets/classic.json").read_bytes())
SHORT = {"max_episode_steps": 14}
CASES = {
    "freestyle": lambda: rollout("apg", "freestyle", env_kwargs={"patterns": "test", "max_episode_steps": 30}),
    "propeller": lambda: rollout("lqr", env_kwargs=SHORT),
    "back and forth": lambda: rollout("lqr", "DevilStickBackAndForth-v0", env_kwargs=SHORT),
    "drop": lambda: rollout("random", seed=1),
    "stall": lambda: rollout(lambda _: [1, -1], start=PAPER_START),
    "one hit": lambda: simulate(Parameters(), PAPER_START, 1),
    "simulate": lambda: simulate(Parameters(mass=0.2, length=0.66), PAPER_START, 9),
}


@cache
def run(case):
    return CASES[case]()


def gaps(trajectory, hands, times, sizes=DEFAULTS):
    """Return the distance from each hand's surface to the stick's, with the shape (times, hands)."""
    states = trajectory.at(times)[:, None]
    axis = np.stack([np.cos(states[..., 2]), np.sin(states[..., 2])], axis=-1)
    from_centre = hands.at(times) - states[..., :2]
    half = trajectory.parameters.length / 2
    nearest = (from_centre * axis).sum(axis=-1, keepdims=True).clip(-half, half) * axis
    return np.linalg.norm(from_centre - nearest, axis=-1) - sizes["stick_radius"] - sizes["hand_radius"]


def fine_times(trajectory):
    return np.arange(trajectory.times[0], trajectory.times[-1] + 1e-4, 1e-4)


@pytest.mark.parametrize("sizes", [DEFAULTS, OTHER_SIZES], ids=["default", "other sizes"])
@pytest.mark.parametrize("case", CASES)
def test_each_hit_has_a_hand_at_its_point_whose_collision_gives_the_impulse(case, sizes):
    trajectory = run(case)
    hands = plan_hands(trajectory, **sizes)
    stick = trajectory.parameters
    hits = zip(trajectory.impulses, trajectory.offsets, hands.hitters, strict=True)
    for (impulse, offset, hand), time, state in zip(hits, trajectory.times, trajectory.states, strict=False):
        along = np.array([np.cos(state[2]), np.sin(state[2])])
        forward = np.sign(impulse) * np.array([-along[1], along[0]])
        lever = offset * along - sizes["stick_radius"] * forward
        before, at, after = hands.at(time + np.array([-1e-7, 0, 1e-7]))[:, hand]
        np.testing.assert_allclose(at, state[:2] + lever - sizes["hand_radius"] * forward, atol=1e-9)

        relative = (at - before) / 1e-7 - state[3:5] - state[5] * np.array([-lever[1], lever[0]])
        reduced_mass = 1 / (1 / stick.mass + offset**2 / stick.inertia + 1 / sizes["hand_mass"])
        assert relative @ along == pytest.approx(0, abs=1e-3)
        assert (1 + sizes["restitution"]) * reduced_mass * relative @ forward == pytest.approx(abs(impulse), abs=1e-4)
        recoil = (after - 2 * at + before) / 1e-7
        np.testing.assert_allclose(sizes["hand_mass"] * recoil, -abs(impulse) * forward, atol=1e-3)


@pytest.mark.parametrize("sizes", [DEFAULTS, OTHER_SIZES], ids=["default", "other sizes"])
@pytest.mark.parametrize("case", CASES)
def test_at_all_other_times_the_hands_miss_the_stick_and_each_other(case, sizes):
    trajectory = run(case)
    hands = plan_hands(trajectory, **sizes)
    times = fine_times(trajectory)
    assert hands.touches == []
    assert gaps(trajectory, hands, times, sizes).min() > -1e-9
    left, right = hands.at(times).transpose(1, 0, 2)
    assert np.linalg.norm(left - right, axis=1).min() > 2 * sizes["hand_radius"]


@pytest.mark.parametrize("case", ["freestyle", "propeller", "back and forth"])
def test_the_peaks_are_those_of_the_paths_and_the_left_hand_is_mostly_on_the_left(case):
    trajectory = run(case)
    hands = plan_hands(trajectory)
    times = np.arange(-1, trajectory.duration + 1, 1e-4)
    points = hands.at(times)
    speeds = np.linalg.norm(np.diff(points, axis=0), axis=-1) / 1e-4
    accelerations = np.linalg.norm(np.diff(points, 2, axis=0), axis=-1) / 1e-8
    for time, hand in zip(trajectory.times, hands.hitters, strict=False):
        accelerations[np.abs(times[1:-1] - time) < 1.5e-4, hand] = 0  # the recoil
    assert hands.peak_speed == pytest.approx(speeds.max(), rel=0.01)
    assert hands.peak_acceleration == pytest.approx(accelerations.max(), rel=0.01)
    assert (points[:, 0, 0] < points[:, 1, 0]).mean() > 0.75


def test_touches_names_every_hit_that_has_no_clear_path():
    trajectory = run("propeller")
    sizes = DEFAULTS | {"hand_radius": 0.9}
    hands = plan_hands(trajectory, **sizes)
    times = fine_times(trajectory)
    touching = np.argwhere(gaps(trajectory, hands, times, sizes) < -1e-6)
    assert len(touching) > 0
    for index, hand in touching:
        later_hits = np.flatnonzero((trajectory.times[:-1] >= times[index]) & (hands.hitters == hand))
        assert later_hits.min(initial=len(hands.hitters)) in hands.touches


def test_a_stick_that_flies_through_the_hand_that_hit_it_is_a_touch():
    start = [0, 0, 0, 0, 0, 1]
    pushed_down = Trajectory(Parameters(), np.array([0, 0.2]), np.array([start, [0, -1.2, 0.2, 0, -7, 1]]), [0.1], [0])
    assert plan_hands(pushed_down).touches == [1]


def test_a_run_without_hits_has_two_resting_hands():
    hands = plan_hands(simulate(Parameters(), PAPER_START, 0))
    assert (len(hands.hitters), hands.touches, hands.at([0, 1]).shape) == (0, [], (2, 2, 2))
    assert hands.peak_speed < 1


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="Give a Trajectory"):
        plan_hands({"lqr": run("one hit")})
    with pytest.raises(ValueError, match="restitution must be a number from 0 to 1"):
        plan_hands(run("one hit"), restitution=75)
    with pytest.raises(ValueError, match="times must be finite"):
        plan_hands(run("one hit")).at([np.nan])


@pytest.mark.slow
def test_two_hands_can_play_every_classic_trick():
    for trick in CLASSIC:
        episode = rollout("mpc", "freestyle", env_kwargs={"patterns": [trick], "max_episode_steps": 16})
        assert plan_hands(episode).touches == [], trick["name"]


# The contact is a spring that lasts 0.2 ms. Its damping ratio of 0.097 gives a restitution of 0.75.
WORLD = """
<mujoco>
  <option timestep="1e-5" gravity="0 -9.81 0"/>
  <default><geom condim="1" solref="-2.5e8 -3070" solimp="0.9999 0.9999 1"/></default>
  <worldbody>
    <body>
      <joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/><joint type="hinge" axis="0 0 1"/>
      <inertial pos="0 0 0" mass="0.1" diaginertia="0.00208333 0.00208333 0.00208333"/>
      <geom type="capsule" size="0.0075 0.25" zaxis="1 0 0"/>
    </body>
    <body><joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/><geom size="0.005" mass="1"/></body>
    <body><joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 1 0"/><geom size="0.005" mass="1"/></body>
  </worldbody>
</mujoco>
"""


@pytest.mark.slow
@pytest.mark.parametrize("case", ["freestyle", "propeller"])
def test_in_mujoco_the_hands_make_the_planned_hit_and_no_other_contact(case):
    mujoco = pytest.importorskip("mujoco")
    world = mujoco.MjModel.from_xml_string(WORLD)
    step = world.opt.timestep
    trajectory = run(case)
    hands = plan_hands(trajectory)
    for hit in range(1, 9):
        hit_time = trajectory.times[hit]
        times = np.arange(trajectory.times[hit - 1] + 1e-3, hit_time + 3e-3, step)
        points = hands.at(times).reshape(-1, 4)
        forces = np.diff(points, 2, axis=0) / step**2
        forces[np.abs(times[1:-1] - hit_time) < 2 * step] = 0  # The recoil must come from MuJoCo's collision.
        data = mujoco.MjData(world)
        start = trajectory.at(times[1])
        data.qpos = [*start[:3], *points[1]]
        data.qvel = [*trajectory.at(times[1] - step / 2)[3:], *(points[1] - points[0]) / step]
        contacts = []
        for time, force in zip(times[1:], forces + np.array([0, 9.81, 0, 9.81]), strict=False):
            data.qfrc_applied[3:] = force
            mujoco.mj_step(world, data)
            if data.ncon:
                contacts += [(time, *sorted(pair)) for pair in data.contact.geom.tolist()]

        assert {(first, second) for _, first, second in contacts} == {(0, 1 + hands.hitters[hit])}
        assert max(abs(time - hit_time) for time, *_ in contacts) < 1e-3
        without_hit = start[3:] - [0, 9.81 * data.time, 0]
        planned = trajectory.at(times[1] + data.time)[3:] - without_hit
        error = data.qvel[:3] - without_hit - planned
        assert np.linalg.norm(error[:2]) < 0.05 * np.linalg.norm(planned[:2])
        assert abs(error[2]) < 0.05 * max(abs(planned[2]), abs(start[5]))
