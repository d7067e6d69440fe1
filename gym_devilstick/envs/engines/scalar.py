"""The single env's engine: it stores one episode in Python floats, and calls `mdp` on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gym_devilstick.envs.task import Task, nearest_rows
from gym_devilstick.mdp.noise import RandomStream, ResetNoise, StepNoise, noise_sources
from gym_devilstick.mdp.params import HiddenParams, WorldParams
from gym_devilstick.mdp.routine import Routine
from gym_devilstick.mdp.state import AngleOrigin, EnvState, Observation, StepResult, StickState
from gym_devilstick.mdp.state_access import command_of, is_disturbed, set_state, to_stick_state, true_state
from gym_devilstick.mdp.step import ImpactModel, reset, step
from gym_devilstick.model.array_ops import Value, tree_leaves, tree_unflatten
from gym_devilstick.model.parameters import THETA
from gym_devilstick.utils.validation import Array


class _NoiseField(NamedTuple):
    """How to fill one field of `ResetNoise` or `StepNoise`."""

    draw: Callable[[RandomStream, int], list[float]] | None  # None if the world does not need the field
    zeros: tuple[float, ...]


def _plan_noise(
    kind: type[ResetNoise] | type[StepNoise], world: WorldParams, *, start_is_given: bool = False
) -> list[_NoiseField]:
    plan = []
    for source in noise_sources(kind):
        draw = None
        if source.is_needed(world, start_is_given=start_is_given):
            draw = RandomStream.normal if source.is_normal else RandomStream.uniform
        plan.append(_NoiseField(draw, tuple(source)))
    return plan


def _to_python_numbers(tree: Value) -> Value:
    return tree_unflatten(tree, (np.asarray(leaf).item() for leaf in tree_leaves(tree)))


class ScalarEngine:
    """Runs one episode at a time. The env has checked all values before they come here.

    Attributes:
        stream: The source of random numbers. The env sets it before the first reset.
        hidden: The episode's hidden parameters.
        has_started: Whether there has been a reset.
        is_running: Whether an episode has begun, and its stick has not been dropped.
        state: The episode's state.
        observation: What the last reset or step showed.
        result: What the last reset or step reported.
    """

    stream: RandomStream
    state: EnvState
    observation: Observation
    result: StepResult
    _origin: AngleOrigin

    def __init__(self, task: Task, world: WorldParams, impact_model: ImpactModel) -> None:
        self._task = task
        self._params = task.params
        self._target = task.target
        self._routine = task.routine and Routine._make(table.tolist() for table in task.routine)
        self._impact_model = impact_model
        self.hidden = HiddenParams()
        self.has_started = False
        self.is_running = False
        self.set_world(world)

    def set_world(self, world: WorldParams) -> None:
        self._world = world
        self._world_is_disturbed = is_disturbed(world)
        self._random_start_plan = _plan_noise(ResetNoise, world)
        self._given_start_plan = _plan_noise(ResetNoise, world, start_is_given=True)
        self._step_plan = _plan_noise(StepNoise, world)
        # An episode that is under way keeps the hidden parameters that it drew.
        self._is_disturbed = self._world_is_disturbed or self.hidden != HiddenParams()

    def reset(self, start: Array | None) -> None:
        if start is None:
            given_start = None
            noise = ResetNoise._make(self._draw(self._random_start_plan))
        else:
            given_start = self._to_stick_state(start, self._task.first_command)
            noise = ResetNoise._make(self._draw(self._given_start_plan))
        delay = self._task.settings.observation_delay
        self.hidden, self._origin, self.state, self.observation, self.result = reset(
            self._params,
            self._world,
            *self._target.as_lists,
            self._routine,
            delay,
            given_start,
            noise,
            self._draw_lot(),
        )
        self._is_disturbed = self._world_is_disturbed
        self.has_started = True
        self.is_running = True

    def step(self, action: Sequence[float]) -> None:
        noise = StepNoise._make(self._draw(self._step_plan)) if self._is_disturbed else None
        orbit_table, goals = self._target.as_lists
        self.state, self.observation, self.result = step(
            self._params,
            self._world,
            orbit_table,
            goals,
            self._routine,
            self.hidden,
            self._origin,
            self.state,
            action,
            noise,
            self._draw_lot(),
            self._impact_model,
        )
        self.is_running = self.result.failure == 0

    def true_state(self) -> Array:
        """Return (hx, hy, θ, vx, vy, ω)."""
        orbit_table, _ = self._target.as_lists
        return np.array(true_state(orbit_table, self._origin, self.state))

    def set_state(self, state: Array) -> None:
        """Move the stick, and leave the rest of its episode as it is."""
        new = self._to_stick_state(state, command_of(self.state))
        orbit_table, _ = self._target.as_lists
        changed = set_state(orbit_table, self._origin, self.state, new)
        self.state, self._origin = _to_python_numbers(changed)

    def _to_stick_state(self, state: Array, command: int) -> StickState:
        row = nearest_rows(self._task, state[THETA], command)
        return _to_python_numbers(to_stick_state(self._task.table, row, state))

    def _draw(self, plan: list[_NoiseField]) -> list[Sequence[float]]:
        return [zeros if draw is None else draw(self.stream, len(zeros)) for draw, zeros in plan]

    def _draw_lot(self) -> float:
        """Return the number that chooses a routine's next command. Random numbers come in pairs."""
        return 0.0 if self._routine is None else self.stream.uniform(2)[0]
