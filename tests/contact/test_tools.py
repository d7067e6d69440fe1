"""The package's policies, wrappers, commands and renderer on the contact task."""

import io
import json
import math
import warnings

import gymnasium as gym
import numpy as np
import pygame
import pytest
from helpers import (
    CONTACT,
    PRETRAINED,
    PROPELLER,
    ROOT,
    SHORT,
    TINY,
    VALIDATION_SEED,
    Colour,
    best_evaluation,
    play,
    read_config,
    read_progress,
    start_run,
)

import gym_devilstick
from gym_devilstick import evaluate, load_policy
from gym_devilstick.cli.play.screen import Screen
from gym_devilstick.wrappers import History, OrbitRelative, Residual, VectorOrbitRelative

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ON_CONTACT = ["--env=contact", "--set=max_episode_steps=8"]


def test_evaluate_and_rollout_play_the_envs_own_episodes():
    arguments = SHORT | {"max_hand_lag": 0.3}
    report = evaluate(["ekf-lqr", "ppo@propeller", "oracle"], "contact", episodes=2, env_kwargs=arguments)
    assert report.own_env is None
    assert report.env_kwargs == arguments
    env = gym.make(CONTACT, **arguments)
    seed = report.episode_seeds[1]
    for name, returns in report.returns.items():
        infos = play(env, load_policy(name, env), seed=seed)
        assert returns[1] == pytest.approx(sum(info["reward"] for info in infos), rel=1e-5)
        trajectory = gym_devilstick.rollout(name, "contact", seed=seed, env_kwargs=arguments)
        np.testing.assert_allclose(trajectory.states, [info["state"] for info in infos], atol=1e-4)


def test_a_bare_agent_name_means_robusts():
    policies = ["ppo", "ppo@robust", "ppo@contact", PRETRAINED / "robust-ppo.npz", "ppo@propeller"]
    bare, *same, other = evaluate(policies, "contact", episodes=2, env_kwargs=SHORT).returns.values()
    for returns in same:
        np.testing.assert_array_equal(returns, bare)
    assert (other != bare).all()


def test_a_filter_that_expects_friction_scores_higher():
    names = ["ekf-lqr", "ekf-lqr@contact", "ekf-lqr@propeller"]
    report = evaluate(names, "contact", episodes=12, env_kwargs={"max_episode_steps": 30})
    np.testing.assert_array_equal(report.returns["ekf-lqr"], report.returns["ekf-lqr@contact"])
    assert report.difference("ekf-lqr", "ekf-lqr@propeller").mean > 2


@pytest.mark.parametrize(
    ("env_id", "arguments", "is_expected"),
    [
        (CONTACT, {}, True),
        (CONTACT, {"contact_friction": 0}, False),
        (CONTACT, {"max_hand_lag": 0}, False),
        (PROPELLER, {}, False),
    ],
)
def test_a_wrappers_filter_expects_friction_only_where_it_can_act(env_id, arguments, is_expected):
    observation, _ = OrbitRelative(gym.make(env_id, **arguments), estimate=True).reset(seed=0)
    *_, friction, _bias, _uncertainty = observation
    assert (friction > 0) == is_expected


def test_the_wrappers_apply_the_actions_that_they_promise():
    zero = np.zeros(2, np.float32)
    plain = gym.make(CONTACT)
    expected = play(plain, load_policy("ekf-lqr", plain), steps=4)[-1]["state"]
    wrapped = History(Residual(gym.make(CONTACT), "ekf-lqr"), 2)
    wrapped.reset(seed=0)
    states = [wrapped.step(zero)[-1]["state"] for _ in range(4)]
    np.testing.assert_allclose(states[-1], expected, atol=1e-4)

    single = OrbitRelative(gym.make(CONTACT), estimate=True)
    batch = VectorOrbitRelative(gym.make_vec(CONTACT, 2), estimate=True)
    single.reset(seed=1)
    batch.reset(seed=0)
    np.testing.assert_allclose(batch.step(np.stack([zero, zero]))[0][1], single.step(zero)[0], atol=1e-5)


def test_sensitivity_varies_an_argument_of_the_contact():
    curves = gym_devilstick.plot_sensitivity(
        "lqr", None, "contact", argument="max_hand_lag", values=[0, 0.4], episodes=4, env_kwargs=SHORT
    )
    without_lag, with_lag = curves["lqr"]
    assert with_lag.mean < without_lag.mean - 1


def hand_pixels(frame):
    """Return the (x, y) of the pixels that have the hand's colour, with y upwards."""
    view = frame[:512]  # without the readout
    rows, columns = np.nonzero((np.abs(view.astype(int) - Colour.HAND) <= 4).all(axis=-1))
    return np.column_stack([columns, -rows])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_hand_is_drawn_on_the_side_that_the_hit_comes_from(sign):
    def frame_of_hit(env_id):
        env = gym.make(env_id, phase=sign * math.pi / 2, render_mode="rgb_array_list", action_units="si")
        env.reset(seed=0, options={"state": [0, 0, 0, 0, 0, 2]})  # level, and at the centre of the view
        env.render()
        env.step([sign * 0.2, 0.0])
        return env.render()[0]

    assert len(hand_pixels(frame_of_hit(PROPELLER))) == 0
    pixels = hand_pixels(frame_of_hit(CONTACT))
    assert len(pixels) > 50
    np.testing.assert_allclose(pixels.mean(axis=0), [256, -256 - sign * 10], atol=2)


