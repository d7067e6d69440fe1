"""`devilstick play`, driven by posted events."""

from collections import namedtuple

import gymnasium as gym
import numpy as np
import pygame
import pytest
from helpers import ALL_IDEAL_IDS, PAPER_START, PROPELLER, ROUGH, Colour, flown, play

from gym_devilstick import load_policy
from gym_devilstick.cli.play import screen as panel
from gym_devilstick.cli.play.screen import Screen

WIDTH = 512
Snapshot = namedtuple("Snapshot", ["frame", "choice", "played"])


def key(code, mod=0):
    return pygame.Event(pygame.KEYDOWN, key=code, mod=mod)


def shows_advice(frame):
    rows_of_pad = frame[panel.PAD_TOP : panel.PAD_TOP + panel.PAD_SIZE]
    return (rows_of_pad == panel.ADVICE).all(axis=-1).any()


@pytest.fixture
def run_play(cli, monkeypatch, no_waiting):
    """Run `devilstick play`, and post the next event whenever the stick waits for the player.

    The function returns what was printed, and a `Snapshot` from just before each event and from the end.
    """
    frames = Screen._frames

    def run(events, *flags):
        pending = [*events, key(pygame.K_ESCAPE)]
        snapshots = []

        def scripted_frames(screen):
            for frame in frames(screen):
                if screen._player_may_choose or (screen.match.over and not screen._flying):
                    snapshots.append(Snapshot(frame, screen.match.choice.copy(), screen.match.played))
                    pygame.event.post(pending.pop(0))
                yield frame

        monkeypatch.setattr(Screen, "_frames", scripted_frames)
        return cli("play", *flags), snapshots

    return run


def test_the_mouse_and_the_keys_choose_and_hit(run_play):
    pixel = (WIDTH + panel.PAD_LEFT + 154, panel.PAD_TOP + 126)  # I = 1.1 N·s, r = 2.5 mm
    events = [
        pygame.Event(pygame.MOUSEMOTION, pos=pixel),
        key(pygame.K_DOWN),
        key(pygame.K_LEFT, pygame.KMOD_LSHIFT),
        key(pygame.K_h),
        key(pygame.K_SPACE),
        pygame.Event(pygame.MOUSEBUTTONDOWN, pos=pixel, button=1),
        key(pygame.K_r),
    ]
    printed, snapshots = run_play(events, "--start", str(PAPER_START), "--policy", "lqr")
    start, after_move, after_down, after_left, after_h, _, after_click, _ = snapshots

    choices = [after_move.choice, after_down.choice, after_left.choice]
    np.testing.assert_allclose(choices, [[0.1, 0.1], [0.08, 0.1], [0.08, 0.098]])
    first = flown(PAPER_START, 1.08, 0.00245)
    second = flown(first, 1.1, 0.0025)
    np.testing.assert_allclose(after_click.played.trajectory.states, [PAPER_START, first, second], atol=1e-5)
    assert not shows_advice(after_left.frame)
    assert shows_advice(after_h.frame)
    assert not np.array_equal(start.frame[:, :WIDTH], after_move.frame[:, :WIDTH])
    assert "you: return 0.00 in 0 impulses" in printed


@pytest.mark.parametrize("env_id", ALL_IDEAL_IDS)
def test_a_policy_that_takes_over_gets_its_own_score(run_play, env_id):
    printed, _ = run_play([key(pygame.K_a)], "--env", env_id, "--set", "max_episode_steps=3", "--seed", 4)
    env = gym.make(env_id)
    score = sum(info["reward"] for info in play(env, load_policy("ekf-mpc", env), 3, seed=4))
    assert printed.count(f"return {score:.2f} in 3 impulses") == 2
    assert "3 of them by the policy" in printed


@pytest.fixture
def make_screen(call_command, monkeypatch):
    """A function that returns the screen of `devilstick play`, before its first frame."""
    screens = []
    monkeypatch.setattr(Screen, "run", lambda screen: screens.append(screen))

    def make(policy_name, env_id, start=None, **arguments):
        flags = [] if start is None else ["--start", start]
        call_command("play", "--policy", policy_name, "--seed", 1, *flags, env=env_id, settings=arguments)
        return screens.pop()

    return make


