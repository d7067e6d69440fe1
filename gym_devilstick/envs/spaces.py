"""A task's spaces, and the notes on them that tell what a model was trained for.

A Stable-Baselines3 model keeps its env's space objects, in its zip too. A wrapper that changes a space replaces
it, and so drops the note.
"""

from __future__ import annotations

import numpy as np
from gymnasium.spaces import Box

from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.model.patterns import MAX_TURN

SIGNATURE = "devilstick_signature"
"""On an observation space: the task's `signature`."""
WRAPPERS = "devilstick_wrappers"
"""On an observation space: the wrappers that made it. See `wrappers/space_notes.py`."""
CORRECTS = "devilstick_corrects"
"""On an action space: the base policy that its actions correct, with the scale."""


def require_box(space: object) -> Box:
    if not isinstance(space, Box):
        raise TypeError(f"This needs an env whose spaces are boxes, not {space}. Put it inside the other wrappers.")
    return space


def action_space(params: TaskParams) -> Box:
    low = np.array([params.impulse_action_low, -params.offset_action_limit], np.float32)
    high = np.array([params.impulse_action_high, params.offset_action_limit], np.float32)
    return Box(low, high, dtype=np.float32)


def observation_space(params: TaskParams, signature: dict[str, float], shows_target: bool) -> Box:
    position = params.position_bound
    velocity = params.velocity_bound
    if shows_target:
        motion = [position, position, velocity, velocity, params.max_spin]
        goal_high = np.array([*motion, MAX_TURN, *motion])
        goal_low = -goal_high
    else:
        goal_low, goal_high = np.zeros(len(params.goal)), np.ones(len(params.goal))
    low = np.array([-position, -position, -1, -1, -velocity, -velocity, params.spin_low, *goal_low], np.float32)
    high = np.array([position, position, 1, 1, velocity, velocity, params.spin_high, *goal_high], np.float32)
    space = Box(low, high, dtype=np.float32)
    setattr(space, SIGNATURE, dict(signature))
    return space
