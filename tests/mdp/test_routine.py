"""The routine, against the rules in the manual and against the tasks that have one of its patterns."""

import csv
import json
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from helpers import CONTACT, CONTROLLER_NAMES, PATTERNS, PROPELLER, ROOT, ROUGH, ROUTINE, SHORT, TINY, flown, play
from scipy import stats

import gym_devilstick
from gym_devilstick import evaluate, load_policy
from gym_devilstick.agents import train
from gym_devilstick.envs import DevilStickEnv, task_of

SIXTY = np.pi / 3
TURNS = {"back-and-forth": 60, "flip": 240, "propeller": 60, "fast-propeller": 60, "reverse-propeller": -60}
"""Of the flight that begins at 60°."""
SPEEDS = [{"name": "propeller", "speed": speed} for speed in (8, 9, 10)]
NOISE = gym.spec(ROUGH).kwargs | {"observation_delay": 0}


def is_at_sixty(info):
    return np.cos(info["state"][2] - SIXTY) > 1 - 1e-9


def juggle(env, steps=120, seed=0, **options):
    return play(env, load_policy("apg", env), steps, seed, **options)


def test_stable_baselines_accepts_it():
    env_checker = pytest.importorskip("stable_baselines3.common.env_checker")
    env_checker.check_env(gym.make(ROUTINE))


def test_a_command_lasts_until_the_next_common_angle_and_the_flights_follow_it():
    env = gym.make(ROUTINE, hits_per_command=9, sequence=["flip", 4, "propeller", "back_and_forth"])
    infos = juggle(env)
    assert len(infos) == 121
    commands, hits = [1], 0
    for before, after in pairwise(infos):
        hits += 1
        assert (after["command"] != before["command"]) == (hits >= 9 and is_at_sixty(after))
        if after["command"] != before["command"]:
            commands.append(after["command"])
            hits = 0
        np.testing.assert_array_equal(after["obs"][7:], np.eye(5)[after["command"]])
        if is_at_sixty(before):
            turn = np.radians(TURNS[PATTERNS[before["command"]]])
            expected = flown(before["state"], after["impulse"], after["offset"], turn=turn)
            np.testing.assert_allclose(after["state"], expected, atol=1e-6)
    assert commands[:9] == [1, 4, 2, 0, 1, 4, 2, 0, 1]


def test_the_step_that_ends_a_command_is_rewarded_for_the_old_pattern():
    env = gym.make(ROUTINE, hits_per_command=1, sequence=["flip", "propeller"], action_units="si")
    flip = task_of(gym.make(PROPELLER, pattern="flip")).orbit
    env.reset(options={"state": flip.states[1]})
    _, reward, _, _, info = env.step([flip.impulses[1], flip.offsets[1]])
    assert (reward, info["command"], info["is_success"]) == (pytest.approx(1), 2, True)


def test_the_scales_and_limits_are_the_greatest_of_all_patterns():
    env = gym.make(ROUTINE, sequence=["flip"], action_units="si")
    np.testing.assert_allclose(env.action_space.high, [2.5 * 1.2315, 2.5 * 0.04393], rtol=1e-3)
    start = task_of(env).orbit.states[0] + [0.3, 0, 0, 0, 0, 0.4 * 12]
    assert env.reset(options={"state": start})[1]["orbit_distance"] == pytest.approx(0.5)


def test_random_commands_are_uniform_and_never_repeat():
    envs = gym.make_vec(ROUTINE, 3000, hits_per_command=1, start_spread=0, full_info=True)
    policy = load_policy("lqr", envs)
    observations, info = envs.reset(seed=0)
    assert info["orbit_distance"].max() < 1e-9  # each starts on its own first pattern
    first, second = info["command"], np.full(3000, -1)
    for _ in range(6):
        observations, *_, info = envs.step(policy.predict(observations)[0])
        has_arrived = (second < 0) & (np.cos(info["state"][:, 2] - SIXTY) > 0.999)
        second[has_arrived] = info["command"][has_arrived]
    counts = np.zeros((5, 5))
    np.add.at(counts, (first, second), 1)
    assert np.trace(counts) == 0
    assert stats.chisquare(counts[~np.eye(5, dtype=bool)]).pvalue > 0.001


@pytest.mark.parametrize(("hits", "success"), [(1, False), (12, True)])
def test_success_needs_every_completed_command_to_end_on_its_orbit(hits, success):
    env = gym.make(ROUTINE, patterns=SPEEDS[::2], sequence=[0, 1, 1, 1], hits_per_command=hits, start_spread=0)
    infos = play(env, load_policy("lqr", env), 4 * hits)
    assert infos[-1]["is_success"] == success
    assert infos[-1]["failure"] == 0
    if not success:  # and that is not forgotten
        env = gym.make(ROUTINE, patterns=SPEEDS[::2], sequence=[0] + 30 * [1], hits_per_command=1, start_spread=0)
        last = play(env, load_policy("lqr", env), 25)[-1]
        assert last["orbit_distance"] < 0.01
        assert not last["is_success"]


