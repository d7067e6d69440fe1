"""What the wrappers do to observations and actions.

A stored agent applies the same transforms itself, so that it can play in a bare env.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import DTypeLike

from gym_devilstick.baselines import BASELINES
from gym_devilstick.baselines.estimators import FilterMemory, KalmanFilter
from gym_devilstick.baselines.policy import Memory, Policy, full_predict, privilege_of, replace_last_action
from gym_devilstick.baselines.prediction_model import Batch as Batch
from gym_devilstick.baselines.prediction_model import columns, from_columns
from gym_devilstick.envs.spaces import require_box, wrapper_actions, wrapper_observations
from gym_devilstick.envs.task import Task, inputs_of_action, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.wrapper_checks import changes_actions, changes_observations, spaces_of
from gym_devilstick.mdp.target import aim_at_rows
from gym_devilstick.model.array_ops import Real
from gym_devilstick.transforms import orbit_error
from gym_devilstick.transforms.orbit_error import ERROR_LIMIT as ERROR_LIMIT
from gym_devilstick.transforms.orbit_error import Hit, add_correction, error_features, hit_after_delay, hit_of
from gym_devilstick.utils.validation import check_flag, check_integer, check_number

MAX_HISTORY = 64
RESIDUAL_SCALE = 0.5
MIN_SCALE = 1e-6
MAX_SCALE = 2.0
"""With this scale, a correction reaches from one end of the action range to the other."""
_MAX_LOOKUPS = 32


class Transform:
    """The base class, which changes nothing. In each step, `observe` is called first, and then `act`.

    A subclass takes the env, or the transform, that it goes around, and then the wrapper's own arguments. Its methods
    return a new memory, and do not modify the old one.

    The memory has an array for each of `memory_widths`, with a row for each env, which is zero at the start of an
    episode. After these arrays, `act` may append values that have no rows.
    """

    name: str  # in a `WrapperList`, which builds it again from its `arguments`
    memory_widths: tuple[int, ...] = ()
    memory_dtype: DTypeLike = np.float64
    remembers = False  # It needs its memory in the next step too, and not only between `observe` and `act`.
    suits_any_batch = True  # It serves a batch of other envs of the same task as it would serve each alone.
    corrects_an_action = False  # It chooses an action from the last observation, and the agent's action corrects that.

    def __init__(self, inner: AnyEnv, **arguments: object) -> None:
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


def unit_box() -> gym.spaces.Box:
    return gym.spaces.Box(-1, 1, (2,), np.float32)


def goal_feature_count(task: Task) -> int:
    return orbit_error.TARGET_SIZE if task.settings.shows_target else len(task.goal_names)


class NormalizedActionTransform(Transform):
    """Lets an agent act in [−1, 1] in an env that takes SI units."""

    name = "NormalizedAction"

    def __init__(self, inner: AnyEnv) -> None:
        super().__init__(inner)
        self._task = task_of(inner)
        space = self.observation_space
        self.observation_space = wrapper_observations(space.low, space.high, space, self.name, self.arguments)
        self.action_space = wrapper_actions(self.action_space)

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        inputs = actions * self._task.input_scales + self._task.input_centre
        return self._task.action_for(*inputs.T), memory

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        return (inputs_of_action(self._task, applied) - self._task.input_centre) / self._task.input_scales, memory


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
        # `ClipAction` unbounds the space, but the task's limits still hold.
        actions = self.action_space if require_box(self.action_space).is_bounded() else task_of(inner).action_space
        self._ranges = list(zip(actions.low.tolist(), actions.high.tolist(), strict=True))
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
        corrected = [add_correction(base, part, self._scale, *limits) for base, part, limits in parts]
        return from_columns(corrected, np.float32), memory

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        flat_observations, has_stepped, *state = memory
        return None, (flat_observations, has_stepped, *replace_last_action(self.policy, tuple(state), applied))


class OrbitTransform(Transform):
    """The memory holds the `Hit`. Then follows the Kalman filter's memory or, with a delay, the count of impulses.

    A network can use only the kind of estimate that it has learnt from. So its filter goes on expecting the
    `filter_disturbances` of its training, unless the user has named a task.
    """

    name = "OrbitRelative"
    corrects_an_action = True

    def __init__(
        self,
        inner: AnyEnv,
        action_scale: float,
        estimate: bool,
        spin_action: bool = False,
        filter_disturbances: Any = None,
    ) -> None:
        self.scale = check_number("action_scale", action_scale, MIN_SCALE, MAX_SCALE)
        self.asks_for_spin = check_flag("spin_action", spin_action)
        self.task = task = task_of(inner)
        self.filter = None
        if check_flag("estimate", estimate):
            self.filter = KalmanFilter(task, None if task.is_named else filter_disturbances)
        flags = {"estimate": bool(estimate), "spin_action": self.asks_for_spin}
        super().__init__(inner, action_scale=self.scale, **flags, filter_disturbances=self.filter and self.filter.sizes)
        if changes_observations(inner) or changes_actions(inner):
            raise ValueError(orbit_error.ALREADY_CHANGED)
        self.constants = orbit_error.constants_of(task)
        self.delay = task.settings.observation_delay
        self.memory_widths = (len(Hit._fields), 1) if self.delay else (len(Hit._fields),)
        if self.filter:
            self.memory_widths = (len(Hit._fields), *self.filter.memory_widths)
        self.remembers = len(self.memory_widths) > 1
        self._inner_action = orbit_error.action_for_spin if spin_action else orbit_error.corrected_action
        self._lookups: dict[tuple[float, ...], Any] = {}

        size = orbit_error.ERROR_SIZE + (5 if estimate else 0)
        high = np.full(size + goal_feature_count(task), ERROR_LIMIT, np.float32)
        high[5:7] = 1  # cos θ and sin θ
        low = -high
        if not self.constants.shows_target:
            low[size:], high[size:] = 0, 1
        self._low, self._high = low[None], high[None]
        self.observation_space = wrapper_observations(low, high, self.observation_space, self.name, self.arguments)
        corrects = f"the orbit's own {'impulse and spin' if spin_action else 'action'} with action_scale={self.scale:g}"
        self.action_space = wrapper_actions(self.action_space, corrects)

    def _goal_features(self, cos: Real, sin: Real, goal: list[Real]) -> tuple[Real, ...]:
        """Check that an observation is plain, and return its goal as the agent sees it."""
        is_plain = orbit_error.looks_plain(cos, sin)
        if is_plain is not True and not np.all(is_plain):
            raise ValueError(orbit_error.ALREADY_CHANGED)
        return orbit_error.target_features(self.constants, goal, cos, sin) if self.constants.shows_target else (*goal,)

    def _to_batch(self, features: tuple[Real, ...]) -> Batch:
        return np.minimum(np.maximum(from_columns(features, np.float32), self._low), self._high)

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        hx, hy, cos, sin, vx, vy, spin, *goal = columns(observations)
        goal_features = self._goal_features(cos, sin, goal)
        if self.filter is None:
            aim, table, rows = orbit_error.find_aim(self.task, cos, sin, goal)
            seen = self._to_batch(error_features(self.constants, (hx, hy, vx, vy, spin), cos, sin, aim) + goal_features)
            if not self.delay:
                return seen, (from_columns(hit_of(aim, spin)),)
            return seen, (from_columns(hit_after_delay(table, rows, columns(memory[1])[0], self.delay)), memory[1] + 1)

        (motion, cos, sin, table, rows, _), memory = self.filter.update(observations, memory[1:])
        aim = aim_at_rows(table, rows, cos, sin)
        *_, mass_ratio, inertia_ratio, friction, offset_bias = columns(FilterMemory(*memory).mean)
        [impulse_count] = columns(FilterMemory(*memory).impulse_count)
        # These gains bring the Rough task's ranges to about 1.
        hidden = 8 * (mass_ratio - 1), 4 * (inertia_ratio - 1), 10 * friction, 8 * offset_bias / self.task.max_offset
        features = (*error_features(self.constants, motion, cos, sin, aim), *hidden, 2 / impulse_count, *goal_features)
        return self._to_batch(features), (from_columns(hit_of(aim, motion.spin)), *memory)

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        numbers = self._inner_action(self.constants, Hit(*columns(memory[0])), columns(actions), self.scale)
        inner_actions = from_columns(numbers, np.float32)
        return inner_actions, self._remember(inner_actions, memory)

    def _remember(self, applied: Batch, memory: Memory) -> Memory:
        return (memory[0], *self.filter.remember_actions(memory[1:], applied)) if self.filter else memory

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        hit = Hit(*memory[0].T)
        inputs = inputs_of_action(self.task, applied)
        actions = (inputs - np.stack([hit.impulse, hit.offset], axis=1)) / (self.scale * self.task.input_scales)
        if self.asks_for_spin:
            spin_factor = (hit.spin + inputs.prod(axis=1) / self.constants.inertia) / hit.next_spin
            actions[:, 1] = np.log(np.maximum(spin_factor, 1e-9)) / (orbit_error.SPIN_GAIN * self.scale)
        return actions, self._remember(applied, memory)

    def observe_one(self, observation: Batch, memory: Any) -> tuple[Batch, Any]:
        if self.filter:
            return super().observe_one(observation, memory)
        hx, hy, cos, sin, vx, vy, spin, *goal = observation.tolist()
        impulse_count = memory[1] if memory else 0
        key = (cos, sin, *goal)  # in a single env, the same angles and goals come again in every cycle
        lookup = self._lookups.get(key)
        if lookup is None:
            if len(self._lookups) == _MAX_LOOKUPS:
                self._lookups.clear()
            goal_features = self._goal_features(cos, sin, goal)
            lookup = self._lookups[key] = goal_features, *orbit_error.find_aim(self.task, cos, sin, goal)
        goal_features, aim, table, row = lookup
        features = error_features(self.constants, (hx, hy, vx, vy, spin), cos, sin, aim) + goal_features
        needs_clipping = math.hypot(*features) > ERROR_LIMIT  # clipping takes as long as all the rest
        seen = self._to_batch(features)[0] if needs_clipping else np.array(features, np.float32)
        hit = hit_after_delay(table, row, impulse_count, self.delay) if self.delay else hit_of(aim, spin)
        return seen, (hit, impulse_count + 1)

    def act_one(self, action: list[float], memory: Any) -> tuple[Batch, Any]:
        if self.filter:
            return super().act_one(action, memory)
        return np.array(self._inner_action(self.constants, memory[0], action, self.scale), np.float32), memory
