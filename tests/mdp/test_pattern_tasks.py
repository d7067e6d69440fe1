"""Tasks with a pattern, in every engine and with every tool."""

import json
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import (
    BACK_AND_FORTH,
    CONTACT,
    CONTROLLER_NAMES,
    ELLIPSE,
    PATTERNS,
    PROPELLER,
    ROUGH,
    SHORT,
    SPIN_UP,
    TINY,
    flown,
    play,
)

import gym_devilstick
from gym_devilstick import evaluate, load_policy
from gym_devilstick.agents import train
from gym_devilstick.envs import Failure, task_of
from gym_devilstick.evaluation import Report
from gym_devilstick.rendering import plot_trajectory
from gym_devilstick.wrappers import OrbitRelative

MIRROR = np.array([-1, 1, -1, -1, 1, -1])
CLOCKWISE_OR_LONG = ["back-and-forth", "flip", "reverse-propeller"]
every_pattern = pytest.mark.parametrize("pattern", [*PATTERNS, ELLIPSE], ids=[*PATTERNS, "ellipse"])


@every_pattern
def test_the_env_flies_as_an_ode_solver_does(pattern):
    env = gym.make(PROPELLER, pattern=pattern)
    infos = play(env, load_policy("lqr", env), 13)
    turns = task_of(env).orbit.step_angles
    first = int(task_of(env).orbit.nearest(infos[0]["state"][2]))
    assert len(infos) == 14
    for index, (before, after) in enumerate(pairwise(infos)):
        expected = flown(before["state"], after["impulse"], after["offset"], turn=turns[(first + index) % len(turns)])
        np.testing.assert_allclose(after["state"], expected, atol=1e-7)
        np.testing.assert_allclose(after["obs"][2:4], [np.cos(expected[2]), np.sin(expected[2])], atol=1e-6)
    assert infos[-1]["orbit_distance"] < 0.01


def test_the_limits_and_the_scales_follow_from_the_orbit():
    env = gym.make(BACK_AND_FORTH, action_units="si")
    np.testing.assert_allclose(env.action_space.high, [2.5 * 0.5886, 2.5 * 0.02471], rtol=1e-3)
    np.testing.assert_array_equal(env.action_space.low, -env.action_space.high)
    start = task_of(env).orbit.states[0] + [0.03823, 0, 0, 0, 0, 0.34907]
    assert env.reset(options={"state": start})[1]["orbit_distance"] == pytest.approx(0.1 * 2**0.5, rel=1e-3)


@pytest.mark.parametrize("row", [0, 1])
@pytest.mark.parametrize(("share", "failure"), [(-1, "STALLED"), (0.12, "STALLED"), (1, "NONE"), (5.1, "OVERSPUN")])
def test_failures_use_the_spin_in_the_direction_of_the_turn(row, share, failure):
    env = gym.make(BACK_AND_FORTH, action_units="si", max_offset=0.25)
    task = task_of(env)
    state, impulse = task.orbit.states[row], task.orbit.impulses[row]
    env.reset(options={"state": state})
    next_spin = -share * state[5]
    info = env.step([impulse, task.parameters.inertia * (next_spin - state[5]) / impulse])[-1]
    assert info["failure"] == Failure[failure]


@pytest.mark.parametrize("name", CONTROLLER_NAMES)
def test_each_controller_plays_the_reverse_propeller_as_the_mirror_image(name):
    start = np.array([0.1, -1.1, 0, 6.3, -4.8, 8.4])
    runs = []
    for pattern, mirror in (("propeller", 1), ("reverse-propeller", MIRROR)):
        env = gym.make(PROPELLER, pattern=pattern, observation_delay=int(name.startswith("ekf")))
        runs.append([mirror * info["state"] for info in play(env, load_policy(name, env), 9, state=mirror * start)])
    assert len(runs[0]) == 10
    np.testing.assert_allclose(*runs, atol=1e-3)