def test_an_assigned_command_comes_at_the_next_common_angle_and_the_sequence_goes_on():
    env = gym.make(ROUTINE, sequence=["propeller", "reverse-propeller"], hits_per_command=8)
    policy = load_policy("apg", env)
    with pytest.raises(ResetNeeded):
        env.unwrapped.command = "flip"
    observation, _ = env.reset(options={"state": task_of(env).orbit.states[3]})
    env.unwrapped.command = "flip"
    commands = []
    for _ in range(13):
        observation, *_, info = env.step(policy.predict(observation)[0])
        commands.append(info["command"])
        assert env.unwrapped.command == info["command"]
    assert commands == 3 * [2] + 8 * [1] + 2 * [4]
    with pytest.raises(ValueError, match="Did you mean 'flip'"):
        env.unwrapped.command = "flop"


def test_only_a_routine_takes_a_command(env):
    assert not env.has_wrapper_attr("command")
    for give in (lambda: env.set_wrapper_attr("command", 1), lambda: env.reset(options={"command": 0})):
        with pytest.raises(ValueError, match="Only a routine"):
            give()


@pytest.mark.parametrize("arguments", [{}, {"sequence": [0, 1]}])
def test_an_episode_begins_with_the_command_in_its_options(arguments):
    env = gym.make(ROUTINE, start_spread=0, **arguments)
    for command, index in ((3, 3), ("flip", 1), (np.int64(4), 4)):
        observation, info = env.reset(seed=index, options={"command": command})
        assert (info["command"], observation[7:].argmax(), info["orbit_distance"]) == (index, index, pytest.approx(0))
    only_on_the_propeller = task_of(gym.make(PROPELLER)).orbit.states[3]
    _, info = env.reset(options={"command": "propeller", "state": only_on_the_propeller})
    assert (info["command"], info["orbit_distance"]) == (2, pytest.approx(0))
    with pytest.raises(ValueError, match="none of the pattern's angles"):
        env.reset(options={"command": "flip", "state": only_on_the_propeller})
    with pytest.raises(ValueError, match="from 0 to 4"):
        env.reset(options={"command": 5})


def test_a_batch_begins_with_one_command_or_with_one_for_each_env():
    envs, single = gym.make_vec(ROUTINE, 3), gym.make(ROUTINE)
    for given, commands in ((3, [3, 3, 3]), ([4, "flip", None], [4, 1, None])):
        expected = [single.reset(seed=seed, options={"command": each})[0] for seed, each in enumerate(commands)]
        np.testing.assert_allclose(envs.reset(seed=0, options={"command": given})[0], expected, atol=1e-6)
    envs.reset(options={"command": 0, "reset_mask": np.array([False, False, True])})
    assert envs.command.tolist() == [4, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode))
@pytest.mark.parametrize("arguments", [{}, NOISE], ids=["plain", "noisy"])
def test_the_vector_env_gives_the_single_envs_episodes(mode, arguments):
    arguments = arguments | {"hits_per_command": 3, "max_episode_steps": 14}
    compiled = gym.make_vec(ROUTINE, 6, autoreset_mode=mode, full_info=True, **arguments)
    singles = gym.vector.SyncVectorEnv([lambda: gym.make(ROUTINE, **arguments)] * 6, autoreset_mode=mode)
    policy = load_policy("apg", compiled)
    observations, _ = compiled.reset(seed=3)
    np.testing.assert_allclose(observations, singles.reset(seed=3)[0], atol=1e-5)
    for step in range(35):
        if step == 5:
            compiled.set_attr("command", [0, 1, 2, 3, 4, "flip"])
            singles.set_attr("command", [0, 1, 2, 3, 4, "flip"])
        actions, _ = policy.predict(observations)
        observations, *ours, info = compiled.step(actions)
        expected_observations, *theirs, expected_info = singles.step(actions)
        np.testing.assert_allclose(observations, expected_observations, atol=1e-4)
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
        for key in ("state", "command", "is_success"):
            np.testing.assert_allclose(info[key], expected_info[key], atol=1e-6)
        ended = ours[1] | ours[2]
        if ended.any() and mode is gym.vector.AutoresetMode.SAME_STEP:
            np.testing.assert_array_equal(info["final_info"]["command"], expected_info["final_info"]["command"])
        if ended.any() and mode is gym.vector.AutoresetMode.DISABLED:
            observations, _ = compiled.reset(options={"reset_mask": ended})
            singles.reset(options={"reset_mask": ended})