def test_the_preview_shows_the_flight_that_follows(make_screen):
    disturbances = {"max_friction": 0.1, "mass_spread": 0.2, "offset_bias": 0.002, "world.gravity": 8}
    match = make_screen("lqr", PROPELLER, action_units="si", **disturbances).match
    preview = match.preview_flight(match.choice)
    predicted_reward = match.predict_outcome(match.choice).reward
    match.hit()
    halfway = preview.duration / 2
    np.testing.assert_allclose(preview.at(halfway), match.played.trajectory.at(halfway), atol=1e-5)
    assert match.scores()[0] == pytest.approx(predicted_reward, abs=1e-5)


@pytest.mark.parametrize("name", ["adaptive-lqr", "mpc", "ekf-lqr", "ekf-mpc"])
def test_an_estimator_learns_from_the_players_impulse_and_not_from_its_own_advice(make_screen, name):
    match = make_screen(name, PROPELLER, start_spread=0).match
    match.choice += [0.1, 0.02]
    match.hit()
    nominal_policy = load_policy("mpc" if "mpc" in name else "lqr", gym.make(PROPELLER))
    expected, _ = nominal_policy.predict(match._stepper.observation)
    np.testing.assert_allclose(match.advice, expected, atol=0.04)


def test_apgs_memory_holds_the_players_action(make_screen):
    match = make_screen("apg", ROUGH).match
    match.choice = np.array([-0.125, 0.0625])
    match.hit()
    assert np.isin([-0.125, 0.0625], np.hstack(match._stepper._memory)).all()


def test_ppos_history_holds_the_players_action_as_a_correction_to_the_orbits(make_screen):
    task = gym.make(ROUGH).unwrapped.task
    match = make_screen("ppo", ROUGH).match
    theta = task.state_of(match._stepper.observation)[2]
    nearest = task.orbit.nearest(theta)
    orbit_action = task.action_for(task.orbit.impulses[nearest], task.orbit.offsets[nearest])
    correction = np.array([-0.125, 0.0625])
    match.choice = orbit_action + correction
    match.hit()
    remembered = np.hstack(match._stepper._memory).ravel()
    for value in correction:
        assert np.isclose(remembered, value, rtol=0, atol=1e-6).any()


