"""`Wrapped` gives a function the right score behind a training env's wrappers, or refuses."""

from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import NormalizeObservation, TransformObservation
from helpers import PROPELLER, ROUGH, ROUTINE, SHORT

from gym_devilstick import evaluate
from gym_devilstick.baselines import LQR
from gym_devilstick.envs import DevilStickEnv
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.wrappers import History, OrbitRelative, Residual

pytestmark = pytest.mark.filterwarnings("error")
STATE_SPACE = gym.spaces.Box(-np.inf, np.inf, (6,), np.float64)


@pytest.fixture
def lqr_on_state(env):
    lqr = LQR(env)

    def policy(state):
        hx, hy, theta, vx, vy, spin = state
        return lqr.predict([hx, hy, np.cos(theta), np.sin(theta), vx, vy, spin])[0]

    return policy


def reads_inner_env():
    inner = gym.make(PROPELLER)
    return TransformObservation(inner, lambda _: np.array(inner.unwrapped.state), STATE_SPACE)


def reads_unwrapped_env():
    inner = gym.make(PROPELLER)
    unwrapped = inner.unwrapped
    return TransformObservation(inner, lambda _: np.array(unwrapped.state), STATE_SPACE)


def reads_outermost_env():
    env = gym.make(PROPELLER)
    env = TransformObservation(env, lambda _: np.array(env.unwrapped.state), STATE_SPACE)
    env = gym.wrappers.RecordEpisodeStatistics(env)
    return env


@pytest.mark.parametrize("make_env", [reads_inner_env, reads_unwrapped_env, reads_outermost_env])
def test_a_wrappers_function_reads_the_env_that_is_played(make_env, lqr_on_state):
    training_env = make_env()
    training_env.reset(seed=0)
    report = evaluate({"mine": Wrapped(lqr_on_state, training_env), "lqr": "lqr"}, episodes=3, env_kwargs=SHORT)
    np.testing.assert_allclose(report.returns["mine"], report.returns["lqr"], atol=1e-4)


def test_a_function_that_reads_a_wrapper_further_inside_is_refused(lqr_on_state):
    counted = gym.wrappers.RecordEpisodeStatistics(gym.make(PROPELLER))
    inner = gym.wrappers.TimeLimit(counted, 50)
    env = TransformObservation(inner, lambda _: np.full(6, counted.episode_lengths), STATE_SPACE)
    with pytest.raises(ValueError, match=r"does not work without the original.*Give Wrapped a function"):
        Wrapped(lqr_on_state, env)


@pytest.mark.parametrize("wrappers", [NormalizeObservation(gym.make(PROPELLER)), NormalizeObservation])
def test_a_function_is_refused_behind_unused_statistics(wrappers):
    with pytest.raises(ValueError, match="NormalizeObservation is new, and lacks the statistics"):
        evaluate(Wrapped(lambda _: [0, 0], wrappers), episodes=1)


class Own(gym.Wrapper):
    """Changes nothing, but the package cannot know that."""


class OwnHistory(History):
    pass


def moon(env):
    env.unwrapped.gravity = 9.0
    return OrbitRelative(env)


def feedback(observation):
    return np.tanh(observation[:2] + observation[-2:]) / 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrap", "is_compiled"),
    [
        (lambda env: OrbitRelative(env, 1), True),
        (lambda env: History(OrbitRelative(env, estimate=True), 3), True),
        (lambda env: History(Residual(env, "ekf-lqr")), True),
        (lambda env: Residual(env, "oracle"), False),
        (OwnHistory, False),
        (moon, False),
    ],
)
def test_our_own_wrappers_use_the_compiled_env_and_score_the_same(wrap, is_compiled):
    policies = {"function": Wrapped(feedback, wrap), "single envs": Wrapped(feedback, lambda env: Own(wrap(env)))}
    if is_compiled:
        policies["env"] = Wrapped(feedback, wrap(gym.make(ROUGH)))
    for label, policy in policies.items():
        with mock.patch.object(DevilStickEnv, "step", autospec=True, side_effect=DevilStickEnv.step) as single_step:
            evaluate(policy, ROUGH, episodes=2, env_kwargs=SHORT)
        assert single_step.called == (label == "single envs" or not is_compiled)
    report = evaluate(policies, ROUGH, episodes=4, env_kwargs=SHORT)
    for returns in report.returns.values():
        np.testing.assert_allclose(returns, report.returns["single envs"], atol=1e-4)


@pytest.mark.slow
def test_the_compiled_env_follows_a_routines_commands_as_single_envs_do():
    def wrap(env):
        return History(OrbitRelative(env, spin_action=True))

    policies = {"compiled": Wrapped(feedback, wrap), "single": Wrapped(feedback, lambda env: Own(wrap(env)))}
    report = evaluate(policies, ROUTINE, episodes=8, env_kwargs={"start_spread": 0, "hits_per_command": 2})
    np.testing.assert_allclose(report.returns["compiled"], report.returns["single"], atol=1e-3)


def test_the_note_says_what_our_wrappers_give_a_function():
    policy = Wrapped(feedback, lambda env: History(OrbitRelative(env, spin_action=True), 3))
    report = evaluate({"mine": policy}, episodes=1, env_kwargs=SHORT)
    assert report.inputs == {"mine": "orbit error, history of 3, spin action"}
