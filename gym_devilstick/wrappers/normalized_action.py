"""Actions in [−1, 1]², whatever the env's own units are. Agents always learn in these."""

from __future__ import annotations

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from gym_devilstick.baselines.policy import Memory
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.wrappers.transform import Batch, Transform

MIN_SCALE = 1e-6
MAX_SCALE = 2.0
"""With this scale, a correction reaches from one end of the action range to the other."""


def unit_box() -> Box:
    return Box(-1, 1, (2,), np.float32)


def add_correction(base: Batch, correction: Batch, scale: float, space: Box) -> NDArray[np.float32]:
    """Add to `base` a correction in [−1, 1], whose ends are `scale` half-ranges of the action space."""
    actions = base + np.clip(correction, -1, 1) * (scale * (space.high - space.low) / 2)
    return np.asarray(np.clip(actions, space.low, space.high), np.float32)


def correction_between(base: Batch, actions: Batch, scale: float, space: Box) -> Batch:
    """Undo `add_correction`."""
    return np.asarray((actions - base) / (scale * (space.high - space.low) / 2))


class NormalizedActionTransform(Transform):
    name = "NormalizedAction"

    def __init__(self, inner: AnyEnv) -> None:
        super().__init__(inner)
        self._inner_space = task_of(inner).action_space
        self._centre = (self._inner_space.low + self._inner_space.high) / 2
        self.action_space = unit_box()

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        return add_correction(self._centre, actions, 1.0, self._inner_space), memory

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        return correction_between(self._centre, applied, 1.0, self._inner_space), memory
