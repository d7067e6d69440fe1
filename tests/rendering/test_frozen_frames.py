"""Agents may have been trained on the pixels of `rgb_array`, so its frames must stay as they were released.

Fonts and anti-aliasing differ between versions of pygame. So the stored frames have no text, the calls that draw text
are stored beside them, and with another version the edges of shapes may differ a little.
"""

import json
from unittest import mock

import gymnasium as gym
import numpy as np
import pygame
import pytest
from helpers import ROOT
from PIL import Image

from gym_devilstick.rendering.canvas import Canvas

FOLDER = ROOT / "tests" / "frozen" / "v4" / "frames"
EPISODES = json.loads((FOLDER / "episodes.json").read_bytes())
STORED_WITH = "2.5.8"
"""The version of pygame that drew the stored frames."""


def frames_and_texts(env_id, actions):
    """Return the frames after the reset, the fourth step and the last step, side by side, and their texts."""
    texts = set()

    def record_text(_, text, x, y, colour, size, align=0.5):
        texts.add(f"{text} at {x:.0f}, {y:.0f} in {colour}, size {size}, align {align}")

    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    with mock.patch.object(Canvas, "draw_text", record_text):
        frames = [env.render()]
        for step, action in enumerate(actions, 1):
            env.step(np.array(action, np.float32))
            if step in (4, len(actions)):
                frames.append(env.render())
    return np.hstack(frames), sorted(texts)


@pytest.mark.parametrize("env_id", EPISODES)
def test_rgb_array_has_the_pixels_of_the_release_before_the_juggler(env_id):
    if "Contact" in env_id:
        pytest.importorskip("mujoco")
    frames, texts = frames_and_texts(env_id, EPISODES[env_id]["actions"])
    stored = np.asarray(Image.open(FOLDER / f"{env_id}.png"))
    assert texts == EPISODES[env_id]["texts"]
    difference = np.abs(frames.astype(int) - stored).max(axis=-1)
    if pygame.version.ver == STORED_WITH:
        assert difference.max() <= 1  # for rounding on another processor
    assert (difference > 0).mean() < 0.01
    assert (difference > 40).mean() < 0.002
