"""The JAX env against the single env, finite differences and JAX's own transformations."""

import copy
import sys
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import gymnasium as gym
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import IDS, PAPER_START, PROPELLER, ROBUST, ROUGH, SPIN_UP, play, python
from hypothesis import assume, example, given
from hypothesis import strategies as st
from scipy import stats

from gym_devilstick.baselines import EKFLQR
from gym_devilstick.jax import make

KEY = jax.random.key(0)
DEFAULT_WORLD = make(PROPELLER).world
WorldParams = type(DEFAULT_WORLD)
NOISES = ("impulse_noise", "offset_noise", "position_noise", "velocity_noise", "spin_noise", "push_probability")
NO_NOISE = dict.fromkeys(NOISES, 0)
UNUSUAL_TASK = {
    "phase": -1.571,
    "impulses_per_cycle": 7,
    "turns_per_cycle": 2,
    "target_speed": 12,
    "action_units": "si",
    "world": {"gravity": 9},
}

# These tests spend their time compiling, which is faster without optimisation.
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


class Episode(NamedTuple):
    """What `step` returned, with a row for each step."""

    observations: jax.Array
    rewards: jax.Array
    terminated: jax.Array
    truncated: jax.Array
    info: dict


def run_episode(env, actions, world=None, start=None):
    def step(state, key_and_action):
        key, action = key_and_action
        obs, state, reward, terminated, truncated, info = env.step(key, state, action, world)
        return state, Episode(obs, reward, terminated, truncated, info)

    keys = jax.random.split(KEY, len(actions) + 1)
    _, state = env.reset(keys[0], world, start)
    _, episode = jax.lax.scan(step, state, (keys[1:], actions))
    return episode


def hidden_params_of(single_env):
    hidden = single_env.unwrapped.hidden
    mass_scale = hidden["mass"] / single_env.unwrapped.mass
    inertia_scale = hidden["inertia"] / single_env.unwrapped.inertia / mass_scale
    values = (mass_scale, inertia_scale, hidden["friction"], hidden["offset_bias"])
    return [np.float64(value) for value in values]


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [(ROUGH, UNUSUAL_TASK), *(pytest.param(env_id, {}, marks=pytest.mark.slow) for env_id in IDS)],
)
def test_in_float64_a_step_equals_the_single_envs(env_id, arguments):
    single = gym.make(env_id, max_episode_steps=20, **NO_NOISE, **arguments)
    env = make(env_id, max_episode_steps=20, **NO_NOISE, **arguments)
    reset = quick_jit(env.reset)
    step = quick_jit(env.step)
    policy = EKFLQR(single)
    endings = set()
    for seed, action_noise in enumerate([0, 0, 0, 0.3, 1, 3]):
        _, info = single.reset(seed=seed)
        start = info["state"] + [0, 0, 0.05 * seed, 0, 0, 0]
        obs, info = single.reset(seed=seed, options={"state": start})
        _, state = reset(KEY, start=info["state"])
        # A key and a seed draw different hidden values.
        hidden = jax.device_put(state.env_state.hidden._make(hidden_params_of(single)))
        state = state._replace(env_state=state.env_state._replace(hidden=hidden))

        memory = None
        terminated = truncated = False
        while not (terminated or truncated):
            action, memory = policy.predict(obs, memory)
            action = action + action_noise * single.action_space.high * np.sin(obs[:2] * 1e3)
            obs, reward, terminated, truncated, info = single.step(action)
            jax_obs, state, *jax_outcome, jax_info = step(KEY, state, action)
            np.testing.assert_allclose(jax_obs, obs, rtol=1e-6, atol=1e-7)
            np.testing.assert_allclose(jax_outcome, [reward, terminated, truncated], rtol=0, atol=1e-9)
            assert jax_info.keys() == info.keys()
            for name in info:
                np.testing.assert_allclose(jax_info[name], info[name], rtol=0, atol=1e-9)
        endings.add(terminated)
    assert endings == {True, False}