@pytest.mark.parametrize("pattern", CLOCKWISE_OR_LONG)
@pytest.mark.parametrize("env_id", [SPIN_UP, ROUGH])
def test_the_vector_env_gives_the_single_envs_episodes(env_id, pattern):
    compiled = gym.make_vec(env_id, 6, pattern=pattern, full_info=True)
    singles = gym.make_vec(env_id, 6, pattern=pattern, vectorization_mode="sync")
    policy, memory = load_policy("ekf-lqr", compiled), None
    observations, _ = compiled.reset(seed=3)
    np.testing.assert_allclose(observations, singles.reset(seed=3)[0], atol=1e-5)
    for _ in range(12):
        actions, memory = policy.predict(observations, memory)
        observations, *ours, info = compiled.step(actions)
        expected_observations, *theirs, expected_info = singles.step(actions)
        np.testing.assert_allclose(observations, expected_observations, atol=1e-4)
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
        np.testing.assert_allclose(info["state"], expected_info["state"], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", CLOCKWISE_OR_LONG)
def test_jax_gives_the_single_envs_return_and_its_finite_differences(pattern):
    jnp = pytest.importorskip("jax.numpy")
    import jax

    from gym_devilstick import jax as devilstick_jax

    single = gym.make(PROPELLER, pattern=pattern)
    infos = play(single, load_policy("lqr", single), 4)
    actions = np.array([info["action"] for info in infos[1:]], float)

    def single_return(actions):
        single.reset(options={"state": infos[0]["state"]})
        return sum(single.step(action)[1] for action in actions)

    def jax_return(actions):
        env, key = devilstick_jax.make(PROPELLER, pattern=pattern), jax.random.key(0)

        def step(state, action):
            _, state, reward, *_ = env.step(key, state, action)
            return state, reward

        return jax.lax.scan(step, env.reset(key, start=infos[0]["state"])[1], actions)[1].sum()

    value, gradient = jax.jit(jax.value_and_grad(jax_return))(jnp.asarray(actions))
    shifts = 1e-6 * np.eye(8).reshape(8, 4, 2)
    differences = [(single_return(actions + shift) - single_return(actions - shift)) / 2e-6 for shift in shifts]
    assert value == pytest.approx(single_return(actions), abs=1e-3)
    np.testing.assert_allclose(gradient.ravel(), differences, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("pattern", CLOCKWISE_OR_LONG)
def test_mujoco_approaches_the_orbit_as_the_hit_gets_shorter(pattern):
    pytest.importorskip("mujoco")
    perfect = {"restitution_spread": 0, "contact_friction": 0, "max_hand_lag": 0, "action_units": "si"}
    distances = []
    for contact_time in (1e-4, 1e-5):
        env = gym.make(CONTACT, pattern=pattern, contact_time=contact_time, **perfect)
        orbit = task_of(env).orbit
        worst = 0
        for state, impulse, offset in zip(orbit.states, orbit.impulses, orbit.offsets, strict=True):
            env.reset(seed=0, options={"state": state})
            worst = max(worst, env.step([impulse, offset])[-1]["orbit_distance"])
        distances.append(worst)
    assert distances[1] < min(1e-3, distances[0] / 5)


@pytest.mark.slow
@every_pattern
def test_a_filter_keeps_each_pattern_up_through_collisions(pattern):
    report = evaluate("ekf-lqr", CONTACT, episodes=4, env_kwargs={"pattern": pattern, "max_episode_steps": 20})
    assert report.metrics["ekf-lqr"]["drop_rate"].mean <= 0.25


@pytest.mark.parametrize("estimate", [False, True])
@pytest.mark.parametrize("pattern", CLOCKWISE_OR_LONG)
def test_behind_orbit_relative_zeros_stay_on_the_orbit_despite_a_delay(pattern, estimate):
    env = OrbitRelative(gym.make(PROPELLER, pattern=pattern, start_spread=0, observation_delay=1), estimate=estimate)
    env.reset(seed=0)
    for _ in range(4):
        observation, reward, *_ = env.step(np.zeros(2))
        assert reward == pytest.approx(1)
        np.testing.assert_allclose(observation[:5], 0, atol=1e-3)


@pytest.mark.slow
def test_the_controllers_scores_on_back_and_forth():
    returns = evaluate(["icpm", "lqr", "mpc"], BACK_AND_FORTH, episodes=200).returns
    assert returns["icpm"].mean() > 118
    assert min(returns["lqr"].mean(), returns["mpc"].mean()) > 119


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pattern": "flipp"}, "Did you mean 'flip'"),
        ({"pattern": 3}, "a name such as 'flip', or a dict"),
        ({"pattern": {"name": "flipp", "speed": 9}}, "lacks angles and positions.*Did you mean 'flip'"),
        ({"pattern": {"name": "flip", "sped": 9}}, "Did you mean 'speed'"),
        ({"pattern": {"name": "propeller", "speed": 5}}, "too slow"),
        ({"pattern": "flip", "target_speed": 8}, "target_speed describes the paper's circle"),
        ({"pattern": "flip", "radius": 2}, "radius describes the paper's circle"),
        ({"pattern": "flip", "gravity": 0}, "proportional to gravity"),
        ({"pattern": "propeller", "gravity": 0}, "Give max_offset"),
        ({"pattern": "flip", "max_impulse": 0.5}, "needs an impulse of 0.8829"),
    ],
)
def test_a_bad_pattern_is_refused_with_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gym.make(PROPELLER, **arguments)


