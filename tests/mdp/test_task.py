"""The task as it is documented: limits, reward, ends and starts."""

import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, PAPER_START, PROPELLER, ROBUST, SPIN_UP, play
from scipy import stats

from gym_devilstick import model
from gym_devilstick.baselines import LQR
from gym_devilstick.envs import Failure, task_of


def after(action, state=PAPER_START, **arguments):
    env = gym.make(PROPELLER, **arguments)
    env.reset(options={"state": state})
    return env.step(action)


@pytest.mark.parametrize(
    ("arguments", "action", "applied"),
    [
        ({}, [-1, -1], [0, -0.025]),
        ({}, [0.5, 0.2], [1.5, 0.005]),
        ({}, [7, 1e308], [2, 0.025]),
        ({"action_units": "si"}, [0.7, 0.004], [0.7, 0.004]),
        ({"action_units": "si"}, [-1, 1], [0, 0.025]),
        ({"max_impulse": 3, "max_offset": 0.1}, [1, 0.5], [3, 0.05]),
        ({"radius": 0.01, "gravity": 0}, [1, 1], [0.02, 0.25]),
        ({"phase": -math.pi / 2, "gravity": 0}, [-1, 0], [-2, 0]),
        ({"phase": -1.5708, "action_units": "si"}, [1, 0], [0, 0]),
    ],
)
def test_actions_map_onto_the_limits(arguments, action, applied):
    env = gym.make(PROPELLER, **arguments)
    env.reset(seed=0)
    info = env.step(action)[4]
    assert [info["impulse"], info["offset"]] == pytest.approx(applied)


@pytest.mark.parametrize("theta", [0.0, 0.4, 0.6, -2.0, 100.0])
def test_the_reward_is_that_of_the_distance_to_the_orbit(theta):
    p = model.Parameters()
    obs, reward, _, _, info = after([-0.2, 0.1], model.constraint_state(p, theta, 7.0))
    state, spins = info["state"], model.periodic_orbit(p).states[:, 5]
    assert state[2] == pytest.approx(theta + math.pi / 3)
    target = model.constraint_state(p, state[2], spins[round(state[2] / (math.pi / 3)) % 6])
    distance = np.linalg.norm((state - target) / [1, 1, 1, 8, 8, 8])
    assert (info["orbit_distance"], reward) == pytest.approx((distance, 1 / (1 + (distance / 0.25) ** 2)))
    np.testing.assert_allclose(obs, [*state[:2], math.cos(state[2]), math.sin(state[2]), *state[3:]], atol=1e-6)


@pytest.mark.parametrize(
    ("state", "action", "failure"),
    [
        ([0, -1, 0, 0, 0, 8], [0, -0.59], Failure.STALLED),  # ω = 0.92
        ([0, -1, 0, 0, -5, 8], [0, -0.58], Failure.NONE),  # ω = 1.04
        ([0, -1, 0, 0, 0, 30], [0, 0.84], Failure.OVERSPUN),  # ω = 40.08
        ([0, -1, 0, 0, 0, 30], [0, 0.83], Failure.NONE),
        ([2.9, 0, 0, 0.8, 0, 8], [-1, 0], Failure.OUT_OF_REACH),  # |h| = 3.006
        ([2.9, 0, 0, 0.7, 0, 8], [-1, 0], Failure.NONE),
        ([2.9, 0, 0, 50, 0, 39], [1, 1], Failure.OVERSPUN),
    ],
)
def test_the_ends(state, action, failure):
    _, reward, terminated, truncated, info = after(action, state)
    assert (info["failure"], terminated, truncated, reward == 0) == (failure, bool(failure), False, bool(failure))
    if failure is Failure.STALLED:
        assert info["flight_time"] == 0
        assert info["state"][:3].tolist() == state[:3]


def test_success_needs_a_whole_cycle_near_the_orbit_and_the_return_is_at_most_120():
    env = gym.make(PROPELLER, start_spread=0)
    infos = play(env, LQR(env), 200)
    assert [info["is_success"] for info in infos] == [False] * 6 + [True] * 115
    assert 120 - 1e-6 < sum(info["reward"] for info in infos) <= 120
    assert infos[-1]["time"] == pytest.approx(20 * task_of(env).orbit.flight_times.sum())
    assert not env.step([0, 0.3])[4]["is_success"]