@pytest.mark.usefixtures("no_waiting")
def test_play_shows_the_hand_and_hits_with_it(cli, monkeypatch):
    frames = Screen._frames
    keys = [pygame.K_SPACE, pygame.K_ESCAPE]
    seen = []

    def press_keys(screen):
        for frame in frames(screen):
            if screen._player_may_choose and keys:
                seen.append((len(hand_pixels(frame[:, :512])), screen.match.played.trajectory))
                pygame.event.post(pygame.Event(pygame.KEYDOWN, key=keys.pop(0), mod=0))
            yield frame

    monkeypatch.setattr(Screen, "_frames", press_keys)
    cli("play", *ON_CONTACT)
    hand_size, trajectory = seen[-1]
    assert hand_size > 20
    assert len(trajectory.impulses) == 1


@pytest.mark.slow
def test_a_dataset_recovers_the_env_and_replays(cli, tmp_path, monkeypatch):
    import minari

    cli("dataset", *ON_CONTACT, "--set=hand_mass=2", "--policy=ppo@robust", "--episodes=1", "--out", tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    dataset = minari.load_dataset("devilstick/contact/ppo-robust-v0")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Installed gym-devilstick")  # an editable install keeps its old version
        env = dataset.recover_environment()
    (episode,) = dataset
    (metadata,) = dataset.storage.get_episode_metadata([0])
    observations = [env.reset(seed=int(metadata["seed"]))[0]]
    observations += [env.step(action)[0] for action in episode.actions]
    np.testing.assert_allclose(observations, episode.observations, atol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("few_validation_episodes")
def test_train_fine_tunes_robusts_agent(cli, tmp_path):
    flags = [f"--hyper={name}={value}" for name, value in TINY["ppo"].items() if name != "net_arch"]
    cli("train", "--from=ppo@robust", *ON_CONTACT, *flags, "--steps=64", "--out", tmp_path)
    config = read_config(tmp_path)
    assert (config["env_id"], config["parent"]) == (CONTACT, "ppo@robust")

    report = evaluate(["ppo", tmp_path], "contact", episodes=3, seed=VALIDATION_SEED, env_kwargs=SHORT)
    progress = read_progress(tmp_path)
    assert progress["finished"]
    assert progress["evaluations"][0]["return"] == pytest.approx(report.returns["ppo"].mean(), rel=1e-5)
    assert best_evaluation(tmp_path)["return"] == pytest.approx(report.returns[str(tmp_path)].mean(), rel=1e-5)


def test_training_uses_the_recipes_short_episodes(tmp_path):
    assert start_run(tmp_path, "contact", "ppo")["curriculum"]["max_episode_steps"] < 120


@pytest.mark.parametrize("flag", ["--algo=apg", "--from=apg@robust"])
def test_apg_refuses_it(cli, tmp_path, flag):
    printed = cli("train", flag, "--env=contact", "--out", tmp_path / "run", status=1)
    assert "cannot differentiate the collisions of the contact task" in " ".join(printed.split())


def test_a_stored_trajectory_replays():
    """MuJoCo's releases differ slightly, and such errors grow. So each step starts from the stored state."""
    env = gym.make(CONTACT)
    for episode in json.loads((ROOT / "tests" / "frozen" / "trajectories" / f"{CONTACT}.json").read_bytes()):
        np.testing.assert_allclose(env.reset(seed=episode["seed"])[0], episode["first"], atol=1e-6)
        for step in episode["steps"]:
            observation, reward, _, _, info = env.step(step["action"])
            np.testing.assert_allclose(observation, step["obs"], atol=1e-4)
            outcome = [*info["state"], info["time"], info["is_success"], info["failure"], reward]
            np.testing.assert_allclose(outcome, step["outcome"], atol=1e-4)
            env.unwrapped.state = step["outcome"][:6]


def test_the_command_reports_an_unstable_step_without_a_traceback(cli):
    extreme = ["--set", "world.mass=1e6", "--set", "world.inertia=1e-12"]
    assert "unstable step" in cli(
        "evaluate", "--env", "contact", "--policy", "lqr", "--episodes", 2, *extreme, status=1
    )


def test_a_model_that_was_made_on_contact_is_scored_there():
    ppo = pytest.importorskip("stable_baselines3").PPO("MlpPolicy", gym.make(CONTACT, restitution=0.6), seed=0)
    saved = io.BytesIO()
    ppo.save(saved)
    saved.seek(0)
    loaded = type(ppo).load(saved)
    given = evaluate(loaded, CONTACT, episodes=3, env_kwargs={"restitution": 0.6})
    np.testing.assert_allclose(*(list(report.returns.values()) for report in (evaluate(loaded, episodes=3), given)))
