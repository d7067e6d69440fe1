"""An env that its user changes: the state, the world, and what must stay fixed, in every form of the env."""

import copy
import math
import pickle
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER_START, PROPELLER, ROBUST, ROUGH, flown
from scipy import stats

from gym_devilstick import agents
from gym_devilstick.baselines import LQR
from gym_devilstick.envs import task_of

INERTIA, ACTION = 0.1 * 0.25 / 12, [1.0, 0.002]
PUSH = np.array([0, 0, 0, 0.5, -0.3, 0])


class Form(NamedTuple):
    """One way to hold an env. `get`, `reset` and `step` give the last env's part."""

    env: object
    get: object
    set: object
    reset: object
    step: object


def make_form(kind, env_id=PROPELLER, **arguments):
    arguments["action_units"] = "si"
    if kind in ("attributes", "wrapper_attr"):
        env = gym.make(env_id, **arguments)
        access = env.get_wrapper_attr, env.set_wrapper_attr
        if kind == "attributes":
            access = (lambda name: getattr(env.unwrapped, name)), (lambda name, to: setattr(env.unwrapped, name, to))
        return Form(env, *access, lambda **given: env.reset(seed=1, **given)[0], lambda: env.step(ACTION)[4])
    if kind.startswith("sb3"):
        pytest.importorskip("stable_baselines3")
        source = env_id if kind == "sb3" else lambda **given: gym.make(env_id, **given)
        env = agents.make_vec_env(source, 2, env_kwargs={**arguments, "full_info": True})

        def reset(options=None):
            env.seed(0), env.set_options(options)
            return env.reset()[1]

        return Form(env, lambda name: env.get_attr(name)[1], env.set_attr, reset, lambda: env.step([ACTION] * 2)[3][1])
    env = (
        gym.make_vec(env_id, 2, full_info=True, **arguments)
        if kind == "vector"
        else gym.make_vec(env_id, 2, kind, **arguments)
    )
    return Form(
        env,
        lambda name: env.get_attr(name)[1],
        env.set_attr,
        lambda **given: env.reset(seed=0, **given)[0][1],
        lambda: {key: values[1] for key, values in env.step(np.array([ACTION] * 2))[4].items()},
    )


forms = pytest.mark.parametrize("kind", ["attributes", "wrapper_attr", "vector", "sync", "sb3", "sb3, own env"])


@forms
@pytest.mark.parametrize("change", [{"gravity": 3.0}, {"mass": 0.13}, {"inertia": 0.003}])
def test_an_assigned_world_is_the_physics_from_the_next_step_and_outlasts_resets(kind, change):
    form, told = make_form(kind), make_form(kind, world=change)
    form.reset(options={"state": PAPER_START})
    before = form.step()["state"]
    np.testing.assert_allclose(before, flown(PAPER_START, *ACTION), atol=1e-8)
    for name, value in change.items():
        form.set(name, value)
        assert form.get(name) == value == told.get(name)
    np.testing.assert_allclose(form.step()["state"], flown(before, *ACTION, **change), atol=1e-8)
    for each in (form, told):
        each.reset(options={"state": PAPER_START})
        np.testing.assert_allclose(each.step()["state"], flown(PAPER_START, *ACTION, **change), atol=1e-8)
        assert task_of(each.env).arguments == task_of(make_form(kind).env).arguments
    expected = {"mass": 0.1, "inertia": INERTIA, "friction": 0, "offset_bias": 0} | change
    assert form.get("hidden") == pytest.approx({name: expected[name] for name in expected.keys() - {"gravity"}})


@forms
@pytest.mark.parametrize("shift", [PUSH, [0.1, 0, 0.4, 0, 0, 1]])
def test_an_assigned_state_flies_on_and_keeps_the_clock_the_stick_and_the_noise(kind, shift):
    form, twin = make_form(kind, ROBUST), make_form(kind, ROBUST)
    for each in (form, twin):
        each.reset(options={"state": PAPER_START})
        first = each.step()
    form.set("state", moved := form.get("state") + shift)
    np.testing.assert_allclose(form.get("state"), first["state"] + shift)
    info, other, hidden = form.step(), twin.step(), twin.get("hidden")
    assert (info["impulse"], info["offset"], form.get("hidden")) == (other["impulse"], other["offset"], hidden)
    assert info["time"] == pytest.approx(first["time"] + info["flight_time"])
    expected = flown(moved, info["impulse"], info["offset"], mass=hidden["mass"], inertia=hidden["inertia"])
    np.testing.assert_allclose(info["state"], expected, atol=1e-8)


@forms
def test_what_shapes_a_start_holds_from_the_next_reset(kind):
    form = make_form(kind)
    form.reset()
    state = np.array(form.get("state"))
    form.set("start_spread", 0), form.set("rest_start_probability", 1), form.set("mass_spread", 0.5)
    assert (form.get("state").tolist(), form.get("hidden")["mass"]) == (state.tolist(), 0.1)
    assert form.reset() == pytest.approx([0, -1, 1, 0, 0, 0, 2])
    assert form.get("hidden")["mass"] != 0.1


@forms
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("mass", -1, "mass must be a number from"),
        ("gravity", math.nan, "gravity must be"),
        ("push_probability", 1.5, "from 0 to 1"),
        ("spin_noise", "loud", "spin_noise must be"),
        ("start_spread", 50, "stalled or out of reach"),
        ("mass", [0.1, 0.2, 0.3], "mass must be a number|(?i:one for each|equal to the number)"),
        ("state", np.array([9.0, 9, 0, 0, 0, 8]), "outside the task's limits"),
        ("state", np.array([0, -1, 0, 0, math.nan, 8]), "must be finite"),
        ("state", np.zeros(5), "6"),
        ("radius", 2.0, "Make a new env"),
        ("observation_delay", 2, "Make a new env"),
        ("hidden", {}, "drawn at each reset"),
    ],
)
def test_a_bad_assignment_is_refused_and_changes_nothing(kind, name, value, message):
    form, twin = make_form(kind, ROUGH), make_form(kind, ROUGH)
    for each in (form, twin):
        each.reset(options={"state": PAPER_START})
    with pytest.raises((ValueError, AttributeError), match=message):
        form.set(name, value)
    np.testing.assert_equal(form.step(), twin.step())


