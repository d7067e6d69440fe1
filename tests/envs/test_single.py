"""What Gymnasium, Stable-Baselines3 and their users expect of a single env."""

import copy
import math
import pickle
import random
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import ALL_IDEAL_IDS, PAPER_START, PROPELLER, ROBUST, play, python

from gym_devilstick.baselines import LQR


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", ALL_IDEAL_IDS)
def test_gymnasium_check_env(env_id):
    assert check_env(gym.make(env_id).unwrapped) is None


@pytest.mark.parametrize("env_id", ALL_IDEAL_IDS)
def test_types_and_info_keys_never_change(env_id):
    env, infos = gym.make(env_id), []
    env.action_space.seed(0)
    for seed in range(20):
        infos.append(env.reset(seed=seed)[1])
        terminated = False
        while not terminated:
            obs, reward, terminated, truncated, info = env.step(env.action_space.sample())
            assert (type(reward), type(terminated), type(truncated), obs.dtype) == (float, bool, bool, np.float32)
            infos.append(info)
    floats = dict.fromkeys(("time", "flight_time", "impulse", "offset", "orbit_distance"), float)
    for info in infos:
        assert {key: type(value) for key, value in info.items()} == {
            **floats,
            "state": np.ndarray,
            "is_success": bool,
            "failure": int,
            **({"command": int} if "Routine" in env_id or "Freestyle" in env_id else {}),
        }
        assert (info["state"].dtype, info["state"].shape) == (np.float64, (6,))
    assert not hasattr(env.unwrapped, "compute_reward")


@pytest.mark.parametrize("kind", [list, tuple, np.float16, np.float32, np.float64, np.longdouble, np.dtype(">f4").type])
def test_any_sequence_of_floats_is_an_action(env, kind):
    results = []
    for action in (np.array([0.25, -0.125]), kind([0.25, -0.125])):
        env.reset(seed=0)
        results.append(env.step(action))
    assert data_equivalence(*results, exact=True)


def test_nothing_is_shared_with_the_caller(env):
    options, action = {"state": np.array(PAPER_START)}, np.array([5.0, -0.1])
    obs, info = env.reset(options=options)
    obs[:] = info["state"][:] = 0
    first = env.step(action)
    assert (list(options), options["state"].tolist(), action.tolist()) == (["state"], PAPER_START, [5.0, -0.1])
    env.reset(options=options)
    assert data_equivalence(first, env.step(action), exact=True)


@pytest.mark.parametrize("seed", [0, np.int64(7), 2**64 - 1])
def test_a_seed_fixes_everything_and_no_global_state_is_used(seed):
    def globals_():
        return random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]  # noqa: NPY002

    before, envs = globals_(), [gym.make(ROBUST), gym.make(ROBUST)]
    envs[1].reset(seed=seed)
    runs = [[play(env, LQR(env), 10, seed), play(env, LQR(env), 10, None)] for env in envs]
    assert data_equivalence(*runs, exact=True)
    assert not data_equivalence(*runs[0])
    assert globals_() == before


def test_unseeded_envs_differ_and_a_generator_can_be_assigned():
    envs = [gym.make(PROPELLER), gym.make(PROPELLER)]
    assert not data_equivalence(envs[0].reset(), envs[1].reset())
    for env in envs:
        env.np_random = np.random.default_rng(5)
    assert data_equivalence(envs[0].reset(), envs[1].reset(), exact=True)


BAD_ACTIONS = [[math.nan, 0], np.float32([0, math.inf]), [0], [0, 0, 0], [[0, 0]], 0.5, None, "up", [1j, 0], [[0], 0]]
BAD_RESETS = [
    ({"options": {"state": [0, -1, 0]}}, "start state must hold the 6"),
    ({"options": {"state": [0, -1, 0, 0, 0, math.nan]}}, "start state must be finite"),
    ({"options": {"state": [3, 3, 0, 0, 0, 8]}, "seed": 5}, r"\|h\| ≤ 3"),
    ({"options": {"state": [0, -1, 0, 0, 0, -8]}}, "omega from 1 to 40"),
    ({"options": {"stat": PAPER_START}}, "'stat'. Did you mean 'state'"),
    ({"options": PAPER_START}, "options must be a dict"),
    ({"seed": -1}, "seed must be"),
]


