"""Each numeric limit that the manual states: it works at the limit, and just beyond it there is a clear error.

The numbers are typed as the manual has them, and not imported, so that a change of either one is noticed.
"""

import math
from functools import cache, partial

import gymnasium as gym
import imageio_ffmpeg
import jax
import numpy as np
import pytest
from helpers import CONTACT, PAPER_START, PROPELLER, ROUTINE, THETA, TINY, play, start_run

from gym_devilstick import load_policy, model
from gym_devilstick.envs import task_of
from gym_devilstick.jax import make as make_jax
from gym_devilstick.rendering import save_video, show
from gym_devilstick.wrappers import History, VectorHistory

FREESTYLE = "DevilStickFreestyle-v0"
STICK = model.Parameters()
KEY = jax.random.key(0)
ENGINES = {"single": gym.make, "vector": gym.make_vec, "jax": make_jax}
ON_THE_ORBIT = [0, -1, 0, 6.6159, -4.4618, 8]
# A flight of exactly five turns would join two hits of the same angle, which no pattern may have.
JUST_UNDER_FIVE_TURNS = 5 * math.tau - 5e-4
JUST_OVER_FIVE_TURNS = 5 * math.tau + 5e-4

assert_close = partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-5)


def circle(hits):
    angles = np.linspace(0, math.tau, hits + 1)
    return {"angles": angles, "positions": np.column_stack([np.sin(angles[:-1]), -np.cos(angles[:-1])])}


def circle_with_speed(hits):
    return circle(hits) | {"speed": 9}


def circle_with_times(hits):
    return circle(hits) | {"flight_times": model.orbit_through(STICK, **circle_with_speed(hits)).flight_times}


def propellers(count):
    return [{"name": "propeller", "speed": 9 + index / 100} for index in range(count)]


@cache
def random_patterns(count):
    """The last one is unlike all the others, so that no other can pass for it."""
    last, *others = model.random_patterns(STICK, 10, seed=0)
    return [others[index % len(others)] for index in range(count - 1)] + [last]


def long_sequence(length):
    return [1] + [0] * (length - 1)


def sketch_with_turn(turn):
    """The first flight has this turn. A clockwise sketch is the mirror image of the other."""
    direction = np.sign(turn)
    angles = direction * (0.3 + np.array([0, abs(turn), 5 * math.tau + 2, 5 * math.tau + 4, 6 * math.tau]))
    positions = np.array([[0.21, -0.09], [-0.05, 0.13], [-0.2, -0.04], [0.04, 0]]) * [direction, 1]
    return {"angles": angles, "positions": positions}


def pattern_with_turn(turn):
    fitted = model.fit_pattern(STICK, **sketch_with_turn(math.copysign(JUST_UNDER_FIVE_TURNS, turn)))
    return fitted | {"angles": sketch_with_turn(turn)["angles"]}


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def play_everywhere(float64):
    """A function that plays an episode in all three engines, checks that they agree, and returns its infos."""

    def run(env_id, steps=12, start=None, policy="dvhc", **arguments):
        arguments = {"start_spread": 0, "max_episode_steps": steps, **arguments}
        single = gym.make(env_id, **arguments)
        infos = play(single, load_policy(policy, single), steps, state=start)
        assert all(info["obs"] in single.observation_space for info in infos)

        envs = gym.make_vec(env_id, 1, full_info=True, **arguments)
        assert_close(envs.reset(seed=0, options={"state": start})[0][0], infos[0]["obs"])
        for expected in infos[1:]:
            obs, rewards, _, _, info = envs.step([expected["action"]])
            assert_same_step(expected, obs[0], rewards[0], {key: value[0] for key, value in info.items()})
        assert_close(envs.step([[0, 0]])[0][0], single.reset()[0], err_msg="after the automatic reset")

        env = make_jax(env_id, **arguments)
        obs, state = env.reset(KEY, start=infos[0]["state"])
        assert_close(obs, infos[0]["obs"])
        step = jax.jit(env.step, compiler_options={"xla_backend_optimization_level": 0})
        for expected in infos[1:]:
            obs, state, reward, _, _, info = step(KEY, state, expected["action"])
            assert_same_step(expected, obs, reward, info)
        return infos

    return run


