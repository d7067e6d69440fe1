"""Patterns with flight times, from sketches and at random, against an ODE solver and orbits built from the physics."""

import hashlib
import json
import math
import re
from importlib.resources import files

import gymnasium as gym
import numpy as np
import pytest
from helpers import PROPELLER, flown, play
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.linalg import null_space

from gym_devilstick import evaluate, load_policy, model
from gym_devilstick.envs import task_of

pytestmark = pytest.mark.filterwarnings("error")
FREESTYLE = "DevilStickFreestyle-v0"
STICK = model.Parameters()
REAL = {"mass": 0.18, "length": 0.62}
CIRCLE_ANGLES = np.radians(np.arange(0, 361, 60))
CIRCLE = np.column_stack([np.sin(CIRCLE_ANGLES[:-1]), -np.cos(CIRCLE_ANGLES[:-1])])
ANGLES = np.radians([0, 60, -60, 0])
SKETCH = np.array([[0, -0.2], [0.35, 0.1], [-0.3, 0.15]])
SKETCHES = {
    "triangle": ([0, 120, 240, 360], [[0, -0.3], [0.35, 0.2], [-0.35, 0.2]]),
    "figure of eight": ([45, 135, -45, -135, 45], [[0.4, -0.15], [0.4, 0.15], [-0.4, -0.15], [-0.4, 0.15]]),
    "double flip": ([40, 680, 1480], [[0.3, 0], [-0.3, 0]]),
}


def assert_can_be_flown(pattern, stick=STICK):
    orbit = model.orbit_through(stick, **pattern)
    np.testing.assert_allclose(orbit.states[:, :2], pattern["positions"], atol=1e-9)
    assert np.abs(orbit.offsets).max() <= stick.length / 2
    following = np.roll(orbit.states, -1, axis=0)
    following[:, 2] = pattern["angles"][1:]
    turns = np.diff(pattern["angles"])
    for state, impulse, offset, turn, end in zip(
        orbit.states, orbit.impulses, orbit.offsets, turns, following, strict=True
    ):
        arrival = flown(state, impulse, offset, stick.mass, stick.inertia, stick.gravity, turn)
        np.testing.assert_allclose(arrival, end, atol=1e-7)
    return orbit


@pytest.mark.slow
def test_a_hundred_noisy_circles_close_and_no_point_moves_far():
    generator = np.random.default_rng(0)
    for _ in range(100):
        sketch = CIRCLE + generator.normal(0, 0.03, CIRCLE.shape)
        pattern = model.fit_pattern(STICK, CIRCLE_ANGLES, sketch, min_flight_time=0.095)  # the orbit has 0.13 s
        assert_can_be_flown(pattern)
        assert np.linalg.norm(pattern["positions"] - sketch, axis=1).max() < 0.05
        assert min(pattern["flight_times"]) >= 0.12


@pytest.mark.slow
@pytest.mark.parametrize("name", SKETCHES)
def test_a_sketch_for_a_real_stick_becomes_a_task_that_mpc_solves(name):
    degrees, sketch = SKETCHES[name]
    stick = model.Parameters(**REAL)
    pattern = model.fit_pattern(stick, np.radians(degrees), sketch)
    assert_can_be_flown(pattern, stick)
    assert json.loads(gym.make(PROPELLER, pattern=pattern, **REAL).spec.to_json())["kwargs"]["pattern"] == pattern
    assert evaluate("mpc", episodes=20, env_kwargs={"pattern": pattern, **REAL}).returns["mpc"].mean() > 115


def test_given_flight_times_are_kept_and_the_pattern_is_the_nearest():
    times = [0.25, 0.3, 0.35]
    pattern = model.fit_pattern(STICK, ANGLES, SKETCH, times)
    assert pattern["flight_times"] == times
    np.testing.assert_allclose(pattern["angles"], ANGLES)
    assert_can_be_flown(pattern)
    move = (pattern["positions"] - SKETCH).ravel()
    for seed in range(5):  # the shortest way to a plane is at a right angle to it
        other = model.fit_pattern(STICK, ANGLES, SKETCH + np.random.default_rng(seed).normal(0, 0.02, (3, 2)), times)
        assert move @ np.subtract(other["positions"], pattern["positions"]).ravel() == pytest.approx(0, abs=1e-12)