def test_bad_input_is_named_and_changes_nothing():
    env, twin = gym.make(ROBUST), gym.make(ROBUST)
    for each in (env, twin):
        each.reset(seed=1)
        each.step([0, 0])
    for action in BAD_ACTIONS:
        with pytest.raises(ValueError, match=r"^action must"):
            env.step(action)
    for arguments, message in BAD_RESETS:
        with pytest.raises((ValueError, TypeError), match=message):
            env.reset(**arguments)
    assert data_equivalence([env.step([0, 0]), env.reset()], [twin.step([0, 0]), twin.reset()], exact=True)


def test_a_bad_first_call_leaves_a_usable_env(env):
    with pytest.raises(ValueError, match="stat"):
        env.reset(options={"stat": 1})
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action must be finite"):
        env.step([math.nan, 0])
    assert env.step([0, 0])[4]["time"] > 0


def test_stepping_before_the_start_or_after_the_end(env):
    with pytest.raises(gym.error.ResetNeeded):
        env.unwrapped.step([0, 0])
    env.reset(options={"state": PAPER_START})
    dropped = env.step([1, -1])
    with pytest.warns(UserWarning, match="after the stick was dropped"):
        again = env.step([1, 1])
    assert data_equivalence(dropped[:4], again[:4], exact=True)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_from_the_same_state_also_after_rendering(clone):
    env = gym.make(ROBUST, render_mode="rgb_array")
    play(env, LQR(env), 5)
    env.render()
    results = [[each.step([-0.3, 0]), each.render(), each.reset()] for each in (clone(env), env)]
    assert data_equivalence(*results, exact=True)


def test_the_spec_is_json_and_takes_minaris_option():
    spec = gym.envs.registration.EnvSpec.from_json(gym.make(ROBUST, mass=0.2).spec.to_json())
    env = gym.make(spec)
    assert env.unwrapped.task.arguments == gym.make(ROBUST, mass=0.2).unwrapped.task.arguments
    assert env.reset(seed=2**63 + 1, options={"minari_autoseed": False})[0] in env.observation_space


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    "arguments", [{}, {"target_speed": 16}, {"pattern": "flip"}, {"patterns": ["propeller", "flip"], "sequence": [1]}]
)
def test_a_video_at_render_fps_lasts_as_long_as_the_episode(make, arguments):
    env = gym.make(PROPELLER, start_spread=0, **arguments)
    seconds = play(env, LQR(env), 12)[-1]["time"]
    for mode in ("rgb_array", "rgb_array_juggler"):  # these have one frame for each step
        fps = make(PROPELLER, render_mode=mode, **arguments).metadata["render_fps"]
        assert 12 / fps == pytest.approx(seconds, rel=0.01)
    assert make(PROPELLER, render_mode="rgb_array_list", **arguments).metadata["render_fps"] == 50


def test_making_an_env_by_module_imports_nothing_heavy():
    code = """
import gymnasium as gym
env = gym.make("gym_devilstick:DevilStickPropeller-v0", render_mode="rgb_array")
env.reset(), env.step([0, 0])
print([name for name in ("torch", "pygame", "numba", "matplotlib", "scipy", "typer") if name in sys.modules])
"""
    assert python(code) == "[]\n"


def test_a_debugger_sees_a_step_reach_the_impulse_function():
    env = gym.make(PROPELLER)
    env.reset(seed=0)
    env.step([0.0, 0.0])
    called = []
    previous = sys.gettrace()
    sys.settrace(lambda frame, event, argument: called.append(frame.f_code))
    try:
        env.step([0.0, 0.0])
    finally:
        sys.settrace(previous)
    assert "apply_impulse" in [code.co_name for code in called]
    # Generated code has no file in which a debugger could show it. The constructors of named tuples are Python's own.
    assert all(Path(code.co_filename).is_file() for code in called if code.co_name not in ("<lambda>", "__new__"))