def assert_same_step(expected, obs, reward, info):
    actual = {**info, "obs": obs, "reward": reward}
    for key in expected.keys() - {"action"}:
        assert_close(np.asarray(actual[key], float), np.asarray(expected[key], float), err_msg=key)


def column(infos, key):
    return np.array([info[key] for info in infos])


def assert_follows_the_orbit(infos, steps=12):
    assert len(infos) == steps + 1
    assert column(infos[1:], "reward").min() > 0.99


# The arguments of a task. Large ones are given as functions, so that collecting the tests does not build them.

AT_THE_LIMIT = {
    "3 impulses per cycle": lambda: {"impulses_per_cycle": 3, "target_speed": 16},
    "just under half a turn": lambda: {"impulses_per_cycle": 101, "turns_per_cycle": 50, "target_speed": 600},
    "a propeller at 7.3 rad/s": lambda: {"pattern": {"name": "propeller", "speed": 7.3}},
    "max_offset of half the length": lambda: {"max_offset": 0.25},
    "64 hits with flight_times": lambda: {"pattern": circle_with_times(64)},
}

BEYOND_THE_LIMIT = {
    "a delay of 11": (PROPELLER, lambda: {"observation_delay": 11}, "observation_delay .* 0 to 10, not 11"),
    "a delay of -1": (PROPELLER, lambda: {"observation_delay": -1}, "observation_delay .* 0 to 10, not -1"),
    "2 impulses per cycle": (PROPELLER, lambda: {"impulses_per_cycle": 2}, "impulses_per_cycle .* 3 to 10,000"),
    "10,001 impulses per cycle": (PROPELLER, lambda: {"impulses_per_cycle": 10_001}, "impulses_per_cycle .* 10,000"),
    "half a turn": (PROPELLER, lambda: {"impulses_per_cycle": 100, "turns_per_cycle": 50}, "half a turn or more"),
    "a propeller at 7.29 rad/s": (PROPELLER, lambda: {"pattern": {"name": "propeller", "speed": 7.29}}, "too slow"),
    "max_offset beyond the end": (PROPELLER, lambda: {"max_offset": 0.2501}, "at most half the length"),
    "65 hits with flight_times": (PROPELLER, lambda: {"pattern": circle_with_times(65)}, "2 to 64 hits"),
    "10,001 hits with speed": (PROPELLER, lambda: {"pattern": circle_with_speed(10_001)}, "2 to 10,000 hits"),
    "a routine of 1": (ROUTINE, lambda: {"patterns": propellers(1)}, "number of patterns .* 2 to 32"),
    "a routine of 33": (ROUTINE, lambda: {"patterns": propellers(33)}, "patterns may have at most 32"),
    "a sequence of 1,000,001": (ROUTINE, lambda: {"sequence": long_sequence(1_000_001)}, "at most 1,000,000"),
    "freestyle with 10,001": (FREESTYLE, lambda: {"patterns": random_patterns(10_001)}, "at most 10,000"),
    "over five turns": (FREESTYLE, lambda: {"patterns": [pattern_with_turn(JUST_OVER_FIVE_TURNS)]}, "five turns"),
    "the same, clockwise": (FREESTYLE, lambda: {"patterns": [pattern_with_turn(-JUST_OVER_FIVE_TURNS)]}, "five turns"),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", BEYOND_THE_LIMIT)
def test_every_engine_refuses_an_argument_just_beyond_its_limit(case, engine):
    env_id, arguments, message = BEYOND_THE_LIMIT[case]
    with pytest.raises(ValueError, match=message):
        ENGINES[engine](env_id, **arguments())


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_refuses_freestyle_without_a_pattern(engine):
    with pytest.raises(TypeError, match="patterns must be a list that is not empty"):
        ENGINES[engine](FREESTYLE, patterns=[])


@pytest.mark.slow
@pytest.mark.parametrize("case", AT_THE_LIMIT)
def test_every_engine_follows_the_orbit_with_an_argument_at_its_limit(play_everywhere, case):
    assert_follows_the_orbit(play_everywhere(PROPELLER, steps=4, **AT_THE_LIMIT[case]()), steps=4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", [{"impulses_per_cycle": 10_000}, {"pattern": circle_with_speed(10_000)}], ids=["circle", "pattern"]
)
def test_every_engine_plays_across_the_end_of_a_cycle_of_10_000_hits(play_everywhere, arguments):
    orbit = task_of(gym.make(PROPELLER, **arguments)).orbit
    assert len(orbit) == 10_000
    infos = play_everywhere(PROPELLER, start=orbit.states[-6], **arguments)
    assert_follows_the_orbit(infos)
    assert_close(column(infos, "state")[:, THETA], math.tau * np.arange(9_994, 10_007) / 10_000)


@pytest.mark.slow
def test_every_engine_shows_the_state_of_10_steps_ago(play_everywhere):
    infos = play_everywhere(PROPELLER, steps=14, policy="oracle", observation_delay=10)
    assert len(infos) == 15
    hx, hy, theta, vx, vy, omega = column(infos, "state")[[0] * 10 + [0, 1, 2, 3, 4]].T
    assert_close(column(infos, "obs"), np.column_stack([hx, hy, np.cos(theta), np.sin(theta), vx, vy, omega]))


@pytest.mark.slow
def test_every_engine_gives_each_command_of_a_routine_of_32_patterns(play_everywhere):
    """From 29 patterns on, the compiled vector env used to crash."""
    sequence = [*range(31, -1, -1)]
    infos = play_everywhere(ROUTINE, steps=32, patterns=propellers(32), sequence=sequence, hits_per_command=1)
    assert column(infos, "command").tolist() == [*sequence, 31]
    assert np.array_equal(column(infos, "obs")[:, 7:], np.eye(32)[[*sequence, 31]])


@pytest.mark.slow
def test_every_engine_plays_a_routine_of_2_patterns_with_a_sequence_of_1_000_000(play_everywhere):
    sequence = long_sequence(1_000_000)
    infos = play_everywhere(ROUTINE, steps=4, patterns=propellers(2), sequence=sequence, hits_per_command=1)
    assert column(infos, "command").tolist() == sequence[:5]
    assert np.array_equal(column(infos, "obs")[:, 7:], np.eye(2)[sequence[:5]])


@pytest.mark.slow
def test_every_engine_plays_freestyle_with_1_pattern(play_everywhere):
    """The commands are random here, and there is no other one to choose."""
    infos = play_everywhere(FREESTYLE, patterns=random_patterns(1), hits_per_command=2)
    assert_follows_the_orbit(infos)
    assert not column(infos, "command").any()


@pytest.mark.slow
def test_every_engine_plays_the_last_and_the_first_of_10_000_freestyle_patterns(play_everywhere):
    patterns = random_patterns(10_000)
    infos = play_everywhere(FREESTYLE, patterns=patterns, sequence=[9_999, 0], hits_per_command=4)
    change = column(infos, "command").tolist().index(0)
    assert change >= 4
    for info in infos[:change]:
        assert info["command"] == 9_999
        assert np.linalg.norm(patterns[-1]["positions"] - info["state"][:2], axis=1).min() < 1e-4
    assert_close(infos[change]["obs"][7:9], patterns[0]["positions"][0])


@pytest.mark.slow
@pytest.mark.parametrize("turn", [JUST_UNDER_FIVE_TURNS, -JUST_UNDER_FIVE_TURNS], ids=["anticlockwise", "clockwise"])
def test_every_engine_plays_a_fitted_flight_of_five_turns_in_freestyle(play_everywhere, turn):
    infos = play_everywhere(FREESTYLE, patterns=[pattern_with_turn(turn)])
    assert_follows_the_orbit(infos)
    assert np.isclose(np.diff(column(infos, "state")[:, THETA]), turn, rtol=0, atol=1e-6).sum() == 3


# A start of one's own. By default, R is 1 m and ω̂ is 8 rad/s.

STARTS = {
    "3R away": ([0, -3, 0, 6, -4, 8], [0, -3.001, 0, 6, -4, 8]),
    "slowest spin": ([0, -1, 0, 0, 0, 1], [0, -1, 0, 0, 0, 0.999]),
    "fastest spin": ([0, -1, 0, 6, -4, 40], [0, -1, 0, 6, -4, 40.001]),
    "234 m/s": ([0, -1, 0, 234, -234, 8], [0, -1, 0, 235, -235, 8]),  # the manual gives whole m/s
}


@pytest.mark.slow
@pytest.mark.parametrize("case", STARTS)
def test_every_engine_plays_from_a_start_at_the_limit(play_everywhere, case):
    start, _ = STARTS[case]
    first, _ = play_everywhere(PROPELLER, steps=1, start=start)
    hx, hy, _, vx, vy, omega = start
    assert_close(first["obs"], [hx, hy, 1, 0, vx, vy, omega])


@pytest.mark.parametrize("case", STARTS)
def test_every_engine_refuses_a_start_just_beyond_the_limit(case):
    _, start = STARTS[case]
    for env in (gym.make(PROPELLER), gym.make_vec(PROPELLER)):
        with pytest.raises(ValueError, match="outside the task's limits"):
            env.reset(options={"state": start})
    with pytest.raises(ValueError, match="outside the task's limits"):
        make_jax(PROPELLER).reset(KEY, start=start)


# The contact task, which JAX does not have. A thin stick and a light hand need a short hit.

BRIEF_HIT = {"contact_time": 1e-6, "restitution_spread": 0}
CONTACT_LIMITS = [
    # The argument, its limit, a value just beyond that, and the other arguments.
    ("contact_time", 1e-6, 0.99e-6, BRIEF_HIT),
    ("contact_time", 0.003, 0.0031, BRIEF_HIT),
    ("restitution", 0.2, 0.199, BRIEF_HIT),
    ("restitution", 0.99, 0.991, BRIEF_HIT),
    ("restitution_spread", 0.01, 0.011, BRIEF_HIT | {"restitution": 0.21}),
    ("restitution_spread", 0.01, 0.011, BRIEF_HIT | {"restitution": 0.98}),
    ("contact_friction", 0, -0.001, BRIEF_HIT),
    ("contact_friction", 2, 2.001, BRIEF_HIT),
    ("max_hand_lag", 0, -0.001, BRIEF_HIT),
    ("max_hand_lag", 1, 1.001, BRIEF_HIT),
    ("stick_radius", 1e-4, 0.99e-4, BRIEF_HIT),
    ("stick_radius", 1, 1.001, BRIEF_HIT),
    ("hand_radius", 1e-4, 0.99e-4, BRIEF_HIT),
    ("hand_radius", 1, 1.001, BRIEF_HIT),
    ("hand_mass", 0.001, 0.00099, BRIEF_HIT),
    ("hand_mass", 1e6, 1.001e6, BRIEF_HIT),
]


@pytest.mark.parametrize(("name", "limit", "beyond", "others"), CONTACT_LIMITS)
def test_a_collision_delivers_the_impulse_at_the_limit_and_is_refused_beyond_it(name, limit, beyond, others):
    arguments = {"action_units": "si", **others, name: limit}
    single, envs = gym.make(CONTACT, **arguments), gym.make_vec(CONTACT, **arguments)
    for env in (single, envs):
        env.reset(seed=0, options={"state": ON_THE_ORBIT})
    obs, *_, info = single.step([0.8924, 0])
    assert info["impulse"] == pytest.approx(0.8924, rel=0.02)
    assert obs in single.observation_space
    assert_close(envs.step(np.array([[0.8924, 0]]))[0][0], obs)

    for make in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match=f"^{name} .*must be a number from .* to "):
            make(CONTACT, **arguments | {name: beyond})