def test_without_a_display_the_command_fails_with_a_message(cli, monkeypatch):
    for name in ("SDL_VIDEODRIVER", "DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert "no display" in cli("play", "--set", "max_episode_steps=2", status=1)


ASSIGNED_STATE = [0.1, -0.9, 0.0, 6.0, -4.0, 7.5]


class AssignsStateInReset(gym.Wrapper):
    def reset(self, **arguments):
        result = super().reset(**arguments)
        self.unwrapped.state = ASSIGNED_STATE
        return result


class AssignsStateAfterStep(gym.Wrapper):
    def step(self, action):
        result = super().step(action)
        self.unwrapped.state += np.array([0.1, 0, 0.05, -0.5, 0.5, 0.3])
        return result


class ChangesWorld(gym.Wrapper):
    def reset(self, **arguments):
        result = super().reset(**arguments)
        self.unwrapped.mass = 0.12
        return result

    def step(self, action):
        result = super().step(action)
        self.unwrapped.gravity -= 1
        self.unwrapped.inertia *= 1.1
        return result


def wrapped_propeller(wrapper):
    return lambda: wrapper(gym.make(PROPELLER, start_spread=0.2, max_episode_steps=3))


@pytest.mark.parametrize("wrapper", [AssignsStateInReset, AssignsStateAfterStep, ChangesWorld])
def test_the_preview_follows_what_a_wrapper_assigns(make_screen, wrapper):
    match = make_screen("lqr", wrapped_propeller(wrapper)).match
    while not match.over:
        match.choice = match.advice
        preview = match.preview_flight(match.choice)
        predicted_reward = match.predict_outcome(match.choice).reward
        match.hit()
        np.testing.assert_allclose(preview.states[-1], match.played.trajectory.states[-1], atol=1e-5)
        assert predicted_reward == pytest.approx(match.played.rewards[-1], abs=1e-5)


def test_a_state_assigned_in_reset_looks_like_the_same_state_given_as_the_start(make_screen):
    assigned = make_screen("lqr", wrapped_propeller(AssignsStateInReset))
    given = make_screen("lqr", PROPELLER, start=ASSIGNED_STATE)
    assert np.array_equal(assigned._draw_frame(), given._draw_frame())
    assigned.match.hit()
    assert not assigned.match.played.trajectory.pushes.any()


def test_the_waiting_stick_is_drawn_where_a_wrapper_put_it(make_screen):
    def head_position(wrapper):
        screen = make_screen("lqr", wrapped_propeller(wrapper))
        screen.match.hit()
        screen._time = screen.match.played.trajectory.duration
        view = screen._draw_frame()
        _, columns = np.nonzero((view == Colour.HEAD).all(axis=-1))
        return columns.mean()

    # The wrapper moves the stick 0.1 m to the right, which is more than 10 pixels.
    assert head_position(AssignsStateAfterStep) > head_position(gym.Wrapper) + 10


def test_the_closing_banner_waits_until_the_players_episode_is_over(run_play, drawn_text):
    flags = ["--set", "start_spread=0", "--set", "max_episode_steps=6", "--policy", "lqr"]
    banner = ("success", Colour.BACKGROUND)
    run_play([key(pygame.K_SPACE)] * 5, *flags)
    assert not any(colour == Colour.BACKGROUND and "success" in text for text, colour in drawn_text)
    run_play([key(pygame.K_SPACE)] * 6, *flags)
    assert banner in drawn_text


def test_near_the_orbit_a_player_who_clicks_on_the_darkest_blue_scores_well(make_screen):
    match = make_screen("lqr", PROPELLER, start_spread=0.1, max_episode_steps=24).match
    while not match.over:
        red = panel.draw_reward_map(match)[..., 0]
        darkest_pixels = np.argwhere(red == red.min())
        row, column = darkest_pixels.mean(axis=0) + 0.5
        match.choice = panel.choice_at(panel.PAD_LEFT + column, panel.PAD_TOP + row)
        match.hit()
    player_score, _ = match.scores()
    assert player_score > 20


def test_the_number_keys_give_commands_while_a_policy_juggles(run_play, drawn_text):
    flags = ["--env", "routine", "--policy", "apg", "--set", "sequence=[flip]", "--set", "max_episode_steps=4"]
    _, snapshots = run_play([key(pygame.K_9), key(pygame.K_5), key(pygame.K_a)], *flags)
    commands = snapshots[-1].played.trajectory.commands
    assert (commands[0], commands[-1]) == (1, 4)
    assert ("key 5:  reverse-propeller", panel.ADVICE) in drawn_text
    assert ("key 5:  reverse-propeller", Colour.ARROW) in drawn_text


def test_the_view_shows_a_routines_command(make_screen, drawn_text):
    make_screen("lqr", "routine", sequence=["flip"], max_episode_steps=1)._draw_frame()
    assert ("flip", Colour.TAIL) in drawn_text


def test_the_keys_reach_the_first_nine_patterns_of_a_long_list(run_play, drawn_text):
    flags = ["--env", "freestyle", "--policy", "lqr", "--set", "patterns=test", "--set", "max_episode_steps=5"]
    _, snapshots = run_play([key(pygame.K_9), key(pygame.K_a)], *flags)
    assert snapshots[-1].played.trajectory.commands[-1] == 8
    assert len({text for text, _ in drawn_text if text.startswith("key ")}) == 9


def test_a_single_pattern_has_no_keys_for_commands(run_play, drawn_text):
    flags = ["--env", "freestyle", "--policy", "lqr", "--set", "patterns=[back-and-forth]"]
    run_play([key(pygame.K_1)], *flags, "--set", "max_episode_steps=2")
    assert not any("commands" in text or "key 1" in text for text, _ in drawn_text)
