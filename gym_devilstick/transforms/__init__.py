"""What the wrappers do to observations and actions, with explicit memory, and how to build them from a list.

A stored agent applies the same transforms itself, so that it can play in a bare env. Training, stored agents and users'
models all build them with `add_wrappers`, so an agent plays behind exactly what it has learnt behind.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import gymnasium as gym

from gym_devilstick.baselines.columns import Batch
from gym_devilstick.baselines.policy import PolicyLike
from gym_devilstick.envs.spaces import WrapperList
from gym_devilstick.envs.types import Env, VectorEnv
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.transforms.base import (
    MAX_HISTORY,
    MAX_SCALE,
    MIN_SCALE,
    RESIDUAL_SCALE,
    HistoryTransform,
    NormalizedActionTransform,
    ResidualTransform,
    Transform,
    TransformChain,
    unit_box,
)
from gym_devilstick.transforms.env_wrappers import TransformWrapper, VectorTransformWrapper, transform_of
from gym_devilstick.transforms.orbit_error import (
    ERROR_LIMIT,
    goal_feature_count,
    orbit_transform,
)

__all__ = [
    "ERROR_LIMIT",
    "MAX_HISTORY",
    "MAX_SCALE",
    "MIN_SCALE",
    "RESIDUAL_SCALE",
    "Batch",
    "ResidualTransform",
    "Transform",
    "TransformChain",
    "TransformWrapper",
    "VectorTransformWrapper",
    "WrapperList",
    "add_wrappers",
    "base_policies",
    "goal_feature_count",
    "transform_of",
    "unit_box",
]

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
            wrapped = TransformChain(wrapped.task, [*wrapped.transforms, transform])
        elif isinstance(wrapped, gym.Env):
            wrapped = TransformWrapper(wrapped, transform)
        else:
            wrapped = VectorTransformWrapper(wrapped, transform)
    result: Inner = wrapped
    return result


def base_policies(env: Env) -> list[PolicyLike]:
    """Return the policies that act in an env's `Residual` wrappers."""
    transforms = map(transform_of, wrapper_chain(env))
    return [transform.policy for transform in transforms if isinstance(transform, ResidualTransform)]
