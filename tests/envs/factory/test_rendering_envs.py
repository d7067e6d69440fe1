"""While policies play, a wrapper gets live frames, and no window opens."""

import gymnasium as gym
import numpy as np
import pygame
import pytest
from gymnasium.wrappers import AddRenderObservation, HumanRendering, RenderCollection
from helpers import PROPELLER

from gym_devilstick import evaluate, rollout

pytestmark = pytest.mark.filterwarnings("error")
STEPS = 3


def rendering_env(render_mode="rgb_array"):
    return gym.make(PROPELLER, render_mode=render_mode, max_episode_steps=STEPS)


@pytest.mark.parametrize("as_function", [True, False])
def test_a_policy_sees_the_frames_of_its_own_episode(as_function):
    def make_env():
        return AddRenderObservation(rendering_env())

    action = make_env().unwrapped.task.action_for(0.6, 0.0)
    seen = []

    def policy(frame):
        seen.append(frame.copy())
        return action

    source = make_env if as_function else make_env()
    (seed,) = evaluate(policy, source, episodes=1).episode_seeds
    rollout(policy, source, seed=seed)
    env = make_env()
    expected = [env.reset(seed=seed)[0], *(env.step(action)[0] for _ in range(STEPS - 1))]
    assert not np.array_equal(expected[0], expected[1])
    np.testing.assert_array_equal(seen, 2 * expected)


def test_frames_can_be_collected():
    report = evaluate("lqr", lambda: RenderCollection(rendering_env()), episodes=5)
    np.testing.assert_allclose(report.returns["lqr"], evaluate("lqr", rendering_env(None), episodes=5).returns["lqr"])
    assert len(rollout("lqr", RenderCollection(rendering_env())).impulses) == STEPS


@pytest.mark.parametrize(
    "make_env",
    [
        lambda: rendering_env("human"),
        lambda: HumanRendering(rendering_env()),
        lambda: gym.Wrapper(HumanRendering(rendering_env())),
    ],
)
def test_no_window_opens(make_env, monkeypatch):
    monkeypatch.delattr(pygame.display, "set_mode")
    monkeypatch.delattr(pygame, "Window")
    assert not evaluate("lqr", make_env, episodes=2).errors
    assert len(rollout("lqr", make_env()).impulses) == STEPS
