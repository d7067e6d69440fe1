"""What a controller may know of an env, and how to find it through any wrappers."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.envs.types import AnyEnv, Arguments
from gym_devilstick.envs.unwrapping import get_env_attr
from gym_devilstick.mdp.make_params import TaskDefinition
from gym_devilstick.model import Orbit, Parameters
from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.utils.validation import Array, as_vectors

OBSERVATION = ("hx", "hy", "cos theta", "sin theta", "vx", "vy", "omega")
ACTION = ("impulse", "offset")


class Task:
    """What a controller may know of an env: everything nominal, and nothing of the episode or of a changed world.

    An env holds it as `task`; `task_of` finds it through any wrappers.
    """

    __slots__ = ("_definition",)

    def __init__(self, arguments: Arguments) -> None:
        self._definition = TaskDefinition(arguments)

    @property
    def parameters(self) -> Parameters:
        """The nominal model."""
        return self._definition.parameters

    @property
    def orbit(self) -> Orbit:
        """The target orbit."""
        return self._definition.orbit

    @property
    def max_impulse(self) -> float:
        """The limit on |I|, in N·s."""
        return self._definition.max_impulse

    @property
    def max_offset(self) -> float:
        """The limit on |r|, in m."""
        return self._definition.max_offset

    @property
    def arguments(self) -> dict[str, Any]:
        """A copy of every argument of the task, defaults included."""
        return asdict(self._definition.arguments)

    def state_of(self, observation: ArrayLike) -> Array:
        """Return (hx, hy, θ, vx, vy, ω), with θ in (−π, π], for one observation or a batch."""
        hx, hy, cos, sin, vx, vy, spin = unstack(as_vectors("observation", observation, OBSERVATION))
        return stack(hx, hy, np.arctan2(sin, cos), vx, vy, spin)

    def action_for(self, impulse: Real, offset: Real) -> NDArray[np.float32]:
        """Return the action, in the env's units and within its limits, for I in N·s and r in m."""
        params = self._definition.params
        impulse_action = (impulse - params.impulse_centre) / params.impulse_scale
        offset_action = offset / params.offset_scale
        low = (params.impulse_action_low, -params.offset_action_limit)
        high = (params.impulse_action_high, params.offset_action_limit)
        return np.minimum(np.maximum(stack(impulse_action, offset_action), low), high).astype(np.float32)


def definition_of(task: Task) -> TaskDefinition:
    """Return the private definition behind a task, for this package's own use."""
    return task._definition  # noqa: SLF001


def task_of(env: AnyEnv) -> Task:
    """Return the `Task` of a single, Gymnasium vector or Stable-Baselines3 env, wrapped or not."""
    inner = getattr(env, "unwrapped", env)
    task = getattr(inner, "task", None)
    if task is None and inner is not None:
        task = get_env_attr(inner, "task")
    if not isinstance(task, Task):
        raise TypeError(f"Expected a devil-stick env, such as gym.make('DevilStickPropeller-v0'), but got {env!r}.")
    return task
