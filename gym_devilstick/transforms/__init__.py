"""What the wrappers do to observations and actions, and the Gymnasium wrappers that apply such a transform.

A stored agent applies the same transforms itself, so that it can play in a bare env. Training, stored agents and users'
models all build them with `add_wrappers`, so an agent plays behind exactly what it has learnt behind.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, SupportsFloat, TypeVar, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, DTypeLike

from gym_devilstick.baselines import BASELINES
from gym_devilstick.baselines.estimators import FilterMemory, KalmanFilter
from gym_devilstick.baselines.policy import Memory, Policy, PolicyLike, full_predict, privilege_of, replace_last_action
from gym_devilstick.baselines.prediction_model import Batch as Batch
from gym_devilstick.baselines.prediction_model import columns, from_columns
from gym_devilstick.envs.attributes import angle_jumps_of
from gym_devilstick.envs.spaces import WrapperList, require_box, wrapper_actions, wrapper_observations
from gym_devilstick.envs.task import Task, inputs_of_action, task_of
from gym_devilstick.envs.types import AnyEnv, Env, Flags, Info, Observations, Seeds, VectorEnv
from gym_devilstick.envs.unwrapping import has_wrapper, wrapper_chain
from gym_devilstick.envs.vector import DevilStickVectorEnv
from gym_devilstick.envs.wrapper_checks import changes_actions, changes_observations, check_one_task, spaces_of
from gym_devilstick.mdp.target import aim_at_rows
from gym_devilstick.model.array_ops import Real
from gym_devilstick.transforms import orbit_error
from gym_devilstick.transforms.orbit_error import ERROR_LIMIT as ERROR_LIMIT
from gym_devilstick.transforms.orbit_error import Hit, add_correction, error_features, hit_after_delay, hit_of
from gym_devilstick.utils.validation import Array, as_real_array, check_flag, check_integer, check_number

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


class _AppliesTransform:
    """What the single and the vector wrapper share."""

    def __init__(self, env: Env | VectorEnv, transform: Transform, kind: type) -> None:
        if not isinstance(env, kind):
            raise TypeError(
                f"For a single env, use {transform.name}. For a Gymnasium vector env, use Vector{transform.name}. "
                f"For Stable-Baselines3, use gym_devilstick.agents.make_vec_env(wrapper=Vector{transform.name})."
            )
        self._transform = transform
        self._action_shape = transform.action_space.shape
        inner = env.unwrapped
        sticks = [each.unwrapped for each in inner.envs] if isinstance(inner, gym.vector.SyncVectorEnv) else [inner]
        self._watched = sticks if transform.corrects_an_action else []
        self._jumps: int | None = None

    def _note_reset(self) -> None:
        self._jumps = sum(map(angle_jumps_of, self._watched))

    def _check_step(self, action: ArrayLike) -> Any:
        """Return the action as an array. An angle that is assigned in a subprocess goes unnoticed."""
        is_usual = type(action) is np.ndarray and action.dtype.char in "fd"  # the general check is slow
        array: Any = action if is_usual else as_real_array("action", action)
        if array.shape != self._action_shape:
            raise ValueError(f"action must have shape {self._action_shape}, not {array.shape}.")
        jumps = 0
        for stick in self._watched:
            jumps += angle_jumps_of(stick)
        if jumps == self._jumps:
            return array
        if self._jumps is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        raise gym.error.ResetNeeded(
            "A state at another angle was assigned after the last observation, so this step would correct the action "
            "of the old angle. To move the stick to another angle, call reset(options={'state': ...})."
        )


class TransformWrapper(_AppliesTransform, gym.Wrapper[Observations, ArrayLike, Observations, ArrayLike]):
    """Applies a transform to a single env."""

    def __init__(self, env: Env, transform: Transform) -> None:
        _AppliesTransform.__init__(self, env, transform, gym.Env)
        gym.Wrapper.__init__(self, env)
        self._memory: object = None
        self._autoresets = has_wrapper(env, gym.wrappers.Autoreset)
        self._has_ended = False
        self.observation_space = transform.observation_space
        self.action_space = transform.action_space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Observations, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._has_ended = False
        seen, self._memory = self._transform.observe_one(np.asarray(observation), None)
        self._note_reset()
        return seen, info

    def step(self, action: ArrayLike) -> tuple[Observations, SupportsFloat, bool, bool, Info]:
        numbers = self._check_step(action).tolist()
        if not all(map(math.isfinite, numbers)):  # clipping would hide an infinity from the env
            raise ValueError(f"action must be finite, not {numbers}.")
        # The new memory is kept only once the env has accepted the action.
        inner_action, memory = self._transform.act_one(numbers, self._memory)
        observation, reward, terminated, truncated, info = self.env.step(inner_action)
        if self._has_ended and self._autoresets:
            memory = None
        self._has_ended = terminated or truncated
        seen, self._memory = self._transform.observe_one(np.asarray(observation), memory)
        return seen, reward, terminated, truncated, info


def _act_where_finite(transform: Transform, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
    """Pass on actions that are not finite. The env refuses them, unless it ignores them after an episode's end."""
    is_finite = np.isfinite(actions)
    if is_finite.all():
        return transform.act(actions, memory)
    inner_actions, memory = transform.act(np.where(is_finite, actions, 0.0), memory)
    return np.where(is_finite, inner_actions, actions), memory


