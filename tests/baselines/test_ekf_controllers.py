"""The Kalman filter, the controllers on it, and the oracle."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import PROPELLER, ROBUST, ROUGH, play
from scipy.optimize import approx_fprime

from gym_devilstick import evaluate, load_policy, rollout
from gym_devilstick.baselines import EKFLQR, LQR, Policy, prediction_model
from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.mdp.state import Motion


@pytest.mark.parametrize(("env_id", "delay"), [(ROBUST, 0), (ROUGH, 1), (ROUGH, 2)])
def test_without_pushes_the_filters_errors_match_its_covariance(env_id, delay):
    n, size = 1000, 9 if env_id == ROUGH else 7
    env = gym.make_vec(env_id, n, push_probability=0, observation_delay=delay, start_spread=0.3)
    policy, (obs, _), memory, up, states = EKFLQR(env), env.reset(seed=0), None, np.ones(n, bool), []
    hidden = env.hidden
    constants = [0.1 / hidden["mass"], 0.1 * 0.25 / 12 / hidden["inertia"], hidden["friction"], hidden["offset_bias"]]
    for step in range(41):
        states.append(np.delete(env.state, 2, axis=1))
        actions, memory = policy.predict(obs, memory)
        if step in (0, 10, 40):
            errors = (np.column_stack([states[max(0, step - delay)], *constants]) - memory[0])[up, :size]
            covariance = memory[1].reshape(n, 9, 9)[up, :size, :size]
            normalised = np.linalg.solve(np.linalg.cholesky(covariance), errors[..., None])[..., 0]
            np.testing.assert_allclose(normalised.std(axis=0), 1, atol=0.12)
            np.testing.assert_allclose(normalised.mean(axis=0), 0, atol=0.15)
        obs, _, terminated, *_ = env.step(actions)
        up &= ~terminated
    assert up.mean() > 0.9


def test_the_gate_keeps_a_push_out_of_the_estimate_of_the_stick():
    env = gym.make_vec(ROUGH, 200, push_probability=0, observation_delay=0, start_spread=0.3)
    policy, (obs, _), memory = EKFLQR(env), env.reset(seed=0), None
    for step in range(14):
        actions, memory = policy.predict(obs, memory)
        if step == 12:
            env.state += [0, 0, 0, 1.5, -1.5, 0]
        if step < 13:
            obs = env.step(actions)[0]
    assert np.std(memory[0][:, 2:4] - env.state[:, 3:5]) < 0.07
    assert np.std(0.1 / memory[0][:, 5] - env.hidden["mass"]) < 0.001


@pytest.mark.parametrize("phase", [1.571, -1.571])
@pytest.mark.parametrize("friction", [0.08, 3.0])  # it slides, and it sticks
def test_the_models_slopes_are_its_finite_differences(friction, phase):
    task, angle = TaskDefinition({"phase": phase}), (np.cos(0.4), np.sin(0.4))

    def predicted(x):
        belief = prediction_model.ModelParams(1 / x[7], 1 / x[8], 9.81, x[9], x[10])
        return belief, prediction_model.predict_flight(task, belief, Motion(*x[:5]), *angle, *x[5:7])

    x = np.array([0.2, -1, 6, -4, 8, 0.9 * np.sign(phase), 0.002, 11, 500, friction, 0.001])
    belief, result = predicted(x)
    exact = np.hstack(prediction_model.prediction_jacobians(task, belief, Motion(*x[:5]), *angle, result))
    np.testing.assert_allclose(exact, approx_fprime(x, lambda x: predicted(x)[1].motion, 1e-8), rtol=1e-4, atol=1e-5)


def test_the_filtering_controllers_reach_their_scores():
    robust = evaluate(["adaptive-lqr", "ekf-lqr", "ekf-mpc"], ROBUST, episodes=60, seed=7)
    assert robust.difference("ekf-lqr", "adaptive-lqr").low > 0.3
    assert robust.difference("ekf-mpc", "ekf-lqr").low > 0
    rough = evaluate(["lqr", "ekf-lqr", "ekf-mpc", "oracle"], ROUGH, episodes=60, seed=7)
    lqr, filtered, planned, oracle = (returns.mean() for returns in rough.returns.values())
    assert lqr < 5 < 88 < filtered < planned < 101 < oracle


def test_the_filter_copes_with_a_stick_that_the_task_does_not_mention():
    report = evaluate(["lqr", "ekf-lqr"], episodes=50, env_kwargs={"world": {"mass": 0.12}})
    assert report.returns["ekf-lqr"].mean() > 117 > 90 > report.returns["lqr"].mean()


def test_the_oracle_reads_the_env_that_it_plays_in_and_is_set_apart():
    env = gym.make(ROUGH, max_episode_steps=10, world={"gravity": 8})
    oracle = load_policy("oracle", env)
    report = evaluate({"told": oracle, "lqr": "lqr"}, env, episodes=3)
    expected = [sum(info["reward"] for info in play(env, oracle, seed=seed)) for seed in report.episode_seeds]
    np.testing.assert_allclose(report.returns["told"], expected, atol=1e-3)
    assert len(rollout(oracle, env).impulses) == 10
    assert [line[:30] for line in str(report).splitlines() if line.startswith(("| told", "| lqr"))][1].startswith(
        "| told (yardstick"
    )
    with pytest.raises(ValueError, match="these observations come from another env"):
        play(gym.make(ROUGH), oracle)


@pytest.mark.parametrize(("method", "widths"), [("act", "memory_widths"), ("_act", "_memory_widths")])
def test_a_policy_is_subclassed_by_its_public_names_or_its_older_ones(env, method, widths):
    lqr = LQR(env)

    def lazy(self, observations, memory):
        return lqr.predict(observations)[0] * (memory[0] < 3), (memory[0] + 1,)

    policy = type("Lazy", (Policy,), {method: lazy, widths: (1,)})(env)
    assert [info["action"].any() for info in play(env, policy, 4)[1:]] == [True, True, True, False]
    assert not evaluate(policy, PROPELLER, episodes=2).errors


def test_an_older_subclass_of_a_baseline_can_call_its_parent(env):
    class Halved(LQR):
        def _act(self, observations, memory):
            return super()._act(observations, memory)[0] / 2, memory

    obs = env.reset(seed=0)[0]
    np.testing.assert_array_equal(Halved(env).predict(obs)[0], LQR(env).predict(obs)[0] / 2)
