"""Freestyle, against the rules in the manual, an ODE solver, and Routine with the same patterns."""

import copy
import json
import re
import tracemalloc
from importlib.resources import files
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import CONTROLLER_NAMES, ROUTINE, SHORT, TINY, flown, play

from gym_devilstick import agents, compare_learners, evaluate, floquet_multipliers, load_policy, model, rollout
from gym_devilstick.envs import DevilStickEnv
from gym_devilstick.wrappers import History, OrbitRelative, Residual, VectorOrbitRelative

pytestmark = pytest.mark.filterwarnings("error")
FREESTYLE = "DevilStickFreestyle-v0"
STICK = model.Parameters()
FEW = model.random_patterns(STICK, 4, seed=9)


def sketch():
    return model.fit_pattern(STICK, np.radians([0, 60, -60, 0]), [[0, -0.2], [0.35, 0.1], [-0.3, 0.15]])


@pytest.mark.filterwarnings("ignore:.*unwrapped version")
def test_both_checkers_accept_it():
    check_env(gym.make(FREESTYLE).unwrapped, skip_render_check=True)
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(gym.make(FREESTYLE))


@pytest.mark.parametrize("gravity", [9.81, 6.0])
def test_the_goal_is_the_target_at_both_ends_of_the_coming_flight(gravity):
    env = gym.make(FREESTYLE, patterns="test", hits_per_command=3, gravity=gravity)
    infos = play(env, load_policy("mpc", env), 30)
    assert len({info["command"] for info in infos}) > 3
    for before, after in pairwise(infos):
        start, (turn,), end = np.split(before["obs"][7:].astype(float), [5, 6])
        theta = before["state"][2]
        assert after["state"][2] - theta == pytest.approx(turn, abs=1e-5)
        error = np.delete(after["state"], 2) - end
        assert after["orbit_distance"] == pytest.approx(np.linalg.norm(error / [0.4, 0.4, 4, 4, 10]), abs=1e-5)
        # One hit across the stick leads from the first target to the second.
        jump = end[2:4] + np.array([0, gravity * turn / end[4]]) - start[2:4]
        impulse = STICK.mass * jump @ [-np.sin(theta), np.cos(theta)]
        offset = STICK.inertia * (end[4] - start[4]) / impulse
        arrival = flown(np.insert(start, 2, theta), impulse, offset, gravity=gravity, turn=turn)
        np.testing.assert_allclose(np.delete(arrival, 2), end, atol=1e-4)


def test_the_goal_has_no_noise():
    noisy = gym.make(FREESTYLE, position_noise=0.1, spin_noise=1, sequence=[7]).reset(seed=0)[0]
    exact = gym.make(FREESTYLE, sequence=[7]).reset(seed=0)[0]
    np.testing.assert_array_equal(noisy[7:], exact[7:])
    assert noisy[0] != exact[0]


def test_the_spaces_do_not_depend_on_the_patterns():
    first, *others = (gym.make(FREESTYLE, patterns=each) for each in ("train", "long", [sketch()], ["flip"]))
    for env in others:
        assert (env.observation_space, env.action_space) == (first.observation_space, first.action_space)
        assert env.observation_space.devilstick_signature == first.observation_space.devilstick_signature


@pytest.mark.parametrize("name", CONTROLLER_NAMES)
def test_a_controller_acts_as_it_does_with_a_one_hot_goal(name):
    arguments = {"patterns": FEW, "hits_per_command": 4, "start_spread": 0.1, "max_offset": 0.25}
    shown, labelled = (gym.make(FREESTYLE, goal=goal, **arguments) for goal in ("target", "one-hot"))
    ours, theirs = (play(env, load_policy(name, env), 10) for env in (shown, labelled))
    np.testing.assert_allclose([info["state"] for info in ours], [info["state"] for info in theirs], atol=1e-6)


