"""What a controller may know of an env, and how to find it through any wrappers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.mdp.definition import Definition
from gym_devilstick.model import Orbit, Parameters
from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.dynamics import components, stack
from gym_devilstick.utils.validation import Array, vectors

OBSERVATION = ("hx", "hy", "cos theta", "sin theta", "vx", "vy", "omega")
ACTION = ("impulse", "offset")

# Wrappers may give an env any observations and actions.
Env: TypeAlias = "gym.Env[Any, Any]"
VectorEnv: TypeAlias = "gym.vector.VectorEnv[Any, Any, Any]"
Info: TypeAlias = dict[str, Any]
Arguments: TypeAlias = Mapping[str, object]


class AnyEnv(Protocol):
    """A single, Gymnasium vector or Stable-Baselines3 env."""

    @property
    def observation_space(self) -> object: ...

    @property
    def action_space(self) -> object: ...


class Task:
    """What a controller may know of an env: everything nominal, and nothing of the episode or of a changed world.

    An env holds it as `task`; `task_of` finds it through any wrappers.
    """

    __slots__ = ("_definition",)

    def __init__(self, arguments: Arguments) -> None:
        self._definition = Definition(arguments)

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
        return asdict(self._definition.settings)

    def state_of(self, observation: ArrayLike) -> Array:
        """Return (hx, hy, θ, vx, vy, ω), with θ in (−π, π], for one observation or a batch."""
        hx, hy, cos, sin, vx, vy, spin = components(vectors("observation", observation, OBSERVATION))
        return stack(hx, hy, np.arctan2(sin, cos), vx, vy, spin)

    def action_for(self, impulse: Real, offset: Real) -> NDArray[np.float32]:
        """Return the action, in the env's units and within its limits, for I in N·s and r in m."""
        c = self._definition.constants
        first = np.minimum(np.maximum((impulse - c.impulse_centre) / c.impulse_scale, c.action_low), c.action_high)
        second = np.minimum(np.maximum(offset / c.offset_scale, -c.action_reach), c.action_reach)
        return stack(first, second).astype(np.float32)


def definition_of(task: Task) -> Definition:
    """Return all that is behind a task, for this package's own use."""
    return task._definition  # noqa: SLF001


def layers(env: object) -> Iterator[Any]:
    """Yield an env and what it wraps, outermost first. Of a batch that runs in this process, take the first env."""
    while env is not None:
        yield env
        inside = getattr(env, "__dict__", {})
        env = next((inside[name] for name in ("env", "venv") if name in inside), (inside.get("envs") or [None])[0])


def attribute(env: object, name: str) -> Any:
    """Return an attribute of the innermost env, or None. A subprocess is asked for it."""
    *_, inner = layers(env)
    # Asking a subprocess for an attribute it lacks would kill it, and SB3 has a safe way to ask.
    if hasattr(inner, "get_attr") and (not hasattr(inner, "has_attr") or inner.has_attr(name)):
        return inner.get_attr(name)[0]
    return getattr(inner, name, None)


def each_attribute(env: object, name: str) -> list[Any]:
    """Return an attribute of a single env, or of each env of a batch."""
    inner: Any = getattr(env, "unwrapped", env)
    return list(inner.get_attr(name)) if hasattr(inner, "get_attr") else [getattr(inner, name)]


def task_of(env: AnyEnv) -> Task:
    """Return the `Task` of a single, Gymnasium vector or Stable-Baselines3 env, wrapped or not."""
    inner = getattr(env, "unwrapped", env)
    task = getattr(inner, "task", None) or (inner is not None and attribute(inner, "task"))
    if not isinstance(task, Task):
        raise TypeError(f"Expected a devil-stick env, such as gym.make('DevilStickPropeller-v0'), but got {env!r}.")
    return task
