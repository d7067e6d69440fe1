"""The native vector env, against Gymnasium's SyncVectorEnv of the single env."""

import copy
import math
import pickle
import shutil

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers
from helpers import IDS, PAPER_START, PROPELLER, ROBUST, ROOT, ROUGH, python

from gym_devilstick import evaluate
from gym_devilstick.baselines import AdaptiveLQR, Random
from gym_devilstick.envs import task_of
from gym_devilstick.wrappers import History, Residual, VectorHistory, VectorResidual


def pair(env_id, n, mode=AutoresetMode.NEXT_STEP, wrap=(), **arguments):
    native = gym.make_vec(env_id, n, autoreset_mode=mode, full_info=True, **arguments)
    return native, gym.make_vec(env_id, n, "sync", {"autoreset_mode": mode}, wrap, **arguments)


def assert_same_info(ours, theirs):
    assert set(ours) == set(theirs)
    for key in (key for key in ours if not key.startswith("_")):
        mask = theirs[f"_{key}"]
        np.testing.assert_array_equal(ours[f"_{key}"], mask)
        if key == "final_info":
            assert_same_info(ours[key], theirs[key])
        elif key == "final_obs":
            assert all(each is None for each in ours[key][~mask])
            np.testing.assert_allclose(list(ours[key][mask]), list(theirs[key][mask]), rtol=1e-6, atol=1e-9)
        else:
            np.testing.assert_allclose(ours[key], theirs[key], rtol=1e-6, atol=1e-9, err_msg=key)


def assert_same(ours, theirs):
    for mine, other in zip(ours[:-1], theirs[:-1], strict=True):
        assert mine.dtype == other.dtype
        np.testing.assert_allclose(mine, other, rtol=1e-6, atol=1e-9)
    assert_same_info(ours[-1], theirs[-1])


def run_together(native, sync, choose, steps=32):
    """Step both with the same actions. Return how many episodes were terminated and truncated."""
    result, ends = native.reset(seed=3), np.zeros(2, int)
    assert_same(result, sync.reset(seed=3))
    for _ in range(steps):
        actions = choose(result[0])
        result = native.step(actions)
        assert_same(result, sync.step(actions))
        ends += result[2].sum(), result[3].sum()
        if native.metadata["autoreset_mode"] is AutoresetMode.DISABLED and (done := result[2] | result[3]).any():
            result = native.reset(options={"reset_mask": done})
            assert_same(result, sync.reset(options={"reset_mask": done}))
    return ends


OTHER = {"phase": -math.pi / 2, "impulses_per_cycle": 7, "turns_per_cycle": 2, "target_speed": 12, "action_units": "si"}


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("env_id", "arguments"), [*((env_id, {}) for env_id in IDS), (ROBUST, OTHER)])
def test_it_agrees_with_sync_across_episodes(env_id, arguments, mode):
    """With more envs than one of the kernel's blocks holds."""
    native, sync = pair(env_id, 515, mode, max_episode_steps=14, **arguments)
    good, wild, calm = AdaptiveLQR(native), Random(native), np.arange(515)[:, None] % 2 == 0
    ends = run_together(native, sync, lambda obs: np.where(calm, good.predict(obs, None)[0], wild.predict(obs)[0]))
    assert ends.min() > (5 if env_id == ROUGH else 50)
    assert (native.observation_space, native.action_space) == (sync.observation_space, sync.action_space)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_wrappers_agree_with_the_single_ones(mode):
    wrap = [lambda env: History(Residual(env, AdaptiveLQR(env)), 3)]
    native, sync = pair(ROBUST, 6, mode, wrap, max_episode_steps=9)
    native, rng = VectorHistory(VectorResidual(native, AdaptiveLQR(native)), 3), np.random.default_rng(0)
    sizes = np.float32([0, 0, 0.1, 1, 2, 2])[:, None]
    assert run_together(native, sync, lambda _: sizes * rng.normal(size=(6, 2))).min() > 5
    assert native.observation_space == sync.observation_space


