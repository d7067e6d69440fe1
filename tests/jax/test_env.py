"""The JAX engine against the single env, finite differences and JAX's own transformations."""

import gymnasium as gym
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import IDS, PAPER_START, PROPELLER, ROBUST, ROUGH, play, python
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gym_devilstick.baselines import EKFLQR
from gym_devilstick.jax import make

KEY = jax.random.key(0)
NOISES = ("impulse_noise", "offset_noise", "position_noise", "velocity_noise", "spin_noise", "push_probability")
QUIET = dict.fromkeys(NOISES, 0)
OTHER = {"phase": -1.571, "impulses_per_cycle": 7, "turns_per_cycle": 2, "target_speed": 12, "action_units": "si"}


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def episode(env, key, actions, world=None, start=None):
    def step(state, given):
        obs, state, *rest = env.step(given[0], state, given[1], world)
        return state, (obs, *rest)

    keys = jax.random.split(key, len(actions) + 1)
    return jax.lax.scan(step, env.reset(keys[0], world, start)[1], (keys[1:], actions))[1]


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("env_id", "arguments"), [*((each, {}) for each in IDS), (ROUGH, OTHER | {"world": {"gravity": 9}})]
)
def test_in_float64_a_step_is_the_single_envs(env_id, arguments):
    single, env = (build(env_id, max_episode_steps=20, **QUIET, **arguments) for build in (gym.make, make))
    step, policy, endings = jax.jit(env.step), EKFLQR(single), set()
    for seed, wild in enumerate([0, 0, 0, 0.3, 1, 3]):
        obs, info = single.reset(seed=seed)
        obs, info = single.reset(seed=seed, options={"state": info["state"] + [0, 0, 0.05 * seed, 0, 0, 0]})
        hidden, world, memory, over = single.unwrapped.hidden, env.world, None, False
        state = env.reset(KEY, start=info["state"])[1]
        scale = hidden["mass"] / world.mass  # keys draw other sticks than seeds do
        stick = scale, hidden["inertia"] / world.inertia / scale, hidden["friction"], hidden["offset_bias"]
        state = state._replace(hidden=state.hidden._make(map(jnp.float64, stick)))
        while not over:
            action, memory = policy.predict(obs, memory)
            action = action + wild * single.action_space.high * np.sin(obs[:2] * 1e3)
            (obs, *expected, info), (seen, state, *got, told) = single.step(action), step(KEY, state, action)
            np.testing.assert_allclose(seen, obs, rtol=1e-6, atol=1e-7)
            np.testing.assert_allclose(got, expected, rtol=0, atol=1e-9)
            assert told.keys() == info.keys()
            for name in info:
                np.testing.assert_allclose(told[name], info[name], rtol=0, atol=1e-9)
            over = any(expected[1:])
        endings.add(expected[1])
    assert endings == {True, False}


@pytest.mark.parametrize("env_id", [ROBUST, IDS[2], ROUGH])
def test_starts_sticks_and_noise_agree_in_distribution(env_id):
    n, arguments = 4000, {"push_probability": 0.3, "observation_delay": 0} if env_id == ROUGH else {}
    env, vector, action = make(env_id, **arguments), gym.make_vec(env_id, n, full_info=True, **arguments), [-0.2, 0.1]

    @jax.jit
    @jax.vmap
    def sample(keys):
        (first, drawn), placed = env.reset(keys[0]), env.reset(keys[0], start=PAPER_START)[1]
        obs, *_, info = env.step(keys[1], placed, action)
        return first, env.hidden(drawn), obs, info

    def columns(first, hidden, obs, info):
        errors = obs[:, [0, 1, 4, 5, 6]] - np.delete(info["state"], 2, axis=1)
        parts = [
            first,
            *(hidden[name] for name in sorted(hidden)),
            errors,
            info["state"],
            info["impulse"],
            info["offset"],
        ]
        return np.column_stack(parts).astype(float).round(4).T + 0.0

    first, hidden = vector.reset(seed=0)[0], vector.hidden
    vector.reset(options={"state": PAPER_START})
    obs, *_, info = vector.step(np.tile(action, (n, 1)))
    for ours, theirs in zip(
        columns(*sample(jax.random.split(KEY, (n, 2)))), columns(first, hidden, obs, info), strict=True
    ):
        assert np.allclose(ours, theirs, atol=2e-4) or stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-4


def test_no_draw_is_infinite(monkeypatch):
    monkeypatch.setattr(jax.random, "uniform", lambda key, shape, minval: jnp.full(shape, minval))
    env = make(ROUGH)
    assert np.isfinite(env.step(KEY, env.reset(KEY)[1], [0.0, 0.0])[5]["state"]).all()


@pytest.mark.usefixtures("float64")
def test_gradients_by_action_start_and_world_are_finite_differences():
    env, single = make(ROUGH, push_probability=0.5, push_size=0.1), gym.make(PROPELLER)
    actions = np.array([info["action"] for info in play(single, EKFLQR(single), 3, state=PAPER_START)[1:]], float)
    flat, unravel = jax.flatten_util.ravel_pytree(
        (actions, np.array(PAPER_START), env.world._replace(rest_start_probability=0.1))
    )

    @jax.jit
    def value(flat):
        actions, start, world = unravel(flat)
        obs, rewards, *_, info = episode(env, KEY, actions, world, start)
        drawn = env.reset(KEY, world)[0]
        return rewards.sum() + 0.01 * (obs.sum() + drawn.sum()) + info["orbit_distance"].sum()

    steps = 1e-6 * np.maximum(np.abs(flat), 1e-3)
    expected = [(value(flat + shift) - value(flat - shift)) / (2 * shift.sum()) for shift in np.diag(steps)]
    np.testing.assert_allclose(jax.jit(jax.grad(value))(flat), expected, rtol=1e-4, atol=1e-5)
    assert np.count_nonzero(expected) >= len(flat) - 2  # the two probabilities have none


