import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTROLLER_NAMES, PROPELLER, REDUCED, ROBUST, ROUGH, ROUTINE, SPIN_UP, THETA, VELOCITY, play
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import solve_discrete_are
from scipy.optimize import approx_fprime

from gym_devilstick import baselines, evaluate, load_policy, model
from gym_devilstick.baselines import LQR, MPC, AdaptiveLQR
from gym_devilstick.baselines.estimators import MassEstimator
from gym_devilstick.envs import task_of

CONTROLLERS = ["dvhc", "icpm", "lqr", "adaptive-lqr", "mpc", "ekf-lqr", "ekf-mpc"]


@pytest.mark.parametrize("name", [*CONTROLLERS, "ppo", "sac", "apg"])
def test_a_batch_gives_the_actions_of_single_envs_and_a_new_episode_clears_the_memory(name):
    envs = gym.make_vec(ROBUST, 3)
    policy = load_policy(name, envs)
    single_episodes = [play(gym.make(ROBUST), policy, 4, seed) for seed in range(3)]
    tolerance = 0.01 if "mpc" in name else 1e-5
    obs, _ = envs.reset(seed=0)
    memory = None
    for step in range(1, 5):
        actions, memory = policy.predict(obs, memory)
        np.testing.assert_allclose(actions, [infos[step]["action"] for infos in single_episodes], atol=tolerance)
        obs, *_ = envs.step(actions)

    first_restarted, _ = policy.predict(obs, memory, episode_start=np.array([True, False, False]))
    all_restarted, _ = policy.predict(obs)
    none_restarted, _ = policy.predict(obs, memory)
    np.testing.assert_allclose(first_restarted, [all_restarted[0], *none_restarted[1:]], atol=1e-6)


@pytest.mark.parametrize("name", [*CONTROLLERS, "ppo", "apg"])
def test_a_policy_adapts_to_the_envs_action_units_and_stick(name):
    envs = gym.make(PROPELLER), gym.make(PROPELLER, action_units="si", mass=3, length=1.2)
    first, second = (play(env, load_policy(name, env), 6)[-1]["state"] for env in envs)
    np.testing.assert_allclose(first, second, atol=5e-3)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow) if "mpc" in name else name for name in [*CONTROLLERS, "random"]]
)
@pytest.mark.parametrize("arguments", [{}, {"phase": -math.pi / 2, "action_units": "si"}])
def test_any_observation_gets_an_action_within_the_limits(name, arguments):
    env = gym.make(PROPELLER, **arguments)
    policy = load_policy(name, env)
    space = env.observation_space

    @given(arrays(float, (2, 4, 7), elements=st.sampled_from([0, 0.5, 1]) | st.floats(0, 1)))
    def check(fractions):
        state = None
        for obs in space.low + fractions * (space.high - space.low):
            actions, state = policy.predict(obs, state)
            assert all(action in env.action_space for action in actions)

    check()


