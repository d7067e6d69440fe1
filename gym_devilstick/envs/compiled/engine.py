"""The vector env's engine: it stores the episodes of many envs, and calls the compiled kernels on them.

A large batch can use several threads, because its blocks are independent and the kernels run without the GIL.
"""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.compiled import kernels
from gym_devilstick.envs.compiled.simd import LANES
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import Flags, Observations
from gym_devilstick.mdp.noise import mix_bits, plan_noise
from gym_devilstick.mdp.params import WorldParams
from gym_devilstick.mdp.state import EnvState, StepResult, StickState
from gym_devilstick.model.array_ops import Value, tree_leaves, tree_unflatten
from gym_devilstick.model.dynamics import stack
from gym_devilstick.utils.validation import Array

_FLOAT32 = np.dtype(np.float32)
_BOOL = np.dtype(np.bool_)
_INT8 = np.dtype(np.int8)
_EMPTY32 = np.empty((0, 0), np.float32)
_EMPTY64 = np.empty((0, 0), np.float64)
_SHARES_FOR_EACH_THREAD = 8
"""There are more shares of the blocks than threads, so that a faster thread can take more."""


class NumbaEngine:
    """Runs a batch of episodes. The env has checked all values before they come here.

    With `keeps_results`, it stores each env's last `StepResult`, which slows a step. Each of the `num_threads` threads
    has its own scratch memory.
    """

    def __init__(
        self, task: Task, world: WorldParams, num_envs: int, time_limit: int, num_threads: int, keeps_results: bool
    ) -> None:
        self._num_envs = num_envs
        self._time_limit = time_limit
        self._variant = kernels.Variant(task.settings.observation_delay, len(task.goal_names))
        self._blocks = kernels.aligned_zeros(math.ceil(num_envs / LANES), kernels.env_block(self._variant))
        self._scratch = kernels.aligned_zeros(min(num_threads, len(self._blocks)), kernels.SCRATCH)
        # A kernel takes a routine's tables faster as the rows of one array than as a tuple.
        tables = task.routine or np.empty((4, 0))
        routine = np.array([np.resize(table, max(each.size for each in tables)) for table in tables])
        self._constants = np.array(tree_leaves(task.params)), task.table.reshape(-1), routine, keeps_results
        self._observations_shape = (num_envs, len(task.observation_names))
        self._is_disturbed = False
        self.set_world(world)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_step_kernel": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._choose_kernel(self._is_disturbed)

    def _choose_kernel(self, is_disturbed: bool) -> None:
        self._is_disturbed = is_disturbed
        self._step_kernel = kernels.step_kernel(self._variant, is_disturbed)
        # For fewer blocks than this, waking a thread takes longer than its work.
        most_shares = max(1, len(self._blocks) // (8 if is_disturbed else 32))
        count = 1 if len(self._scratch) == 1 else min(_SHARES_FOR_EACH_THREAD * len(self._scratch), most_shares)
        self._shares = list(pairwise(len(self._blocks) * index // count for index in range(count + 1)))

    def set_world(self, world: WorldParams) -> None:
        # While all envs share their world, one block of it serves every block of envs.
        count = len(self._blocks) if any(np.ndim(value) for value in world) else 1
        in_lanes = WorldParams._make(np.resize(value, (count, LANES)) if np.ndim(value) else value for value in world)
        worlds = kernels.aligned_zeros(count, kernels.WORLD_BLOCK)
        for row, value in enumerate(in_lanes):
            worlds["world"][:, row, :LANES] = value
        plans = plan_noise(in_lanes)
        for row, plan in enumerate((plans.random_start, plans.given_start, plans.step)):
            pairs = [is_needed for source, is_needed in plan for _ in source[::2]]
            worlds["noise_masks"][:, row, :LANES] = sum(is_needed * 2**bit for bit, is_needed in enumerate(pairs))
        self._memory = (self._blocks, worlds, self._scratch, *self._constants)
        self._world_is_disturbed = plans.is_disturbed
        # Episodes that are under way keep the hidden parameters that they drew.
        self._choose_kernel(self._is_disturbed or self._world_is_disturbed)

    def seed(self, mask: Flags, seeds: NDArray[np.uint64]) -> None:
        self._blocks["stream"][np.divmod(np.flatnonzero(mask), LANES)] = mix_bits(seeds)

    def reset(self, mask: Flags, commands: NDArray[np.int64], starts: StickState | None) -> Observations:
        """Reset the envs of the mask, for which `starts` has arrays. Return the observations of all envs."""
        if self._is_disturbed and not self._world_is_disturbed and mask.all():
            self._choose_kernel(False)
        all_starts = _EMPTY64
        if starts is not None:
            all_starts = np.zeros((self._num_envs, len(tree_leaves(starts))))
            all_starts[mask] = stack(*tree_leaves(starts))
        observations = np.empty(self._observations_shape, _FLOAT32)
        kernels.reset_kernel(self._variant, starts is not None)(*self._memory, mask, commands, all_starts, observations)
        return observations

    def step(self, actions: Observations | Array) -> tuple[int, Observations, Array, Flags, NDArray[np.int8]]:
        """Return how many episodes end, the observations, the rewards, the kernel's flags and the failure codes."""
        num_envs = self._num_envs
        observations = np.empty(self._observations_shape, _FLOAT32)
        rewards = np.empty(num_envs)
        flags = np.empty((5, num_envs), _BOOL)
        failures = np.empty(num_envs, _INT8)
        actions32, actions64 = (actions, _EMPTY64) if actions.dtype == _FLOAT32 else (_EMPTY32, actions)
        arguments = (*self._memory, self._time_limit, actions32, actions64, observations, rewards, flags, failures)
        # A bad action must stop all envs before any has stepped, and only a single call can ensure that.
        if len(self._shares) == 1 or not np.isfinite(actions).all():
            ended_count = self._step_kernel(0, 0, len(self._blocks), *arguments)
        else:
            ended_count = self._step_in_threads(arguments)
        if ended_count >= 0:
            return ended_count, observations, rewards, flags, failures

        is_bad = ~np.isfinite(actions).all(axis=1) & ~self.ended  # an env that has ended ignores its action
        if is_bad.any():
            raise ValueError(f"The action for env {is_bad.argmax()} must be finite, not {actions[is_bad][0].tolist()}.")
        return self.step(np.where(np.isfinite(actions), actions, 0.0))

    def _step_in_threads(self, arguments: Sequence[object]) -> int:
        waiting = iter(self._shares)  # each thread takes the next share

        def work(thread: int) -> int:
            return sum(self._step_kernel(thread, *share, *arguments) for share in waiting)

        threads = min(len(self._scratch), len(self._shares))
        futures = [_pool(threads - 1).submit(work, thread) for thread in range(1, threads)]
        try:
            own_total = work(0)
        finally:
            wait(futures)  # even after Ctrl+C, no thread may still be writing
        return own_total + sum(future.result() for future in futures)

    def _read_row(self, row: NDArray[Any], dtype: type) -> NDArray[Any]:
        return row[:, :LANES].astype(dtype).reshape(-1)[: self._num_envs]

    def _read_table(self, name: str, like: Value) -> Value:
        """Return a tuple with an array in place of each number."""
        rows = self._blocks[name][:, :, : min(LANES, self._num_envs)].transpose(1, 0, 2)
        rows = np.array(rows, order="C").reshape(len(rows), -1)
        return tree_unflatten(like, iter(rows[:, : self._num_envs]))

    @property
    def ended(self) -> Flags:
        return self._read_row(self._blocks["ended"], bool)

    @property
    def is_under_way(self) -> Flags:
        """Whether each env has stepped since its reset."""
        return self._read_row(self._blocks["steps"], bool)

    @property
    def commands(self) -> NDArray[np.int64]:
        return self._read_row(self._blocks["env_state"][:, kernels.COMMAND_ROW], np.int64)

    @property
    def results(self) -> StepResult:
        return self._read_table("result", kernels.RESULT)

    @property
    def env_states(self) -> EnvState:
        return self._read_table("env_state", self._variant.env_state)

    @env_states.setter
    def env_states(self, states: EnvState) -> None:
        blocks, lanes = np.divmod(np.arange(self._num_envs), LANES)
        self._blocks["env_state"][blocks, :, lanes] = np.transpose(np.broadcast_arrays(*tree_leaves(states)))


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="devilstick")


if hasattr(os, "register_at_fork"):  # a forked process has its parent's pools, but not their threads
    os.register_at_fork(after_in_child=_pool.cache_clear)
