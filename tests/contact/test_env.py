"""The contact task as a Gymnasium env: its arguments, seeds, copies, batches and refusals."""

import copy
import pickle
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import CONTACT, PROPELLER, ROOT, ROUGH, play, python

from gym_devilstick import evaluate, load_policy
from gym_devilstick.contact import DevilStickContactEnv

ACTION = np.array([-0.4, 0.1], np.float32)
CONTACT_ARGUMENTS = list(DevilStickContactEnv().contact_arguments)


def test_gymnasiums_checker_passes_without_a_warning():
    with warnings.catch_warnings(), gym.make(CONTACT) as env:
        warnings.simplefilter("error")
        check_env(env.unwrapped)


@pytest.mark.slow
def test_stable_baselines3s_checker_passes_without_a_warning():
    from stable_baselines3.common.env_checker import check_env

    with warnings.catch_warnings(), gym.make(CONTACT) as env:
        warnings.simplefilter("error")
        check_env(env)


def test_a_seed_gives_propellers_spaces_starts_and_noise():
    arguments = gym.spec(ROUGH).kwargs | {"max_friction": 0.0}
    contact = gym.make(CONTACT, **arguments)
    ideal = gym.make(PROPELLER, **arguments)
    assert contact.observation_space == ideal.observation_space
    assert contact.action_space == ideal.action_space
    assert contact.spec.max_episode_steps == ideal.spec.max_episode_steps
    for seed in (3, None, None, 2**63 + 5):
        np.testing.assert_array_equal(contact.reset(seed=seed)[0], ideal.reset(seed=seed)[0])
        assert ideal.unwrapped.hidden.items() < contact.unwrapped.hidden.items()
        contact_info = contact.step(ACTION)[-1]
        ideal_info = ideal.step(ACTION)[-1]
        assert contact_info.keys() == ideal_info.keys()
        assert contact_info["offset"] == ideal_info["offset"]
        assert contact_info["impulse"] != ideal_info["impulse"]


def test_each_episode_hides_a_restitution_and_a_lag_that_the_seed_decides():
    def draws(seed):
        env = DevilStickContactEnv()
        assert env.hidden is None
        env.reset(seed=seed)
        found = []
        for _ in range(500):
            found.append((env.hidden["restitution"], env.hidden["hand_lag"]))
            env.reset()
        return np.array(found)

    found = draws(0)
    np.testing.assert_allclose(np.quantile(found, [0, 0.5, 1], axis=0), [[0.6, 0], [0.75, 0.1], [0.9, 0.2]], atol=0.02)
    assert abs(np.corrcoef(found.T)[0, 1]) < 0.15
    np.testing.assert_array_equal(found, draws(0))
    assert (found != draws(1)).all()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["copy", "pickle"])
def test_a_copy_continues_the_episode_and_is_independent(clone):
    def continue_from(env):
        observations = [env.step(ACTION)[0], env.reset()[0], env.step(ACTION)[0]]
        return np.array(observations), env.unwrapped.hidden

    env = gym.make(CONTACT, contact_time=0.001, impulse_noise=0.01)
    env.reset(seed=1)
    env.step(ACTION)
    twin = clone(env)
    np.testing.assert_equal(continue_from(env), continue_from(twin))
    assert twin.unwrapped.contact_time == 0.001


def test_a_batch_plays_the_single_envs_episodes():
    batch = gym.make_vec(CONTACT, 3, contact_friction=0.3)
    assert isinstance(batch, gym.vector.SyncVectorEnv)
    batch.reset(seed=10)
    observations = batch.step(np.tile(ACTION, (3, 1)))[0]
    for index, observation in enumerate(observations):
        env = gym.make(CONTACT, contact_friction=0.3)
        env.reset(seed=10 + index)
        np.testing.assert_array_equal(observation, env.step(ACTION)[0])


def test_a_changed_world_reaches_the_collision_but_not_the_hands_aim():
    env = DevilStickContactEnv(contact_time=1e-5, restitution_spread=0, contact_friction=0, action_units="si")
    env.reset(seed=0)
    env.mass = 0.2
    delivered = env.step([0.5, 0.0])[-1]["impulse"]
    assert delivered == pytest.approx(0.5 * (1 / 0.1 + 1) / (1 / 0.2 + 1), rel=1e-3)


