"""Our envs and our `VecEnv` behave as Stable-Baselines3 expects."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from helpers import IDS, PAPER_START, PROPELLER, ROBUST, ROUTINE, python
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from gym_devilstick import load_policy
from gym_devilstick.agents import make_vec_env
from gym_devilstick.baselines import ICPM, LQR


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", IDS)
def test_sb3_check_env(env_id):
    assert check_env(gym.make(env_id, render_mode="rgb_array"), skip_render_check=False) is None


@pytest.mark.filterwarnings("error")
def test_evaluate_policy_takes_our_policies():
    env = Monitor(gym.make(PROPELLER, start_spread=0.2))
    assert evaluate_policy(ICPM(env), env, 3)[0] > 118
    for vector in (make_vec_env(ROBUST, 8, seed=0), VecMonitor(DummyVecEnv([lambda: gym.make(ROBUST)] * 8))):
        vector.seed(0)
        assert evaluate_policy(load_policy("adaptive-lqr", vector), vector, 16)[0] > 112
        assert load_policy("ppo", vector).agent.description.env_id == ROBUST


def assert_same_infos(ours, theirs):
    for mine, other in zip(ours, theirs, strict=True):
        assert set(mine) == set(other)
        for key in set(mine) - {"episode"}:
            np.testing.assert_allclose(mine[key], other[key], rtol=1e-5, atol=1e-6, err_msg=key)
            assert type(mine[key]) is type(other[key])
        if "episode" in mine:
            assert [mine["episode"][key] for key in "rl"] == pytest.approx([other["episode"][key] for key in "rl"])


@pytest.mark.slow
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("env_id", IDS)
def test_the_adapter_agrees_with_dummy_vec_env(env_id, normalize):
    ours = make_vec_env(env_id, 6, env_kwargs={"max_episode_steps": 7, "full_info": True})
    theirs = VecMonitor(DummyVecEnv([lambda: gym.make(env_id, max_episode_steps=7)] * 6))
    policy = LQR(ours)
    if normalize:
        ours = VecNormalize(ours)
        theirs = VecNormalize(theirs)
    rng = np.random.default_rng(0)
    is_noisy = np.arange(6)[:, None] % 2  # so that some sticks are dropped, and others reach the time limit
    timeouts = []
    for env in (ours, theirs):
        env.seed(11)
        env.set_options([{"state": PAPER_START}] * 2 + [{"state": policy.task.orbit.states[0]}] * 4)
    for _ in range(2):  # the seed and the options apply once
        obs = ours.reset()
        np.testing.assert_allclose(obs, theirs.reset(), atol=1e-5)
        for _ in range(20):
            actions, _ = policy.predict(ours.unnormalize_obs(obs) if normalize else obs)
            actions = actions + is_noisy * rng.normal(size=(6, 2))
            previous_obs = obs
            copy_of_previous_obs = obs.copy()
            obs, rewards, dones, infos = ours.step(actions)
            *expected, expected_infos = theirs.step(actions)
            for mine, other in zip((obs, rewards, dones), expected, strict=True):
                assert mine.dtype == other.dtype
                np.testing.assert_allclose(mine, other, atol=1e-5)
            assert_same_infos(infos, expected_infos)
            assert_same_infos(ours.unwrapped.reset_infos, theirs.unwrapped.reset_infos)
            assert np.array_equal(previous_obs, copy_of_previous_obs)
            timeouts += [info["TimeLimit.truncated"] for info in infos if "terminal_observation" in info]
    assert set(timeouts) == {True, False}


def test_the_adapter_renders_and_keeps_its_metadata():
    env = make_vec_env(PROPELLER, 4, env_kwargs={"render_mode": "rgb_array"})
    env.reset()
    assert env.render().shape == (2 * 576, 2 * 512, 3)
    assert env.unwrapped.metadata["render_fps"] == gym.make(PROPELLER, render_mode="rgb_array").metadata["render_fps"]
    assert env.has_attr("task")
    assert not env.has_attr("compute_reward")


@pytest.mark.parametrize("source", [PROPELLER, lambda: gym.make(PROPELLER)], ids=["compiled", "sync"])
def test_numpy_scalars_work_as_python_numbers(source):
    env = make_vec_env(source, np.int64(3), np.uint8(5))
    np.testing.assert_array_equal(env.reset(), make_vec_env(source, 3, 5).reset())
    env.set_attr("mass", np.float32(0.125), indices=1)
    assert env.get_attr("mass") == [0.1, 0.125, 0.1]
    assert env.get_attr("mass", 1) == [0.125]
    assert env.env_method("get_wrapper_attr", "mass", indices=1) == [0.125]
    assert env.env_is_wrapped(gym.RewardWrapper, 1) == [False]


@pytest.mark.slow
def test_ppo_by_id_trains_without_pygame():
    code = """
import gym_devilstick
from stable_baselines3 import PPO
model = PPO("MlpPolicy", "DevilStickPropeller-v0", n_steps=64).learn(64)
print(model.get_env().render_mode, "pygame" in sys.modules)
"""
    assert python(code) == "rgb_array False\n"


def test_a_gymnasium_wrapper_with_nested_info_passes_through():
    env = make_vec_env(PROPELLER, 2, wrapper=lambda envs: RecordEpisodeStatistics(envs, stats_key="stats"))
    env.set_options({"state": PAPER_START})
    env.reset()
    _, _, _, infos = env.step(np.array([[0, 0], [1, -1]]))  # the second stick is dropped
    assert "stats" not in infos[0]
    assert infos[1]["stats"]["l"] == 1


def test_a_torch_action_with_a_gradient_is_explained(env):
    env.reset(seed=0)
    with pytest.raises(ValueError, match="detach"):
        env.step(torch.zeros(2, requires_grad=True))


def test_a_wrapper_may_return_an_empty_info_at_a_reset():
    class EmptyResetInfo(gym.vector.VectorWrapper):
        def reset(self, **options):
            observations, _ = super().reset(**options)
            return observations, {}

    env = make_vec_env(PROPELLER, 2, env_kwargs={"max_episode_steps": 1}, wrapper=EmptyResetInfo)
    env.reset()
    _, _, dones, infos = env.step(np.zeros((2, 2)))
    assert dones.all()
    assert all(info["terminal_observation"].shape == (7,) for info in infos)


@pytest.mark.parametrize("in_a_wrapper", [False, True])
def test_set_options_chooses_the_first_command_of_each_env(in_a_wrapper):
    env = make_vec_env((lambda: gym.Wrapper(gym.make(ROUTINE))) if in_a_wrapper else ROUTINE, 3, seed=0)
    env.set_options([{"command": 3}, {"command": "flip"}, {"command": 0}])
    assert env.reset()[:, 7:].argmax(axis=1).tolist() == [3, 1, 0]


def test_a_state_for_only_some_compiled_envs_is_refused():
    env = make_vec_env(PROPELLER, 2)
    env.set_options([{"state": PAPER_START}, {}])
    with pytest.raises(ValueError, match="to all of them, or to none"):
        env.reset()
