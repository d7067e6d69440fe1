import copy
import math
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from helpers import PROPELLER, ROBUST, ROUGH, ROUTINE, SPIN_UP

from gym_devilstick.baselines import EKFLQR
from gym_devilstick.envs import task_of
from gym_devilstick.registration import FREESTYLE
from gym_devilstick.wrappers import History, OrbitRelative, Residual, VectorHistory, VectorOrbitRelative

pytestmark = pytest.mark.filterwarnings("error")
BOTH_KINDS = pytest.mark.parametrize("estimate", [False, True])
OTHER_TASKS = [
    {},
    {"phase": -math.pi / 2},
    {"action_units": "si", "mass": 0.3, "length": 0.8},
    {"impulses_per_cycle": 8, "radius": 0.7, "target_speed": 11},
    {"observation_delay": 1},
    {"observation_delay": 4},
]


@BOTH_KINDS
@pytest.mark.parametrize("arguments", OTHER_TASKS)
def test_a_zero_action_follows_the_orbit_with_zero_error(arguments, estimate):
    env = OrbitRelative(gym.make(PROPELLER, start_spread=0, **arguments), estimate=estimate)
    env.reset(seed=1)
    for _ in range(7):
        observation, reward, *_ = env.step([0, 0])
        assert reward == pytest.approx(1, abs=1e-4)
        np.testing.assert_allclose(observation[:5], 0, atol=0.01)


@pytest.mark.parametrize("arguments", OTHER_TASKS[:4])
def test_the_size_of_the_error_is_four_times_the_distance_from_the_orbit(arguments):
    env = OrbitRelative(gym.make(PROPELLER, **arguments))
    for seed in range(5):
        observation, info = env.reset(seed=seed)
        theta = info["state"][2]
        assert np.linalg.norm(observation[:5]) == pytest.approx(4 * info["orbit_distance"], rel=1e-4)
        np.testing.assert_allclose(observation[5:], [math.cos(theta), math.sin(theta)], atol=1e-6)


def test_the_error_is_measured_along_and_across_the_stick():
    env = OrbitRelative(gym.make(PROPELLER))
    state = task_of(env).orbit.states[2].copy()
    state[:2] += 0.1 * np.array([math.cos(state[2]), math.sin(state[2])])
    observation, _ = env.reset(options={"state": state})
    np.testing.assert_allclose(observation[:5], [0.4, 0, 0, 0, 0], atol=1e-5)


@pytest.mark.parametrize("units", ["normalized", "si"])
def test_the_action_adds_a_scaled_correction_whatever_the_error_is(units):
    env = OrbitRelative(gym.make(PROPELLER, action_units=units), action_scale=0.1)
    task = task_of(env)
    for seed in range(3):
        _, info = env.reset(seed=seed)
        row = task.orbit.nearest(info["state"][2])
        info = env.step([5, -0.5])[4]
        assert info["impulse"] == pytest.approx(task.orbit.impulses[row] + 0.1 * task.max_impulse / 2, rel=1e-5)
        assert info["offset"] == pytest.approx(task.orbit.offsets[row] - 0.05 * task.max_offset, abs=1e-8)


def correction_for(env, action):
    """Return the action with which `OrbitRelative(env, 2)` applies a plain action."""
    task = task_of(env)
    row = task.orbit.nearest(env.unwrapped.state[2])
    return (action - task.action_for(task.orbit.impulses[row], task.orbit.offsets[row])) / 2


class Recorded(gym.Wrapper):
    def reset(self, **options):
        self.observation, info = super().reset(**options)
        return self.observation, info

    def step(self, action):
        self.observation, *rest = super().step(action)
        return self.observation, *rest


def test_the_estimate_finds_the_present_state_and_the_hidden_values():
    inner = Recorded(gym.make(ROUGH, push_probability=0))
    env = OrbitRelative(inner, 2, estimate=True)
    policy = EKFLQR(inner)
    memory = None
    observation, _ = env.reset(seed=2)
    assert observation[-1] == 2
    for _ in range(59):
        action, memory = policy.predict(inner.observation, memory)
        observation, *_, info = env.step(correction_for(env, action))

    true_error, _ = OrbitRelative(gym.make(PROPELLER)).reset(options={"state": info["state"]})
    np.testing.assert_allclose(observation[:7], true_error, atol=0.2)
    hidden = env.unwrapped.hidden
    nominal = task_of(env).parameters
    expected = [
        8 * (nominal.mass / hidden["mass"] - 1),
        4 * (nominal.inertia / hidden["inertia"] - 1),
        10 * hidden["friction"],
        8 * hidden["offset_bias"] / task_of(env).max_offset,
        2 / 60,
    ]
    np.testing.assert_allclose(observation[7:], expected, atol=0.15)


