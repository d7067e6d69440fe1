"""The vector env's engine: it stores the episodes of many envs, and calls the compiled kernels on them.

A large batch can use several threads, because its blocks are independent and the kernels run without the GIL.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.attributes import to_stick_state, true_state
from gym_devilstick.envs.compiled import kernels
from gym_devilstick.envs.compiled.simd import LANES
from gym_devilstick.envs.input_checks import start_rows
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import Flags, Observations
from gym_devilstick.mdp.noise import NoisePlan, mix_bits, plan_noise
from gym_devilstick.mdp.params import WorldParams
from gym_devilstick.mdp.state import EnvState, StepResult
from gym_devilstick.model.array_ops import Real, tree_leaves, tree_unflatten
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import THETA
from gym_devilstick.utils.validation import Array

_FLOAT32 = np.dtype(np.float32)
_BOOL = np.dtype(np.bool_)
_INT8 = np.dtype(np.int8)
_EMPTY32 = np.empty((0, 0), np.float32)
_EMPTY64 = np.empty((0, 0), np.float64)


def _noise_mask(plan: NoisePlan) -> Real:
    """Return for each env an integer whose bit k says that it needs pair k of random numbers."""
    pairs = [is_needed for source, is_needed in plan for _ in source[::2]]
    return sum(is_needed * 2**bit for bit, is_needed in enumerate(pairs))


def _routine_tables(task: Task) -> Array:
    """Return a routine's tables as the rows of one array, which a kernel takes faster than a tuple."""
    if task.routine is None:
        return np.empty((4, 0))
    length = max(table.size for table in task.routine)
    return np.array([np.resize(table, length) for table in task.routine])


class NumbaEngine:
    """Runs a batch of episodes. The env has checked all values before they come here.

    With `keeps_results`, it stores each env's last `StepResult`, which slows a step. Each of the `num_threads` threads
    has its own scratch memory.
    """

    def __init__(
        self, task: Task, world: WorldParams, num_envs: int, time_limit: int, num_threads: int, keeps_results: bool
    ) -> None:
        self._task = task
        self._num_envs = num_envs
        self._time_limit = time_limit
        self._variant = kernels.Variant(task.settings.observation_delay, len(task.goal_names))
        self._blocks = kernels.aligned_zeros(math.ceil(num_envs / LANES), kernels.env_block(self._variant))
        self._scratch = kernels.aligned_zeros(min(num_threads, len(self._blocks)), kernels.SCRATCH)
        self._rules = np.array(tree_leaves(task.params)), task.table.reshape(-1), _routine_tables(task)
        self._observations_shape = (num_envs, len(task.observation_names))
        self._results = np.zeros((num_envs if keeps_results else 0, len(tree_leaves(kernels.RESULT))))
        self._is_disturbed = False
        self._observations_are_stale = False
        self.set_world(world)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_step_kernel": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._choose_kernel(self._is_disturbed)

    def _choose_kernel(self, disturbed: bool) -> None:
        self._is_disturbed = disturbed
        self._step_kernel = kernels.step_kernel(self._variant, disturbed)
        self._shares = share_blocks(len(self._blocks), len(self._scratch), disturbed)
        self._step_leaves_observations_stale = not kernels.keeps_observations(self._variant, disturbed)

    def set_world(self, world: WorldParams) -> None:
        # While all envs share their world, one block of it serves every block of envs.
        differs_by_env = any(np.ndim(value) for value in world)
        count = len(self._blocks) if differs_by_env else 1
        in_lanes = WorldParams._make(np.resize(value, (count, LANES)) if np.ndim(value) else value for value in world)
        worlds = kernels.aligned_zeros(count, kernels.WORLD_BLOCK)
        for row, value in enumerate(in_lanes):
            worlds["world"][:, row, :LANES] = value
        plans = plan_noise(in_lanes)
        worlds["random_start_mask"][:, :LANES] = _noise_mask(plans.random_start)
        worlds["given_start_mask"][:, :LANES] = _noise_mask(plans.given_start)
        worlds["step_mask"][:, :LANES] = _noise_mask(plans.step)
        self._memory = (self._blocks, worlds, self._scratch, *self._rules, self._results)
        self._world_is_disturbed = plans.is_disturbed
        # Episodes that are under way keep the hidden parameters that they drew.
        self._choose_kernel(self._is_disturbed or self._world_is_disturbed)

    def seed(self, indices: NDArray[np.intp], seeds: NDArray[np.uint64]) -> None:
        self._blocks["stream"][np.divmod(indices, LANES)] = mix_bits(seeds)

    def reset(self, mask: Flags, commands: NDArray[np.int64], starts: Array | None) -> Observations:
        """Reset the envs of the mask, each from its row of `starts`. Return the observations of all envs."""
        if self._is_disturbed and not self._world_is_disturbed and mask.all():
            self._choose_kernel(False)
        all_starts = _EMPTY64
        if starts is not None:
            rows = start_rows(self._task, starts[:, THETA], commands[mask])
            all_starts = np.zeros((self._num_envs, len(tree_leaves(kernels.STICK_STATE))))
            all_starts[mask] = stack(*tree_leaves(to_stick_state(self._task.table, rows, starts)))
        observations = np.empty(self._observations_shape, _FLOAT32)
        kernel = kernels.reset_kernel(self._variant, starts is not None)
        kernel(*self._memory, mask, commands, all_starts, self._observations_are_stale, observations)
        self._observations_are_stale = False
        return observations

    def step(self, actions: Observations | Array) -> tuple[int, Observations, Array, Flags, NDArray[np.int8]]:
        """Return how many episodes end, the observations, the rewards, the kernel's flags and the failure codes."""
        num_envs = self._num_envs
        is_float32 = actions.dtype == _FLOAT32
        observations = np.empty(self._observations_shape, _FLOAT32)
        rewards = np.empty(num_envs)
        flags = np.empty((5, num_envs), _BOOL)
        failures = np.empty(num_envs, _INT8)
        actions32, actions64 = (actions, _EMPTY64) if is_float32 else (_EMPTY32, actions)
        arguments = (*self._memory, self._time_limit, actions32, actions64, observations, rewards, flags, failures)
        # A bad action must stop all envs before any has stepped, and only a single call can ensure that.
        if len(self._shares) == 1 or not np.isfinite(actions).all():
            ended_count = self._step_kernel(0, 0, len(self._blocks), *arguments)
        else:
            ended_count = run_in_threads(self._step_kernel, self._shares, len(self._scratch), arguments)
        if ended_count < 0:
            bad_env = -1 - ended_count
            raise ValueError(f"The action for env {bad_env} must be finite, not {actions[bad_env].tolist()}.")
        self._observations_are_stale = self._step_leaves_observations_stale
        return ended_count, observations, rewards, flags, failures

    @property
    def ended(self) -> Flags:
        return self._blocks["ended"][:, :LANES].reshape(-1)[: self._num_envs].astype(bool)

    @property
    def step_counts(self) -> NDArray[np.int32]:
        return self._blocks["steps"][:, :LANES].reshape(-1)[: self._num_envs].astype(np.int32)

    @property
    def commands(self) -> NDArray[np.int64]:
        """Each env's command, which is 0 if the task has only one pattern."""
        commands = self._blocks["env_state"][:, kernels.COMMAND_ROW, :LANES]
        return commands.astype(np.int64).reshape(-1)[: self._num_envs]

    @property
    def env_states(self) -> EnvState:
        """The episodes, with an array in place of each number."""
        rows = self._blocks["env_state"][:, :, : min(LANES, self._num_envs)].transpose(1, 0, 2)
        rows = np.array(rows, order="C").reshape(len(rows), -1)
        return tree_unflatten(self._variant.env_state, iter(rows[:, : self._num_envs]))

    @env_states.setter
    def env_states(self, states: EnvState) -> None:
        blocks, lanes = np.divmod(np.arange(self._num_envs), LANES)
        self._blocks["env_state"][blocks, :, lanes] = np.transpose(tree_leaves(states))

    @property
    def results(self) -> StepResult:
        return tree_unflatten(kernels.RESULT, iter(unstack(self._results)))

    def true_states(self, env_states: EnvState) -> Array:
        """Return (hx, hy, θ, vx, vy, ω) for each env."""
        return stack(*true_state(self._task.table, env_states))