def random_columns(first_obs, hidden, obs, info):
    """Return each random quantity of a batch of resets and steps, rounded so that float32 does not matter."""
    sensor_errors = obs[:, [0, 1, 4, 5, 6]] - np.delete(info["state"], 2, axis=1)
    hidden_columns = [hidden[name] for name in sorted(hidden)]
    table = np.column_stack([first_obs, *hidden_columns, sensor_errors, info["state"], info["impulse"], info["offset"]])
    return table.astype(float).round(4).T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "arguments"), [(ROBUST, {}), (SPIN_UP, {}), (ROUGH, {"push_probability": 0.3, "observation_delay": 0})]
)
def test_starts_hidden_values_and_noise_have_the_vector_envs_distributions(env_id, arguments):
    count = 4000
    action = [-0.2, 0.1]
    env = make(env_id, **arguments)

    @quick_jit
    def sample():
        return jax.vmap(sample_one)(jax.random.split(KEY, (count, 2)))

    def sample_one(keys):
        first_obs, random_state = env.reset(keys[0])
        _, given_state = env.reset(keys[0], start=PAPER_START)
        obs, *_, info = env.step(keys[1], given_state, action)
        return first_obs, env.hidden(random_state), obs, info

    vector = gym.make_vec(env_id, count, full_info=True, **arguments)
    first_obs, _ = vector.reset(seed=0)
    hidden = vector.hidden
    vector.reset(options={"state": PAPER_START})
    obs, *_, info = vector.step(np.tile(action, (count, 1)))

    jax_columns = random_columns(*jax.device_get(sample()))
    for actual, expected in zip(jax_columns, random_columns(first_obs, hidden, obs, info), strict=True):
        assert (
            np.allclose(actual, expected, atol=2e-4) or stats.ks_2samp(actual, expected, method="asymp").pvalue > 1e-4
        )


def test_the_lowest_uniform_number_gives_finite_noise(monkeypatch):
    monkeypatch.setattr(jax.random, "uniform", lambda key, shape, minval: jnp.full(shape, minval))
    env = make(ROUGH)

    @quick_jit
    def first_info():
        _, state = env.reset(KEY)
        *_, info = env.step(KEY, state, [0.0, 0.0])
        return info

    assert np.isfinite(first_info()["state"]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_gradients_through_several_steps_equal_finite_differences():
    env = make(ROUGH, push_probability=0.5, push_size=0.1)
    single = gym.make(PROPELLER)
    infos = play(single, EKFLQR(single), 3, state=PAPER_START)
    actions = np.array([info["action"] for info in infos[1:]], float)
    world = env.world._replace(rest_start_probability=0.1)
    inputs, unravel = jax.flatten_util.ravel_pytree((actions, np.array(PAPER_START), world))
    inputs = np.asarray(inputs)

    @quick_jit
    @jax.value_and_grad
    def value_and_gradient(inputs):
        actions, start, world = unravel(inputs)
        episode = run_episode(env, actions, world, start)
        random_start, _ = env.reset(KEY, world)
        observed = episode.observations.sum() + random_start.sum()
        return episode.rewards.sum() + 0.01 * observed + episode.info["orbit_distance"].sum()

    expected = []
    for shift in np.diag(1e-6 * np.maximum(np.abs(inputs), 1e-3)):
        above, _ = value_and_gradient(inputs + shift)
        below, _ = value_and_gradient(inputs - shift)
        expected.append((float(above) - float(below)) / (2 * shift.sum()))
    _, gradient = value_and_gradient(inputs)
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-5)
    assert np.count_nonzero(expected) >= len(inputs) - 2  # the two probabilities have no gradient


def first_vx(env, start, action, world):
    _, state = env.reset(KEY, world, start)
    *_, info = env.step(KEY, state, action, world)
    return info["state"][3]


def test_without_friction_the_gradient_of_vx_by_itself_is_1_at_rest_too():
    env = make(SPIN_UP)
    gradient = quick_jit(jax.grad(lambda vx: first_vx(env, [0, -1, 0, vx, 0, 2], [0.0, 0.0], env.world)))
    assert [gradient(vx) for vx in (-1.0, 0.0, 1.0)] == [1, 1, 1]