def test_points_move_further_if_the_nearest_cycle_has_a_hit_off_the_stick():
    times = [0.25, 0.3, 0.35]
    nearest = model.fit_pattern(STICK, ANGLES, SKETCH, times)
    needed = np.abs(model.orbit_through(STICK, **nearest).offsets).max()
    short = model.Parameters(length=1.9 * needed, inertia=STICK.inertia)
    with pytest.raises(ValueError, match=r"hit \d.*beyond the end of the stick.*fit_pattern"):
        model.orbit_through(short, **nearest)
    assert_can_be_flown(model.fit_pattern(short, ANGLES, SKETCH, times), short)


@pytest.mark.parametrize(
    ("degrees", "sketch", "times"),
    [([0, 100, 200, 360], SKETCH, None), ([60, 120, 60], [[0.1, 0], [-0.1, 0]], [0.3, 0.3])],
)
def test_points_that_would_move_far_are_refused_and_both_remedies_work(degrees, sketch, times):
    with pytest.raises(ValueError, match=r"hit \d would move by 0\.\d+ m.*leave out the angles") as refusal:
        model.fit_pattern(STICK, np.radians(degrees), sketch, times)
    nearest = json.loads(re.search(r"\[\[.*\]\]", str(refusal.value))[0])
    pattern = model.fit_pattern(STICK, np.radians(degrees), nearest, times)
    np.testing.assert_allclose(pattern["positions"], nearest, atol=0.02)
    assert_can_be_flown(model.fit_pattern(STICK, positions=sketch, flight_times=times))


def test_fitted_flights_leave_room_for_corrections():
    pattern = model.fit_pattern(STICK, np.radians([75, 105, 75]), [[0.15, 0], [-0.15, 0]])
    assert evaluate("lqr", FREESTYLE, episodes=100, env_kwargs={"patterns": [pattern]}).returns["lqr"].mean() > 116


@pytest.mark.parametrize("hits", range(2, 9))
@pytest.mark.parametrize("stick", [{}, REAL])
def test_points_alone_are_kept_and_freestyle_takes_them(hits, stick):
    sketch = np.random.default_rng(hits).uniform(-1, 1, (hits, 2)) * (0.45, 0.3)
    pattern = model.fit_pattern(model.Parameters(**stick), positions=sketch)
    assert pattern["positions"] == sketch.tolist()
    orbit = assert_can_be_flown(pattern, model.Parameters(**stick))
    assert 3 < np.abs(orbit.states[:, 5]).min() <= np.abs(orbit.states[:, 5]).max() < 16
    assert np.abs(orbit.offsets).max() < orbit.parameters.length / 4
    gym.make(FREESTYLE, patterns=[pattern], **stick).reset()


@pytest.mark.parametrize(
    "sketch",
    [
        [[-0.3, -0.3], [0.3, -0.3], [0.3, 0.3], [-0.3, 0.3]],
        [[-0.3, 0], [0, 0], [0.3, 0], [0, 0]],
        [[-0.3, 0], [-0.3, 0], [0.3, 0], [0.3, 0]],
        [[-0.3, 0], [0.3, 0]] * 4,
    ],
)
@pytest.mark.parametrize("time", [None, 0.3])
def test_symmetric_and_repeated_points_get_an_angle_each(sketch, time):
    times = None if time is None else [time + hit / 100 for hit in range(len(sketch))]
    pattern = model.fit_pattern(STICK, positions=sketch, flight_times=times)
    assert_can_be_flown(pattern)
    assert times in (None, pattern["flight_times"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"positions": [[0, -0.2], [0, 0.2], [0, 0]]}, "cannot be steered. All hits are parallel"),
        ({"positions": [[0, -0.2], [0.005, 0.2]]}, "cannot be steered"),
        ({"positions": 100 * SKETCH}, "too large.*in metres"),
        ({"positions": np.zeros((3, 2))}, "All positions are the same"),
        ({"positions": 2 * SKETCH, "flight_times": [0.12] * 3}, r"hit \d would be too hard"),
        ({"positions": SKETCH, "min_flight_time": 2}, "cannot be steered|too hard"),
        ({"angles": SKETCH}, "Give the points by name"),
    ],
)
def test_bad_points_are_refused_with_their_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit_pattern(STICK, **arguments)


