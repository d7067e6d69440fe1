"""The paper's results, through gym.make and the policies."""

import functools
import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER_START, PROPELLER, play

from gym_devilstick import model
from gym_devilstick.baselines import DVHC, ICPM
from gym_devilstick.envs import task_of

# As the paper prints them.
PRINTED_A = [
    [0.0156, 0, 0, 0, 0],
    [0, 0.0156, 0, 0, 0],
    [2.1827, 1.4297, 0.4612, 0.7989, 0],
    [1.5525, 0.8448, 0.3111, 0.5388, 0],
    [2.7837, 1.7288, 0.5577, 0.9660, 0],
]
PRINTED_B = np.transpose([[-0.0436, 0.0334, 8.7712, 5.4318, 10.2021], [0, -1.4029, -27.6739, -8.0578, -33.4632]])
PRINTED_K = [[-0.2439, -0.1185, -0.0486, -0.0842, 0], [0.0066, 0.0153, 0.0018, 0.0030, 0]]


@pytest.mark.parametrize("units", ["normalized", "si"])
def test_the_dvhc_and_the_icpm_reproduce_the_papers_runs(units):
    env = gym.make(PROPELLER, action_units=units)
    end = play(env, DVHC(env), 24, state=PAPER_START)[-1]
    assert (end["state"][5], end["time"]) == pytest.approx((9.996256, 2.908733), abs=2e-5)
    end = play(env, ICPM(env, fd_steps=(1e-3, 2e-3)), 24, state=PAPER_START)[-1]
    assert end["time"] == pytest.approx(4.049457, abs=2e-5)


def test_the_icpm_has_the_papers_matrices_and_reaches_its_fixed_point(env):
    policy = ICPM(env, fd_steps=(1e-3, 2e-3))
    for ours, printed in ((policy.A, PRINTED_A), (policy.B, PRINTED_B), (policy.K, PRINTED_K)):
        np.testing.assert_allclose(ours, printed, atol=5e-5)
    *_, section, following = play(env, ICPM(env, dead_zone=0), 116, state=PAPER_START)
    assert np.delete(section["state"], 2) == pytest.approx([0.8660, -0.5, 6.6159, 3.1777, 8], abs=6e-5)
    assert (following["impulse"], following["offset"]) == pytest.approx((0.7639, -0.0041), abs=5e-5)


def relative_final_distance(arguments, **design):
    """Return the largest distance from the orbit at the end of 16 runs, divided by the largest at their start."""
    cycle = arguments.get("impulses_per_cycle", 6)
    env = gym.make_vec(PROPELLER, 16, start_spread=0.2 / cycle, max_episode_steps=None, full_info=True, **arguments)
    policy = ICPM(env, **design)
    obs, info = env.reset(seed=0)
    before = info["orbit_distance"].max()
    for _ in range(12 * cycle + 40):
        obs, _, terminated, _, info = env.step(policy.predict(obs)[0])
        assert not terminated.any()
    return info["orbit_distance"].max() / before


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_icpm_converges_for_3_to_60_impulses(sign):
    for cycle in range(3, 61):
        arguments = {
            "phase": sign * math.pi / 2,
            "impulses_per_cycle": cycle,
            "target_speed": {3: 14, 4: 10, 5: 9}.get(cycle, 8),
        }
        assert relative_final_distance(arguments, dead_zone=0) < 0.01, cycle


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "arguments",
    [
        {"impulses_per_cycle": 7, "turns_per_cycle": 3, "target_speed": 24},
        {"impulses_per_cycle": 12, "turns_per_cycle": 2},
        {"mass": 5, "length": 1.5, "radius": 2},
        {"mass": 0.002, "length": 0.1, "radius": 0.1, "target_speed": 30},
        {"inertia": 0.005, "gravity": 1.62},
        {"gravity": 0},
    ],
)
def test_icpm_converges_for_other_tasks(arguments, sign):
    assert relative_final_distance({**arguments, "phase": sign * math.pi / 2}) < 0.05


@pytest.mark.parametrize(
    "design",
    [{"section": math.pi}, {"contraction": (0.2, 0.6)}, {"state_weights": [1, 1, 1, 1, 9], "input_weights": 0.1}],
)
def test_icpm_converges_for_other_designs(env, design):
    assert relative_final_distance({}, **design) < 0.05
    assert not np.allclose(ICPM(env, **design).K, ICPM(env).K)


@pytest.mark.parametrize(
    "design",
    [{"section": 0.5}, {"state_weights": -1}, {"input_weights": [1, 2, 3]}, {"fd_steps": (0, 1)}, {"dead_zone": -1}],
)
def test_an_invalid_design_argument_raises_an_error_that_names_it(env, design):
    with pytest.raises(ValueError, match=next(iter(design))):
        ICPM(env, **design)


@pytest.mark.slow
def test_icpm_is_still_on_the_orbit_after_a_million_steps():
    env = gym.make(PROPELLER, max_episode_steps=-1)
    policy = ICPM(env)

    # A call of the policy takes twenty times as long as a step. The ICPM has no memory, so its actions can be cached.
    # Rounded to five decimals, which only adds to the errors that it must correct, nearly all observations repeat.
    scale = 1e5

    @functools.cache
    def action_for(rounded_bytes):
        action, _ = policy.predict(np.frombuffer(rounded_bytes, np.float32) / scale)
        return action

    obs, _ = env.reset(options={"state": PAPER_START})
    for step in range(1_000_000):
        rounded = np.rint(scale * obs)
        obs, *_, info = env.step(action_for(rounded.tobytes()))
        assert step < 30 or info["orbit_distance"] < 1e-3
    assert info["state"][2] == pytest.approx(1e6 * math.pi / 3, rel=1e-14)


@pytest.mark.parametrize(
    ("state", "flight_time"),
    [
        ([1.5, 0, 2 * math.pi / 3, -1, 1.5, 6], None),  # no real root: the vertex
        ([1.5, -1.5, 2 * math.pi / 3, 1.9, 4.7, 4], 1.5 * math.pi / 3 / 4.468984),  # a late vertex: the cap
        ([0, -1, 0, -3, 0, 8], math.pi / 24),  # no positive root: the orbit's
        ([0, -1, 0, 0.1, 0, 4], math.pi / 24),  # a root that would stall: the orbit's
    ],
)
def test_the_dvhc_falls_back_as_documented(env, state, flight_time):
    p = task_of(env).parameters
    expected = flight_time or model.solve_dvhc(p, state).flight_time
    assert play(env, DVHC(env), 1, state=state)[1]["flight_time"] == pytest.approx(expected, rel=1e-5)