def test_the_gradient_by_max_friction_at_0_is_the_one_sided_derivative():
    env = make(SPIN_UP)

    @quick_jit
    @jax.value_and_grad
    def vx_and_gradient(max_friction, vx):
        return first_vx(env, [0, -1, 0, vx, 0, 2], [0.0, 0.0], env.world._replace(max_friction=max_friction))

    for vx in (-1.0, 0.0, 1.0):
        with_friction, _ = vx_and_gradient(0.01, vx)
        _, gradient = vx_and_gradient(0.0, vx)
        np.testing.assert_allclose(gradient, (with_friction - vx) / 0.01, rtol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_with_friction_the_gradient_at_zero_impulse_is_that_from_inside(sign):
    env = make(SPIN_UP, phase=sign * np.pi / 2, action_units="si", max_friction=0.5)

    @quick_jit
    @jax.value_and_grad
    def vx_and_gradient(impulse):
        return first_vx(env, [0, -1, 0, 1, 0, 2], [impulse, 0.0], env.world)

    with_impulse, _ = vx_and_gradient(sign * 0.01)
    _, gradient = vx_and_gradient(0.0)
    assert with_impulse < 1
    np.testing.assert_allclose(gradient, (with_impulse - 1) / (sign * 0.01), rtol=1e-3)


def test_the_gradient_of_an_action_at_its_limit_is_that_from_inside():
    env = make(PROPELLER)

    def applied(action):
        _, state = env.reset(KEY, start=PAPER_START)
        *_, info = env.step(KEY, state, action)
        return info["impulse"] + info["offset"]

    gradient = quick_jit(jax.grad(applied))
    for limit in (-1.0, 1.0):
        np.testing.assert_allclose(gradient(np.full(2, limit)), [1, 0.025])
        np.testing.assert_array_equal(gradient(np.full(2, 1.1 * limit)), [0, 0])


def special_or_between(special, low, high):
    """One of the special values, or a point of a grid. Values very near a kink would spoil a finite difference."""
    grid = st.integers(0, 97).map(lambda index: low + (high - low) * index / 97)
    return st.sampled_from(special) | grid


def world_parameter(name, highest):
    default = getattr(DEFAULT_WORLD, name)
    if name in ("mass", "inertia"):
        return special_or_between([default], default / 2, highest)
    return special_or_between([default, 0.0], 0.0, highest)


HIGHEST_WORLD = WorldParams(
    mass=0.2,
    inertia=0.004,
    gravity=12.0,
    start_spread=2.0,
    rest_start_probability=1.0,
    mass_spread=0.3,
    inertia_spread=0.3,
    impulse_noise=0.1,
    offset_noise=0.002,
    position_noise=0.1,
    velocity_noise=0.1,
    spin_noise=0.1,
    max_friction=1.0,
    offset_bias=0.005,
    push_probability=1.0,
    push_size=2.0,
)
WORLDS = st.tuples(*map(world_parameter, WorldParams._fields, HIGHEST_WORLD))
STARTS = st.tuples(
    special_or_between([0.0], -1, 1),  # hx
    special_or_between([0.0], -1, 1),  # hy
    special_or_between([0.0], -7, 7),  # θ
    special_or_between([0.0], -6, 6),  # vx
    special_or_between([0.0], -6, 6),  # vy
    special_or_between([2.0, 8.0], 2, 12),  # ω
)
ACTIONS = st.tuples(*[special_or_between([-1.0, 0.0, 1.0], -1.2, 1.2)] * 2)
INPUT_NAMES = ("hx", "hy", "theta", "vx", "vy", "omega", "impulse", "offset", *WorldParams._fields)


def sides_to_compare(name, value):
    """Return the directions of the one-sided derivatives that a gradient may equal: at a limit, the inner one."""
    if name in WorldParams._fields and value == 0:
        return [1]
    if name in ("impulse", "offset") and abs(value) == 1:
        return [-value]
    return [1, -1]


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("phase", [np.pi / 2, -np.pi / 2])
def test_every_gradient_equals_a_finite_difference_at_zeros_defaults_and_limits_too(phase):
    env = make(PROPELLER, phase=phase)

    def outputs(inputs, key):
        start = inputs[:6]
        action = inputs[6:8]
        world = WorldParams(*inputs[8:])
        reset_key, step_key = jax.random.split(key)
        random_obs, _ = env.reset(reset_key, world)
        _, state = env.reset(reset_key, world, start)
        obs, state, reward, _, _, info = env.step(step_key, state, action, world)
        hidden = env.hidden(state, world)
        return jnp.hstack([random_obs, obs, reward, info["state"], info["time"], *hidden.values()])

    compute_outputs = quick_jit(outputs)
    compute_jacobian = quick_jit(jax.jacrev(outputs))

    def one_sided_difference(inputs, key, shift):
        """It is of second order."""
        here, near, far = (np.asarray(compute_outputs(inputs + count * shift, key)) for count in range(3))
        return (4 * near - 3 * here - far) / (2 * shift.sum())

    @example(start=(0.0, -1.0, 0.0, 0.0, 0.0, 2.0), action=(0.0, 0.0), world=DEFAULT_WORLD, seed=0)
    @example(start=(0.0, -1.0, 0.0, -1.0, 0.0, 2.0), action=(0.0, 0.0), world=DEFAULT_WORLD, seed=0)
    @given(start=STARTS, action=ACTIONS, world=WORLDS, seed=st.integers(0, 99))
    def check(start, action, world, seed):
        _, _, theta, vx, vy, _ = start
        # A sliding speed of 0 becomes a rounding error, of either sign, unless the stick is level.
        assume(theta == 0 or abs(vx * np.cos(theta) + vy * np.sin(theta)) > 1e-3)
        inputs = np.array([*start, *action, *world])
        key = jax.random.key(seed)
        jacobian = np.asarray(compute_jacobian(inputs, key))
        for index, name in enumerate(INPUT_NAMES):
            shift = np.zeros_like(inputs)
            shift[index] = 1e-8 if name in ("inertia", "offset_noise", "offset_bias") else 1e-6
            sides = sides_to_compare(name, inputs[index])
            differences = [one_sided_difference(inputs, key, side * shift) for side in sides]
            assert any(np.allclose(jacobian[:, index], each, rtol=1e-4, atol=1e-5) for each in differences), name

    check()


@pytest.mark.slow
def test_every_gradient_is_finite_at_a_stall_on_the_orbit_and_after_an_end():
    env = make(ROUGH, max_episode_steps=4, action_units="si")
    orbit = env.task.orbit

    def sum_of_all_outputs(actions, world, start):
        outputs = jax.tree.leaves(run_episode(env, actions, world, start))
        return sum(output.sum() for output in outputs if output.dtype == jnp.float32)

    gradients = quick_jit(jax.grad(sum_of_all_outputs, argnums=(0, 1, 2)))
    on_the_orbit = tuple(orbit.states[0])
    at_the_lower_limits = (0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
    at_the_upper_limits = (3.0, 0.0, 1.0, 200.0, 0.0, 40.0)
    stop_spinning = (1.0, -8 * DEFAULT_WORLD.inertia)
    special_actions = st.sampled_from([stop_spinning, (0.0, 0.0), (2.0, 0.025), (orbit.impulses[0], 0.0)])
    any_actions = st.tuples(st.floats(-1, 3), st.floats(-0.03, 0.03))

    @given(
        start=st.sampled_from([on_the_orbit, at_the_lower_limits, at_the_upper_limits]),
        actions=st.lists(special_actions | any_actions, min_size=6, max_size=6),
        world=st.sampled_from([env.world, DEFAULT_WORLD, DEFAULT_WORLD._replace(gravity=0.0)]),
    )
    def check(start, actions, world):
        for gradient in jax.tree.leaves(gradients(np.array(actions), world, np.array(start))):
            assert np.isfinite(gradient).all()

    check()


@pytest.mark.slow
def test_an_ended_episode_does_not_change():
    env = make(PROPELLER, max_episode_steps=2)
    run = quick_jit(partial(run_episode, env, start=PAPER_START))
    dropped = jax.device_get(run(np.array([[1.0, -1.0]] * 4)))
    timed_out = jax.device_get(run(np.array([[-0.2, 0.0]] * 4)))
    assert dropped.terminated.tolist() == [True, True, True, True]
    assert timed_out.truncated.tolist() == [False, True, True, True]
    for episode, last_step in ((dropped, 0), (timed_out, 1)):
        assert not episode.rewards[last_step + 1 :].any()
        for column in (episode.observations, episode.info["state"], episode.info["time"]):
            assert (column[last_step:] == column[last_step]).all()


def test_a_new_world_needs_no_new_compilation_and_worlds_can_be_batched():
    env = make(PROPELLER)
    traces = []

    def final_spin(world):
        traces.append(None)
        _, state = env.reset(KEY, world, PAPER_START)
        *_, info = env.step(KEY, state, [0.0, 0.1], world)
        return info["state"][5]

    compiled = quick_jit(final_spin)
    assert compiled(env.world) == pytest.approx(10.2)
    assert compiled(env.world._replace(inertia=0.0025)) == pytest.approx(10.0)
    assert compiled(env.world._replace(offset_noise=0.001)) != compiled(env.world)
    assert len(traces) == 1
    assert "callback" not in compiled.lower(env.world).as_text()

    batched = quick_jit(jax.vmap(lambda inertia: final_spin(env.world._replace(inertia=inertia))))
    np.testing.assert_allclose(batched(np.array([0.0025, 0.005])), [10.0, 9.5], rtol=1e-6)


@pytest.mark.slow
def test_autoresetting_draws_a_new_start_each_time_and_keeps_the_final_observation():
    plain = make(PROPELLER)
    env = plain.autoresetting()
    params = env.default_params._replace(max_steps_in_episode=1)
    plain_step = quick_jit(plain.step)
    step = quick_jit(env.step)
    action = np.array([-0.4, 0.0])

    starts = set()
    obs, state = quick_jit(env.reset)(KEY, params)
    for key in jax.random.split(KEY, 5):
        final_obs, *_ = plain_step(key, state, action)
        obs, state, _, done, info = step(key, state, action, params)
        assert (done, info["truncated"], info["terminated"]) == (True, True, False)
        np.testing.assert_allclose(info["final_obs"], final_obs, atol=1e-5)
        starts.add(float(obs[0]))
    assert len(starts) == 5
    assert env.observation_space(params).contains(obs)
    assert env.action_space(params).sample(KEY).shape == (2,)


def test_autoresetting_has_gymnaxs_name_and_replace():
    env = make(PROPELLER).autoresetting()
    assert env.name == "DevilStick"
    params = env.default_params.replace(max_steps_in_episode=30, gravity=9.0)
    assert params == (DEFAULT_WORLD._replace(gravity=9.0), 30)
    params = params.replace(world=HIGHEST_WORLD, mass=0.11)
    assert params == (HIGHEST_WORLD._replace(mass=0.11), 30)
    with pytest.raises(TypeError, match="Did you mean 'gravity'"):
        params.replace(gravty=9.0)


def test_the_spaces_are_gymnaxs_own_once_it_is_imported(monkeypatch):
    """Its wrappers check their class."""

    class GymnaxBox(NamedTuple):
        low: np.ndarray
        high: np.ndarray
        shape: tuple
        dtype: np.dtype

    env = make(PROPELLER).autoresetting()
    monkeypatch.setitem(sys.modules, "gymnax.environments.spaces", SimpleNamespace(Box=GymnaxBox))
    single = gym.make(PROPELLER)
    for space, expected in (
        (env.observation_space(), single.observation_space),
        (env.action_space(), single.action_space),
    ):
        assert isinstance(space, GymnaxBox)
        assert gym.spaces.Box(*space) == expected


def test_autoresetting_works_with_its_methods_replaced_by_batched_ones():
    """gymnax's vector wrapper does this to its copy of an env."""
    env = copy.deepcopy(make(PROPELLER).autoresetting())
    env.reset = jax.vmap(env.reset)
    env.step = jax.vmap(env.step)
    keys = jax.random.split(KEY, 3)
    _, state = jax.eval_shape(env.reset, keys)
    obs, *_ = jax.eval_shape(env.step, keys, state, np.zeros((3, 2)))
    assert obs.shape == (3, 7)


@pytest.mark.parametrize("env", [make(PROPELLER), make(PROPELLER).autoresetting()], ids=["plain", "autoresetting"])
def test_step_explains_its_arguments_when_given_all_that_reset_returned(env):
    obs_and_state = jax.eval_shape(env.reset, KEY)
    with pytest.raises(TypeError, match=r"step takes \(key, state, action\)"):
        env.step(KEY, obs_and_state, [0.0, 0.0])


@pytest.mark.slow
def test_an_error_names_the_bad_input():
    env = make(PROPELLER)
    _, state = quick_jit(env.reset)(KEY)
    step = quick_jit(env.step)
    for call, message in (
        (lambda: make(PROPELLER, mas=2), "Did you mean 'mass'"),
        (lambda: make(PROPELLER, render_mode="human"), "does not draw"),
        (lambda: make("CartPole-v1"), "cannot trace"),
        (lambda: env.reset(KEY, env.world._replace(mass=-1.0)), "mass must be"),
        (lambda: env.reset(KEY, {"mass": 0.2}), r"_replace"),
        (lambda: env.reset(KEY, env.world._replace(mass=jnp.ones(3))), "vmap"),
        (lambda: env.reset(KEY, start=[9, 9, 0, 0, 0, 8]), "outside the task's limits"),
        (lambda: env.step(KEY, state, [np.nan, 0]), "finite"),
        (lambda: step(KEY, state, np.zeros((4, 2))), "vmap"),
        (lambda: setattr(env, "gravity", 5), "never changes"),
    ):
        with pytest.raises((ValueError, TypeError, AttributeError), match=message):
            call()
    _, _, reward, *_ = step(KEY, state, np.array([np.nan, 0]))
    assert np.isnan(reward)


@pytest.mark.slow
def test_jax_is_imported_only_when_used_and_no_setting_changes():
    code = """
import gym_devilstick.cli
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
from gym_devilstick.jax import make
obs, state = jax.eval_shape(make().reset, jax.random.key(0))
print(obs.dtype, before == jax.config.values)
"""
    assert python(code) == "float32 True\n"


def test_without_jax_the_error_names_the_extra():
    code = "try:\n import gym_devilstick.jax\nexcept ImportError as error:\n print(error)"
    assert 'pip install "gym-devilstick[jax]"' in python(code, without=["jax"])
