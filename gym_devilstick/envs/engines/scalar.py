"""The single env's engine: one episode, in Python floats."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from struct import Struct
from types import ModuleType
from typing import cast

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.types import Info
from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.mdp.noise import ResetNoise, StepNoise, sources
from gym_devilstick.mdp.params import HiddenParams, WorldParams
from gym_devilstick.mdp.random_stream import RandomStream
from gym_devilstick.mdp.state import AngleOrigin, EnvState, StepResult, StickState
from gym_devilstick.mdp.state_access import set_state, true_state
from gym_devilstick.mdp.world import is_disturbed
from gym_devilstick.model.array_ops import Value, plain, tree_leaves, tree_unflatten
from gym_devilstick.utils.validation import Array

Result = tuple[NDArray[np.float32], float, bool, bool, Info]
Plan = list[tuple[Callable[[RandomStream, int], list[float]] | None, int, tuple[float, ...]]]
"""For each field of some draws: how to draw it, if at all, how many numbers it has, and its blank."""

_FLOAT32 = np.dtype(np.float32)
# Twice as quick as np.array, which would be a good part of a step.
_pack_observation: Callable[..., None] = Struct("7f").pack_into
_pack_state: Callable[..., None] = Struct("6d").pack_into


@cache
def _traced() -> ModuleType:
    return import_module("gym_devilstick.envs.traced")


def _plan(draws: type[ResetNoise] | type[StepNoise], world: WorldParams, *, placed: bool = False) -> Plan:
    ways = {True: RandomStream.normal, False: RandomStream.uniform}
    return [
        (ways[each.normal] if each.needed(world, placed=placed) else None, len(each), tuple(each))
        for each in sources(draws)
    ]


def _in_python(record: Value) -> Value:
    return tree_unflatten(record, (np.asarray(part).item() for part in tree_leaves(record)))


class ScalarEngine:
    """Takes checked values only. It keeps its records as plain tuples, and names them when they are asked for.

    Attributes:
        stream: The source of its draws, which must be set before the first start.
        running: Whether an episode has begun, and its stick is still up.
    """

    stream: RandomStream

    def __init__(self, definition: TaskDefinition, world: WorldParams) -> None:
        self._definition, self._delay = definition, definition.arguments.observation_delay
        self._task, self._rows = plain(definition.params), definition.orbit_table.tolist()
        self._stick: tuple[float, ...] | None = None
        self.running = False
        self.set_world(world)

    def set_world(self, world: WorldParams) -> None:
        self._world, self._world_is_disturbed = plain(world), is_disturbed(world)
        self._start_plans = _plan(ResetNoise, world), _plan(ResetNoise, world, placed=True)
        self._step_plan = _plan(StepNoise, world)
        # An episode that is under way keeps the stick that it drew.
        self._disturbed = self._world_is_disturbed or self._stick not in (None, HiddenParams())

    def _draws(self, plan: Plan) -> list[Sequence[float]]:
        stream = self.stream
        return [draw(stream, count) if draw else blank for draw, count, blank in plan]

    def _placement(self, state: Array) -> StickState:
        return _in_python(self._definition.placement(state))

    def start(self, state: Array | None) -> Result:
        given, placed = (None, False) if state is None else (self._placement(state), True)
        self._stick, self._anchor, self._latest = _traced().traced_start(self._delay, placed)(
            self._task, self._world, self._rows, given, self._draws(self._start_plans[placed])
        )
        self._disturbed = self._world_is_disturbed
        return self.result()

    def step(self, action: Sequence[float]) -> Result:
        draws = self._draws(self._step_plan) if self._disturbed else None
        self._latest = _traced().traced_step(self._delay, self._disturbed)(
            self._task, self._world, self._rows, self._stick, self._anchor, self._latest[0], action, draws
        )
        return self.result()

    def result(self) -> Result:
        """Return what the last start or step gave."""
        _, _, seen, reward, true, info = self._latest
        observation, state = np.empty(7, _FLOAT32), np.empty(6)
        _pack_observation(observation, 0, *seen)
        _pack_state(state, 0, *true)
        self.running = up = info["failure"] == 0
        return observation, reward, not up, False, {"state": state, **info}

    @property
    def stick(self) -> HiddenParams | None:
        return None if self._stick is None else HiddenParams(*self._stick)

    @property
    def outcome(self) -> StepResult:
        return cast(StepResult, _traced().named_outcome(self._latest[1]))

    @property
    def state(self) -> Array | None:
        if self._stick is None:
            return None
        return np.array(true_state(self._definition.params, AngleOrigin(*self._anchor), self._episode()))

    def _episode(self) -> EnvState:
        return cast(EnvState, _traced().named_episode(self._latest[0], self._delay))

    def place(self, state: Array) -> None:
        """Move the stick, and leave the rest of its episode as it is."""
        d = self._definition
        changed = set_state(
            d.params, d.orbit_table, AngleOrigin(*self._anchor), self._episode(), self._placement(state)
        )
        episode, origin = _in_python(changed)
        self._anchor, self._latest = plain(origin), (plain(episode), *self._latest[1:])