def test_invalid_input_raises_an_error_that_names_it(env):
    policy = AdaptiveLQR(env)
    obs, _ = env.reset(seed=0)
    for call, message in (
        (lambda: policy.predict(obs[:6]), "observation must hold the 7"),
        (lambda: policy.predict(obs * math.nan), "observation must be finite"),
        (lambda: policy.predict([obs, obs], policy.predict(obs)[1]), "state does not fit"),
        (lambda: load_policy("icmp", env), "'icmp'. Did you mean 'icpm'"),
        (lambda: LQR(gym.make("CartPole-v1")), "Expected a devil-stick env"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_case_spaces_and_underscores_in_a_name_are_ignored(env):
    assert type(load_policy(" Adaptive_LQR", env)) is AdaptiveLQR


@pytest.mark.parametrize("name", ["adaptive-lqr", "ekf-lqr", "ppo", "apg"])
def test_a_loop_that_throws_the_memory_away_is_refused(name):
    env = gym.make(ROUGH)
    policy = load_policy(name, env)
    obs, _ = env.reset(seed=0)
    first, state = policy.predict(obs)
    for arguments in ({}, {"deterministic": True}, {"episode_start": False}):
        with pytest.raises(ValueError, match=r"action, state = policy.predict\(obs, state\)"):
            policy.predict(obs, **arguments)
    policy.predict(obs, state)
    for arguments in ({"state": None}, {"episode_start": True}) * 2:
        np.testing.assert_array_equal(policy.predict(obs, **arguments)[0], first)


@pytest.mark.parametrize(("name", "env_id"), [("lqr", ROUGH), ("ppo", PROPELLER), ("apg", ROUTINE)])
def test_a_policy_without_a_memory_needs_no_state(name, env_id):
    env = gym.make(env_id)
    policy = load_policy(name, env)
    obs, _ = env.reset(seed=0)
    action, state = policy.predict(obs)
    assert state is None
    np.testing.assert_array_equal(policy.predict(obs)[0], action)


@pytest.mark.parametrize(("name", "make"), [("mpc", MPC), ("ekf-mpc", baselines.EKFMPC), ("oracle", baselines.Oracle)])
def test_a_planners_name_and_its_class_agree_if_the_task_has_a_shortest_flight(name, make):
    env = gym.make(PROPELLER, min_flight_time=0.05)
    obs, _ = env.reset(seed=0)
    by_name, by_class, documented, longer = (
        policy.predict(obs)[0] for policy in (load_policy(name, env), make(env), make(env, 4, 8), make(env, 6, 20))
    )
    assert by_name.tolist() == by_class.tolist() == documented.tolist() != longer.tolist()


def test_the_lqr_says_that_parallel_hits_cannot_steer():
    pattern = {"angles": [0, math.pi, math.tau], "positions": [[0, -0.05], [0, 0.05]], "flight_times": [0.3, 0.3]}
    with pytest.raises(ValueError, match="parallel, so none can correct a drift along the stick"):
        LQR(gym.make(PROPELLER, pattern=pattern))


def test_the_periodic_gain_equals_scipys_for_the_lifted_system(env):
    def states_of(row):
        return slice(5 * row, 5 * row + 5)

    def inputs_of(row):
        return slice(2 * row, 2 * row + 2)

    # The lifted system is time-invariant. It has a copy of z and of (I, r) for each of the orbit's six rows.
    orbit = task_of(env).orbit
    a = np.zeros((30, 30))
    b = np.zeros((30, 12))
    for row, state in enumerate(orbit.states):

        def next_z(z_and_inputs, theta=state[THETA]):
            z, inputs = np.split(z_and_inputs, [5])
            next_state, _ = model.hybrid_map(orbit.parameters, np.insert(z, THETA, theta), *inputs)
            return next_state[REDUCED]

        jacobian = approx_fprime([*state[REDUCED], orbit.impulses[row], orbit.offsets[row]], next_z, 1e-9)
        next_row = (row + 1) % 6
        a[states_of(next_row), states_of(row)] = jacobian[:, :5]
        b[states_of(next_row), inputs_of(row)] = jacobian[:, 5:]

    state_cost = np.diag([1, 1, 1 / 64, 1 / 64, 1 / 64] * 6)
    input_cost = np.diag([2, 2 / 0.025**2] * 6)
    cost_to_go = solve_discrete_are(a, b, state_cost, input_cost)
    expected = -np.linalg.solve(input_cost + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a)
    for row, gain in enumerate(LQR(env, input_weight=2).K):
        np.testing.assert_allclose(gain, expected[inputs_of(row), states_of(row)], rtol=1e-3, atol=1e-6)


def test_the_adaptive_lqr_estimates_the_hidden_mass_and_inertia():
    env = gym.make(PROPELLER, mass_spread=0.15, inertia_spread=0.15)
    policy = AdaptiveLQR(env)
    obs, info = env.reset(seed=3)
    memory = None
    for _ in range(60):
        previous_state = info["state"]
        action, memory = policy.predict(obs, memory)
        obs, *_, info = env.step(action)
    estimate = MassEstimator(policy.task).update(obs[None], memory)[0].belief

    vx_change, vy_change = (info["state"] - previous_state)[VELOCITY]
    true_mass = info["impulse"] / math.hypot(vx_change, vy_change + 9.81 * info["flight_time"])
    assert estimate.mass == pytest.approx(true_mass, rel=1e-3)
    assert abs(estimate.mass / 0.1 - 1) > 0.02
    assert estimate.inertia != pytest.approx(0.1 * 0.25 / 12, rel=0.02)
    assert info["orbit_distance"] < 2e-3


@pytest.mark.parametrize(
    "arguments",
    [
        {"phase": -math.pi / 2},
        {"impulses_per_cycle": 7, "turns_per_cycle": 3, "target_speed": 24},
        {"impulses_per_cycle": 30},
    ],
)
@pytest.mark.parametrize("make", [LQR, MPC])
def test_the_lqr_and_the_mpc_reach_other_orbits(make, arguments):
    env = gym.make(PROPELLER, start_spread=0.2, **arguments)
    assert play(env, make(env))[-1]["is_success"]


def mean_returns(names, env_id, episodes):
    return {name: returns.mean() for name, returns in evaluate(names, env_id, episodes=episodes).returns.items()}


@pytest.mark.slow
def test_the_baselines_reach_their_scores():
    propeller, robust, spin_up = (
        mean_returns(CONTROLLERS[:4], env_id, 1000) for env_id in (PROPELLER, ROBUST, SPIN_UP)
    )
    assert [each["icpm"] for each in (propeller, robust, spin_up)] == pytest.approx([106, 25, 98], abs=5)
    assert [each["dvhc"] for each in (propeller, robust, spin_up)] == pytest.approx([61, 17, 22], abs=3)
    assert propeller["lqr"] >= 118
    assert robust["adaptive-lqr"] >= 112
    assert robust["lqr"] < 85


@pytest.mark.slow
def test_the_mpc_beats_the_lqr():
    propeller = mean_returns(["lqr", "mpc"], PROPELLER, 200)
    assert 120 - propeller["mpc"] <= 0.85 * (120 - propeller["lqr"])
    assert mean_returns("mpc", SPIN_UP, 200)["mpc"] >= 116


def test_passing_the_whole_result_of_predict_to_step_raises_a_helpful_error(env):
    obs, _ = env.reset(seed=0)
    for name in ("lqr", "adaptive-lqr"):
        with pytest.raises(ValueError, match=r"predict.*\(action, state\)"):
            env.step(load_policy(name, env).predict(obs))


def test_the_tests_know_every_controller(env):
    classes = {type(load_policy(name, env)).__name__ for name in CONTROLLER_NAMES}
    assert classes == set(baselines.__all__) - {"Policy", "Random"}
