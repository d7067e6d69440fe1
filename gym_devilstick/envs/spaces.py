"""A task's spaces, and the notes on them that tell what a model was trained for.

A Stable-Baselines3 model keeps its env's space objects, in its zip too. A wrapper that changes a space replaces
it, and so drops the note.
"""

from __future__ import annotations

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from gym_devilstick.mdp.definition import TaskDefinition

SIGNATURE, CORRECTS = "devilstick_signature", "devilstick_corrects"


def require_box(space: object) -> Box:
    if not isinstance(space, Box):
        raise TypeError(f"This needs an env whose spaces are boxes, not {space}. Put it inside the other wrappers.")
    return space


def action_space(definition: TaskDefinition) -> Box:
    params = definition.params
    low = np.array([params.impulse_action_low, -params.offset_action_limit], np.float32)
    high = np.array([params.impulse_action_high, params.offset_action_limit], np.float32)
    return Box(low, high, dtype=np.float32)


def observation_space(definition: TaskDefinition) -> Box:
    params = definition.params
    position = params.position_bound
    velocity = params.velocity_bound
    low = np.array([-position, -position, -1, -1, -velocity, -velocity, params.spin_low], np.float32)
    high = np.array([position, position, 1, 1, velocity, velocity, params.spin_high], np.float32)
    space = Box(low, high, dtype=np.float32)
    setattr(space, SIGNATURE, definition.signature)
    return space


def correction_space(base: str) -> Box:
    """Return the space of corrections to the policy that is called `base`."""
    space = Box(-1, 1, (2,), np.float32)
    setattr(space, CORRECTS, base)
    return space


def shifted(base: NDArray[np.floating], shift: NDArray[np.floating], scale: float, space: Box) -> NDArray[np.float32]:
    """Add to `base` a shift in [−1, 1], whose ends are `scale` half-ranges of the action space."""
    action = base + np.clip(shift, -1, 1) * (scale * (space.high - space.low) / 2)
    return np.asarray(np.clip(action, space.low, space.high), np.float32)


def from_normalised(action: NDArray[np.floating], space: Box) -> NDArray[np.float32]:
    return shifted((space.low + space.high) / 2, action, 1.0, space)