# The model.


@pytest.mark.slow
@pytest.mark.parametrize("has_times", [False, True])
def test_a_sketch_of_64_hits_is_fitted(has_times):
    """The circle can be juggled as it is, with flights of about 0.01 s, so the nearest pattern is close to it."""
    sketch = circle_with_times(64) if has_times else circle(64)
    orbit = model.orbit_through(STICK, **model.fit_pattern(STICK, **sketch, min_flight_time=0.005))
    np.testing.assert_allclose(orbit.states[:, :2], sketch["positions"], atol=0.05)


def test_a_sketch_of_2_hits_is_fitted():
    positions = [[0.4, 0], [-0.4, 0]]
    orbit = model.orbit_through(STICK, **model.fit_pattern(STICK, np.radians([60, 120, 60]), positions))
    np.testing.assert_allclose(orbit.states[:, :2], positions, atol=0.01)


@pytest.mark.parametrize(
    ("sketch", "message"),
    [
        (circle(1), "2 to 64 hits"),
        (circle(65), "2 to 64 hits"),
        (sketch_with_turn(JUST_OVER_FIVE_TURNS), "fewer than five whole turns"),
        (sketch_with_turn(-JUST_OVER_FIVE_TURNS), "fewer than five whole turns"),
    ],
)
def test_a_sketch_just_beyond_a_limit_is_refused(sketch, message):
    with pytest.raises(ValueError, match=message):
        model.fit_pattern(STICK, **sketch)


