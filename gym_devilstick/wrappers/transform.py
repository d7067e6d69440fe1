"""What a wrapper does to observations and actions, written once: for a batch, and with explicit memory.

`transform_wrappers.py` makes a single or a vector wrapper of a transform. A stored agent applies the same
transforms itself, so that it can play in a bare env.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from gym_devilstick.baselines.policy import Memory
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.wrapper_checks import spaces_of
from gym_devilstick.wrappers.space_notes import note_first_wrapper

Batch = NDArray[Any]
"""Observations or actions, with a row for each env."""


class Transform:
    """The base class, which changes nothing. In each step, `observe` is called first, and then `act`.

    A subclass takes the env, or the transform, that it goes around, and then the wrapper's own arguments.

    Attributes:
        name: Its name in a `WrapperList`.
        observation_space: Of the observations that the agent gets.
        action_space: Of the actions that the agent gives.
        memory_widths: The number of columns of each array of the memory. The arrays have a row for each env, and are
            zero at the start of an episode. After them, `act` may append values that have no rows.
        arguments: Those with which it can be built again around another env.
        suits_any_batch: Whether it can serve a batch of other envs of the same task, as it would serve each alone.
        corrects_an_action: Whether it chooses an action from the last observation, which the agent's action corrects.
        reads_task: Whether it uses the task's orbit, so that all envs of a batch must have the same.
    """

    name: str
    memory_widths: tuple[int, ...] = ()
    suits_any_batch = True
    corrects_an_action = False
    reads_task = False
    remembers = False

    def __init__(self, inner: AnyEnv, **arguments: object) -> None:
        self.observation_space: Any
        self.action_space: Any
        self.observation_space, self.action_space = spaces_of(inner)
        self.arguments: dict[str, Any] = arguments

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        """Return what the agent sees of the env's observations, and the new memory. The old one is not modified."""
        return observations, memory

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        """Return what the env gets for the agent's actions, and the new memory. The old one is not modified."""
        return actions, memory

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        """Correct the memory that `act` has just returned, when the env got `applied` instead.

        Also return the agent's actions that would have led to them, or None if there are none.
        """
        return applied, memory

    def seed(self, seed: int) -> None:
        """Follow the seed of a reset, if the transform is random."""


class TransformChain(Transform):
    """Several transforms as one, the innermost first. It stands in for an env of the task that is in those wrappers.

    Their memories are joined, so they must be arrays only.
    """

    def __init__(self, task: Task, transforms: Sequence[Transform] = ()) -> None:
        super().__init__(transforms[-1] if transforms else task)
        self.task = task
        self.transforms = transforms
        if any(transform.remembers for transform in transforms):
            self.memory_widths = tuple(width for transform in transforms for width in transform.memory_widths)

    def followed_by(self, transform: Transform) -> TransformChain:
        return TransformChain(self.task, [*self.transforms, transform])

    def _split(self, memory: Memory) -> Iterator[tuple[Transform, Memory]]:
        for transform in self.transforms:
            count = len(transform.memory_widths)
            yield transform, memory[:count]
            memory = memory[count:]

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        memory = memory or tuple(part for each in self.transforms for part in zero_memory(each, len(observations)))
        joined: Memory = ()
        for transform, part in self._split(memory):
            observations, part = transform.observe(observations, part)
            joined += part
        return observations, joined

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        joined: Memory = ()
        for transform, part in reversed(list(self._split(memory))):
            actions, part = transform.act(actions, part)
            joined = part + joined
        return actions, joined if self.memory_widths else ()

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        actions: Batch | None = applied
        joined: Memory = ()
        for transform, part in self._split(memory):
            if actions is not None:
                actions, part = transform.replace_last_action(actions, part)
            joined += part
        return actions, joined


def zero_memory(transform: Transform, num_envs: int) -> Memory:
    return tuple(np.zeros((num_envs, width)) for width in transform.memory_widths)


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
        self.observation_space = copy.deepcopy(self.observation_space)
        note_first_wrapper(self.observation_space, task_of(inner), self.name, self.arguments, None)

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        return add_correction(self._centre, actions, 1.0, self._inner_space), memory

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        return correction_between(self._centre, applied, 1.0, self._inner_space), memory