def test_every_gradient_is_finite_at_a_stall_on_the_orbit_and_after_an_end():
    env = make(ROUGH, max_episode_steps=4, action_units="si")
    orbit, quiet = env.task.orbit, make(PROPELLER).world

    @jax.jit
    @jax.grad
    def gradient(given):
        results = jax.tree.leaves(episode(env, KEY, *given))
        return sum(each.sum() for each in results if each.dtype == jnp.float32)

    starts = st.sampled_from(
        [tuple(orbit.states[0]), (0.0, 0.0, 0.0, 0.0, 0.0, 1.0), (3.0, 0.0, 1.0, 200.0, 0.0, 40.0)]
    )
    halt = (1.0, -8 * quiet.inertia)  # leaves ω = 0
    moves = st.sampled_from([halt, (0.0, 0.0), (2.0, 0.025), (orbit.impulses[0], 0.0)]) | st.tuples(
        st.floats(-1, 3), st.floats(-0.03, 0.03)
    )

    @given(
        starts,
        st.lists(moves, min_size=6, max_size=6),
        st.sampled_from([env.world, quiet, quiet._replace(gravity=0.0)]),
    )
    def check(start, actions, world):
        assert all(
            np.isfinite(each).all() for each in jax.tree.leaves(gradient((np.array(actions), world, np.array(start))))
        )

    check()


def test_an_ended_episode_is_frozen():
    env = make(PROPELLER, max_episode_steps=2)
    for action, last, flag in (([1.0, -1.0], 0, 2), ([-0.2, 0.0], 1, 3)):
        results = episode(env, KEY, np.array([action] * 4), start=PAPER_START)
        assert results[flag].tolist() == [at >= last for at in range(4)]
        assert not results[1][last + 1 :].any()
        for column in (results[0], results[4]["state"], results[4]["time"]):
            assert (column[last:] == column[last]).all()


def test_a_new_world_compiles_nothing_and_worlds_can_be_batched():
    env, traces = make(PROPELLER), []

    def spin(world):
        traces.append(None)
        return env.step(KEY, env.reset(KEY, world, PAPER_START)[1], [0.0, 0.1], world)[5]["state"][5]

    compiled = jax.jit(spin)
    assert compiled(env.world) == pytest.approx(10.2)
    assert compiled(env.world._replace(inertia=0.0025)) == pytest.approx(10.0)
    assert compiled(env.world._replace(offset_noise=0.001)) != compiled(env.world)
    assert len(traces) == 1
    assert "callback" not in compiled.lower(env.world).as_text()
    batched = jax.vmap(lambda inertia: spin(env.world._replace(inertia=inertia)))(jnp.array([0.0025, 0.005]))
    np.testing.assert_allclose(batched, [10.0, 9.5], rtol=1e-6)


def test_autoresetting_draws_each_start_afresh_and_keeps_the_end():
    env = make(PROPELLER).autoresetting()
    params, step, starts = env.default_params._replace(max_steps_in_episode=1), jax.jit(env.step), set()
    obs, state = env.reset(KEY, params)
    for key in jax.random.split(KEY, 5):
        reached = make(PROPELLER).step(key, state, [-0.4, 0.0])[0]
        obs, state, _, done, info = step(key, state, np.array([-0.4, 0.0]), params)
        assert (done, info["truncated"], info["terminated"]) == (True, True, False)
        np.testing.assert_allclose(info["final_obs"], reached, atol=1e-5)
        starts.add(float(obs[0]))
    assert len(starts) == 5
    assert env.observation_space(params).contains(obs)
    assert env.action_space(params).sample(KEY).shape == (2,)


def test_bad_input_is_named():
    env = make(PROPELLER)
    state = env.reset(KEY)[1]
    for call, message in (
        (lambda: make(PROPELLER, mas=2), "Did you mean 'mass'"),
        (lambda: make(PROPELLER, render_mode="human"), "does not draw"),
        (lambda: make("CartPole-v1"), "cannot trace"),
        (lambda: env.reset(KEY, env.world._replace(mass=-1.0)), "mass must be"),
        (lambda: env.reset(KEY, {"mass": 0.2}), r"_replace"),
        (lambda: env.reset(KEY, env.world._replace(mass=jnp.ones(3))), "vmap"),
        (lambda: env.reset(KEY, start=[9, 9, 0, 0, 0, 8]), "outside the task's limits"),
        (lambda: env.step(KEY, state, [np.nan, 0]), "finite"),
        (lambda: jax.jit(env.step)(KEY, state, jnp.zeros((4, 2))), "vmap"),
        (lambda: setattr(env, "gravity", 5), "never changes"),
    ):
        with pytest.raises((ValueError, TypeError, AttributeError), match=message):
            call()
    assert np.isnan(jax.jit(env.step)(KEY, state, jnp.array([np.nan, 0]))[2])


def test_jax_is_imported_only_when_used_and_no_setting_changes():
    code = """
import gym_devilstick.cli
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
from gym_devilstick.jax import make
print(make().reset(jax.random.key(0))[0].dtype, before == jax.config.values)
"""
    assert python(code) == "float32 True\n"
    code = "try:\n import gym_devilstick.jax\nexcept ImportError as error:\n print(error)"
    assert 'pip install "gym-devilstick[jax]"' in python(code, without=["jax"])