# With fewer blocks than this, waking a thread takes longer than its work.
_MIN_BLOCKS_WITH_NOISE = 8
_MIN_BLOCKS_WITHOUT_NOISE = 32
_SHARES_FOR_EACH_THREAD = 8


def share_blocks(block_count: int, max_threads: int, is_disturbed: bool) -> list[range]:
    """Divide the blocks into shares. There are more shares than threads, so that a faster thread can take more."""
    min_blocks = _MIN_BLOCKS_WITH_NOISE if is_disturbed else _MIN_BLOCKS_WITHOUT_NOISE
    count = 1 if max_threads == 1 else max(1, min(_SHARES_FOR_EACH_THREAD * max_threads, block_count // min_blocks))
    ends = [block_count * index // count for index in range(count + 1)]
    return [range(first, stop) for first, stop in pairwise(ends)]


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="devilstick")


if hasattr(os, "register_at_fork"):  # a forked process has its parent's pools, but not their threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_in_threads(
    kernel: Callable[..., int], shares: Sequence[range], max_threads: int, arguments: Sequence[object]
) -> int:
    """Return the sum of `kernel(thread, first_block, stop_block, *arguments)` over the shares."""
    waiting = iter(shares)  # each thread takes the next share

    def work(thread: int) -> int:
        return sum(kernel(thread, share.start, share.stop, *arguments) for share in waiting)

    threads = min(max_threads, len(shares))
    futures = [_pool(threads - 1).submit(work, thread) for thread in range(1, threads)]
    try:
        own_total = work(0)
    finally:
        wait(futures)  # even after Ctrl+C, no thread may still be writing
    return own_total + sum(future.result() for future in futures)
