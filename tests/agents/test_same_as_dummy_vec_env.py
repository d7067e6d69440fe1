"""The same calls give the same results in our `VecEnv` and in Stable-Baselines3's `DummyVecEnv`."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from helpers import PAPER_START, PROPELLER, ROUGH, ROUTINE
from stable_baselines3 import SAC, HerReplayBuffer
from stable_baselines3.common.vec_env import DummyVecEnv

from gym_devilstick import load_policy
from gym_devilstick.agents import make_vec_env
from gym_devilstick.baselines import LQR

CONTACT = "DevilStickPropellerContact-v0"
LIMIT = {"max_episode_steps": 5}
N_ENVS = 4


class Levels(gym.Wrapper):
    """A user's wrapper, with a method, a reset option, and infos that are hard to put in a batch."""

    level = 0
    resets = 0

    def next_level(self, by=1):
        self.level += by
        return self.level

    def reset(self, *, seed=None, options=None):
        options = dict(options or {})
        self.level = options.pop("level", self.level)
        self.resets += 1
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, {**info, "resets": self.resets, "start": {"level": self.level}}

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        info |= {"_private": "text", "bonus": self.level / 2 if self.level else 0, "ladder": np.arange(self.level)}
        if terminated or truncated:
            info["final_spin"] = float(self.unwrapped.state[5])
        return observation, reward + self.level, terminated, truncated, info


class Goal(gym.ObservationWrapper):
    """`Dict` observations, as hindsight experience replay needs them."""

    def __init__(self, env):
        super().__init__(env)
        goal = gym.spaces.Box(-np.inf, np.inf, (1,))
        self.observation_space = gym.spaces.Dict(
            observation=env.observation_space, achieved_goal=goal, desired_goal=goal
        )

    def observation(self, observation):
        return {"observation": observation, "achieved_goal": observation[-1:], "desired_goal": np.ones(1, np.float32)}

    def compute_reward(self, achieved_goal, desired_goal, info):
        return -np.abs(achieved_goal - desired_goal)[..., 0]


def with_levels():
    return Levels(gym.make(PROPELLER, **LIMIT))


def with_goal():
    return Goal(with_levels())


def calls(env, policy, has_levels):
    """Yield the name and the result of each call."""
    generator = np.random.default_rng(0)
    is_noisy = np.arange(N_ENVS)[:, None] % 2  # so that some sticks are dropped, and others reach the time limit
    start = {"state": PAPER_START}
    options = [None, start]
    if has_levels:
        options += [[start, {}, {}, start], {"level": 1}, [{}, {"level": 3}, start, {"level": 0}]]
    yield "seed", env.seed(11)
    for each in options:
        env.set_options(each)
        observations = env.reset()
        yield f"reset with {each}", (observations, list(env.reset_infos))
        for name in ("reset", "step", "close", "next_level", "level", "gravity", "missing"):
            yield f"has_attr {name}", env.has_attr(name)
        yield "a method", [callable(value) for value in env.get_attr("reset")]
        yield "set_wrapper_attr", env.env_method("set_wrapper_attr", "gravity", generator.uniform(9, 10), indices=[1])
        yield "get_wrapper_attr", env.env_method("get_wrapper_attr", "gravity", indices=[1, 0])
        yield "get_attr", [env.get_attr("gravity"), env.get_attr("render_mode", 2), env.get_attr("action_space")]
        yield "env_is_wrapped", env.env_is_wrapped(Levels)
        if has_levels:
            yield "own method", [env.get_attr("next_level", 3)[0](), env.env_method("next_level", by=2, indices=1)]
            yield "own attribute", env.get_attr("level")
        for _ in range(7):
            actions, _ = policy.predict(observations["observation"] if isinstance(observations, dict) else observations)
            result = env.step(actions + is_noisy * generator.normal(size=(N_ENVS, 2)))
            observations = result[0]
            yield "step", (result, list(env.reset_infos))


def assert_same(ours, theirs, where):
    if isinstance(theirs, dict):
        assert set(ours) == set(theirs), where
        for key in theirs:
            assert_same(ours[key], theirs[key], f"{where}, {key}")
        return
    assert type(ours) is type(theirs), where
    if isinstance(theirs, list | tuple):
        for index, pair in enumerate(zip(ours, theirs, strict=True)):
            assert_same(*pair, f"{where}, {index}")
    elif isinstance(theirs, np.ndarray | float):
        np.testing.assert_allclose(ours, theirs, atol=1e-5, err_msg=where)
        assert (np.shape(ours), np.asarray(ours).dtype) == (np.shape(theirs), np.asarray(theirs).dtype), where
    else:
        assert ours == theirs, where


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("source", [ROUGH, CONTACT, with_levels, with_goal])
def test_every_call_returns_the_same(source):
    make = source if callable(source) else lambda: gym.make(source, **LIMIT)
    ours = make_vec_env(source, N_ENVS, env_kwargs={**LIMIT, "full_info": True}).venv
    theirs = DummyVecEnv([make] * N_ENVS)
    policy = LQR(make().unwrapped)
    # The results are compared at the end, so a later call must not change an earlier result.
    our_results, their_results = (list(calls(env, policy, callable(source))) for env in (ours, theirs))
    for (name, our_result), (_, their_result) in zip(our_results, their_results, strict=True):
        assert_same(our_result, their_result, name)
    infos = [info for name, result in our_results if name == "step" for info in result[0][3]]
    assert {info["TimeLimit.truncated"] for info in infos if "terminal_observation" in info} == {True, False}