@pytest.mark.parametrize(("hits", "beyond"), [(2, 1), (7, 8)])
def test_random_patterns_have_2_to_7_hits(hits, beyond):
    patterns = model.random_patterns(STICK, 2, seed=0, hits=[hits])
    assert [len(model.orbit_through(STICK, **pattern)) for pattern in patterns] == [hits, hits]
    with pytest.raises(ValueError, match=f"number of hits .* 2 to 7, not {beyond}"):
        model.random_patterns(STICK, 2, seed=0, hits=[beyond])


def test_the_positions_of_a_pattern_with_flight_times_are_moved_by_up_to_1_mm():
    hx = 9.81 * 0.3**2 * math.tan(math.radians(60)) / 4  # of back-and-forth

    def orbit_wider_by(error):
        positions = [[hx + error, 0], [-hx - error, 0]]
        return model.orbit_through(STICK, np.radians([60, 120, 60]), positions, flight_times=[0.3, 0.3])

    assert_close(orbit_wider_by(0.999e-3).states[:, 0], [hx, -hx])
    with pytest.raises(ValueError, match=r"does not close: .* move by 1\.01 mm"):
        orbit_wider_by(1.01e-3)


def test_a_pattern_with_a_speed_must_close_within_a_thousandth():
    def orbit_with_one_hit_moved(distance):
        pattern = circle_with_speed(6)
        pattern["positions"][1, 0] += distance
        return model.orbit_through(STICK, **pattern)

    def miss(orbit):
        return abs(math.tau / 6 / orbit.flight_times[-1] / 9 - 1)

    limit = 1e-6 * 0.001 / miss(orbit_with_one_hit_moved(1e-6))  # the miss is proportional to so small a move
    assert miss(orbit_with_one_hit_moved(0.98 * limit)) == pytest.approx(0.00098, rel=0.01)
    with pytest.raises(ValueError, match="does not close: after one cycle"):
        orbit_with_one_hit_moved(1.02 * limit)


