"""Building a policy's wrappers from a list of their names and arguments.

Training, stored agents, users' models and `Wrapped` all build their wrappers here. So an agent plays behind exactly
what it has learnt behind.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import gymnasium as gym

from gym_devilstick.envs.types import Env, VectorEnv
from gym_devilstick.wrappers.history import HistoryTransform
from gym_devilstick.wrappers.orbit_relative import orbit_transform
from gym_devilstick.wrappers.residual import ResidualTransform
from gym_devilstick.wrappers.space_notes import WrapperList
from gym_devilstick.wrappers.transform import NormalizedActionTransform, Transform, TransformChain
from gym_devilstick.wrappers.transform_wrappers import TransformWrapper, VectorTransformWrapper

Inner = TypeVar("Inner", Env, VectorEnv, TransformChain)
_TRANSFORMS: dict[str, Callable[..., Transform]] = {
    "History": HistoryTransform,
    "NormalizedAction": NormalizedActionTransform,
    "OrbitRelative": orbit_transform,
    "Residual": ResidualTransform,
}


def add_wrappers(inner: Inner, wrappers: WrapperList) -> Inner:
    """Put the wrappers around a single env, a vector env, or the chain of transforms that a policy applies itself."""
    wrapped: Any = inner
    for name, arguments in wrappers:
        transform = _TRANSFORMS[name](wrapped, **arguments)
        if isinstance(wrapped, TransformChain):
            wrapped = wrapped.followed_by(transform)
        elif isinstance(wrapped, gym.Env):
            wrapped = TransformWrapper(wrapped, transform)
        else:
            wrapped = VectorTransformWrapper(wrapped, transform)
    result: Inner = wrapped
    return result
