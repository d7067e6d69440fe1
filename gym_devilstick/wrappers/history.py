"""Wrappers that add the recent past to each observation. From it, an agent can infer the hidden parameters."""

from __future__ import annotations

import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs

from gym_devilstick.baselines.policy import Memory
from gym_devilstick.envs.spaces import require_box
from gym_devilstick.envs.types import AnyEnv, Env, VectorEnv
from gym_devilstick.utils.validation import check_integer
from gym_devilstick.wrappers.space_notes import note_further_wrapper
from gym_devilstick.wrappers.transform import Batch, Transform
from gym_devilstick.wrappers.transform_wrappers import TransformWrapper, VectorTransformWrapper

MAX_HISTORY = 64


class HistoryTransform(Transform):
    """The memory holds the past (a(k−1), o(k−1), a(k−2), …), and the present observation o(k)."""

    name = "History"
    remembers = True

    def __init__(self, inner: AnyEnv, length: int) -> None:
        length = check_integer("length", length, 1, MAX_HISTORY)
        super().__init__(inner, length=length)
        observations = require_box(self.observation_space)
        actions = require_box(self.action_space)
        # The bounds include 0, which stands for the time before the episode.
        past_low = np.minimum(np.tile(np.append(actions.low, observations.low), length), 0)
        past_high = np.maximum(np.tile(np.append(actions.high, observations.high), length), 0)
        low = np.append(observations.low, past_low)
        high = np.append(observations.high, past_high)
        self.observation_space = Box(low.astype(np.float32), high.astype(np.float32), dtype=np.float32)
        note_further_wrapper(self.observation_space, observations, self.name, self.arguments)
        self.memory_widths = (len(past_low), observations.low.size)

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        past, _ = memory
        return np.concatenate([observations, past], axis=1, dtype=np.float32), (past, observations.copy())

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        past, present = memory
        longer = np.concatenate([self._clip(actions), present, past], axis=1, dtype=np.float32)
        without_oldest: Batch = longer[:, : past.shape[1]]
        return actions, (without_oldest, present)

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        past, present = memory
        return applied, (np.hstack([self._clip(applied), past[:, applied.shape[1] :]]), present)

    def _clip(self, actions: Batch) -> Batch:
        return np.asarray(np.clip(actions, self.action_space.low, self.action_space.high))


class History(TransformWrapper, RecordConstructorArgs):
    """Appends the last `length` actions, and the observations that came before them, newest first.

    The observation becomes (o(k), a(k−1), o(k−1), …, a(k−length), o(k−length)). Actions are clipped to their
    space. Values from before the episode are zero.
    """

    def __init__(self, env: Env, length: int = 2) -> None:
        transform = HistoryTransform(env, length)
        RecordConstructorArgs.__init__(self, length=int(length))
        TransformWrapper.__init__(self, env, transform)


class VectorHistory(VectorTransformWrapper):
    """`History` for a vector env, in any autoreset mode."""

    def __init__(self, env: VectorEnv, length: int = 2) -> None:
        super().__init__(env, HistoryTransform(env, length))