def test_chosen_starts_seed_lists_and_masks():
    native, sync = pair(ROBUST, 3)
    mask, off_grid = np.array([True, False, True]), [0.1, -1, 0.4, 6, -4, 8]
    for arguments in (
        {"seed": [5, 2**64 - 1, 0], "options": {"state": off_grid}},
        {"seed": [9, 9, None], "options": {"reset_mask": mask}},
        {"options": {"reset_mask": ~mask, "state": PAPER_START}},
    ):
        given = copy.deepcopy(arguments)
        assert_same(native.reset(**given), sync.reset(**copy.deepcopy(arguments)))
        assert given["options"].keys() == arguments["options"].keys()
        assert_same(native.step([[0, 0]] * 3), sync.step(np.zeros((3, 2))))
    states = np.array([PAPER_START, off_grid, PAPER_START])
    np.testing.assert_array_equal(native.reset(options={"state": states})[1]["state"], states)


def test_the_default_info_is_cheap_and_nothing_is_reused():
    env = gym.make_vec(PROPELLER, 200)
    results = [env.reset(seed=0), env.step(np.zeros((200, 2))), env.step(np.zeros((200, 2)))]
    for *_, info in results:
        assert set(info) == {"is_success", "_is_success", "failure", "_failure"}
        assert (info["_failure"] & info["_is_success"]).all()
    arrays = [array for *parts, info in results for array in (*parts, *info.values())]
    assert not any(np.shares_memory(a, b) for at, a in enumerate(arrays) for b in arrays[:at])


@pytest.mark.parametrize(
    ("limit", "expected"), [({}, [120]), ({"max_episode_steps": None}, []), ({"max_episode_steps": -1}, [])]
)
def test_the_time_limit_counts_from_the_last_reset(limit, expected):
    env = gym.make_vec(PROPELLER, 1, **limit)
    policy, truncations = AdaptiveLQR(env), []
    env.reset(seed=0)
    env.step([[0, 0]])
    obs, _ = env.reset(seed=0)
    for step in range(1, 131):
        obs, _, _, truncated, _ = env.step(policy.predict(obs, None)[0])
        truncations += [step] * int(truncated[0])
    assert truncations == expected


def test_bad_input_is_named_and_changes_nothing():
    env, twin = (gym.make_vec(ROBUST, 600, full_info=True) for _ in range(2))
    actions = np.zeros((600, 2), np.float32)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(actions)
    env.reset(seed=0)
    twin.reset(seed=0)
    for value in (math.nan, -math.inf):
        bad = actions.copy()
        bad[557, 1] = value
        with pytest.raises(ValueError, match="action for env 557 must be finite"):
            env.step(bad)
    for call, message in (
        (lambda: env.step(actions[:5]), r"shape \(600, 2\)"),
        (lambda: env.reset(seed=[1, 2]), "one for each of the 600"),
        (lambda: env.reset(seed=1, options={"reset_mask": [1] * 600}), "reset_mask must be 600 booleans"),
        (lambda: env.reset(seed=1, options={"state": [9, 9, 0, 0, 0, 8]}), "outside the task's limits"),
        (lambda: env.reset(options={"mask": None}), "Unknown reset option 'mask'"),
        (lambda: gym.make_vec(PROPELLER, 10**12), "num_envs .* to 10,000,000"),
        (lambda: gym.make_vec(PROPELLER, 2, autoreset_mode="soon"), "autoreset_mode 'soon'"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert_same(env.step(np.asfortranarray(actions)), twin.step(actions))


def test_ended_envs_ignore_their_action_or_demand_a_reset():
    for mode in ("NextStep", "Disabled"):
        env = gym.make_vec(PROPELLER, 2, autoreset_mode=mode)
        env.reset(options={"state": PAPER_START})
        assert env.step([[0, 0], [1, -1]])[2].tolist() == [False, True]
        if mode == "Disabled":
            with pytest.raises(gym.error.ResetNeeded, match="Env 1 has ended"):
                env.step(np.zeros((2, 2)))
        else:
            assert np.isfinite(env.step([[0, 0], [math.nan, 0]])[0]).all()
    assert type(env).metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


@pytest.mark.parametrize(
    "wrapper",
    [
        wrappers.RecordEpisodeStatistics,
        wrappers.NormalizeObservation,
        wrappers.NormalizeReward,
        wrappers.DictInfoToList,
    ],
)
def test_gymnasiums_wrappers_give_what_they_give_on_sync(wrapper):
    native, sync = (wrapper(env) for env in pair(PROPELLER, 5))
    np.testing.assert_allclose(native.reset(seed=0)[0], sync.reset(seed=0)[0], atol=1e-5)
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 5, 2)):
        ours, theirs = native.step(actions), sync.step(actions)
        for mine, other in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_allclose(mine, other, atol=1e-5)
    if wrapper is wrappers.RecordEpisodeStatistics:
        assert list(native.return_queue) == pytest.approx(list(sync.return_queue))
        assert native.episode_count > 20
    if wrapper is wrappers.DictInfoToList:
        assert [info["failure"] for info in ours[4]] == [info["failure"] for info in theirs[4]]