def test_a_state_between_the_patterns_angles_is_refused():
    state = [0.38, 0, 1.2, 2, -1, -3]
    for env in (gym.make(BACK_AND_FORTH), gym.make_vec(BACK_AND_FORTH, 2)):
        with pytest.raises(ValueError, match=r"none of the pattern's angles. The nearest is 1.0472"):
            env.reset(options={"state": state})
        env.reset(seed=0)
        with pytest.raises(ValueError, match="none of the pattern's angles"):
            env.unwrapped.state = state


def test_a_policy_for_another_pattern_is_refused():
    with pytest.raises(ValueError, match="another orbit"):
        load_policy("ppo", gym.make(PROPELLER, pattern="flip"))
    with pytest.raises(ValueError, match="another orbit"):
        evaluate(load_policy("lqr", gym.make(BACK_AND_FORTH)), episodes=1, env_kwargs={"pattern": "flip"})


def test_specs_and_reports_store_a_pattern(tmp_path):
    pattern = {"name": "propeller", "speed": 10}
    again = gym.make(EnvSpec.from_json(gym.make(PROPELLER, pattern=pattern).spec.to_json()))
    assert task_of(again).orbit.states[0, 5] == pytest.approx(10)
    arrays = {name: np.array(value) if name != "speed" else value for name, value in ELLIPSE.items()}
    evaluate("lqr", episodes=1, env_kwargs={"pattern": arrays, **SHORT}).save(tmp_path / "report.json")
    report = Report.load(tmp_path / "report.json")
    assert report.env_kwargs["pattern"] == ELLIPSE
    assert "pattern=own (6 hits)" in str(report)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "apg"])
def test_a_run_with_a_pattern_resumes_and_plays_only_that_pattern(tmp_path, algo):
    arguments = {"pattern": ELLIPSE, **SHORT}
    run = train(tmp_path, algo=algo, steps=32, env_kwargs=arguments, hyperparameters=TINY[algo], progress_bar=False)
    assert json.loads((run / "config.json").read_bytes())["env_kwargs"]["pattern"] == ELLIPSE
    assert train(run, resume=True, env_kwargs=arguments) == run
    assert not evaluate(run, episodes=2, env_kwargs=arguments).errors
    with pytest.raises(ValueError, match="only it has a pattern"):
        evaluate(run, PROPELLER, episodes=2)


@pytest.mark.slow
def test_the_command_records_and_draws_a_pattern(cli, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    task = ["--set", "pattern={'name': 'flip', 'speed': 9}", "--set", "max_episode_steps=4", "--policy", "lqr"]
    assert "in 4 impulses" in cli("rollout", *task, "--video", tmp_path / "a.gif", "--plot", tmp_path / "a.png")
    cli("dataset", *task, "--episodes", 2, "--id", "flip-v0")
    assert task_of(minari.load_dataset("flip-v0").recover_environment()).arguments["pattern"]["speed"] == 9


@pytest.mark.slow
def test_the_plots_show_a_patterns_own_path_and_spin():
    trajectory = gym_devilstick.rollout("lqr", BACK_AND_FORTH, env_kwargs=SHORT)
    (target,) = (line for line in plot_trajectory(trajectory).axes[0].lines if line.get_label() == "target")
    assert target.get_ydata().max() == pytest.approx(9.81 * 0.3**2 / 8, rel=0.01)
    grid = gym_devilstick.plot_basin("lqr", None, BACK_AND_FORTH, x="omega", resolution=3, env_kwargs=SHORT)["lqr"]
    assert (grid[1] > 0).all()
    with pytest.raises(ValueError, match="only at its own angles"):
        gym_devilstick.plot_basin("lqr", None, BACK_AND_FORTH, x="theta")
