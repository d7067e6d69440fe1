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


def test_frames_can_be_collected_for_one_episode_only():
    assert len(rollout("lqr", RenderCollection(rendering_env())).impulses) == STEPS
    with pytest.warns(UserWarning, match="keeps its frames"):
        assert not evaluate("lqr", lambda: RenderCollection(rendering_env()), episodes=5).returns


def test_no_window_opens(monkeypatch):
    monkeypatch.delattr(pygame.display, "set_mode")
    monkeypatch.delattr(pygame, "Window")
    for source in (lambda: gym.Wrapper(rendering_env("human")), gym.Wrapper(rendering_env("human"))):
        assert not evaluate("lqr", source, episodes=2).errors
        assert len(rollout("lqr", source).impulses) == STEPS
    with pytest.raises(ValueError, match="HumanRendering would open a window"):
        evaluate("lqr", lambda: HumanRendering(rendering_env()))