@pytest.mark.slow
def test_jax_gives_the_single_envs_episode_and_random_commands():
    pytest.importorskip("jax.numpy")
    import jax

    from gym_devilstick import jax as devilstick_jax

    arguments = {"hits_per_command": 3, "sequence": [1, 4, 0]}
    single, env = gym.make(ROUTINE, **arguments), devilstick_jax.make("routine", **arguments)
    first, *infos = juggle(single, 12)
    key = jax.random.key(0)
    _, state = env.reset(key, start=first["state"])
    step = jax.jit(env.step)
    for expected in infos:
        observation, state, reward, *_, info = step(key, state, expected["action"])
        np.testing.assert_allclose([*observation, reward], [*expected["obs"], expected["reward"]], atol=2e-3)
        assert info["command"] == expected["command"]
    assert len({info["command"] for info in infos}) == 3

    autoresetting = devilstick_jax.make("routine", max_episode_steps=1).autoresetting()
    keys = jax.random.split(key, 100)
    _, states = jax.jit(jax.vmap(autoresetting.reset))(keys)
    observations, *_ = jax.jit(jax.vmap(autoresetting.step))(keys, states, np.zeros((100, 2)))
    assert set(np.argmax(observations[:, 7:], axis=1).tolist()) == {0, 1, 2, 3, 4}


@pytest.mark.parametrize("name", CONTROLLER_NAMES)
def test_each_controller_follows_commands_of_speed(name):
    env = gym.make(ROUTINE, patterns=SPEEDS, sequence=["propeller at 8 rad/s", 1], hits_per_command=18, start_spread=0)
    infos = play(env, load_policy(name, env), 36)
    assert (len(infos), infos[-2]["command"]) == (37, 1)
    if name != "dvhc":  # which does not control the speed
        assert infos[-1]["orbit_distance"] < 0.05


@pytest.mark.parametrize("name", ["dvhc", "icpm", "lqr"])
def test_a_controller_uses_its_design_for_the_commanded_pattern(name):
    envs = gym.make_vec(ROUTINE, 40, action_units="si", start_spread=0.05)
    observations, info = envs.reset(seed=0)
    actions, _ = load_policy(name, envs).predict(observations)
    limits = {"max_impulse": task_of(envs).max_impulse, "max_offset": task_of(envs).max_offset}
    for command, pattern in enumerate(PATTERNS):
        alone = load_policy(name, gym.make(PROPELLER, pattern=pattern, action_units="si", **limits))
        chosen = info["command"] == command
        # The LQR weighs errors with the routine's scales, so its gains differ a little.
        tolerance = [0.02, 0.002] if name == "lqr" else 1e-6
        assert (np.abs(actions[chosen] - alone.predict(observations[chosen, :7])[0]) < tolerance).all()


@pytest.mark.slow
def test_it_runs_with_collisions():
    pytest.importorskip("mujoco")
    env = gym.make(CONTACT, patterns=["propeller", "reverse-propeller"], sequence=[0, 1], hits_per_command=6)
    infos = play(env, load_policy("ekf-mpc", env), 14)
    assert (len(infos), {info["command"] for info in infos}) == (15, {0, 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"patterns": "flip"}, "must be a list"),
        ({"patterns": ["flip"]}, "number of patterns"),
        ({"patterns": ["flip", "flip"]}, "Two patterns are called 'flip'"),
        ({"patterns": ["flip", {"name": "propeller", "speed": 2}]}, "'propeller' in patterns.*too slow"),
        ({"patterns": ["flip", {"name": "back-and-forth", "angles": [1, np.pi - 1, 1]}]}, "angle in common"),
        ({"sequence": [5]}, "from 0 to 4"),
        ({"sequence": []}, "not empty"),
        ({"hits_per_command": 0}, "hits_per_command"),
        ({"observation_delay": 1}, "cannot have a delay"),
        ({"pattern": "flip"}, "not both"),
        ({"patterns": None, "sequence": [0]}, "argument of a routine"),
    ],
)
def test_a_bad_routine_is_refused_with_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gym.make(ROUTINE, **arguments)


def test_a_start_must_suit_every_pattern_that_can_come_first():
    env = gym.make(ROUTINE)
    propeller = task_of(gym.make(PROPELLER)).orbit.states
    with pytest.raises(ValueError, match="unless you give a sequence"):
        env.reset(options={"state": propeller[2]})
    with pytest.raises(ValueError, match="unless you give a sequence"):
        env.reset(options={"state": propeller[0]})
    for seed in range(12):
        _, info = env.reset(seed=seed, options={"state": propeller[1]})
        np.testing.assert_allclose(info["state"], propeller[1])
        assert (info["orbit_distance"] < 1e-9) == (info["command"] == 2)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "sac", "apg"])
