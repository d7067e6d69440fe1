"""The compiled loops around `mdp.reset` and `mdp.step`, and the memory on which they work.

That memory consists of NumPy structured types, derived from templates: a named tuple of each kind, filled with zeros.

A block of envs stays in the cache between the short loops that work on it. Random numbers and resets have loops of
their own, so that the loop around `step` has no branches and runs in SIMD lanes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.compiled.random_numbers import draw_noise
from gym_devilstick.envs.compiled.simd import LANES, STRIDE, Typed, compile_kernel, inline, load, store, table_type
from gym_devilstick.mdp.noise import ResetNoise, StepNoise, noise_sources
from gym_devilstick.mdp.params import TaskParams, WorldParams
from gym_devilstick.mdp.routine import NO_REQUEST, Routine, goal_at
from gym_devilstick.mdp.state import EnvState, StickState
from gym_devilstick.mdp.step import Outcome, Rules, ideal_impact, observe, reset, step
from gym_devilstick.mdp.target import Row
from gym_devilstick.model.array_ops import Value, tree_leaves, tree_unflatten


def _zeros_like(tree: Value) -> Value:
    return tree_unflatten(tree, repeat(0.0))


PARAMS = TaskParams._make(repeat(0.0, len(TaskParams._fields)))._replace(goal=(), delay=())
WORLD = WorldParams._make(repeat(0.0, len(WorldParams._fields)))
RESET_NOISE = _zeros_like(ResetNoise())
STEP_NOISE = _zeros_like(StepNoise())
ACTION = (0.0, 0.0)

# One reset shows the structure of everything that an episode consists of.
_ANY_RULES = Rules(PARAMS._replace(period=1.0), np.ones((1, len(Row._fields))), None, ideal_impact)
_ENV_STATE, OBSERVATION, RESULT = _zeros_like(reset(_ANY_RULES, WORLD, None, 0, ResetNoise()))
STICK_STATE = StickState(_ENV_STATE.motion, np.int32(0), _ENV_STATE.origin)
COMMAND_ROW = -len(tree_leaves(_ENV_STATE[-3:]))
"""Counted from the end of a state, whose last parts are the routine's, the origin and the hidden parameters."""


class Variant(NamedTuple):
    """What decides the structure of an episode. Each variant has its own kernels."""

    observation_delay: int
    goal_size: int  # 0 unless the task is a routine, which has no delay

    @property
    def params(self) -> TaskParams:
        return PARAMS._replace(goal=(0.0,) * self.goal_size, delay=(0.0,) * self.observation_delay)

    @property
    def env_state(self) -> EnvState:
        return _ENV_STATE._replace(delayed_observations=(OBSERVATION,) * self.observation_delay)


WORLD_BLOCK = np.dtype(
    [
        ("world", *table_type(WORLD)),
        ("random_start_mask", np.uint32, STRIDE),
        ("given_start_mask", np.uint32, STRIDE),
        ("step_mask", np.uint32, STRIDE),
    ]
)
"""The world parameters of a block of envs, and the noise masks that follow from them."""

SCRATCH = np.dtype(
    [
        ("result", *table_type(RESULT)),
        ("observation", *table_type(OBSERVATION, np.float32)),
        ("reward", *table_type(0.0)),
        ("failure_and_success", *table_type((0, 0), np.int32)),
        ("action", *table_type(ACTION)),
        ("step_noise", *table_type(STEP_NOISE)),
        ("reset_noise", *table_type(RESET_NOISE)),
        ("lots", *table_type((0.0, 0.0))),
        ("stream", np.uint64, STRIDE),
        ("noise_mask", np.uint32, STRIDE),
        ("lanes_to_reset", np.uint32, STRIDE),
    ]
)
"""Working memory, which every block uses in its turn."""


@cache
def env_block(variant: Variant) -> np.dtype[np.void]:
    """Return the type that holds the episodes of `LANES` envs."""
    return np.dtype(
        [
            ("env_state", *table_type(variant.env_state)),
            ("observation", *table_type(OBSERVATION, np.float32)),
            ("steps", np.int32, STRIDE),
            ("ended", np.uint8, LANES),
            ("stream", np.uint64, STRIDE),
        ]
    )


