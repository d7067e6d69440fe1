"""The base class of transforms, a chain of them, and the three simple ones: `History`, `Residual` and SI units."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import DTypeLike

from gym_devilstick.baselines import BASELINES
from gym_devilstick.baselines.policy import Memory, Policy, full_predict, privilege_of, replace_last_action
from gym_devilstick.baselines.prediction_model import Batch, columns, from_columns
from gym_devilstick.envs.spaces import require_box, wrapper_actions, wrapper_observations
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.wrapper_checks import spaces_of
from gym_devilstick.model.array_ops import Real, clip
from gym_devilstick.utils.validation import check_integer, check_number

MAX_HISTORY = 64
RESIDUAL_SCALE = 0.5
MIN_SCALE = 1e-6
MAX_SCALE = 2.0
"""With this scale, a correction reaches from one end of the action range to the other."""


class Transform:
    """The base class, which changes nothing. In each step, `observe` is called first, and then `act`.

    A subclass takes the env, or the transform, that it goes around, and then the wrapper's own arguments. Its methods
    return a new memory, and do not modify the old one.

    Attributes:
        name: Its name in a `WrapperList`.
        arguments: Those with which it can be built again around another env.
        memory_widths: The number of columns of each array of the memory. The arrays have a row for each env, and are
            zero at the start of an episode. After them, `act` may append values that have no rows.
        remembers: Whether it needs its memory in the next step too, and not only between `observe` and `act`.
        suits_any_batch: Whether it can serve a batch of other envs of the same task, as it would serve each alone.
        corrects_an_action: Whether it chooses an action from the last observation, which the agent's action corrects.
    """

    name: str
    memory_widths: tuple[int, ...] = ()
    memory_dtype: DTypeLike = np.float64
    remembers = False
    suits_any_batch = True
    corrects_an_action = False

    def __init__(self, inner: AnyEnv, **arguments: object) -> None:
        self.observation_space: Any
        self.action_space: Any
        self.observation_space, self.action_space = spaces_of(inner)
        self.arguments: dict[str, Any] = arguments

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        """Return what the agent sees of the env's observations, and the new memory."""
        return observations, memory

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        """Return what the env gets for the agent's actions, and the new memory."""
        return actions, memory

    def observe_one(self, observation: Batch, memory: Any) -> tuple[Batch, Any]:
        """`observe` for a single env. Its memory may have another form, and is None at the start of an episode."""
        seen, memory = self.observe(observation[None], memory or self.zero_memory(1))
        return seen[0], memory

    def act_one(self, action: list[float], memory: Any) -> tuple[Batch, Any]:
        inner_actions, memory = self.act(np.array([action]), memory)
        return inner_actions[0], memory

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        """Correct the memory that `act` has just returned, when the env got `applied` instead.

        Also return the agent's actions that would have led to them, or None if there are none.
        """
        return applied, memory

    def zero_memory(self, num_envs: int) -> Memory:
        return tuple(np.zeros((num_envs, width), self.memory_dtype) for width in self.memory_widths)


class TransformChain(Transform):
    """Several transforms as one, the innermost first. It stands in for an env of the task that is in those wrappers.

    Their memories are joined, so they must be arrays only. If none of them `remembers`, the chain's memory is empty
    between steps.
    """

    def __init__(self, task: Task, transforms: Sequence[Transform] = ()) -> None:
        super().__init__(transforms[-1] if transforms else task)
        self.task = task
        self.transforms = transforms
        self.remembers = any(transform.remembers for transform in transforms)
        if self.remembers:
            self.memory_widths = tuple(width for transform in transforms for width in transform.memory_widths)

    def _split(self, memory: Memory) -> Iterator[tuple[Transform, Memory]]:
        for transform in self.transforms:
            count = len(transform.memory_widths)
            yield transform, memory[:count]
            memory = memory[count:]

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        joined: Memory = ()
        for transform, part in self._split(memory):
            observations, part = transform.observe(observations, part or transform.zero_memory(len(observations)))
            joined += part
        return observations, joined

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        joined: Memory = ()
        for transform, part in reversed(list(self._split(memory))):
            actions, part = transform.act(actions, part)
            joined = part + joined
        return actions, joined if self.remembers else ()

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        actions: Batch | None = applied
        joined: Memory = ()
        for transform, part in self._split(memory):
            if len(part) < len(transform.memory_widths):  # the chain has forgotten it, and so needs no correction
                return None, ()
            if actions is not None:
                actions, part = transform.replace_last_action(actions, part)
            joined += part
        return actions, joined


def unit_box() -> Box:
    return Box(-1, 1, (2,), np.float32)


def add_correction(base: Real, correction: Real, scale: float, low: float, high: float) -> Real:
    """Add to `base` a correction in [−1, 1], whose ends are `scale` times half the range from `low` to `high`."""
    return clip(base + clip(correction, -1.0, 1.0) * (0.5 * scale * (high - low)), low, high)


def correction_between(base: Real, corrected: Real, scale: float, low: float, high: float) -> Real:
    """Undo `add_correction`."""
    return (corrected - base) / (0.5 * scale * (high - low))