def test_a_longer_shortest_flight_is_kept():
    pattern = model.fit_pattern(STICK, ANGLES, 1.5 * SKETCH, min_flight_time=0.3)
    assert task_of(gym.make(PROPELLER, pattern=pattern, min_flight_time=0.3)).orbit.flight_times.min() >= 0.3


def test_four_decimals_are_enough_and_two_millimetres_are_too_many():
    pattern = model.fit_pattern(STICK, ANGLES, SKETCH)
    rounded = {key: np.round(value, 4).tolist() for key, value in pattern.items()}
    orbit = model.orbit_through(STICK, **rounded)
    assert_can_be_flown(rounded | {"positions": orbit.states[:, :2], "angles": [*orbit.states[:, 2], 0]})
    rounded["positions"][0][0] += 0.002
    with pytest.raises(ValueError, match=r"does not close: hit 1 would have to move by 1\.\d+ mm.*fit_pattern"):
        gym.make(PROPELLER, pattern=rounded)


def orbit_from_the_physics(generator, hits):
    """Choose impulses that carry the stick's weight, and add up the flights that follow from them."""
    turns = generator.uniform(0.8, 5.5, hits - 1) * generator.choice([-1, 1], hits - 1)
    turns = np.append(turns, -turns.sum() % math.tau)
    angles = generator.uniform(0, math.tau) + np.cumsum([0, *turns])
    times = generator.uniform(0.2, 0.5, hits)
    normals = np.array([-np.sin(angles[:-1]), np.cos(angles[:-1])])
    jumps = np.linalg.pinv(normals) @ [0, STICK.gravity * times.sum()]
    jumps += null_space(normals) @ generator.normal(0, 2, hits - 2)

    position, velocity, positions, velocities = np.zeros(2), np.zeros(2), [], []
    for jump, normal, time in zip(jumps, normals.T, times, strict=True):
        positions.append(position)
        velocities.append(velocity)
        velocity = velocity + jump * normal
        position = position + velocity * time - [0, STICK.gravity * time**2 / 2]
        velocity = velocity - [0, STICK.gravity * time]
    drift = position / times.sum()
    positions = positions - np.cumsum([0, *times[:-1]])[:, None] * drift
    pattern = {"angles": angles, "positions": positions - positions.mean(axis=0), "flight_times": times}
    return pattern, STICK.mass * jumps, velocities - drift


def longer_roots(pattern, velocities):
    """Whether each flight is the longer of two that reach the next point, along the stick's axis."""
    steps = np.roll(pattern["positions"], -1, axis=0) - pattern["positions"]
    for angle, step, velocity, time in zip(pattern["angles"], steps, velocities, pattern["flight_times"], strict=False):
        along = np.array([math.cos(angle), math.sin(angle)])
        roots = np.roots([STICK.gravity * along[1] / 2, -velocity @ along, step @ along])
        yield bool(0 < roots.min() < 0.999 * time)


