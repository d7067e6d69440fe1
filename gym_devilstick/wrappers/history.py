"""Wrappers that add the recent past to each observation. From it, an agent can infer the hidden parameters."""

from __future__ import annotations

from gymnasium.utils import RecordConstructorArgs

from gym_devilstick.envs.types import Env, VectorEnv
from gym_devilstick.transforms import HistoryTransform
from gym_devilstick.transforms.applying import TransformWrapper, VectorTransformWrapper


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
