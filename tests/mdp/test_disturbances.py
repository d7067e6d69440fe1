"""Friction against its laws, the hidden values and pushes against their distributions, the delay against a twin."""

import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER_START, PROPELLER, ROBUST, ROUGH, play
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gym_devilstick.baselines import EKFLQR
from gym_devilstick.envs import task_of


def launch(info, gravity=9.81):
    """Return v just after the impulse."""
    return info["state"][..., 3:5] + np.multiply.outer(info["flight_time"], [0, gravity])


@given(
    st.floats(-4, 4),
    st.floats(-9, 9),
    st.floats(-9, 9),
    st.floats(0, 2),
    st.floats(-0.004, 0.02),
    st.floats(0, 2),
    st.booleans(),
)
def test_friction_follows_coulombs_law(theta, vx, vy, impulse, offset, most, pulling):
    sign = -1 if pulling else 1
    arguments = {"action_units": "si", "phase": sign * math.pi / 2, "mass_spread": 0.2}
    rough, smooth = gym.make(PROPELLER, max_friction=most, **arguments), gym.make(PROPELLER, **arguments)
    infos = []
    for env in (rough, smooth):
        env.reset(seed=0, options={"state": [0, -1, theta, vx, vy, 8]})
        infos.append(env.step([sign * impulse, sign * offset])[4])
    along, across = np.array([math.cos(theta), math.sin(theta)]), np.array([-math.sin(theta), math.cos(theta)])
    before, after, hidden = np.dot([vx, vy], along), launch(infos[0]) @ along, rough.unwrapped.hidden
    assert abs(after) <= abs(before) + 1e-12
    assert after * before >= -1e-12
    assert abs(before - after) == pytest.approx(
        min(abs(before), hidden["friction"] * impulse / hidden["mass"]), abs=1e-9
    )
    assert launch(infos[0]) @ across == pytest.approx(launch(infos[1]) @ across, abs=1e-9)
    assert infos[0]["state"][5] == infos[1]["state"][5]


def test_the_hidden_values_are_uniform_and_independent_and_the_bias_is_added_to_r():
    env = gym.make_vec(ROUGH, 5000, full_info=True, action_units="si", offset_noise=0)
    env.reset(seed=0, options={"state": PAPER_START})
    hidden, info = env.hidden, env.step(np.tile([1.0, 0.002], (5000, 1)))[4]
    assert stats.kstest(hidden["friction"], stats.uniform(0, 0.1).cdf).pvalue > 0.01
    assert stats.kstest(hidden["offset_bias"], stats.uniform(-0.003, 0.006).cdf).pvalue > 0.01
    assert np.abs(np.corrcoef([hidden[name] for name in ("mass", "friction", "offset_bias")]) - np.eye(3)).max() < 0.05
    np.testing.assert_allclose(info["offset"], 0.002 + hidden["offset_bias"])
    np.testing.assert_allclose(info["state"][:, 5], 9 + info["impulse"] * info["offset"] / hidden["inertia"])


def test_pushes_come_as_often_and_as_large_as_stated():
    env = gym.make_vec(PROPELLER, 20_000, full_info=True, action_units="si", push_probability=0.1, push_size=0.7)
    env.reset(seed=0, options={"state": PAPER_START})
    info = env.step(np.tile([1.0, 0.0], (20_000, 1)))[4]
    pushes = launch(info) - [6.1, 4.0]
    pushes = pushes[np.abs(pushes).max(axis=1) > 1e-9]
    assert stats.binomtest(len(pushes), 20_000, 0.1).pvalue > 0.01
    assert min(stats.kstest(axis, stats.norm(0, 0.7).cdf).pvalue for axis in pushes.T) > 0.01
    assert abs(np.corrcoef(pushes.T)[0, 1]) < 0.07
    assert (info["state"][:, 5] == 9).all()


@pytest.mark.parametrize("delay", [1, 3])
def test_a_late_observation_is_an_undelayed_twins_earlier_one(delay):
    late, twin = gym.make(ROUGH, observation_delay=delay), gym.make(ROUGH, observation_delay=0)
    for seed in (0, 1):  # nothing of one episode reaches the next
        infos = play(twin, EKFLQR(twin), 12, seed)
        steps = [late.reset(seed=seed), *(late.step(info["action"]) for info in infos[1:])]
        np.testing.assert_array_equal(
            [step[0] for step in steps], [infos[max(0, at - delay)]["obs"] for at in range(13)]
        )
        assert [step[1] for step in steps[1:]] == [info["reward"] for info in infos[1:]]


def test_success_needs_a_cycle_within_the_success_distance():
    env = gym.make(ROUGH)
    infos = play(env, EKFLQR(env), seed=3)[1:]
    near = [info["orbit_distance"] < 0.25 for info in infos]
    assert [info["is_success"] for info in infos] == [at >= 5 and all(near[at - 5 : at + 1]) for at in range(120)]
    assert 10 < sum(info["is_success"] for info in infos) < 114


def test_rough_without_its_ingredients_is_robust():
    off = {"max_friction": 0, "offset_bias": 0, "push_probability": 0, "observation_delay": 0, "success_distance": 0.05}
    assert task_of(gym.make(ROUGH, **off)).arguments == task_of(gym.make(ROBUST)).arguments


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    "argument",
    [
        {"max_friction": -0.1},
        {"offset_bias": math.nan},
        {"push_probability": 2},
        {"push_size": -1},
        {"observation_delay": 0.5},
        {"observation_delay": 11},
        {"success_distance": 0},
    ],
)
def test_a_bad_size_is_refused_with_its_range(make, argument):
    with pytest.raises(ValueError, match=f"{next(iter(argument))} must be .* from .* to "):
        make(ROUGH, **argument)


@pytest.mark.slow
def test_the_compiled_normal_numbers_are_the_librarys():
    """The observed position is 0 plus noise, but float32. The applied offset shows a draw in full."""
    n, arguments = 20_000, {"offset_noise": 1.0, "impulse_noise": 1.0, "action_units": "si"}
    vector, single = gym.make_vec(PROPELLER, n, full_info=True, **arguments), gym.make(PROPELLER, **arguments)
    vector.reset(seed=0)
    info = vector.step(np.tile([1.0, 0.0], (n, 1)))[4]
    expected = [(single.reset(seed=seed), single.step([1.0, 0.0])[4])[1] for seed in range(n)]
    for key in ("impulse", "offset"):
        np.testing.assert_allclose(info[key], [each[key] for each in expected], rtol=0, atol=1e-13)
