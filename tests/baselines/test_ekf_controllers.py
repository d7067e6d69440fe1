"""The Kalman filter, the controllers that use it, the oracle, and subclasses of `Policy`."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import PROPELLER, REDUCED, ROBUST, ROUGH, VELOCITY, play
from scipy.optimize import approx_fprime

from gym_devilstick import evaluate, load_policy, rollout
from gym_devilstick.baselines import EKFLQR, LQR, Policy, prediction_model
from gym_devilstick.baselines.estimators import FilterMemory
from gym_devilstick.envs import Task
from gym_devilstick.mdp.state import Motion


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "delay"), [(ROBUST, 0), (ROUGH, 1), (ROUGH, 2)])
def test_without_pushes_the_filters_errors_match_its_covariance(env_id, delay):
    count = 1000
    size = 9 if env_id == ROUGH else 7  # Robust has no friction and no bias, so their variance is zero.
    env = gym.make_vec(env_id, count, push_probability=0, observation_delay=delay, start_spread=0.3)
    policy = EKFLQR(env)
    obs, _ = env.reset(seed=0)
    hidden = env.hidden
    true_hidden = [0.1 / hidden["mass"], 0.1 * 0.25 / 12 / hidden["inertia"], hidden["friction"], hidden["offset_bias"]]

    memory = None
    never_dropped = np.ones(count, bool)
    true_motions = []
    for step in range(41):
        true_motions.append(env.state[:, REDUCED])
        actions, memory = policy.predict(obs, memory)
        if step in (0, 10, 40):
            estimate = FilterMemory(*memory)
            truth = np.column_stack([true_motions[max(0, step - delay)], *true_hidden])
            errors = (truth - estimate.mean)[never_dropped, :size]
            covariance = estimate.covariance.reshape(count, 9, 9)[never_dropped, :size, :size]
            whitened = np.linalg.solve(np.linalg.cholesky(covariance), errors[..., None])[..., 0]
            np.testing.assert_allclose(whitened.std(axis=0), 1, atol=0.12)
            np.testing.assert_allclose(whitened.mean(axis=0), 0, atol=0.15)
        obs, _, terminated, *_ = env.step(actions)
        never_dropped &= ~terminated
    assert never_dropped.mean() > 0.9


def test_a_push_changes_the_estimated_velocity_but_not_the_estimated_mass():
    env = gym.make_vec(ROUGH, 200, push_probability=0, observation_delay=0, start_spread=0.3)
    policy = EKFLQR(env)
    obs, _ = env.reset(seed=0)
    actions, memory = policy.predict(obs)
    for step in range(13):
        if step == 12:
            env.state += [0, 0, 0, 1.5, -1.5, 0]
        obs, *_ = env.step(actions)
        actions, memory = policy.predict(obs, memory)
    _, _, vx, vy, _, mass_ratio, *_ = FilterMemory(*memory).mean.T
    assert np.std(np.column_stack([vx, vy]) - env.state[:, VELOCITY]) < 0.07
    assert np.std(0.1 / mass_ratio - env.hidden["mass"]) < 0.001


@pytest.mark.parametrize("phase", [1.571, -1.571])
@pytest.mark.parametrize("friction", [0.08, 3.0])  # With the first the stick slides, and with the second it does not.
def test_the_prediction_jacobians_match_finite_differences(friction, phase):
    task = Task({"phase": phase})
    cos, sin = np.cos(0.4), np.sin(0.4)

    def unpack(variables):
        *motion, inverse_mass, inverse_inertia, friction, bias, impulse, offset = variables
        model_params = prediction_model.ModelParams(1 / inverse_mass, 1 / inverse_inertia, 9.81, friction, bias)
        return model_params, Motion(*motion), impulse, offset

    def predict(variables):
        model_params, motion, impulse, offset = unpack(variables)
        return prediction_model.predict_flight(task, model_params, motion, cos, sin, np.pi / 3, impulse, offset)

    point = np.array([0.2, -1, 6, -4, 8, 11, 500, friction, 0.001, 0.9 * np.sign(phase), 0.002])
    model_params, motion, *_ = unpack(point)
    exact = prediction_model.flight_jacobian(model_params, motion, cos, sin, np.pi / 3, predict(point))
    approximate = approx_fprime(point, lambda variables: predict(variables).motion, 1e-8)
    np.testing.assert_allclose(exact, approximate, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_the_ekf_controllers_reach_their_scores():
    robust = evaluate(["adaptive-lqr", "ekf-lqr", "ekf-mpc"], ROBUST, episodes=60, seed=7)
    assert robust.difference("ekf-lqr", "adaptive-lqr").low > 0.3
    assert robust.difference("ekf-mpc", "ekf-lqr").low > 0
    rough = evaluate(["lqr", "ekf-lqr", "ekf-mpc", "oracle"], ROUGH, episodes=60, seed=7)
    lqr, ekf_lqr, ekf_mpc, oracle = (returns.mean() for returns in rough.returns.values())
    assert lqr < 5 < 88 < ekf_lqr < ekf_mpc < 101 < oracle


def test_the_filter_adapts_to_a_mass_that_differs_from_the_tasks():
    report = evaluate(["lqr", "ekf-lqr"], episodes=50, env_kwargs={"world": {"mass": 0.12}})
    assert report.returns["ekf-lqr"].mean() > 117 > 90 > report.returns["lqr"].mean()


def test_the_oracle_reads_the_env_that_it_plays_in_and_is_listed_last():
    env = gym.make(ROUGH, max_episode_steps=10, world={"gravity": 8})
    oracle = load_policy("oracle", env)
    report = evaluate({"told": oracle, "lqr": "lqr"}, env, episodes=3)
    expected = [sum(info["reward"] for info in play(env, oracle, seed=seed)) for seed in report.episode_seeds]
    np.testing.assert_allclose(report.returns["told"], expected, atol=1e-3)
    assert len(rollout(oracle, env).impulses) == 10
    table_rows = [line for line in str(report).splitlines() if line.startswith(("| told", "| lqr"))]
    assert table_rows[1].startswith("| told (sees the true state)")
    with pytest.raises(ValueError, match="these observations come from another env"):
        play(gym.make(ROUGH), oracle)


def test_a_subclass_may_have_a_memory(env):
    lqr = LQR(env)

    def act_three_times(self, observations, memory):
        (count,) = memory
        actions, _ = lqr.predict(observations)
        return actions * (count < 3), (count + 1,)

    policy = type("ActsThreeTimes", (Policy,), {"act": act_three_times, "memory_widths": (1,)})(env)
    assert [info["action"].any() for info in play(env, policy, 4)[1:]] == [True, True, True, False]
    assert not evaluate(policy, PROPELLER, episodes=2).errors