@forms
def test_every_argument_can_be_read(kind):
    form = make_form(kind, ROUGH)
    told = task_of(form.env).arguments | {"inertia": INERTIA, "max_impulse": 2.0, "max_offset": 0.025}
    assert {name: form.get(name) for name in told} == pytest.approx(told)


@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 3)])
def test_an_edit_in_place_takes_effect_or_raises(make):
    env = make(PROPELLER).unwrapped
    env.reset(options={"state": PAPER_START})
    env.state += PUSH
    env.state[..., 0] = 0.25
    env.state[..., 3:5][..., 0] *= 2
    expected = np.broadcast_to([0.25, -1.2, 0, 13.2, -6.3, 9], env.state.shape)
    np.testing.assert_allclose(env.state, expected)
    stale = env.state
    for edit in (
        lambda: env.state.fill(0),
        lambda: np.add(env.state, 1, out=env.state),
        lambda: np.asarray(env.state).__setitem__(0, 0),
        lambda: env.state.__setitem__((..., 5), -1),
        lambda: env.hidden.update(mass=1),
        lambda: env.world.__setitem__("mass", 1),
    ):
        with pytest.raises((ValueError, TypeError)):
            edit()
    (env.state + 1)[0], env.state.copy()[0] = 0, 0
    np.testing.assert_allclose(env.state, expected)
    env.step(np.zeros(env.action_space.shape))
    with pytest.raises(ValueError, match="has changed since"):
        stale[..., 0] = 0


def test_a_batch_takes_a_value_for_each_env_across_its_blocks():
    n, rng = 1100, np.random.default_rng(0)
    world = {"gravity": rng.uniform(5, 12, n), "mass": rng.uniform(0.09, 0.11, n), "spin_noise": np.arange(n) % 2 * 0.1}
    native, sync = gym.make_vec(PROPELLER, n, full_info=True, world=world), gym.make_vec(PROPELLER, n, "sync")
    for name, values in world.items():
        sync.set_attr(name, list(values))
    native.gravity[700] = sync.envs[700].unwrapped.gravity = 1.0
    np.testing.assert_allclose(native.reset(seed=0)[0], sync.reset(seed=0)[0], atol=1e-6)
    for actions in rng.normal(0, 0.2, (6, n, 2)):
        np.testing.assert_allclose(native.step(actions)[0], sync.step(actions)[0], atol=1e-5)
    with pytest.raises(ValueError, match="mass of env 3 must be"):
        native.mass[3] = 0


def test_the_adapter_takes_indices():
    env = make_form("sb3").env
    env.reset()
    before = np.array(env.get_attr("state"))
    env.set_attr("gravity", 2.0, indices=1), env.set_attr("state", PAPER_START, indices=[0])
    assert env.get_attr("gravity") == [9.81, 2.0]
    np.testing.assert_array_equal(env.get_attr("state"), [PAPER_START, before[1]])


def test_spreads_scale_the_assigned_values():
    env = gym.make_vec(ROBUST, 3000, world={"mass": 0.2})
    env.reset(seed=0)
    mass, inertia = env.hidden["mass"] / 0.2, env.hidden["inertia"] / INERTIA
    assert min(stats.kstest(scale, stats.uniform(0.85, 0.3).cdf).pvalue for scale in (mass, inertia / mass)) > 0.01


def test_observations_stay_in_their_space_in_any_world():
    env = gym.make(PROPELLER, world={"gravity": 1e5, "position_noise": 1e3, "spin_noise": 1e3, "mass": 1e-5})
    assert env.observation_space == gym.make(PROPELLER).observation_space
    for seed in range(20):
        assert env.reset(seed=seed)[0] in env.observation_space
        assert env.step([1, 0])[0] in env.observation_space


@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 3)])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_and_pickles_keep_what_was_assigned(make, clone):
    env = make(ROUGH)
    action = LQR(env).predict(env.reset(seed=0)[0])[0]
    env.unwrapped.gravity, env.unwrapped.state = 4.0, env.unwrapped.state + PUSH
    twin = clone(env)
    np.testing.assert_equal(twin.step(action), env.step(action))
    twin.unwrapped.gravity = 5.0
    assert np.all(env.unwrapped.gravity == 4.0)


def test_slips_are_noticed(env):
    with pytest.raises(gym.error.ResetNeeded):
        env.unwrapped.state = PAPER_START
    for world, message in (({"radius": 2}, "part of the task"), ({"mas": 2}, "Did you mean 'mass'")):
        with pytest.raises(ValueError, match=message):
            gym.make(PROPELLER, world=world)


@pytest.mark.parametrize(("name", "meant"), [("gravty", "gravity"), ("friction", "max_friction")])
def test_a_misspelt_name_is_refused_since_it_would_change_nothing(env, name, meant):
    for assign in (env.set_wrapper_attr, env.unwrapped.__setattr__, gym.make_vec(PROPELLER).__setattr__):
        with pytest.raises(AttributeError, match=f"Did you mean '{meant}'"):
            assign(name, 0.1)
    env.set_wrapper_attr("my_note", 1)
    assert env.get_wrapper_attr("my_note") == 1