class Replay(gym.Env):
    """Gives recorded observations. It has no state, no info and no hidden values that a wrapper could read."""

    def __init__(self, env, observations):
        self.task = task_of(env)
        self.observation_space = env.observation_space
        self.action_space = env.action_space
        self.observations = iter(observations)

    def reset(self, **_):
        return next(self.observations), {}

    def step(self, action):
        return next(self.observations), 0.0, False, False, {}


def test_the_estimate_cannot_see_the_true_state():
    inner = Recorded(gym.make(ROUGH))
    env = OrbitRelative(inner, estimate=True)
    actions = np.random.default_rng(0).uniform(-0.2, 0.2, (3, 2))
    estimates = [env.reset(seed=0)[0]]
    observations = [inner.observation]
    for action in actions:
        estimates.append(env.step(action)[0])
        observations.append(inner.observation)

    blind = OrbitRelative(Replay(inner, observations), estimate=True)
    np.testing.assert_array_equal([blind.reset()[0], *(blind.step(action)[0] for action in actions)], estimates)


@BOTH_KINDS
@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_wrapper_agrees_with_single_ones(mode, estimate):
    def make_single():
        return History(OrbitRelative(gym.make(ROUGH, max_episode_steps=4), 0.3, estimate))

    singles = SyncVectorEnv([make_single] * 3, autoreset_mode=mode)
    inner = gym.make_vec(ROUGH, 3, autoreset_mode=mode, max_episode_steps=4)
    batch = VectorHistory(VectorOrbitRelative(inner, 0.3, estimate))
    np.testing.assert_allclose(batch.reset(seed=0)[0], singles.reset(seed=0)[0], atol=1e-4)
    for actions in np.random.default_rng(0).uniform(-1, 1, (20, 3, 2)):
        observations, _, terminated, truncated, info = batch.step(actions)
        expected, *_, expected_info = singles.step(actions)
        np.testing.assert_allclose(observations, expected, atol=1e-3)
        ended = terminated | truncated
        if ended.any() and mode is AutoresetMode.SAME_STEP:
            np.testing.assert_allclose(
                *(np.stack(each["final_obs"][ended]) for each in (info, expected_info)), atol=1e-3
            )
        if ended.any() and mode is AutoresetMode.DISABLED:
            np.testing.assert_allclose(
                *(each.reset(options={"reset_mask": ended})[0] for each in (batch, singles)), atol=1e-3
            )


@BOTH_KINDS
@pytest.mark.parametrize("env_id", [PROPELLER, SPIN_UP, ROUGH])
def test_wild_actions_give_observations_within_the_space(env_id, estimate):
    envs = VectorOrbitRelative(gym.make_vec(env_id, 200), 2, estimate)
    envs.reset(seed=0)
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 200, 2)) ** 5:
        assert envs.step(actions)[0] in envs.observation_space


@BOTH_KINDS
def test_it_passes_the_env_checker(estimate):
    with pytest.warns(UserWarning, match="is different from the unwrapped version"):
        check_env(OrbitRelative(gym.make(ROBUST), estimate=estimate), skip_render_check=True)


