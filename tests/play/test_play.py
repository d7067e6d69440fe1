"""`devilstick play`, driven by posted events."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, PAPER_START, PROPELLER, ROUGH, flown, play

from gym_devilstick import load_policy
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.play import panel
from gym_devilstick.play.match import Match
from gym_devilstick.play.screen import Screen
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.rendering import window
from gym_devilstick.rendering.pygame_import import pygame


def key(code, mod=0):
    return pygame.Event(pygame.KEYDOWN, key=code, mod=mod)


@pytest.fixture
def played(cli, monkeypatch):
    """Post each event once the stick waits. Returns what was printed, and the match's record at each of them."""
    frames = Screen._frames
    monkeypatch.setattr(window.time, "sleep", lambda _: None)

    def run(events, *flags):
        pending, seen = [*events, key(pygame.K_ESCAPE)], []

        def scripted(screen):
            for frame in frames(screen):
                if not screen._flying and (screen.match.over or not screen._autoplay):
                    seen.append((frame, screen.match.choice.copy(), screen.match.played))
                    pygame.event.post(pending.pop(0))
                yield frame

        monkeypatch.setattr(Screen, "_frames", scripted)
        return cli("play", *flags), seen

    return run


def test_the_mouse_and_the_keys_choose_and_strike(played):
    spot = (panel.WIDTH + 150 + 154, 116 + 126)  # I = 1.1 N·s, r = 2.5 mm
    events = [pygame.Event(pygame.MOUSEMOTION, pos=spot), key(pygame.K_DOWN), key(pygame.K_LEFT, pygame.KMOD_LSHIFT)]
    events += [
        key(pygame.K_h),
        key(pygame.K_SPACE),
        pygame.Event(pygame.MOUSEBUTTONDOWN, pos=spot, button=1),
        key(pygame.K_r),
    ]
    printed, seen = played(events, "--start", str(PAPER_START), "--policy", "lqr")
    frames, choices, records = zip(*seen, strict=True)
    np.testing.assert_allclose(choices[1:4], [[0.1, 0.1], [0.08, 0.1], [0.08, 0.098]])
    first = flown(PAPER_START, 1.08, 0.00245)
    np.testing.assert_allclose(records[6].trajectory.states, [PAPER_START, first, flown(first, 1.1, 0.0025)], atol=1e-5)
    advised = [(frame[116:396] == panel.ADVICE).all(axis=-1).any() for frame in frames[3:5]]
    assert advised == [False, True]
    assert not np.array_equal(frames[0][:, : panel.WIDTH], frames[1][:, : panel.WIDTH])
    assert "you: return 0.00 in 0 impulses" in printed


@pytest.mark.parametrize("env_id", IDS)
def test_a_policy_that_takes_over_gets_its_own_score(played, env_id):
    printed, _ = played([key(pygame.K_a)], "--env", env_id, "--set", "max_episode_steps=3", "--seed", 4)
    env = gym.make(env_id)
    score = sum(info["reward"] for info in play(env, load_policy("ekf-mpc", env), 3, seed=4))
    assert printed.count(f"return {score:.2f} in 3 impulses") == 2
    assert "3 of them by the policy" in printed


def match(name, env_id, **arguments):
    factory = EnvFactory(env_id, arguments)
    return Match(PolicyRunner(load_policy(name, factory.single()), factory), 1)


def test_the_flight_that_is_shown_is_the_one_that_follows():
    game = match(
        "lqr",
        PROPELLER,
        action_units="si",
        max_friction=0.1,
        mass_spread=0.2,
        offset_bias=0.002,
        **{"world.gravity": 8},
    )
    shown, reward = game.preview_flight(game.choice), game.predict_outcome(game.choice)[2]
    game.strike()
    np.testing.assert_allclose(shown.at(shown.duration / 2), game.played.trajectory.at(shown.duration / 2), atol=1e-5)
    assert game.scores()[0] == pytest.approx(reward, abs=1e-5)


@pytest.mark.parametrize("name", ["adaptive-lqr", "mpc", "ekf-lqr", "ekf-mpc"])
def test_an_adviser_is_not_misled_by_impulses_that_it_did_not_choose(name):
    game, informed = (
        match(name, PROPELLER, start_spread=0),
        load_policy("mpc" if "mpc" in name else "lqr", gym.make(PROPELLER)),
    )
    game.choice += [0.1, 0.02]
    game.strike()
    np.testing.assert_allclose(game.advice, informed.predict(game._stepper.observation)[0], atol=0.04)


@pytest.mark.parametrize("name", ["ppo", "apg"])
def test_an_advising_agent_remembers_what_was_really_struck(name):
    game = match(name, ROUGH)
    game.choice = np.array([-0.125, 0.0625])
    game.strike()
    assert np.isin([-0.125, 0.0625], np.hstack(game._stepper._memory)).all()


def test_without_a_display_it_says_so(cli, monkeypatch):
    for name in ("SDL_VIDEODRIVER", "DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert "no display" in cli("play", "--set", "max_episode_steps=2", status=1)