# The size of a vector env.


@pytest.mark.slow
def test_the_last_of_10_million_envs_plays_as_a_single_env_does():
    count, action = 10_000_000, np.float32([-0.1, 0])
    envs, single = gym.make_vec(PROPELLER, count), gym.make(PROPELLER)
    assert_close(envs.reset(seed=0)[0][-1], single.reset(seed=count - 1)[0])
    assert_close(envs.step(np.tile(action, (count, 1)))[0][-1], single.step(action)[0])


@pytest.mark.slow
def test_the_last_of_1024_rendered_envs_is_drawn_as_a_single_env_is():
    envs = gym.make_vec(PROPELLER, 1024, render_mode="rgb_array")
    single = gym.make(PROPELLER, render_mode="rgb_array")
    envs.reset(seed=0)
    single.reset(seed=1023)
    frames = envs.render()
    assert len(frames) == 1024
    assert np.array_equal(frames[-1], single.render())
    assert not np.array_equal(frames[-1], frames[-2])


@pytest.mark.parametrize(
    ("count", "render_mode", "message"),
    [(0, None, "1 to 10,000,000"), (10_000_001, None, "1 to 10,000,000"), (1025, "rgb_array", "render_mode.* 1,024")],
)
def test_a_number_of_envs_just_beyond_the_limit_is_refused(count, render_mode, message):
    with pytest.raises(ValueError, match=f"num_envs.*{message}"):
        gym.make_vec(PROPELLER, count, render_mode=render_mode)