def test_the_arguments_can_be_read_but_not_assigned():
    env = DevilStickContactEnv(hand_mass=2)
    assert {name: getattr(env, name) for name in CONTACT_ARGUMENTS} == env.contact_arguments
    assert env.contact_arguments == {
        "contact_time": 0.002,
        "restitution": 0.75,
        "restitution_spread": 0.15,
        "contact_friction": 0.8,
        "max_hand_lag": 0.2,
        "stick_radius": 0.0075,
        "hand_radius": 0.005,
        "hand_mass": 2.0,
    }
    for name in CONTACT_ARGUMENTS:
        with pytest.raises(AttributeError, match=f"{name} is fixed"):
            setattr(env, name, 0.5)
        with pytest.raises(ValueError, match=f"Unknown world parameter '{name}'"):
            DevilStickContactEnv(world={name: 0.5})
    with pytest.raises(TypeError, match=r"unexpected keyword argument 'contact_tme'\. Did you mean 'contact_time'"):
        DevilStickContactEnv(contact_tme=0.001)


@pytest.mark.parametrize("name", CONTACT_ARGUMENTS)
@pytest.mark.parametrize("value", [-0.1, 1e9, float("nan"), "0.5", None, True])
def test_a_bad_value_is_refused_with_the_range(name, value):
    with pytest.raises(ValueError, match=f"^{name}.* must be a number from .* to "):
        DevilStickContactEnv(**{name: value})


@pytest.mark.parametrize(
    ("name", "arguments", "reason"),
    [
        ("contact_time", {"contact_time": 0.01}, "sinks through"),
        ("contact_time", {"max_impulse": 5.0}, "sinks through"),
        ("contact_time", {"contact_time": 0.02, "stick_radius": 0.2}, "shortest flight"),
        ("restitution_spread", {"restitution": 0.9}, "between 0.2 and 0.99"),
    ],
)
def test_a_limit_that_depends_on_other_arguments_is_explained_and_is_itself_accepted(name, arguments, reason):
    with pytest.raises(ValueError, match=reason) as refusal:
        DevilStickContactEnv(**arguments)
    limit = float(re.search(r" to (\S+), not", str(refusal.value))[1])
    env = DevilStickContactEnv(**arguments | {name: limit})
    env.reset(seed=0)
    assert env.step([1.0, 0.0])[-1]["impulse"] == pytest.approx(env.max_impulse, rel=0.15)


def test_max_friction_is_refused_in_every_way():
    env = gym.make(CONTACT)
    for attempt in (
        lambda: gym.make(CONTACT, max_friction=0.1),
        lambda: gym.make(CONTACT, world={"max_friction": 0.1}),
        lambda: setattr(env.unwrapped, "max_friction", 0.1),
        lambda: env.set_wrapper_attr("max_friction", 0.1),
    ):
        with pytest.raises(ValueError, match="Use the argument contact_friction"):
            attempt()
    inner = env.unwrapped
    assert inner.max_friction == 0
    assert DevilStickContactEnv(**inner.task.arguments, **inner.contact_arguments, world=inner.world).max_friction == 0


def test_an_unstable_step_raises_and_leaves_the_state():
    """A hand of 1 g must move at 10 km/s here. MuJoCo reports any acceleration above 1e10 m/s²."""
    env = DevilStickContactEnv(hand_mass=0.001, max_impulse=20.0, contact_time=1e-6)
    env.reset(seed=0)
    before = env.state
    with pytest.raises(ValueError, match="unstable step"):
        env.step([1.0, 0.0])
    np.testing.assert_array_equal(env.state, before)


def test_it_has_a_short_name_and_borrows_robusts_agents():
    def last_action(name, env):
        return play(env, load_policy(name, env), steps=3)[-1]["action"].tolist()

    assert evaluate("lqr", "contact", episodes=1, env_kwargs={"max_episode_steps": 1}).env_id == CONTACT
    for env in (gym.make(CONTACT), DevilStickContactEnv()):
        assert last_action("ppo", env) == last_action("ppo@robust", env)
        # Only the filter of this task expects friction.
        assert last_action("ekf-lqr", env) == last_action("ekf-lqr@contact", env) != last_action("ekf-lqr@robust", env)


@pytest.mark.slow
def test_jax_refuses_it():
    from gym_devilstick.jax import make

    with pytest.raises(ValueError, match=f"JAX cannot trace {CONTACT}. Give a task without MuJoCo"):
        make("contact")


def test_without_mujoco_the_error_says_what_to_install_and_the_other_tasks_work():
    code = f"""
import gymnasium, gym_devilstick
env = gymnasium.make({PROPELLER!r})
env.reset()
env.step([0.0, 0.0])
try:
    gymnasium.make({CONTACT!r})
except ImportError as error:
    print(error)
"""
    assert 'pip install "gym-devilstick[mujoco]"' in python(code, without=["mujoco"])


def test_every_argument_is_documented():
    text = (ROOT / "docs" / "contact.md").read_text(encoding="utf-8")
    assert [name for name in CONTACT_ARGUMENTS if f"`{name}`" not in text] == []