@pytest.mark.slow
@pytest.mark.parametrize("has_longer_root", [False, True])
@given(seed=st.integers(0, 10**6), hits=st.integers(2, 5))
def test_an_orbit_from_the_physics_is_accepted_and_kept(has_longer_root, seed, hits):
    pattern, impulses, velocities = orbit_from_the_physics(np.random.default_rng(seed), hits)
    angles, spins = pattern["angles"][:-1], np.diff(pattern["angles"]) / pattern["flight_times"]
    assume(np.abs(np.sin((angles[:, None] - angles) / 2) + np.eye(hits)).min() > 0.05)
    assume(np.abs(STICK.inertia * (spins - np.roll(spins, 1)) / impulses).max() < STICK.length / 2)
    assume(np.abs(spins).min() > np.abs(spins).max() / 7 and np.abs(impulses).max() < 3)
    assume(any(longer_roots(pattern, velocities)) == has_longer_root)

    env = gym.make(PROPELLER, pattern=pattern, start_spread=0)
    orbit = task_of(env).orbit
    np.testing.assert_allclose(orbit.impulses, impulses, atol=1e-9)
    np.testing.assert_allclose(orbit.states[:, 3:5], velocities, atol=1e-8)
    # The DVHC does not correct the speed, and its rounding errors grow by the multiplier of the zero dynamics.
    growth = max(2, abs(orbit.floquet_matrix[1, 1]))
    for name, cycles in (("lqr", 10), ("dvhc", max(1, int(math.log(100, growth))))):
        infos = play(env, load_policy(name, env), cycles * hits)
        assert max(info["orbit_distance"] for info in infos) < 0.01, name


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"angles": [0, 60, -60, 0]}, "look like degrees"),
        ({"angles": [0, 10, -10, 0]}, "look like degrees"),
        ({"angles": [0.5, 120.5, 240.5, 360.5]}, "look like degrees"),
        ({"positions": SKETCH[:2]}, "must have 3 entries: one for each of the 2 positions"),
        ({"angles": ANGLES[:3]}, "must have 4 entries"),
        ({"positions": [[0, 0], [0.3], [1, 1]]}, "positions must be an array"),
        ({"positions": [[0, 0], [0.3, math.nan], [1, 1]]}, r"positions must be finite.*\[1, 1\]"),
        ({"angles": [0, math.nan, 1, 0]}, "angles must be finite"),
        ({"angles": [0, 1, 1, 0]}, "Hits 2 and 3 have the same angle"),
        ({"angles": np.linspace(0, math.tau, 5001), "positions": np.eye(5000, 2)}, "2 to 64 hits"),
        ({"positions": np.ones((3, 2))}, "no size"),
        ({"positions": np.zeros((3, 2))}, "no size"),
        ({"flight_times": [0.3, 0.3]}, "one entry for each of the 3 hits"),
        ({"flight_times": [0.3, -0.3, 0.3]}, "flight_times must be a number"),
        ({"flight_times": [0.3, 0.1, 0.3]}, "after hit 2.*lower min_flight_time"),
        ({"angles": [1, 1 + math.pi, 1], "positions": SKETCH[:2]}, "All hits are parallel"),
        ({"angles": np.radians([0, 180, 360]), "positions": [[0, -0.05], [0, 0.05]]}, "parallel.*drift along"),
        ({"angles": np.radians([2, 179, 358, 362])}, "All hits are parallel"),
        ({"parameters": model.Parameters(length=1e-4, inertia=1)}, r"hit \d.*beyond the end.*make the turns"),
        (
            {"angles": [1, 2, 1], "positions": SKETCH[:2], "parameters": model.Parameters(gravity=0)},
            "at the same place",
        ),
        ({"parameters": ANGLES}, "stick"),
    ],
)
def test_a_bad_sketch_is_refused_with_its_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit_pattern(**{"parameters": STICK, "angles": ANGLES, "positions": SKETCH} | change)


def test_a_pattern_has_a_speed_or_flight_times():
    with pytest.raises(ValueError, match="exactly one"):
        gym.make(PROPELLER, pattern={"name": "flip", "speed": 9, "flight_times": [0.45, 0.45]})
    with pytest.raises(ValueError, match=r"either a speed or flight_times"):
        gym.make(PROPELLER, pattern={"angles": ANGLES, "positions": SKETCH})
    by_times = task_of(gym.make(PROPELLER, pattern={"name": "flip", "flight_times": [0.45, 0.45]})).orbit
    np.testing.assert_allclose(by_times.states, task_of(gym.make(PROPELLER, pattern="flip")).orbit.states, atol=1e-12)