def test_each_algorithm_trains_on_it(tmp_path, algo):
    run = train(tmp_path, "routine", algo, steps=32, env_kwargs=SHORT, hyperparameters=TINY[algo], progress_bar=False)
    report = evaluate({"agent": run}, "routine", episodes=2, env_kwargs=SHORT)
    assert "spin action" in report.inputs["agent"]
    with pytest.raises(ValueError, match="another orbit"):
        evaluate(run, "routine", env_kwargs={"patterns": list(reversed(PATTERNS))})


@pytest.mark.slow
def test_the_commands_are_in_csv_files_and_datasets(cli, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    task = ["--env", "routine", "--policy", "apg", "--set", "max_episode_steps=8", "--set", "hits_per_command=3"]
    task += ["--set", "sequence=[flip, propeller]"]
    cli("rollout", *task, "--csv", tmp_path / "a.csv", "--plot", tmp_path / "a.png")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert {(row["command"], row["pattern"]) for row in rows} == {("1", "flip"), ("2", "propeller")}
    cli("dataset", *task, "--episodes", 2, "--id", "routine-v0")
    episode = minari.load_dataset("routine-v0")[0]
    np.testing.assert_array_equal(episode.infos["command"], episode.observations[:, 7:].argmax(axis=1))
    grid = gym_devilstick.plot_basin("apg", None, "routine", resolution=3, env_kwargs={"max_episode_steps": 30})["apg"]
    assert grid[1, 1] > 0


@pytest.mark.parametrize("steps", [8, 120])
def test_without_a_completed_command_success_is_that_of_the_single_pattern(steps):
    arguments = {"patterns": ["propeller", "flip"], "sequence": ["propeller"], "hits_per_command": 1000}
    routine = gym.make(ROUTINE, **arguments, max_episode_steps=steps)
    outcomes = set()
    for seed in range(12):
        infos = play(routine, load_policy("dvhc" if seed % 2 else "lqr", routine), seed=seed)
        is_near = [info["orbit_distance"] < 0.05 and not info["failure"] for info in infos[1:]]
        assert infos[-1]["is_success"] == (len(is_near) >= 6 and all(is_near[-6:]))
        outcomes.add((infos[-1]["is_success"], infos[-1]["failure"]))
    assert (False, 0) in outcomes
    assert (True, 0) in outcomes or steps == 8


@pytest.mark.parametrize("length", [10**9, 10**30])
def test_a_huge_range_is_refused_at_once(length):
    huge = range(length)
    for arguments in ({"sequence": huge}, {"patterns": huge}):
        with pytest.raises(ValueError, match="at most"):
            gym.make(ROUTINE, **arguments)
    envs = gym.make_vec(ROUTINE, 2)
    with pytest.raises(ValueError, match="one for each"):
        envs.set_attr("command", range(10**9))


BOTH_WAYS = [{"name": "propeller", "speed": 12}, {"name": "reverse-propeller", "speed": 12}]


@pytest.mark.filterwarnings("error")
def test_the_default_limit_lets_a_hit_reverse_the_spin():
    for env in (gym.make(ROUTINE, patterns=BOTH_WAYS), gym.make(PROPELLER, patterns=BOTH_WAYS)):
        assert task_of(env).max_offset == task_of(gym.make(env.spec)).max_offset == 0.12
    assert DevilStickEnv(patterns=BOTH_WAYS).max_offset == 0.12
    own = EnvSpec("BothWays-v0", "gym_devilstick.envs:DevilStickEnv", kwargs={"patterns": BOTH_WAYS})
    assert task_of(gym.make(own)).max_offset == 0.12
    env = gym.make(ROUTINE, patterns=BOTH_WAYS, hits_per_command=6)
    infos = play(env, load_policy("mpc", env), 20)
    assert (len(infos), {info["command"] for info in infos}) == (21, {0, 1})


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_spec_of_version_1_keeps_the_limit_that_it_had(make):
    stored = json.loads((ROOT / "tests/frozen/v4/env_spec.json").read_bytes())
    stored |= {"kwargs": {"patterns": BOTH_WAYS, "action_units": "si"}, "additional_wrappers": []}
    env = make(EnvSpec.from_json(json.dumps(stored)))
    for each in (env, make(env.spec)):
        assert each.action_space.high.flat[1] == pytest.approx(0.0055, abs=1e-4)
        assert task_of(each).arguments["max_offset"] == task_of(each).max_offset