def test_a_controller_refuses_a_pattern_that_it_was_not_made_for():
    observation, _ = gym.make(FREESTYLE, patterns="test").reset(seed=0)
    with pytest.raises(ValueError, match="none of the patterns that the policy was made for"):
        load_policy("lqr", gym.make(FREESTYLE)).predict(observation)


@pytest.mark.parametrize(
    "wrap",
    [
        OrbitRelative,
        lambda env: History(OrbitRelative(env, spin_action=True)),
        lambda env: OrbitRelative(env, estimate=True),
        lambda env: Residual(env, "lqr"),
    ],
)
def test_behind_a_wrapper_an_action_of_zero_keeps_the_orbit(wrap):
    env = wrap(gym.make(FREESTYLE, patterns="long", start_spread=0))
    for seed in range(5):
        env.reset(seed=seed)
        for _ in range(5):
            observation, *_, info = env.step([0, 0])
            assert info["orbit_distance"] < 1e-3
            assert observation in env.observation_space


@pytest.mark.parametrize("sign", [1, -1])
def test_spin_action_raises_an_impulse_that_is_too_weak_to_reverse_the_spin(sign):
    env = OrbitRelative(gym.make(FREESTYLE, patterns=[sketch()], start_spread=0), 1.0, spin_action=True)
    task = env.unwrapped.task
    start = task.orbit.states[0].copy()
    orbit_spin = task.orbit.states[1, 5]
    start[5] = -15 * np.sign(orbit_spin)
    env.reset(seed=0, options={"state": start})
    correction = (sign * 0.01 - task.orbit.impulses[0]) / task.max_impulse
    info = env.step([correction, 0])[-1]
    assert info["state"][5] == pytest.approx(orbit_spin, rel=1e-4)
    assert abs(info["offset"]) == pytest.approx(STICK.length / 2)
    assert sign * info["impulse"] > 0.1


@pytest.mark.slow
def test_the_three_engines_agree():
    arguments = {"patterns": "test", "hits_per_command": 2, "sequence": [5, 70, 99, 0]}
    single, vector = gym.make(FREESTYLE, **arguments), gym.make_vec(FREESTYLE, 1, full_info=True, **arguments)
    first, *infos = play(single, load_policy("mpc", single), 12)
    assert len({info["command"] for info in infos}) == 4
    np.testing.assert_allclose(vector.reset(seed=0)[0][0], first["obs"], atol=1e-6)
    for expected in infos:
        observations, rewards, *_ = vector.step(expected["action"][None])
        np.testing.assert_allclose([*observations[0], *rewards], [*expected["obs"], expected["reward"]], atol=1e-5)

    jax = pytest.importorskip("jax")
    from gym_devilstick.jax import make

    env, key = make("freestyle", **arguments), jax.random.key(0)
    _, state = env.reset(key, start=first["state"])
    step = jax.jit(env.step)
    for expected in infos:
        observation, state, reward, *_ = step(key, state, expected["action"])
        np.testing.assert_allclose([*observation, reward], [*expected["obs"], expected["reward"]], atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [{}, {"position_noise": 0.01}])
def test_a_partial_reset_shows_the_other_envs_their_last_observation(arguments):
    env = gym.make_vec(FREESTYLE, 3, patterns=FEW, hits_per_command=1, **arguments)
    policy = load_policy("apg", gym.make_vec(FREESTYLE, 3))
    observations, _ = env.reset(seed=0)
    for _ in range(3):
        observations, *_ = env.step(policy.predict(observations)[0])
    shown, _ = env.reset(options={"reset_mask": np.array([True, False, False])})
    np.testing.assert_array_equal(shown[1:], observations[1:])
    assert not np.array_equal(shown[0], observations[0])