def test_the_advice_for_a_hit_beyond_the_sticks_end_works():
    stick = model.Parameters(mass=0.18, length=0.62, inertia=0.0075)
    angles, positions = np.radians([60, 480, 60]), np.array([[0.3, 0], [-0.3, 0]])
    with pytest.raises(ValueError, match=r"\|r\| = 0\.\d+ m is beyond .* ends at 0\.31.*A larger pattern"):
        model.orbit_through(stick, angles, positions, 20)
    assert np.abs(model.orbit_through(stick, angles, 2 * positions, 20).offsets).max() <= 0.31


def test_random_patterns_have_human_size_and_follow_their_seed_and_gravity():
    patterns = model.random_patterns(STICK, 12, seed=5)
    assert [len(pattern["positions"]) for pattern in patterns] == 4 * [2, 3, 4]
    assert patterns == model.random_patterns(STICK, 12, seed=5) != model.random_patterns(STICK, 12, seed=6)
    for pattern in patterns:
        orbit = assert_can_be_flown(pattern)
        assert pattern["angles"][0] == pytest.approx(math.pi / 3)
        assert np.linalg.norm(pattern["positions"], axis=1).max() <= 0.6
        assert (orbit.impulses * np.cos(orbit.states[:, 2]) > 0).all()
        assert 0.15 <= np.abs(orbit.impulses).min() <= np.abs(orbit.impulses).max() <= 0.8
        assert np.abs(orbit.offsets).max() < 0.12
        assert 0.2 <= min(pattern["flight_times"]) <= max(pattern["flight_times"]) <= 0.5
    heavy = model.Parameters(gravity=2 * 9.81)
    (doubled,) = model.random_patterns(heavy, 1, seed=5)
    np.testing.assert_allclose(doubled["positions"], 2 * np.array(patterns[0]["positions"]))
    assert_can_be_flown(doubled, heavy)


def shipped(name):
    return json.loads(files("gym_devilstick").joinpath(f"mdp/pattern_sets/{name}.json").read_bytes())


def test_the_sets_never_change():
    def digest(*names):
        return hashlib.sha256(json.dumps([shipped(name) for name in names]).encode()).hexdigest()[:16]

    assert digest("train", "test", "long") == "e34aa599ae53fc70"
    assert digest("wide", "classic") == "b807e8c92a738427"


def test_no_pattern_is_in_two_sets_and_no_seed_gives_one():
    patterns = [pattern for name in ("train", "test", "long", "wide", "classic") for pattern in shipped(name)]
    for seed in range(6):
        patterns += model.random_patterns(STICK, 30, seed) + model.random_patterns(STICK, 2, seed, hits=(5, 6))
    distinct = {tuple(np.round([*pattern["angles"], *pattern["flight_times"]], 4)) for pattern in patterns}
    assert len(distinct) == len(patterns)


@pytest.mark.parametrize(
    ("name", "count", "impulses", "spins", "offset"),
    [
        ("train", 1000, (0.15, 0.8), (3, 16), 0.12),
        ("test", 100, (0.15, 0.8), (3, 16), 0.12),
        ("long", 50, (0.15, 0.8), (3, 16), 0.12),
        ("wide", 3000, (0.08, 1), (2.5, 22), 0.19),
        ("classic", 26, (0.08, 1), (2.5, 22), 0.19),
    ],
)
def test_the_patterns_of_a_set_close_and_keep_to_their_limits(name, count, impulses, spins, offset):
    patterns = shipped(name)
    assert len(patterns) == count
    for pattern in patterns[:: 1 + count // 200]:
        orbit = model.orbit_through(
            STICK, pattern["angles"], pattern["positions"], flight_times=pattern["flight_times"]
        )
        np.testing.assert_allclose(orbit.states[:, :2], pattern["positions"], atol=1e-9)
        assert np.isclose(pattern["angles"], math.pi / 3).any()
        assert impulses[0] <= np.abs(orbit.impulses).min() <= np.abs(orbit.impulses).max() <= impulses[1]
        assert spins[0] <= np.abs(orbit.states[:, 5]).min() <= np.abs(orbit.states[:, 5]).max() <= spins[1]
        assert np.abs(orbit.offsets).max() < offset