@BOTH_KINDS
def test_a_stored_spec_a_copy_and_a_pickle_give_the_same_steps(estimate):
    env = History(OrbitRelative(gym.make(ROUGH), np.float32(0.5), np.bool_(estimate)))
    remade = gym.make(EnvSpec.from_json(env.spec.to_json()))
    for each in (env, remade):
        each.reset(seed=0)
        each.step([0.1, 0])
    others = [remade, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = env.step([0, 0.1])
    for other in others:
        assert data_equivalence(other.step([0, 0.1]), expected, exact=True)


@pytest.mark.parametrize("scale", [0, -1, 3, math.nan, "0.5", True, None])
def test_a_bad_scale_is_refused(env, scale):
    with pytest.raises(ValueError, match="action_scale must be a number from"):
        OrbitRelative(env, scale)


def test_estimate_must_be_a_flag(env):
    with pytest.raises(TypeError, match="True or False"):
        OrbitRelative(env, estimate="no")


@pytest.mark.parametrize(
    "wrap", [History, OrbitRelative, gym.wrappers.NormalizeObservation, lambda env: Residual(env, "lqr")]
)
def test_an_env_that_is_already_changed_is_refused(env, wrap):
    with pytest.raises(ValueError, match="Apply OrbitRelative first"):
        OrbitRelative(wrap(env))


def test_a_wrapper_that_changes_the_observations_but_keeps_their_space_is_refused(env):
    halved = gym.wrappers.TransformObservation(env, lambda observation: observation / 2, env.observation_space)
    with pytest.raises(ValueError, match="Apply OrbitRelative first"):
        OrbitRelative(halved).reset()


def test_each_wrapper_names_the_other_for_the_wrong_kind_of_env(env):
    with pytest.raises(TypeError, match="VectorOrbitRelative"):
        OrbitRelative(gym.make_vec(PROPELLER, 2))
    with pytest.raises(TypeError, match="use OrbitRelative"):
        VectorOrbitRelative(env)


@pytest.mark.parametrize(
    "wrap",
    [OrbitRelative, lambda env: OrbitRelative(env, estimate=True), lambda env: History(Residual(env, "ekf-lqr"), 2)],
    ids=["error", "estimate", "history and residual"],
)
def test_gymnasiums_autoreset_may_be_inside_or_outside(wrap):
    inside = wrap(gym.wrappers.Autoreset(gym.make(ROUGH, max_episode_steps=4)))
    outside = gym.wrappers.Autoreset(wrap(gym.make(ROUGH, max_episode_steps=4)))
    inside.reset(seed=0)
    outside.reset(seed=0)
    for _ in range(12):
        np.testing.assert_array_equal(inside.step([0.1, 0.0])[0], outside.step([0.1, 0.0])[0])


@pytest.mark.parametrize("spin_action", [False, True])
@pytest.mark.parametrize(
    ("env_id", "arguments", "start"),
    [
        (PROPELLER, {"action_units": "si"}, [0.4, -1.2, 0.3, 6.1, -6, 9]),  # between the orbit's angles
        (PROPELLER, {"impulses_per_cycle": 60, "start_spread": 0.01}, None),
        (ROUTINE, {}, None),
        (FREESTYLE, {"patterns": "test"}, None),
    ],
)
def test_floats_arrays_and_compiled_loops_give_the_same_steps(env_id, arguments, start, spin_action):
    arguments = arguments | {"max_episode_steps": 3}
    floats = SyncVectorEnv([lambda: OrbitRelative(gym.make(env_id, **arguments), 0.1, spin_action=spin_action)] * 4)
    arrays, compiled = (
        VectorOrbitRelative(gym.make_vec(env_id, 4, mode, **arguments), 0.1, spin_action=spin_action)
        for mode in ("sync", "vector_entry_point")
    )
    batches = floats, arrays, compiled
    results = [[envs.reset(seed=0, options={"state": start})[0] for envs in batches]]
    for actions in np.random.default_rng(0).uniform(-1.5, 1.5, (9, 4, 2)):
        results.append([envs.step(actions)[0] for envs in batches])
    for expected, *others in results:
        np.testing.assert_allclose(others, [expected] * 2, atol=2e-4)


def test_a_vector_wrapper_keeps_no_array_of_its_callers_and_can_be_copied():
    envs, twin = (VectorHistory(VectorOrbitRelative(gym.make_vec(ROUGH, 3))) for _ in range(2))
    for each in (envs, twin):
        each.reset(seed=0)
    actions = np.full((3, 2), 0.25, np.float32)
    expected, *_ = twin.step(actions.copy())
    observations, *_ = envs.step(actions)
    observations[:] = actions[:] = 0
    envs = pickle.loads(pickle.dumps(envs))
    options = {"reset_mask": np.array([True, False, False])}
    observations, _ = envs.reset(options=options)
    np.testing.assert_array_equal(observations[1:], expected[1:])
    assert not observations[0, 7:].any()
    twin.reset(options=options)
    np.testing.assert_array_equal(envs.step(actions)[0], twin.step(actions)[0])


@BOTH_KINDS
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_vector_wrapper_refuses_an_action_that_is_not_finite_unless_its_episode_has_ended(estimate, bad):
    envs = VectorHistory(VectorOrbitRelative(gym.make_vec(ROUGH, 2, max_episode_steps=1), 0.1, estimate, True))
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="env 1 must be finite"):
        envs.step([[0, 0], [0, bad]])
    envs.step(np.zeros((2, 2)))
    assert envs.step([[bad, 0], [0, bad]])[0] in envs.observation_space


@pytest.mark.slow
def test_a_single_env_and_a_stored_agent_need_no_compiler():
    code = f"""
import sys, gymnasium, gym_devilstick
from gym_devilstick.registration import FREESTYLE
from gym_devilstick.wrappers import History, OrbitRelative, Residual
env = gymnasium.make("{ROUGH}")
for name in ("ppo", "ekf-ppo", "apg"):
    gym_devilstick.load_policy(name, env).predict(env.reset()[0])
for wrapped in (History(OrbitRelative(env)), OrbitRelative(env, estimate=True), Residual(env, "ppo")):
    wrapped.reset()
    wrapped.step([0, 0])
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