def aligned_zeros(count: int, dtype: np.dtype[np.void]) -> NDArray[np.void]:
    """Return zeroed records that start on a cache line, so that no SIMD load straddles two."""
    memory = np.zeros(count * dtype.itemsize + 64, np.uint8)
    first = -memory.ctypes.data % 64
    return memory[first : first + count * dtype.itemsize].view(dtype)


# The rows of the flags that a step returns. The last two are the masks of Gymnasium's info, and always true.
TERMINATED, TRUNCATED, SUCCESS, SUCCESS_MASK, FAILURE_MASK = range(5)
_RESET_PAIR_IS_NORMAL = tuple(source.is_normal for source in noise_sources(ResetNoise) for _ in source[::2])
_STEP_PAIR_IS_NORMAL = tuple(source.is_normal for source in noise_sources(StepNoise) for _ in source[::2])
_ONE_UNIFORM_PAIR = (False,)
_STICK_SIZE = len(OBSERVATION)


@inline
def _first_bad_action(blocks: Typed, actions: Typed) -> int:
    """Return the first env with a non-finite action that it would use, or −1. `actions` is flat."""
    all_finite = True
    for index in range(len(actions)):  # iterating the array itself would compile to slow gathers
        all_finite &= abs(actions[index]) < math.inf
    if all_finite:
        return -1
    for index in range(len(actions)):
        env = index // 2
        if not abs(actions[index]) < math.inf and not blocks[env // LANES].ended[env % LANES]:
            return env
    return -1


@inline
def _read_actions(actions: Typed, scratch: Typed, size: int) -> None:
    for lane in range(size):
        store(scratch.action, lane, load(ACTION, actions, 2 * lane))


@inline
def _count_true(flags: Typed, size: int) -> int:
    count = np.uint16(0)  # narrow, so that many are added at once
    for lane in range(size):
        count = np.uint16(count + flags[lane])
    return int(count)


@inline
def _list_lanes_to_reset(mask: Typed, scratch: Typed, size: int) -> int:
    """Put the lanes of the mask in `scratch.lanes_to_reset`, and return how many they are."""
    count = 0
    if _count_true(mask, size):
        for lane in range(size):
            scratch.lanes_to_reset[count] = lane
            count += mask[lane] != 0
    return count


@inline
def _store_step(table: Typed, lane: int, state: EnvState, routine: Routine | None) -> None:
    """Store only the parts of a state that a step can change."""
    if routine is None:
        store(table, lane, state[:-3])
    else:
        store(table, lane, state[:-2])


@inline
def _store_outputs(outcome: Outcome, observations: Typed, scratch: Typed, lane: int, keeps_results: bool) -> None:
    _, observation, result = outcome
    store(observations, lane, observation[:_STICK_SIZE])
    store(scratch.reward, lane, result.reward)
    store(scratch.failure_and_success, lane, (result.failure, result.success))
    if keeps_results:
        store(scratch.result, lane, result)


@inline
def _reset_lanes(
    rules: Rules, memory: Typed, count: int, starts: Typed, commands: Typed, observations: Typed, keeps_results: bool
) -> None:
    """Begin an episode in each of `scratch.lanes_to_reset`. `starts` and `commands` may be None."""
    block, worlds, scratch = memory
    noise_masks = worlds.random_start_mask if starts is None else worlds.given_start_mask
    for index in range(count):
        lane = scratch.lanes_to_reset[index]
        scratch.stream[index] = block.stream[lane]
        scratch.noise_mask[index] = noise_masks[lane]
    draw_noise(_RESET_PAIR_IS_NORMAL, scratch.noise_mask, scratch.stream, count, scratch.reset_noise)
    _draw_lots(rules.routine, scratch, scratch.stream, count, None)

    for index in range(count):
        lane = scratch.lanes_to_reset[index]
        start = None if starts is None else load(STICK_STATE, starts[lane], 0)
        command = NO_REQUEST if commands is None else commands[lane]
        noise = load(RESET_NOISE, scratch.reset_noise, index)
        outcome = reset(rules, load(WORLD, worlds.world, lane), start, command, noise, load(0.0, scratch.lots, index))
        store(block.env_state, lane, outcome[0])
        _store_outputs(outcome, observations, scratch, lane, keeps_results)
        block.stream[lane] = scratch.stream[index]
        block.steps[lane] = 0
        block.ended[lane] = False


@inline
def _step_lanes(
    rules: Rules, template: EnvState, memory: Typed, size: int, noises: Typed, observations: Typed, keeps_results: bool
) -> None:
    """Step every lane. `noises` is None in a world without disturbances."""
    block, worlds, scratch = memory
    if noises is not None:
        for lane in range(size):
            scratch.noise_mask[lane] = 0 if block.ended[lane] else worlds.step_mask[lane]
        draw_noise(_STEP_PAIR_IS_NORMAL, scratch.noise_mask, block.stream, size, noises)
    _draw_lots(rules.routine, scratch, block.stream, size, block.ended)
    for lane in range(size):
        world = load(WORLD, worlds.world, lane)
        state = load(template, block.env_state, lane)
        action = load(ACTION, scratch.action, lane)
        noise = None if noises is None else load(STEP_NOISE, noises, lane)
        outcome = step(rules, world, state, action, noise, load(0.0, scratch.lots, lane))
        _store_step(block.env_state, lane, outcome[0], rules.routine)
        _store_outputs(outcome, observations, scratch, lane, keeps_results)


@inline
def _draw_lots(routine: Routine | None, scratch: Typed, streams: Typed, size: int, skipped: Typed) -> None:
    if routine is not None:
        for lane in range(size):
            scratch.noise_mask[lane] = 1 if skipped is None else skipped[lane] == 0
        draw_noise(_ONE_UNIFORM_PAIR, scratch.noise_mask, streams, size, scratch.lots)


@inline
def _write_observations(rules: Rules, template: EnvState, block: Typed, table: Typed, size: int, out: Typed) -> None:
    """`table` has only the stick's numbers. To look a goal up here is much faster than to pass it through the lanes."""
    for lane in range(size):
        row = load(template, block.env_state, lane).row
        observation = load(OBSERVATION, table, lane) + goal_at(rules.params, rules.routine, row)
        store(out, len(observation) * lane, observation)


@inline
def _write_rewards_and_flags(
    block: Typed, scratch: Typed, first: int, size: int, time_limit: int, rewards: Typed, flags: Typed, failures: Typed
) -> None:
    """Write the results of the block that begins at env `first`, and note which of its episodes have ended."""
    reward = rewards[first:]
    failure = failures[first:]
    terminated = flags[TERMINATED, first:]
    truncated = flags[TRUNCATED, first:]
    success = flags[SUCCESS, first:]
    failure_codes = scratch.failure_and_success[0]
    successes = scratch.failure_and_success[1]
    last_step = np.int32(time_limit - 1)
    for lane in range(size):
        reward[lane] = load(0.0, scratch.reward, lane)
    for lane in range(size):
        code = failure_codes[lane]
        failure[lane] = code
        terminated[lane] = code != 0
    for lane in range(size):
        truncated[lane] = block.steps[lane] > last_step
        success[lane] = successes[lane] != 0
    for info_mask in (flags[SUCCESS_MASK, first:], flags[FAILURE_MASK, first:]):
        for lane in range(size):
            info_mask[lane] = True
    for lane in range(size):
        block.ended[lane] = terminated[lane] | truncated[lane]


def keeps_observations(variant: Variant, is_disturbed: bool) -> bool:
    """Large batches are bound by memory, so a kernel keeps no observations that follow from the state."""
    return is_disturbed or variant.observation_delay > 0


@cache
def step_kernel(variant: Variant, is_disturbed: bool) -> Callable[..., int]:
    template, params_template, is_routine = variant.env_state, variant.params, variant.goal_size > 0
    stores_observations = keeps_observations(variant, is_disturbed)

    def step_all(
        thread: int,
        first_block: int,
        stop_block: int,
        blocks: Typed,
        world_blocks: Typed,
        scratches: Typed,
        flat_params: Typed,
        orbit_table: Typed,
        tables: Typed,
        results: Typed,
        time_limit: int,
        actions32: Typed,
        actions64: Typed,
        observations: Typed,
        rewards: Typed,
        flags: Typed,
        failures: Typed,
    ) -> int:
        """Step every env of these blocks, or reset it if it ended last time.

        One of the two arrays of actions is empty, so that float32 and float64 share a compilation. Return how many
        episodes end, or −1 − i if the action of env i is not finite.
        """
        routine = Routine(tables[0], tables[1], tables[2], tables[3]) if is_routine else None
        rules = Rules(load(params_template, flat_params, 0), orbit_table, routine, ideal_impact)
        scratch = scratches[thread]
        actions32 = actions32.reshape(-1)
        actions64 = actions64.reshape(-1)
        if stop_block - first_block == len(blocks):  # with several threads, the engine has checked the actions
            bad_env = max(_first_bad_action(blocks, actions32), _first_bad_action(blocks, actions64))
            if bad_env >= 0:
                return -1 - bad_env

        keeps_results = len(results) > 0
        ended_count = 0
        for index in range(first_block, stop_block):
            block = blocks[index]
            memory = block, world_blocks[min(index, len(world_blocks) - 1)], scratch
            first = index * LANES
            size = min(LANES, len(rewards) - first)
            if len(actions32):
                _read_actions(actions32[2 * first :], scratch, size)
            else:
                _read_actions(actions64[2 * first :], scratch, size)
            count = _list_lanes_to_reset(block.ended, scratch, size)

            table = block.observation if stores_observations else scratch.observation
            noise = scratch.step_noise if is_disturbed else None
            if keeps_results:  # with a constant as its last argument, each loop is compiled without a branch
                _step_lanes(rules, template, memory, size, noise, table, True)
            else:
                _step_lanes(rules, template, memory, size, noise, table, False)
            for lane in range(size):
                block.steps[lane] += 1
            if count:
                _reset_lanes(rules, memory, count, None, None, table, keeps_results)

            _write_observations(rules, template, block, table, size, observations[first:].reshape(-1))
            _write_rewards_and_flags(block, scratch, first, size, time_limit, rewards, flags, failures)
            ended_count += _count_true(block.ended, size)
            if keeps_results:
                for lane in range(size):
                    store(results[first + lane], 0, load(RESULT, scratch.result, lane))
        return ended_count

    return compile_kernel(step_all, "_".join(map(str, (*variant, is_disturbed))))


@cache
def reset_kernel(variant: Variant, starts_are_given: bool) -> Callable[..., int]:
    template, params_template, is_routine = variant.env_state, variant.params, variant.goal_size > 0

    def reset_masked(
        blocks: Typed,
        world_blocks: Typed,
        scratches: Typed,
        flat_params: Typed,
        orbit_table: Typed,
        tables: Typed,
        results: Typed,
        mask: Typed,
        commands: Typed,
        all_starts: Typed,
        observations_are_stale: bool,
        observations: Typed,
    ) -> int:
        """Begin an episode in each env of the mask, and write the latest observation of every env."""
        routine = Routine(tables[0], tables[1], tables[2], tables[3]) if is_routine else None
        rules = Rules(load(params_template, flat_params, 0), orbit_table, routine, ideal_impact)
        scratch = scratches[0]
        for index in range(len(blocks)):
            block = blocks[index]
            memory = block, world_blocks[min(index, len(world_blocks) - 1)], scratch
            first = index * LANES
            size = min(LANES, len(mask) - first)
            table = block.observation
            if observations_are_stale:
                for lane in range(size):
                    state = load(template, block.env_state, lane)
                    store(table, lane, observe(rules.params, state.motion, state.cos, state.sin))

            count = _list_lanes_to_reset(mask[first:], scratch, size)
            starts = all_starts[first:] if starts_are_given else None
            _reset_lanes(rules, memory, count, starts, commands[first:], table, True)

            _write_observations(rules, template, block, table, size, observations[first:].reshape(-1))
            if len(results):
                for lane in scratch.lanes_to_reset[:count]:
                    store(results[first + lane], 0, load(RESULT, scratch.result, lane))
        return 0

    return compile_kernel(reset_masked, "_".join(map(str, (*variant, starts_are_given))))