def test_an_assigned_command_and_a_single_pattern_work():
    env = gym.make(FREESTYLE, sequence=[3], hits_per_command=1000, start_spread=0)
    policy = load_policy("mpc", env)
    observation, _ = env.reset(seed=0)
    env.set_wrapper_attr("command", "pattern 999")
    for _ in range(4):
        observation, *_, info = env.step(policy.predict(observation, None)[0])
    assert info["command"] == 999
    alone = rollout("lqr", "freestyle", env_kwargs={"patterns": [sketch()]})
    assert (set(alone.commands.tolist()), alone.success) == ({0}, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"patterns": "tset"}, "must be a list.*train, test, long"),
        ({"goal": "one-hot"}, "too many patterns for a one-hot goal"),
        ({"pattern": "flip"}, r"give patterns=\[trick\]"),
        ({"goal": "label"}, "Unknown goal"),
        ({"patterns": ["fast-propeller"]}, "min_flight_time"),
        ({"gravity": 0}, "proportional to gravity"),
        ({"sequence": ["flip"]}, "Unknown command 'flip'. Give a name such as 'pattern 0'"),
    ],
)
def test_a_bad_argument_is_refused_with_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gym.make(FREESTYLE, **arguments)


@pytest.mark.parametrize("shift", [(0, 0.95), (0, 1), (-3, 2)])
def test_a_pattern_far_from_the_origin_is_refused_with_the_shift_that_centres_it(shift):
    positions = np.add(sketch()["positions"], shift)
    with pytest.raises(ValueError, match="Centre the pattern") as refusal:
        gym.make(FREESTYLE, patterns=[sketch() | {"positions": positions}])
    assert "start_spread" not in str(refusal.value)
    advised = np.array(re.search(r"add \((\S+), (\S+)\)", str(refusal.value)).groups(), float)
    assert rollout("lqr", "freestyle", env_kwargs={"patterns": [sketch() | {"positions": positions + advised}]}).success


def test_a_pattern_that_is_too_large_or_close_to_a_stall_is_refused_with_that_cause():
    def idle(degrees, time):
        hx = STICK.gravity * time**2 * np.tan(np.radians(degrees)) / 4
        angles = np.radians([degrees, 180 - degrees, degrees])
        return {"angles": angles, "positions": [[hx, 0], [-hx, 0]], "flight_times": [time, time]}

    with pytest.raises(ValueError, match=r"1\.15 m from \(0, 0\).*Make the pattern smaller"):
        gym.make(FREESTYLE, patterns=[idle(60, 0.52)])
    with pytest.raises(ValueError, match=r"hit \d of 'pattern 0', the flight that ends there .* 1\.31 rad/s.*stall"):
        gym.make(FREESTYLE, patterns=[idle(83.2, 0.181)], max_impulse=3)


@pytest.mark.parametrize("mass", [0.1, 0.18, 2.0])
def test_the_limit_on_the_impulse_is_15_metres_a_second_times_the_mass(mass):
    env = gym.make(FREESTYLE, patterns=FEW, mass=mass, action_units="si")
    assert env.action_space.high[0] == pytest.approx(15 * mass)
    assert gym.make(FREESTYLE, patterns=FEW, mass=mass, max_impulse=20).unwrapped.max_impulse == 20


@pytest.mark.parametrize("clone", [None, copy.deepcopy])
def test_envs_with_the_same_patterns_share_their_tables(clone):
    patterns = json.loads((files("gym_devilstick") / "mdp/pattern_sets/test.json").read_bytes())
    first = DevilStickEnv(patterns=patterns, goal="target", start_spread=0)
    first.reset(seed=0)
    tracemalloc.start()
    envs = [
        clone(first) if clone else DevilStickEnv(patterns=patterns, goal="target", start_spread=0) for _ in range(20)
    ]
    for env in envs:
        env.reset(seed=0)
    used, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert used / len(envs) < 60_000  # one env's tables alone take 500 kB