def _ranges(space: Box) -> list[tuple[float, float]]:
    return list(zip(space.low.tolist(), space.high.tolist(), strict=True))


class NormalizedActionTransform(Transform):
    """Lets an agent act in [−1, 1] in an env that takes SI units."""

    name = "NormalizedAction"

    def __init__(self, inner: AnyEnv) -> None:
        super().__init__(inner)
        self._ranges = _ranges(task_of(inner).action_space)
        space = self.observation_space
        self.observation_space = wrapper_observations(space.low, space.high, space, self.name, self.arguments)
        self.action_space = wrapper_actions(self.action_space)

    def _convert(self, function: Any, actions: Batch) -> Batch:
        parts = zip(columns(actions), self._ranges, strict=True)
        return from_columns([function((low + high) / 2, part, 1.0, low, high) for part, (low, high) in parts])

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        return self._convert(add_correction, actions).astype(np.float32), memory

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        return self._convert(correction_between, applied), memory


class HistoryTransform(Transform):
    """The memory holds what the agent saw last, and the action that followed."""

    name = "History"
    memory_dtype = np.float32
    remembers = True

    def __init__(self, inner: AnyEnv, length: int) -> None:
        length = check_integer("length", length, 1, MAX_HISTORY)
        super().__init__(inner, length=length)
        observations = require_box(self.observation_space)
        actions = require_box(self.action_space)
        # The bounds include 0, which stands for the time before the episode.
        past_low = np.minimum(np.tile(np.append(actions.low, observations.low), length), 0)
        past_high = np.maximum(np.tile(np.append(actions.high, observations.high), length), 0)
        low, high = np.append(observations.low, past_low), np.append(observations.high, past_high)
        self.observation_space = wrapper_observations(low, high, observations, self.name, self.arguments)
        self.inner_width = observations.low.size
        self.memory_widths = (len(low), actions.low.size)

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        last_seen, actions = memory
        without_oldest = last_seen[:, : -observations.shape[1] - actions.shape[1]]
        seen: Batch = np.concatenate([observations, actions, without_oldest], axis=1, dtype=np.float32)
        return seen, (seen.copy(), actions)

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        return actions, (memory[0], np.minimum(np.maximum(actions, self.action_space.low), self.action_space.high))

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        return self.act(applied, memory)


class ResidualTransform(Transform):
    """The memory holds the observation, a 1 once the episode has had a step, and then the base policy's state.

    `policy` is loaded already, or is the name of a baseline. `base_name` is what the action space's note calls it.
    """

    name = "Residual"
    corrects_an_action = True

    def __init__(self, inner: AnyEnv, policy: Any, scale: float, base_name: str | None = None) -> None:
        self._scale = check_number("scale", scale, MIN_SCALE, MAX_SCALE)
        if isinstance(policy, str):
            policy = BASELINES[policy](inner)
        super().__init__(inner, policy=policy, scale=self._scale, base_name=base_name)
        self.policy = policy
        self._predict = full_predict(policy)
        self._ranges = _ranges(require_box(self.action_space))
        corrects = f"{base_name or type(policy).__name__} with scale={self._scale:g}"
        self.action_space = wrapper_actions(self.action_space, corrects)

        # A user's policy may read its env, as the oracle does.
        is_ours = type(policy).__module__.startswith("gym_devilstick.")
        self.suits_any_batch = is_ours and privilege_of(policy) != "truth"
        self._takes_batches = is_ours or not isinstance(inner, gym.Env) or not hasattr(policy, "predict")

        # Our own policies' states are arrays with rows. Of any other state we know nothing.
        self._state_has_rows = isinstance(policy, Policy) and type(policy).predict is Policy.predict
        state_widths = policy.memory_widths if self._state_has_rows else ()
        self.memory_widths = (math.prod(self.observation_space.shape), 1, *state_widths)
        self.remembers = bool(state_widths) or not self._state_has_rows

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        return observations, (observations.reshape(len(observations), -1).copy(), *memory[1:])

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        flat_observations, has_stepped, *state = memory
        space = self.observation_space
        observations = flat_observations.reshape(-1, *space.shape).astype(space.dtype, copy=False)
        if self._state_has_rows:
            base_actions, new_state = self.policy.predict(observations, tuple(state))
            memory = (flat_observations, has_stepped, *(new_state or ()))
        else:
            shown = observations if self._takes_batches else observations[0]
            base_actions, new_state = self._predict(shown, state[0] if state else None, has_stepped[:, 0] == 0)
            memory = (flat_observations, np.ones_like(has_stepped), new_state)
        bases = columns(np.asarray(base_actions, np.float64).reshape(actions.shape))
        parts = zip(bases, columns(actions), self._ranges, strict=True)
        corrected = [add_correction(base, correction, self._scale, *limits) for base, correction, limits in parts]
        return from_columns(corrected, np.float32), memory

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        flat_observations, has_stepped, *state = memory
        return None, (flat_observations, has_stepped, *replace_last_action(self.policy, tuple(state), applied))
