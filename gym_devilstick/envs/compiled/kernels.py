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

from gym_devilstick.envs.compiled.simd import LANES, STRIDE, Typed, compile_kernel, draw_noise, inline, load, store
from gym_devilstick.mdp.noise import ResetNoise, StepNoise, plan_noise
from gym_devilstick.mdp.params import TaskParams, WorldParams
from gym_devilstick.mdp.state import EnvState, StickState
from gym_devilstick.mdp.step import Outcome, Rules, ideal_impact, reset, step
from gym_devilstick.mdp.target import NO_REQUEST, Routine, Row, goal_at
from gym_devilstick.model.array_ops import Value, tree_leaves, tree_unflatten


def _zeros_like(tree: Value) -> Value:
    return tree_unflatten(tree, repeat(0.0))


def _table(like: object, dtype: type = np.float64) -> tuple[type, tuple[int, int]]:
    """Return the field of a block that holds tuples like this one."""
    return dtype, (len(tree_leaves(like)), STRIDE)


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


WORLD_BLOCK = np.dtype([("world", *_table(WORLD)), ("noise_masks", *_table((0, 0, 0), np.uint32))])
"""The world parameters of a block of envs, and which pairs of random numbers each env needs, as bits."""
RANDOM_START, GIVEN_START, STEP = range(3)

SCRATCH = np.dtype(
    [
        ("reward", *_table(0.0)),
        ("failure_and_success", *_table((0, 0), np.int32)),
        ("action", *_table(ACTION)),
        ("step_noise", *_table(STEP_NOISE)),
        ("reset_noise", *_table(RESET_NOISE)),
        ("lots", *_table((0.0, 0.0))),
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
            ("env_state", *_table(variant.env_state)),
            ("observation", *_table(OBSERVATION, np.float32)),
            ("result", *_table(RESULT)),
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
_RESET_PAIR_IS_NORMAL = tuple(source.is_normal for source, _ in plan_noise(WORLD).given_start for _ in source[::2])
_STEP_PAIR_IS_NORMAL = tuple(source.is_normal for source, _ in plan_noise(WORLD).step for _ in source[::2])
_ONE_UNIFORM_PAIR = (False,)
_STICK_SIZE = len(OBSERVATION)


@inline
def _all_finite(actions: Typed) -> bool:
    all_finite = True
    for index in range(len(actions)):  # iterating the array itself would compile to slow gathers
        all_finite &= abs(actions[index]) < math.inf
    return all_finite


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
def _store_outputs(outcome: Outcome, block: Typed, scratch: Typed, lane: int, keeps_results: bool) -> None:
    _, observation, result = outcome
    store(block.observation, lane, observation[:_STICK_SIZE])
    store(scratch.reward, lane, result.reward)
    store(scratch.failure_and_success, lane, (result.failure, result.success))
    if keeps_results:
        store(block.result, lane, result)


@inline
def _reset_lanes(rules: Rules, memory: Typed, count: int, starts: Typed, commands: Typed, keeps_results: bool) -> None:
    """Begin an episode in each of `scratch.lanes_to_reset`. `starts` and `commands` may be None."""
    block, worlds, scratch = memory
    noise_masks = worlds.noise_masks[RANDOM_START if starts is None else GIVEN_START]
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
        _store_outputs(outcome, block, scratch, lane, keeps_results)
        block.stream[lane] = scratch.stream[index]
        block.steps[lane] = 0
        block.ended[lane] = False


@inline
def _step_lanes(rules: Rules, template: EnvState, memory: Typed, size: int, noises: Typed, keeps_results: bool) -> None:
    """Step every lane. `noises` is None in a world without disturbances."""
    block, worlds, scratch = memory
    if noises is not None:
        for lane in range(size):
            scratch.noise_mask[lane] = 0 if block.ended[lane] else worlds.noise_masks[STEP, lane]
        draw_noise(_STEP_PAIR_IS_NORMAL, scratch.noise_mask, block.stream, size, noises)
    _draw_lots(rules.routine, scratch, block.stream, size, block.ended)
    for lane in range(size):
        world = load(WORLD, worlds.world, lane)
        state = load(template, block.env_state, lane)
        action = load(ACTION, scratch.action, lane)
        noise = None if noises is None else load(STEP_NOISE, noises, lane)
        outcome = step(rules, world, state, action, noise, load(0.0, scratch.lots, lane))
        _store_changes(block.env_state, lane, outcome[0], rules.routine)
        _store_outputs(outcome, block, scratch, lane, keeps_results)


@inline
def _store_changes(table: Typed, lane: int, state: EnvState, routine: Routine | None) -> None:
    """Store only the parts of a state that a step can change."""
    if routine is None:
        store(table, lane, state[:-3])
    else:
        store(table, lane, state[:-2])


@inline
def _draw_lots(routine: Routine | None, scratch: Typed, streams: Typed, size: int, skipped: Typed) -> None:
    if routine is not None:
        for lane in range(size):
            scratch.noise_mask[lane] = 1 if skipped is None else skipped[lane] == 0
        draw_noise(_ONE_UNIFORM_PAIR, scratch.noise_mask, streams, size, scratch.lots)


@inline
def _write_observations(rules: Rules, template: EnvState, block: Typed, size: int, out: Typed) -> None:
    """A block has only the stick's numbers. To look a goal up here is much faster than to pass it through the lanes."""
    for lane in range(size):
        row = load(template, block.env_state, lane).row
        observation = load(OBSERVATION, block.observation, lane) + goal_at(rules.params, rules.routine, row)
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
    # The loops are short, so that each runs in SIMD lanes.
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


@cache
def step_kernel(variant: Variant, is_disturbed: bool) -> Callable[..., int]:
    template, params_template, is_routine = variant.env_state, variant.params, variant.goal_size > 0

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
        keeps_results: bool,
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
        episodes end, or −1 if an action is not finite.
        """
        routine = Routine(tables[0], tables[1], tables[2], tables[3]) if is_routine else None
        rules = Rules(load(params_template, flat_params, 0), orbit_table, routine, ideal_impact)
        scratch = scratches[thread]
        actions32 = actions32.reshape(-1)
        actions64 = actions64.reshape(-1)
        is_alone = stop_block - first_block == len(blocks)  # with several threads, the engine has checked the actions
        if is_alone and not (_all_finite(actions32) and _all_finite(actions64)):
            return -1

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

            noise = scratch.step_noise if is_disturbed else None
            if keeps_results:  # with a constant as its last argument, each loop is compiled without a branch
                _step_lanes(rules, template, memory, size, noise, True)
            else:
                _step_lanes(rules, template, memory, size, noise, False)
            for lane in range(size):
                block.steps[lane] += 1
            if count:
                _reset_lanes(rules, memory, count, None, None, keeps_results)

            _write_observations(rules, template, block, size, observations[first:].reshape(-1))
            _write_rewards_and_flags(block, scratch, first, size, time_limit, rewards, flags, failures)
            ended_count += _count_true(block.ended, size)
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
        keeps_results: bool,
        mask: Typed,
        commands: Typed,
        all_starts: Typed,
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
            count = _list_lanes_to_reset(mask[first:], scratch, size)
            starts = all_starts[first:] if starts_are_given else None
            _reset_lanes(rules, memory, count, starts, commands[first:], keeps_results)
            _write_observations(rules, template, block, size, observations[first:].reshape(-1))
        return 0

    return compile_kernel(reset_masked, "_".join(map(str, (*variant, starts_are_given))))
