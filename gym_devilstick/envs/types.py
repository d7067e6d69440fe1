"""Names for the types that envs take and return."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

# Wrappers may give an env any observations and actions.
Env: TypeAlias = "gym.Env[Any, Any]"
VectorEnv: TypeAlias = "gym.vector.VectorEnv[Any, Any, Any]"
Info: TypeAlias = dict[str, Any]
Arguments: TypeAlias = Mapping[str, object]
Observations = NDArray[np.float32]
Flags = NDArray[np.bool_]
Seeds = int | Sequence[int | None] | None


class AnyEnv(Protocol):
    """A single, Gymnasium vector or Stable-Baselines3 env."""

    @property
    def observation_space(self) -> object: ...

    @property
    def action_space(self) -> object: ...
