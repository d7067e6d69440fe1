"""Every policy meets the same envs, also if a user's function makes a different one each time."""

import itertools
import logging
import threading

import gymnasium as gym
import numpy as np
import pytest
from custom_envs import Windy
from gymnasium.wrappers import TransformObservation
from helpers import PROPELLER, SHORT

from gym_devilstick import evaluate, plot_basin, plot_sensitivity
from gym_devilstick.envs import DevilStickEnv
from gym_devilstick.evaluation import Wrapped

pytestmark = pytest.mark.filterwarnings("error")
TWINS = {"a": "lqr", "b": "lqr"}
RNG = np.random.default_rng(0)
global_env = None


def random_world(**arguments):
    return DevilStickEnv(world={"mass": RNG.uniform(0.08, 0.12)}, **arguments)


def random_choice_of_world():
    return gym.make(PROPELLER, world={"mass": RNG.choice([0.1, 0.11])})


def random_subclass_argument():
    return Windy(RNG.uniform(0, 0.5))


def random_closure():
    scale = RNG.uniform(0.5, 1)
    return gym.wrappers.TransformReward(gym.make(PROPELLER), lambda reward: scale * reward)


class RandomMass(gym.Wrapper):
    def __init__(self, env, rng=None):
        super().__init__(env)
        self.rng = rng

    def reset(self, **arguments):
        self.unwrapped.mass = (self.rng or RNG).uniform(0.08, 0.12)
        return self.env.reset(**arguments)


def unseeded_wrapper():
    return RandomMass(gym.make(PROPELLER), np.random.default_rng())


def true_observation(env):
    hx, hy, theta, vx, vy, spin = env.unwrapped.state
    return np.float32([hx, hy, np.cos(theta), np.sin(theta), vx, vy, spin])


def read_through_closure(inner):
    return TransformObservation(inner, lambda _: true_observation(inner), inner.observation_space)


def read_through_default(inner):
    return TransformObservation(inner, lambda _, env=inner: true_observation(env), inner.observation_space)


def read_through_global(inner):
    global global_env
    global_env = inner
    return TransformObservation(inner, lambda _: true_observation(global_env), inner.observation_space)


def observe_global_env(_):
    return true_observation(global_env)


def read_through_named_function(inner):
    global global_env
    global_env = inner
    return TransformObservation(inner, observe_global_env, inner.observation_space)


def read_through_class(inner):
    class TrueObservation(gym.ObservationWrapper):
        def observation(self, _):
            return true_observation(inner)

    return TrueObservation(inner)


@pytest.fixture
def random_id():
    gym.register("RandomWorld-v0", random_world)
    yield "RandomWorld-v0"
    del gym.registry["RandomWorld-v0"]


def assert_twins_agree(source):
    report = evaluate({**TWINS, "icpm": "icpm"}, source, episodes=6, env_kwargs=SHORT)
    np.testing.assert_array_equal(report.returns["a"], report.returns["b"])
    assert report.metrics["icpm"]["difference_from_icpm"].mean == 0


@pytest.mark.parametrize("make_env", [random_world, random_choice_of_world, random_subclass_argument, random_closure])
def test_equal_policies_get_equal_scores_from_a_random_function(make_env):
    assert_twins_agree(make_env)


def test_equal_policies_get_equal_scores_from_a_random_id(random_id):
    assert_twins_agree(random_id)


def test_each_episode_has_its_own_world_in_every_batch(set_batch_size):
    set_batch_size(2)
    same_start = {"max_episode_steps": 3, "start_spread": 0}
    report = evaluate(TWINS, lambda: random_world(start_spread=0), episodes=6, env_kwargs={"max_episode_steps": 3})
    np.testing.assert_array_equal(report.returns["a"], report.returns["b"])
    assert len(set(report.returns["a"].round(6))) == 6
    assert len(set(evaluate("lqr", episodes=6, env_kwargs=same_start).returns["lqr"].round(6))) == 1


@pytest.mark.slow
def test_the_plots_share_their_envs():
    curves = plot_sensitivity(TWINS, None, random_world, argument="world.gravity", values=[9], episodes=3)
    assert curves["a"] == curves["b"]
    grids = plot_basin(
        TWINS, None, lambda: Windy(RNG.uniform(0, 0.3)), resolution=5, env_kwargs={"max_episode_steps": 30}
    )
    np.testing.assert_array_equal(grids["a"], grids["b"])


