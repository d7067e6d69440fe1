import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import PROPELLER, ROBUST, SPIN_UP, play
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import solve_discrete_are
from scipy.optimize import approx_fprime

from gym_devilstick import evaluate, load_policy, model
from gym_devilstick.baselines import LQR, MPC, AdaptiveLQR, mass_estimator
from gym_devilstick.envs import task_of

CONTROLLERS = ["dvhc", "icpm", "lqr", "adaptive-lqr", "mpc", "ekf-lqr", "ekf-mpc"]


@pytest.mark.parametrize("name", [*CONTROLLERS, "ppo", "sac", "apg"])
def test_a_batch_is_its_rows_and_memory_restarts_with_the_episode(name):
    envs = gym.make_vec(ROBUST, 3)
    policy, (obs, _), state = load_policy(name, envs), envs.reset(seed=0), None
    singles = [play(gym.make(ROBUST), policy, 4, seed) for seed in range(3)]
    for step in range(1, 5):
        actions, state = policy.predict(obs, state)
        np.testing.assert_allclose(
            actions, [infos[step]["action"] for infos in singles], atol=0.01 if "mpc" in name else 1e-5
        )
        obs = envs.step(actions)[0]
    restarted = policy.predict(obs, state, np.array([True, False, False]))[0]
    np.testing.assert_allclose(restarted, [policy.predict(obs)[0][0], *policy.predict(obs, state)[0][1:]], atol=1e-6)


@pytest.mark.parametrize("name", [*CONTROLLERS, "ppo", "apg"])
def test_units_and_the_stick_come_from_the_env(name):
    envs = gym.make(PROPELLER), gym.make(PROPELLER, action_units="si", mass=3, length=1.2)
    first, second = (play(env, load_policy(name, env), 6)[-1]["state"] for env in envs)
    np.testing.assert_allclose(first, second, atol=5e-3)


@pytest.mark.parametrize("name", [*CONTROLLERS, "random"])
@pytest.mark.parametrize("arguments", [{}, {"phase": -math.pi / 2, "action_units": "si"}])
def test_any_observation_gets_an_action_within_the_limits(name, arguments):
    env = gym.make(PROPELLER, **arguments)
    policy, space = load_policy(name, env), env.observation_space

    @given(arrays(float, (2, 4, 7), elements=st.sampled_from([0, 0.5, 1]) | st.floats(0, 1)))
    def check(shares):
        state = None
        for obs in space.low + shares * (space.high - space.low):
            actions, state = policy.predict(obs, state)
            assert all(action in env.action_space for action in actions)

    check()


def test_bad_input_is_named(env):
    policy, (obs, _) = AdaptiveLQR(env), env.reset(seed=0)
    for call, message in (
        (lambda: policy.predict(obs[:6]), "observation must hold the 7"),
        (lambda: policy.predict(obs * math.nan), "observation must be finite"),
        (lambda: policy.predict([obs, obs], policy.predict(obs)[1]), "state does not fit"),
        (lambda: load_policy("icmp", env), "'icmp'. Did you mean 'icpm'"),
        (lambda: LQR(gym.make("CartPole-v1")), "Expected a devil-stick env"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert type(load_policy(" Adaptive_LQR", env)) is AdaptiveLQR
    with pytest.warns(UserWarning, match="wrapper changes"):
        LQR(gym.wrappers.RescaleAction(env, 0, 1))


def test_the_periodic_gain_is_scipys_for_the_lifted_system(env):
    orbit = task_of(env).orbit
    a, b = np.zeros((30, 30)), np.zeros((30, 12))
    for row, state in enumerate(orbit.states):

        def flight(x, theta=state[2]):
            return np.delete(model.hybrid_map(orbit.parameters, np.insert(x[:5], 2, theta), *x[5:])[0], 2)

        slopes = approx_fprime([*np.delete(state, 2), orbit.impulses[row], orbit.offsets[row]], flight, 1e-9)
        rows = slice(5 * ((row + 1) % 6), 5 * ((row + 1) % 6) + 5)
        a[rows, 5 * row : 5 * row + 5], b[rows, 2 * row : 2 * row + 2] = slopes[:, :5], slopes[:, 5:]
    r = np.diag([2, 2 / 0.025**2] * 6)
    cost = solve_discrete_are(a, b, np.diag([1, 1, 1 / 64, 1 / 64, 1 / 64] * 6), r)
    gain = -np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
    for row, ours in enumerate(LQR(env, input_weight=2).K):
        np.testing.assert_allclose(ours, gain[2 * row : 2 * row + 2, 5 * row : 5 * row + 5], rtol=1e-3, atol=1e-6)


def test_the_estimate_finds_the_hidden_stick():
    env = gym.make(PROPELLER, mass_spread=0.15, inertia_spread=0.15)
    policy, (obs, before), state = AdaptiveLQR(env), env.reset(seed=3), None
    for _ in range(60):
        action, state = policy.predict(obs, state)
        last, (obs, *_, before) = before, env.step(action)
    (mass, inertia, *_), _ = mass_estimator.estimate(policy._definition, policy.task.state_of([obs]), state[0])
    jump = before["state"] - last["state"]
    assert mass[0] == pytest.approx(
        before["impulse"] / math.hypot(jump[3], jump[4] + 9.81 * before["flight_time"]), rel=1e-3
    )
    assert abs(mass[0] / 0.1 - 1) > 0.02
    assert before["orbit_distance"] < 2e-3
    assert inertia[0] != pytest.approx(0.1 * 0.25 / 12, rel=0.02)


@pytest.mark.parametrize(
    "arguments",
    [
        {"phase": -math.pi / 2},
        {"impulses_per_cycle": 7, "turns_per_cycle": 3, "target_speed": 24},
        {"impulses_per_cycle": 30},
    ],
)
@pytest.mark.parametrize("make", [LQR, MPC])
def test_they_reach_other_orbits(make, arguments):
    env = gym.make(PROPELLER, start_spread=0.2, **arguments)
    assert play(env, make(env))[-1]["is_success"]


def scores(names, env_id, episodes):
    return {name: returns.mean() for name, returns in evaluate(names, env_id, episodes=episodes).returns.items()}


def test_the_baselines_reach_their_scores():
    propeller, robust, spin_up = (scores(CONTROLLERS[:4], env_id, 1000) for env_id in (PROPELLER, ROBUST, SPIN_UP))
    assert [each["icpm"] for each in (propeller, robust, spin_up)] == pytest.approx([106, 25, 98], abs=5)
    assert [each["dvhc"] for each in (propeller, robust, spin_up)] == pytest.approx([61, 17, 22], abs=3)
    assert propeller["lqr"] >= 118
    assert robust["adaptive-lqr"] >= 112
    assert robust["lqr"] < 85


def test_the_mpc_beats_the_lqr():
    propeller = scores(["lqr", "mpc"], PROPELLER, 200)
    assert 120 - propeller["mpc"] <= 0.85 * (120 - propeller["lqr"])
    assert scores("mpc", SPIN_UP, 200)["mpc"] >= 116


def test_stepping_with_all_that_predict_returns_is_explained(env):
    obs, _ = env.reset(seed=0)
    for name in ("lqr", "adaptive-lqr"):
        with pytest.raises(ValueError, match=r"predict returns \(action, state\)"):
            env.step(load_policy(name, env).predict(obs))