def test_episode_statistics_see_the_reset_mask():
    env = wrappers.RecordEpisodeStatistics(gym.make_vec(PROPELLER, 2, autoreset_mode="Disabled"))
    env.reset(options={"state": PAPER_START})
    env.step([[0, 0], [1, -1]])
    env.reset(options={"reset_mask": np.array([False, True])})
    assert env.episode_lengths.tolist() == [1, 0]


def test_a_pickled_env_carries_on_in_another_process(tmp_path):
    env = gym.make_vec(ROBUST, 3)
    env.reset(seed=0)
    (tmp_path / "env.pkl").write_bytes(pickle.dumps(env))
    code = "import pickle; print(pickle.load(open(sys.argv[1], 'rb')).step([[0, 0]] * 3)[0].tolist())"
    assert python(code, tmp_path / "env.pkl").strip() == str(env.step([[0, 0]] * 3)[0].tolist())


def test_subprocess_workers_find_the_id_and_the_task():
    env = gym.make_vec(f"gym_devilstick:{PROPELLER}", 2, "async", {"context": "spawn"}, mass=0.3)
    np.testing.assert_array_equal(env.reset(seed=4)[0], gym.make_vec(PROPELLER, 2, mass=0.3).reset(seed=4)[0])
    assert task_of(env).parameters.mass == 0.3
    env.close()


@pytest.mark.slow
def test_compiled_code_is_cached_follows_the_physics_and_needs_no_writable_folder(tmp_path):
    package = shutil.copytree(
        ROOT / "gym_devilstick", tmp_path / "gym_devilstick", ignore=shutil.ignore_patterns("__pycache__")
    )
    code = """
import os, gymnasium as gym, gym_devilstick
assert gym_devilstick.__file__.startswith(os.getcwd())
obs, _ = gym.make_vec("DevilStickSpinUp-v0", 1, start_spread=0).reset()
from gym_devilstick.envs.compiled import kernels
print(obs[0, 6], len(kernels.reset_kernel(kernels.Variant(0, 0), False).stats.cache_hits))
"""
    assert [python(code, cwd=tmp_path) for _ in range(2)] == ["2.0 0\n", "2.0 1\n"]
    cache = package / "envs" / "compiled" / "__pycache__"
    for emptied_by_a_crash in ("*.nbc", "*.nbi"):
        next(cache.glob(emptied_by_a_crash)).write_bytes(b"")
        assert python(code, cwd=tmp_path) == "2.0 0\n"
    assert python(code, cwd=tmp_path) == "2.0 1\n"

    rules = package / "mdp" / "step.py"
    rules.write_bytes(rules.read_bytes().replace(b"REST_SPIN = 1 / 4", b"REST_SPIN = 0.5"))
    with (cache.parent / "kernels.py").open("a") as kernels:
        kernels.write("# numba now writes a new index\n")
    # On a full disk, numba writes its index, and then fails to write the kernel.
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))\n"
    assert [python(start + code, cwd=tmp_path) for start in (full_disk, "")] == ["4.0 0\n"] * 2
    # Files in the place of the cache folders keep even root from writing there.
    shutil.rmtree(cache)
    cache.touch()
    homeless = f"import os; os.environ.update(HOME={str(rules)!r}, XDG_CACHE_HOME={str(rules)!r})\n"
    assert python(homeless + code, cwd=tmp_path) == "4.0 0\n"


