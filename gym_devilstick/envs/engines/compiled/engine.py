"""The episodes of many envs, and the calls of the kernels on them."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.engines.compiled import kernels, memory_layout, templates
from gym_devilstick.envs.engines.compiled.simd import LANES
from gym_devilstick.envs.types import Flags, Observations
from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.mdp.params import HiddenParams, WorldParams
from gym_devilstick.mdp.random_stream import scrambled
from gym_devilstick.mdp.state import EnvState, StepResult
from gym_devilstick.mdp.state_access import set_state, true_state
from gym_devilstick.mdp.world import is_disturbed
from gym_devilstick.model.array_ops import tree_leaves, tree_unflatten
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.utils.validation import Array

Record = TypeVar("Record")
_FLOAT32, _BOOL, _INT8 = np.dtype(np.float32), np.dtype(np.bool_), np.dtype(np.int8)
_NO_SINGLES, _NO_ROWS = np.empty((0, 0), np.float32), np.empty((0, 0))


class NumbaEngine:
    """Takes checked values only. With `detailed`, it keeps each env's last `Outcome`."""

    def __init__(self, definition: TaskDefinition, world: WorldParams, size: int, limit: int, detailed: bool) -> None:
        self._definition, self._size, self._limit = definition, size, limit
        self._delay = definition.arguments.observation_delay
        self._blocks = memory_layout.aligned(-(-size // LANES), memory_layout.block(self._delay))
        self._scratch = memory_layout.aligned(1, memory_layout.SCRATCH)
        self._constants = np.array(tree_leaves(definition.params))
        self._rows = definition.orbit_table.reshape(-1)
        self._outcomes = np.zeros((size if detailed else 0, len(tree_leaves(templates.OUTCOME))))
        self._disturbed = self._unkept = False
        self.set_world(world)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_step": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._choose_kernel(self._disturbed)

    def _choose_kernel(self, disturbed: bool) -> None:
        self._disturbed, self._step = disturbed, kernels.step_kernel(self._delay, disturbed)
        self._plain = not (disturbed or self._delay)

    def set_world(self, world: WorldParams) -> None:
        # While all envs share their world, one block of it serves every block of envs.
        count = len(self._blocks) if any(np.ndim(value) for value in world) else 1
        self._worlds = memory_layout.aligned(count, memory_layout.WORLDS)
        in_lanes = WorldParams._make(np.resize(value, (count, LANES)) if np.ndim(value) else value for value in world)
        for row, value in enumerate(in_lanes):
            self._worlds["world"][:, row, :LANES] = value
        for name, pairs in (
            ("start", memory_layout.START_PAIRS),
            ("placed", memory_layout.START_PAIRS),
            ("step", memory_layout.STEP_PAIRS),
        ):
            bits = (source.needed(in_lanes, placed=name == "placed") * 2**bit for bit, source in enumerate(pairs))
            self._worlds[f"{name}_needs"][:, :LANES] = sum(bits)
        # Episodes that are under way keep the sticks that they drew.
        self._world_is_disturbed = is_disturbed(world)
        self._choose_kernel(self._disturbed or self._world_is_disturbed)

    def seed(self, which: NDArray[np.intp], seeds: NDArray[np.uint64]) -> None:
        self._blocks["stream"][np.divmod(which, LANES)] = scrambled(seeds)

    def restart(self, chosen: Flags, states: Array | None = None) -> Observations:
        """Begin the chosen envs' episodes, from `states`, one for each of them. Return all envs' observations."""
        if self._disturbed > self._world_is_disturbed and chosen.all():
            self._choose_kernel(False)
        given = _NO_ROWS
        if states is not None:
            given = np.zeros((self._size, len(tree_leaves(templates.PLACEMENT))))
            given[chosen] = stack(*tree_leaves(self._definition.placement(states)))
        observations = np.empty((self._size, 7), _FLOAT32)
        shared = self._blocks, self._worlds, self._scratch, self._constants, self._rows
        kernels.reset_kernel(self._delay, states is not None)(
            *shared, chosen, given, self._unkept, observations, self._outcomes
        )
        self._unkept = False
        return observations

    def step(self, actions: Observations | Array) -> tuple[int, Observations, Array, Flags, NDArray[np.int8]]:
        """Return how many envs end, the observations, the rewards, the kernel's flags and the failure codes."""
        n, single = self._size, actions.dtype is _FLOAT32
        observations, rewards = np.empty((n, 7), _FLOAT32), np.empty(n)
        flags, failures = np.empty((5, n), _BOOL), np.empty(n, _INT8)
        ended = self._step(
            self._blocks,
            self._worlds,
            self._scratch,
            self._constants,
            self._rows,
            self._limit,
            actions if single else _NO_SINGLES,
            _NO_ROWS if single else actions,
            observations,
            rewards,
            flags,
            failures,
            self._outcomes,
        )
        if ended < 0:
            bad = -1 - ended
            raise ValueError(f"The action for env {bad} must be finite, not {actions[bad].tolist()}.")
        self._unkept = self._plain
        return ended, observations, rewards, flags, failures

    def _read(self, name: str, like: Record) -> Record:
        table = self._blocks[name][:, :, :LANES].transpose(1, 0, 2)
        return tree_unflatten(like, iter(np.array(table, order="C").reshape(len(table), -1)[:, : self._size]))

    def _write(self, name: str, record: object) -> None:
        blocks, lanes = np.divmod(np.arange(self._size), LANES)
        self._blocks[name][blocks, :, lanes] = stack(*tree_leaves(record))

    @property
    def ended(self) -> Flags:
        return self._blocks["ended"][:, :LANES].reshape(-1)[: self._size].astype(bool)

    @property
    def steps(self) -> NDArray[np.int32]:
        return self._blocks["steps"][:, :LANES].reshape(-1)[: self._size].astype(np.int32)

    @property
    def sticks(self) -> HiddenParams:
        return self._read("stick", templates.STICK)

    @property
    def episodes(self) -> EnvState:
        return self._read("episode", templates.episode_like(self._delay))

    @property
    def outcomes(self) -> StepResult:
        return tree_unflatten(templates.OUTCOME, iter(unstack(self._outcomes)))

    def states(self, episodes: EnvState) -> Array:
        return stack(*true_state(self._definition.params, self._read("origin", templates.ANCHOR), episodes))

    def place(self, states: Array) -> None:
        """Move the sticks, and leave the rest of their episodes as it is."""
        task, to = self._definition.params, self._definition.placement(states)
        episodes, origins = set_state(
            task, self._definition.orbit_table, self._read("origin", templates.ANCHOR), self.episodes, to
        )
        self._write("episode", episodes)
        self._write("origin", origins)