class VectorTransformWrapper(_AppliesTransform, gym.vector.VectorWrapper):  # type: ignore[type-arg,unused-ignore]
    """Applies a transform to a vector env, in any autoreset mode. Around the compiled env, it is compiled too."""

    def __init__(self, env: VectorEnv, transform: Transform) -> None:
        _AppliesTransform.__init__(self, env, transform, gym.vector.VectorEnv)
        gym.vector.VectorWrapper.__init__(self, env)
        if transform.corrects_an_action:
            check_one_task(env, f"put each env in {transform.name}, and make the batch of those")
        compiled = None
        if isinstance(env.unwrapped, DevilStickVectorEnv):
            from gym_devilstick.transforms.compiled import compiled_version

            compiled = compiled_version(transform)
        self._observe = (compiled or transform).observe
        self._act = compiled.act if compiled else partial(_act_where_finite, transform)
        self._resets_in_same_step = env.metadata.get("autoreset_mode") is gym.vector.AutoresetMode.SAME_STEP
        self._ended: Flags | None = None
        self._memory = self._memory_before_observing = transform.zero_memory(env.num_envs)
        self.single_observation_space = transform.observation_space
        self.single_action_space = transform.action_space
        self.observation_space = batch_space(transform.observation_space, env.num_envs)
        self.action_space = batch_space(transform.action_space, env.num_envs)
        self._action_shape = (env.num_envs, *transform.action_space.shape)

    def reset(self, *, seed: Seeds = None, options: Info | None = None) -> tuple[Observations, Info]:
        # Some wrappers take the mask out of the options, so it is read first.
        given_mask = options.get("reset_mask") if isinstance(options, dict) else None
        observations, info = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        if self._resets_in_same_step and not isinstance(info, dict):
            name = type(self).__name__
            raise TypeError(
                f"{name} must transform final_obs, so it needs the info as a dict, not as a list. "
                f"Apply it first, as in DictInfoToList({name}(envs))."
            )
        mask = np.ones(self.num_envs, bool) if given_mask is None else np.asarray(given_mask)
        self._ended = None if self._ended is None else self._ended & ~mask
        # The envs outside the mask repeat their last observation, so they get their last result again.
        self._memory_before_observing = self._forget(self._memory_before_observing, mask)
        seen, self._memory = self._observe(observations, self._memory_before_observing)
        self._note_reset()
        return seen, info

    def step(self, actions: ArrayLike) -> tuple[Observations, Array, Flags, Flags, Info]:
        # The new memory is kept only once the env has accepted the actions.
        inner_actions, memory = self._act(self._check_step(actions), self._memory)
        observations, rewards, terminated, truncated, info = self.env.step(inner_actions)
        if "final_obs" in info:
            info = {**info, "final_obs": self._observe_finals(info["final_obs"], terminated | truncated, memory)}
        if self._transform.remembers:
            # This is ten times as quick as `any`.
            ended = terminated | truncated if True in terminated.tobytes() + truncated.tobytes() else None
            starting, self._ended = ended if self._resets_in_same_step else self._ended, ended
            if starting is not None:
                memory = self._forget(memory, starting)
        self._memory_before_observing = memory
        seen, self._memory = self._observe(observations, memory)
        return seen, rewards, terminated, truncated, info

    def _observe_finals(self, finals: Batch, ended: Flags, memory: Memory) -> Batch:
        of_ended = tuple(array[ended] for array in memory[: len(self._transform.memory_widths)])
        seen, _ = self._observe(np.array(finals[ended].tolist()), of_ended)
        transformed = np.empty(len(ended), object)
        transformed[ended] = np.fromiter(seen, object)
        return transformed

    def _forget(self, memory: Memory, mask: Flags) -> Memory:
        """Return the memory with zeros in the rows of the mask."""
        arrays = tuple(array.copy(order="K") for array in memory[: len(self._transform.memory_widths)])
        for array in arrays:
            array[mask] = 0
        return arrays + memory[len(arrays) :]


def transform_of(wrapper: object) -> Any:
    """Return the transform that a wrapper applies, or None if it is not one of ours."""
    return wrapper._transform if isinstance(wrapper, _AppliesTransform) else None  # noqa: SLF001


Inner = TypeVar("Inner", Env, VectorEnv, TransformChain)
_TRANSFORMS = {
    kind.name: kind for kind in (HistoryTransform, NormalizedActionTransform, OrbitTransform, ResidualTransform)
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
    return cast(Inner, wrapped)


def base_policies(env: Env) -> list[PolicyLike]:
    """Return the policies that act in an env's `Residual` wrappers."""
    transforms = map(transform_of, wrapper_chain(env))
    return [transform.policy for transform in transforms if isinstance(transform, ResidualTransform)]
