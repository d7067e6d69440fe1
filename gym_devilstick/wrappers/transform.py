"""What a wrapper does to observations and actions, written once: for a batch, and with explicit memory.

`transform_wrappers.py` makes a single or a vector wrapper of a transform. A stored agent applies the same
transforms itself, so that it can play in a bare env.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.baselines.policy import Memory
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.wrapper_checks import spaces_of

Batch = NDArray[Any]
"""Observations or actions, with a row for each env."""
WrapperList = list[tuple[str, dict[str, Any]]]
"""The name and the arguments of some wrappers, the innermost first. `builder.py` builds them."""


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
        self.memory_widths = tuple(width for transform in transforms for width in transform.memory_widths)

    def followed_by(self, transform: Transform) -> TransformChain:
        return TransformChain(self.task, [*self.transforms, transform])

    def _split(self, memory: Memory) -> Iterator[tuple[Transform, Memory]]:
        for transform in self.transforms:
            count = len(transform.memory_widths)
            yield transform, memory[:count]
            memory = memory[count:]

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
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
        return actions, joined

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