def starts(env_id, **arguments):
    return gym.make_vec(env_id, 6000, full_info=True, **arguments).reset(seed=0)[1]["state"]


def assert_uniform(samples):
    assert np.abs(samples).max() <= 1 + 1e-9
    assert min(stats.kstest(column, stats.uniform(-1, 2).cdf).pvalue for column in samples.T) > 1e-3
    assert np.abs(np.corrcoef(samples.T) - np.eye(samples.shape[1])).max() < 0.05


@pytest.mark.parametrize("spread", [1, 0.25])
def test_starts_are_uniform_about_the_orbit(spread):
    states = starts(PROPELLER, start_spread=spread)
    rows = np.round(states[:, 2] / (math.pi / 3)).astype(int)
    assert stats.chisquare(np.bincount(rows, minlength=6)).pvalue > 1e-3
    noise = np.delete(states - model.periodic_orbit(model.Parameters()).states[rows], 2, axis=1)
    assert_uniform(noise / spread / [0.4, 0.4, 1.6, 1.6, 1])


def test_spin_up_starts_almost_at_rest():
    states = starts(SPIN_UP)
    assert not states[:, 2].any()
    assert_uniform((np.delete(states, 2, axis=1) - [0, -1, 0, 0, 2]) / [0.2, 0.2, 0.3, 0.3, 0.5])
    mixed = starts(SPIN_UP, rest_start_probability=0.25)
    assert np.mean(mixed[:, 5] < 2.6) == pytest.approx(0.25, abs=0.02)


def test_the_robust_task_hides_a_stick_and_adds_the_stated_noise():
    env = gym.make_vec(ROBUST, 6000, full_info=True, action_units="si")
    env.reset(seed=0, options={"state": PAPER_START})
    obs, reward, _, _, info = env.step(np.tile([1.0, 0.004], (6000, 1)))
    state, impulse, offset = info["state"], info["impulse"], info["offset"]
    mass = impulse / (state[:, 4] + 9.81 * info["flight_time"] + 6)
    gyration = impulse * offset / (state[:, 5] - 9) / mass
    assert_uniform(np.column_stack([mass / 0.1 - 1, gyration / (0.25 / 12) - 1]) / 0.15)
    noise = np.column_stack([impulse - 1, offset - 0.004, obs[:, [0, 1, 4, 5, 6]] - np.delete(state, 2, axis=1)])
    noise /= [0.01, 0.00025, 0.005, 0.005, 0.05, 0.05, 0.05]
    assert min(stats.kstest(column, stats.norm.cdf).pvalue for column in noise.T) > 1e-3
    assert np.abs(np.corrcoef(noise.T) - np.eye(7)).max() < 0.05
    true = np.linalg.norm((state - task_of(env).orbit.states[1]) / [1, 1, 1, 8, 8, 8], axis=1)
    np.testing.assert_allclose(reward, 1 / (1 + 16 * true**2))


def test_the_tasks_share_their_spaces():
    first, *others = (gym.make(env_id) for env_id in IDS)
    assert all(
        (env.observation_space, env.action_space) == (first.observation_space, first.action_space) for env in others
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mass": -1}, "mass must be"),
        ({"mass": "heavy"}, "mass must be"),
        ({"gravity": math.nan}, "gravity must be"),
        ({"phase": 1.0}, "phase must be π/2"),
        ({"impulses_per_cycle": 6.5}, "impulses_per_cycle must be a whole"),
        ({"impulses_per_cycle": 10**9}, "impulses_per_cycle .* to 10,000"),
        ({"turns_per_cycle": 3}, "more than twice the turns"),
        ({"target_speed": 7.25}, "over the top. Raise target_speed"),
        ({"target_speed": 7.3}, "from one side.* Raise target_speed"),
        ({"max_impulse": 0.5}, "needs an impulse of 0.8924"),
        ({"max_offset": 0.005}, "needs an offset of 0.0099"),
        ({"max_offset": 0.3}, "half the length"),
        ({"start_spread": 4}, "Lower it to 3.46"),
        ({"action_units": "sii"}, "Did you mean 'si'"),
        ({"masss": 1}, "'masss'. Did you mean 'mass'"),
    ],
)
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_impossible_arguments_are_refused_by_name(make, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(PROPELLER, **arguments)