def test_an_edit_of_one_envs_patterns_or_orbit_reaches_no_other_env():
    patterns = [sketch()]
    env = gym.make(FREESTYLE, patterns=patterns).unwrapped
    expected = copy.deepcopy([env.reset(seed=0)[0], env.task.orbit.states, env.patterns])
    env.task.orbit.states[:] = 0
    env.patterns[0]["positions"][0][0] = env.task.arguments["patterns"][0]["positions"][0][0] = 9
    twin = gym.make(FREESTYLE, patterns=patterns).unwrapped
    np.testing.assert_equal([twin.reset(seed=0)[0], twin.task.orbit.states, twin.patterns], expected)

    patterns[0]["positions"] = np.add(patterns[0]["positions"], 0.1).tolist()
    moved = gym.make(FREESTYLE, patterns=patterns).unwrapped.task.orbit
    np.testing.assert_allclose(moved.states[:, :2], expected[1][:, :2] + 0.1)


def test_agents_of_the_two_goals_refuse_each_others_task():
    with pytest.raises(ValueError, match="only this env has a target in its goal"):
        load_policy("apg@routine", gym.make(FREESTYLE))
    with pytest.raises(ValueError, match="only it has a target in its goal"):
        load_policy("apg@freestyle", gym.make(ROUTINE))


@pytest.mark.parametrize("name", ["apg", "ppo", "sac"])
def test_a_pretrained_agent_plays_any_list_by_name_or_as_an_object(name):
    loaded = load_policy(name, gym.make(FREESTYLE))
    report = evaluate({"name": name, "object": loaded}, "freestyle", episodes=50, env_kwargs={"patterns": "test"})
    np.testing.assert_array_equal(report.returns["name"], report.returns["object"])
    assert report.returns["name"].mean() > {"apg": 108, "ppo": 102, "sac": 90}[name]


def test_one_pattern_has_the_multipliers_that_it_has_as_a_task_of_its_own():
    limits = {"length_scale": 0.4, "spin_scale": 10, "max_impulse": 1.5, "start_spread": 0.5}
    alone = floquet_multipliers("lqr", env_kwargs={"pattern": sketch(), **limits})
    listed = floquet_multipliers("lqr", "freestyle", env_kwargs={"patterns": [sketch()]})
    np.testing.assert_allclose(np.abs(listed), np.abs(alone), atol=1e-3)


def test_the_pretrained_apg_juggles_a_sketch_without_training():
    assert evaluate("apg", "freestyle", episodes=50, env_kwargs={"patterns": [sketch()]}).returns["apg"].mean() > 118


@pytest.mark.slow
@pytest.mark.usefixtures("few_validation_episodes")
@pytest.mark.parametrize(
    ("algo", "changes"), [("ppo", {}), ("ppo", {"observation": "raw"}), ("sac", {}), ("apg", {"memory": 2})]
)
def test_each_algorithm_trains_on_one_list_and_plays_another(tmp_path, algo, changes):
    pytest.importorskip("jax" if algo == "apg" else "stable_baselines3")
    arguments = {"patterns": FEW, **SHORT}
    settings = TINY[algo] | changes
    run = agents.train(
        tmp_path, "freestyle", algo, steps=32, env_kwargs=arguments, hyperparameters=settings, progress_bar=False
    )
    assert evaluate({"run": run}, "freestyle", episodes=3, env_kwargs={"patterns": "long"}).returns["run"].mean() > 0


@pytest.mark.slow
def test_a_users_own_model_and_learner_work():
    sb3 = pytest.importorskip("stable_baselines3")
    agent = sb3.PPO("MlpPolicy", agents.make_vec_env(FREESTYLE, 2, wrapper=VectorOrbitRelative), n_steps=32, n_epochs=1)
    assert evaluate(agent.learn(64), "freestyle", episodes=3, env_kwargs={"patterns": "test"}).returns["PPO"].mean() > 0

    def learner(envs, seed):
        env = envs.make()
        env.reset(seed=seed)
        env.step([0.3, 0])
        yield load_policy("lqr", env)

    result = compare_learners(learner, "freestyle", steps=5, seeds=1, episodes=3, progress_bar=False)
    assert result.reference == "lqr"
    assert result.records()[0]["return"] == result.controllers["lqr"]