def test_without_numbas_compiler_the_vector_env_says_what_to_do_and_evaluate_works(monkeypatch):
    expected = evaluate("lqr", episodes=3).returns["lqr"]
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "false")  # numba has not taken this as true
    gym.make_vec(PROPELLER, 2)
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    with pytest.raises(ValueError, match=r"DISABLE_JIT.*'sync'"):
        gym.make_vec(PROPELLER, 2)
    np.testing.assert_allclose(evaluate("lqr", episodes=3).returns["lqr"], expected, atol=1e-5)


def test_a_masked_reset_repeats_the_others_observations_when_noise_is_switched_on():
    native, sync = pair(PROPELLER, 3)
    for env in (native, sync):
        env.reset(seed=0)
        env.step(np.zeros((3, 2)))
        env.set_attr("position_noise", 0.1)
    for mask in np.eye(3, dtype=bool)[:2]:
        assert_same(native.reset(options={"reset_mask": mask}), sync.reset(options={"reset_mask": mask}))


@pytest.mark.parametrize("name", ["gravity", "state", "render_mode", "action_space", "target_speed"])
def test_call_reads_an_attribute_as_the_sync_env_does(name):
    native, sync = pair(PROPELLER, 3)
    for env in (native, sync):
        env.reset(seed=0)
        assert env.call("set_wrapper_attr", "gravity", value=9.0) == (True, True, True)
    for arguments in ((name,), ("get_wrapper_attr", name), ("has_wrapper_attr", name), ("has_wrapper_attr", "no")):
        actual = native.call(*arguments)
        expected = sync.call(*arguments)
        assert type(actual) is tuple
        if arguments[-1] == "state":
            np.testing.assert_allclose(actual, expected)
        else:
            assert actual == expected


def test_call_renders_and_closes_as_the_sync_env_does():
    native, sync = pair(PROPELLER, 2, render_mode="rgb_array")
    native.reset(seed=0)
    sync.reset(seed=0)
    np.testing.assert_array_equal(native.call("render"), sync.call("render"))
    assert native.call("close") == sync.call("close")

    without_mode = gym.make_vec(PROPELLER, 2)
    with pytest.warns(UserWarning, match="without a render mode"):
        assert without_mode.call("render") == (None, None)


def test_call_refuses_what_cannot_be_done_for_each_env():
    env = gym.make_vec(PROPELLER, 2)
    with pytest.raises(AttributeError, match=r"'reset' cannot be called on each.*vectorization_mode='sync'"):
        env.call("reset")
    with pytest.raises(AttributeError, match="no_such_name"):
        env.call("no_such_name")


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_unknown_argument_is_refused_in_pythons_own_words(make):
    """TorchRL offers `frameskip`, and tries again without it if it finds these words."""
    with pytest.raises(TypeError, match=r"unexpected keyword argument 'frameskip'.*Choose from: mass"):
        make(PROPELLER, frameskip=1)


def test_actions_from_the_envs_own_space_are_not_converted(monkeypatch):
    envs = gym.make_vec(PROPELLER, 2)
    envs.reset(seed=0)
    monkeypatch.setattr(type(envs), "_convert_actions", lambda *_: pytest.fail("a copy slows every step"))
    envs.step(envs.action_space.sample())