def test_side_by_side_rollouts_share_their_env(cli, random_id, tmp_path):
    printed = cli("rollout", "--env", random_id, "--policy", "lqr", "--policy", "lqr", "--csv", tmp_path / "a.csv")
    first, second = (line.partition(": ")[2] for line in printed.splitlines()[:2])
    assert first == second


@pytest.mark.parametrize("wrap", [read_through_closure, read_through_default, read_through_global])
def test_a_function_in_a_copied_env_reads_the_copy(wrap):
    expected = evaluate("lqr", episodes=3, env_kwargs=SHORT).returns["lqr"]
    env = wrap(gym.make(PROPELLER, **SHORT))
    env.reset(seed=1)
    state = env.unwrapped.state.copy()
    np.testing.assert_allclose(evaluate("lqr", env, episodes=3).returns["lqr"], expected, atol=1e-4)
    np.testing.assert_array_equal(env.unwrapped.state, state)
    observation, _ = env.reset(seed=2)
    np.testing.assert_array_equal(observation, true_observation(env))


@pytest.mark.parametrize("wrap", [read_through_named_function, read_through_class])
def test_a_copy_that_would_read_the_original_is_refused(wrap):
    env = wrap(gym.make(PROPELLER, **SHORT))
    env.reset(seed=1)
    state = env.unwrapped.state.copy()
    with pytest.raises(ValueError, match=r"does not work without the original.*give a function"):
        evaluate("lqr", env)
    np.testing.assert_array_equal(env.unwrapped.state, state)


def test_a_function_is_called_once_for_each_episode():
    masses = []

    def make_env():
        masses.append(0.11 if len(masses) == 25 else 0.1)
        return gym.make(PROPELLER, world={"mass": masses[-1]})

    report = evaluate(TWINS, make_env, episodes=30)
    assert len(masses) == 30
    assert report.returns["a"].argmin() == 25
    assert report.returns["a"][25] < 110


def test_a_policys_wrappers_do_not_change_the_world_of_the_next():
    def on_the_moon(env):
        env.unwrapped.gravity = 1.6
        return env

    policies = {"a": "lqr", "moon": Wrapped("lqr", on_the_moon), "b": "lqr"}
    with pytest.warns(UserWarning, match="did not meet the same episodes"):
        report = evaluate(policies, Windy, episodes=2, env_kwargs=SHORT)
    np.testing.assert_array_equal(report.returns["a"], report.returns["b"])


@pytest.mark.parametrize("arguments", [{"target_speed": 9}, {"observation_delay": 1}, {"max_offset": 0.03}])
def test_a_function_that_makes_different_tasks_is_refused(arguments):
    choices = itertools.cycle([{}, {}, arguments])
    with pytest.raises(ValueError, match=r"different (spaces|tasks).*world"):
        evaluate("lqr", lambda: gym.make(PROPELLER, **next(choices)), episodes=3)


def test_random_envs_with_closures_are_shared():
    assert_twins_agree(lambda: read_through_closure(random_world()))


def test_a_functions_envs_are_not_copied():
    log = []

    def make_env():
        class Logged(gym.RewardWrapper):
            def __init__(self, env, log):
                super().__init__(env)
                self.log = log

            def reward(self, reward):
                self.log.append(reward)
                return reward

        return Logged(gym.make(PROPELLER, **SHORT), log)

    report = evaluate("lqr", make_env, episodes=1)
    assert sum(log[:8]) == pytest.approx(report.returns["lqr"][0])


def with_lock(env):
    wrapper = gym.Wrapper(env)
    wrapper.lock = threading.Lock()
    return wrapper


@pytest.mark.parametrize("make_env", [unseeded_wrapper, lambda: RandomMass(gym.make(PROPELLER))])
def test_episodes_that_cannot_be_shared_give_a_warning(make_env):
    with pytest.warns(UserWarning, match="a and b did not meet the same episodes"):
        evaluate(TWINS, make_env, episodes=3, env_kwargs=SHORT)


def test_envs_that_cannot_be_copied_give_no_warning_if_their_episodes_agree():
    def make_env():
        env = with_lock(gym.make(PROPELLER))
        env.number = RNG.random()
        return env

    assert_twins_agree(make_env)


def test_a_logger_does_not_prevent_copying(monkeypatch):
    env = gym.Wrapper(gym.make(PROPELLER, **SHORT))
    env.logger = logging.getLogger("my wrapper")
    # In a notebook, a logger's stream refers to the kernel, and so to all of the user's variables.
    handler = logging.NullHandler()
    handler.user_variables = {"env": env}
    monkeypatch.setattr(env.logger, "handlers", [handler])
    assert not evaluate("lqr", env, episodes=1).errors