ONE_COMMAND = {"sequence": ["propeller"], "hits_per_command": 1000, "start_spread": 0}


def routine_in_a_wrapper():
    return gym.Wrapper(gym.make(ROUTINE, hits_per_command=4, max_episode_steps=20))


@pytest.mark.slow
@pytest.mark.parametrize("is_compiled", [True, False])
def test_an_assignment_to_some_envs_of_a_routine_leaves_the_others_alone(is_compiled):
    arguments = {"hits_per_command": 4, "max_episode_steps": 20, "full_info": True}
    ours = make_vec_env(ROUTINE, 3, env_kwargs=arguments) if is_compiled else make_vec_env(routine_in_a_wrapper, 3)
    policy = load_policy("apg", ours)

    def run(env):
        env.seed(3)
        observations = env.reset()
        for step in range(45):
            name, value = [("command", "flip"), ("command", 4), ("gravity", 9.8), ("state", None)][step % 4]
            index = step // 2 % 2  # the third env is never assigned to
            if name == "state":
                value = np.array(env.get_attr("state", index)[0]) + np.array([0, 0, 0, 0.01, 0, 0])
            if step % 3:
                env.env_method("set_wrapper_attr", name, value, indices=[index])
            result = env.step(policy.predict(observations)[0])
            observations = result[0]
            yield result[:3], [info["command"] for info in result[3]], env.get_attr("command")

    assert_same(list(run(ours.venv)), list(run(DummyVecEnv([routine_in_a_wrapper] * 3))), "steps")


@pytest.mark.parametrize("source", [ROUTINE, partial(gym.make, ROUTINE)], ids=["compiled", "single envs"])
@pytest.mark.parametrize(
    ("calls", "expected"),
    [
        ([(0, [0]), (1, [1])], [0, 1]),
        ([("flip", None)], [1, 1]),
        ([("flip", -1)], [2, 1]),
        ([(["back-and-forth", 1], [1, 0])], [1, 0]),
        ([(np.array(["flip", "back-and-forth"]), None)], [1, 0]),
    ],
)
def test_commands_by_name_or_index_reach_the_chosen_envs(source, calls, expected):
    env = make_vec_env(source, 2, seed=0, env_kwargs=ONE_COMMAND)
    policy = load_policy("apg", env)
    observations = env.reset()
    for value, indices in calls:
        env.set_attr("command", value, indices)
    with pytest.raises(ValueError, match="Did you mean 'flip'"):
        env.set_attr("command", "flop")
    for _ in range(12):
        observations, *_ = env.step(policy.predict(observations)[0])
    assert env.get_attr("command") == expected


def test_what_a_vector_wrapper_adds_belongs_to_the_step_and_not_to_the_reset():
    env = make_vec_env(with_levels, 2, wrapper=lambda envs: RecordEpisodeStatistics(envs, stats_key="stats"))
    env.set_options({"state": PAPER_START})
    env.reset()
    _, _, _, infos = env.step(np.array([[0, 0], [1, -1]]))  # the second stick is dropped
    assert infos[1].keys() & {"stats", "resets", "final_spin"} == {"stats", "final_spin"}
    assert env.unwrapped.reset_infos[1].keys() & {"stats", "resets", "final_spin"} == {"resets"}


@pytest.mark.slow
def test_hindsight_experience_replay_trains():
    model = SAC("MultiInputPolicy", make_vec_env(with_goal, 2), replay_buffer_class=HerReplayBuffer, learning_starts=12)
    assert model.learn(20)._n_updates > 0


def test_a_frame_rate_reaches_the_video_recorder_and_no_other_env():
    ours, theirs = make_vec_env(PROPELLER, 2), DummyVecEnv([lambda: gym.make(PROPELLER)])
    ours.metadata["render_fps"] = theirs.metadata["render_fps"] = 6
    # These are the two places that `VecVideoRecorder` reads.
    assert ours.unwrapped.metadata["render_fps"] == theirs.get_attr("metadata")[0]["render_fps"] == 6
    for later in (gym.make(PROPELLER), gym.make_vec(PROPELLER, 2), make_vec_env(PROPELLER, 2)):
        assert later.metadata["render_fps"] != 6
