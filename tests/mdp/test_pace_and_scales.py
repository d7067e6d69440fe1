"""`min_flight_time`, `length_scale` and `spin_scale`, against the rules in the manual and in every engine."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTACT, PROPELLER, ROUTINE, play

from gym_devilstick import evaluate, load_policy
from gym_devilstick.envs import Failure, task_of
from gym_devilstick.wrappers import OrbitRelative

ORBIT = task_of(gym.make(PROPELLER)).orbit
SPEEDS = [{"name": "propeller", "speed": speed} for speed in (8, 10, 14)]


def first_step(engine, start, action, **arguments):
    """Return the reward and the info of one step, in SI units."""
    arguments["action_units"] = "si"
    if engine == "jax":
        pytest.importorskip("jax.numpy")
        import jax

        from gym_devilstick.jax import make

        env = make(PROPELLER, **arguments)
        _, state = env.reset(jax.random.key(0), start=start)
        _, _, reward, _, _, info = env.step(jax.random.key(0), state, action)
        return float(reward), info
    if engine == "vector":
        envs = gym.make_vec(PROPELLER, 1, full_info=True, **arguments)
        envs.reset(options={"state": start})
        _, rewards, _, _, infos = envs.step(np.array([action]))
        return rewards[0], {key: value[0] for key, value in infos.items()}
    if engine == "contact":
        pytest.importorskip("mujoco")
    env = gym.make(CONTACT if engine == "contact" else PROPELLER, **arguments)
    env.reset(seed=0, options={"state": start})
    _, reward, _, _, info = env.step(action)
    return reward, info


@pytest.mark.parametrize("engine", ["single", "vector", pytest.param("jax", marks=pytest.mark.slow), "contact"])
def test_a_flight_below_the_shortest_is_overspun(engine):
    action = [ORBIT.impulses[0], 0.012]
    reward, info = first_step(engine, ORBIT.states[0], action)
    time = float(info["flight_time"])
    assert reward > 0
    assert time < 0.1
    assert first_step(engine, ORBIT.states[0], action, min_flight_time=0.999 * time)[0] == reward
    reward, info = first_step(engine, ORBIT.states[0], action, min_flight_time=1.001 * time)
    assert (reward, info["failure"]) == (0, Failure.OVERSPUN)


@pytest.mark.parametrize("engine", ["single", "vector", pytest.param("jax", marks=pytest.mark.slow)])
def test_the_scales_take_the_place_of_the_orbits_own(engine):
    scales = {"pattern": "propeller", "length_scale": 0.5, "spin_scale": 4, "start_spread": 0.1}
    reward, info = first_step(engine, ORBIT.states[0], [ORBIT.impulses[0] + 0.05, 0.001], **scales)
    error = np.delete(info["state"] - ORBIT.states[1], 2)
    distance = np.linalg.norm(error / [0.5, 0.5, 2, 2, 4])
    assert reward == pytest.approx(1 / (1 + 16 * distance**2), abs=1e-5)
    far = ORBIT.states[0] + [0.9, 0, 0, 0, 0, 0]
    assert first_step(engine, far, [ORBIT.impulses[0], 0], **scales)[1]["failure"] == Failure.OUT_OF_REACH


def test_the_scales_set_the_size_of_the_starts():
    envs = gym.make_vec(PROPELLER, 4000, pattern="propeller", length_scale=0.5, spin_scale=4, full_info=True)
    states = envs.reset(seed=0)[1]["state"]
    widths = np.abs(states - ORBIT.target(states[:, 2])).max(axis=0)
    np.testing.assert_allclose(widths, [0.2, 0.2, 0, 0.4, 0.4, 0.5], atol=0.005)


def test_with_fixed_scales_a_pattern_that_is_never_commanded_changes_no_score():
    fixed = {"length_scale": 1, "spin_scale": 10, "max_impulse": 4, "max_offset": 0.03, "sequence": [0, 1]}
    two, three = (
        evaluate("dvhc", ROUTINE, episodes=8, env_kwargs={"patterns": patterns, **fixed}).returns["dvhc"]
        for patterns in (SPEEDS[:2], SPEEDS)
    )
    np.testing.assert_allclose(two, three, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message", "remedy"),
    [
        ({"pattern": {"name": "back-and-forth", "speed": 10}}, "hit 2, .* stall.* lower spin_scale", {"spin_scale": 4}),
        ({"pattern": {"name": "back-and-forth", "speed": 8}}, "start_spread .* Lower it to ", {"start_spread": 0.5}),
        ({"pattern": "flip", "spin_scale": 1}, "overspun.* raise spin_scale", {"spin_scale": 5}),
        ({"pattern": "flip", "length_scale": 0.2}, "out of reach.* raise length_scale", {"length_scale": 0.8}),
        ({"min_flight_time": 0.14}, r"a flight of 0\.131 s.* lower min_flight_time", {"min_flight_time": 0.12}),
        (
            {"patterns": ["flip", "fast-propeller"], "sequence": [1], "min_flight_time": 0.1},
            "of 'fast-propeller'.* lower min_flight_time",
            {"min_flight_time": 0.05},
        ),
    ],
)
def test_a_limit_in_the_way_of_an_orbit_is_named_with_a_remedy_that_works(arguments, message, remedy):
    with pytest.raises(ValueError, match=message):
        gym.make(PROPELLER, **arguments)
    env = gym.make(PROPELLER, **arguments | remedy)
    first = task_of(env).orbit.states[np.argmin(np.abs(task_of(env).orbit.states[:, 2] - np.pi / 3))]
    assert play(env, load_policy("lqr", env), 12, state=first)[-1]["orbit_distance"] < 1e-3


def test_an_agent_is_refused_with_other_scales_than_its_own():
    load_policy("ppo", gym.make(PROPELLER, length_scale=1, spin_scale=8))
    with pytest.raises(ValueError, match="only this env has a spin_scale"):
        load_policy("ppo", gym.make(PROPELLER, spin_scale=4))


def test_spin_action_never_asks_for_a_shorter_flight():
    env = OrbitRelative(
        gym.make(PROPELLER, min_flight_time=0.11, start_spread=0.2, max_offset=0.25), 0.5, spin_action=True
    )
    for seed in range(12):
        env.reset(seed=seed)
        info = env.step([0, 1])[-1]
        assert info["failure"] == 0
        assert info["flight_time"] == pytest.approx(0.11, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mpc", "ekf-mpc", "oracle", "apg"])
def test_the_best_policies_follow_a_routine_at_a_pace_that_they_would_otherwise_exceed(name):
    shortest = []
    for limit in (0, 0.08):
        env = gym.make(ROUTINE, min_flight_time=limit, sequence=[0, 3, 1, 4], hits_per_command=6)
        infos = play(env, load_policy(name, env), 36)
        assert (len(infos), infos[-1]["failure"]) == (37, 0)
        shortest.append(min(info["flight_time"] for info in infos[1:]))
    assert shortest[0] < 0.08 <= shortest[1]