# Wrappers, videos and training.


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 64])
def test_a_history_holds_1_to_64_steps(length):
    on_the_orbit = {"start_spread": 0}
    policy = load_policy("lqr", gym.make(PROPELLER, **on_the_orbit))
    single = History(gym.make(PROPELLER, **on_the_orbit), length)
    envs = VectorHistory(gym.make_vec(PROPELLER, **on_the_orbit), length)
    obs, _ = single.reset(seed=0)
    envs.reset(seed=0)
    past = []
    for _ in range(length + 1):
        action, _ = policy.predict(obs[:7])
        past = [*action, *obs[:7], *past]
        obs, *_ = single.step(action)
        batch, *_ = envs.step(action[None])
    assert np.array_equal(obs[7:], past[: 9 * length])
    np.testing.assert_allclose(batch[0], obs, atol=1e-3)


@pytest.mark.parametrize("length", [0, 65])
@pytest.mark.parametrize(("wrapper", "make"), [(History, gym.make), (VectorHistory, gym.make_vec)])
def test_a_history_just_beyond_the_limit_is_refused(wrapper, make, length):
    with pytest.raises(ValueError, match=f"length .* 1 to 64, not {length}"):
        wrapper(make(PROPELLER), length)


@pytest.fixture(scope="module")
def one_flight():
    return model.simulate(STICK, PAPER_START, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "width"), [(0.01, 128), (100, 4096)])
def test_a_video_has_the_speed_and_the_width_at_their_limits(one_flight, tmp_path, monkeypatch, speed, width):
    monkeypatch.setenv("IMAGEIO_FFMPEG_NO_PREVENT_SIGINT", "1")  # no os.fork(), about which JAX warns
    save_video(one_flight, tmp_path / "a.mp4", speed=speed, width=width)
    description, *frames = imageio_ffmpeg.read_frames(tmp_path / "a.mp4")
    assert description["size"][0] == width
    assert len(frames) == math.ceil(50 * one_flight.duration / speed) + 1


@pytest.mark.parametrize("speed", [0.0099, 100.1])
def test_a_speed_just_beyond_the_limit_is_refused(one_flight, cli, tmp_path, speed):
    with pytest.raises(ValueError, match=r"speed .* 0\.01 to 100"):
        save_video(one_flight, tmp_path / "a.mp4", speed=speed)
    with pytest.raises(ValueError, match=r"speed .* 0\.01 to 100"):
        show(one_flight, speed=speed)
    assert "0.01 to 100" in cli("rollout", "--policy=lqr", "--speed", speed, "--video", tmp_path / "a.mp4", status=1)


@pytest.mark.parametrize("width", [127, 4097])
def test_a_width_just_beyond_the_limit_is_refused(one_flight, tmp_path, width):
    with pytest.raises(ValueError, match=r"width .* 128 to 4,096"):
        save_video(one_flight, tmp_path / "a.mp4", width=width)


@pytest.mark.slow
def test_a_run_may_have_20_million_weights_and_no_more(tmp_path):
    """The run is only started. To train such a network takes minutes."""
    first, second, third = 2000, 4000, 3000
    assert first * second + second * third == 20_000_000

    def with_widths(*widths):
        return {"observation": "raw", "hyperparameters": TINY["ppo"] | {"net_arch": list(widths)}}

    config = start_run(tmp_path / "at", **with_widths(first, second, third))
    assert config["hyperparameters"]["net_arch"] == [first, second, third]
    with pytest.raises(ValueError, match="at most 20,000,000 weights"):
        start_run(tmp_path / "beyond", **with_widths(first, second, third + 1))
