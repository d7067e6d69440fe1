"""Records the true states and inputs of an episode, for plots and videos."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from gym_devilstick.envs.task import Task
from gym_devilstick.mdp.state import Failure, Motion, StepResult
from gym_devilstick.mdp.step import distance_squared
from gym_devilstick.model import Trajectory
from gym_devilstick.model.array_ops import Index, Real
from gym_devilstick.model.parameters import REDUCED, THETA, VELOCITY
from gym_devilstick.utils.validation import Array


class RecordedStep(NamedTuple):
    """A state, and the step that led to it."""

    state: Array
    time: Real
    gravity: Real
    result: StepResult
    command: Index


class Recorder:
    """Builds a `Trajectory`. An env calls `start` at a reset, `add` at a step and `move` when `state` is assigned."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._steps: deque[RecordedStep] = deque()
        self._assigned_state: Array | None = None

    def start(self, step: RecordedStep) -> None:
        """Forget the last episode, and record the start of a new one."""
        self._steps.clear()
        self._assigned_state = None
        self.add(step)

    def add(self, step: RecordedStep) -> None:
        """Record a step. A change of velocity that was assigned since the last step counts as a push."""
        if self._assigned_state is not None:
            assigned_change = self._assigned_state - self._steps[-1].state
            push = assigned_change[VELOCITY] + np.array(step.result.push)
            result = step.result._replace(push=tuple(push))
            step = step._replace(result=result)
        self._steps.append(step)
        self._assigned_state = None

    def move(self, state: Array) -> None:
        """Note an assigned state. The recorded state stays, because the last flight is computed backwards from it."""
        self._assigned_state = state.copy()

    def finish_reset(self) -> None:
        """Call this when the outermost `reset` has returned. If a wrapper assigned a state, that becomes the start."""
        state = self._assigned_state
        has_stepped = len(self._steps) > 1
        if state is None or has_stepped:
            return
        params = self._task.params
        old_start = self._steps[0]
        target = self._task.orbits[old_start.command].target(state[THETA])
        squared_distance = distance_squared(params, Motion(*state[REDUCED]), Motion(*target[REDUCED]))
        result = old_start.result._replace(distance_squared=squared_distance)
        self.start(old_start._replace(state=state, result=result))

    def trajectory(self) -> Trajectory:
        """Return the recorded steps."""
        results = [step.result for step in self._steps]
        impulse_results = results[1:]  # No impulse that is on record led to the first state.
        pushes = np.array([result.push for result in impulse_results], float)
        commands = np.array([step.command for step in self._steps], np.int64)
        patterns = dict(zip(self._task.command_names, self._task.orbits, strict=False))
        return Trajectory(
            self._task.parameters,
            times=np.array([step.time for step in self._steps]),
            states=np.array([step.state for step in self._steps]),
            impulses=np.array([result.impulse for result in impulse_results], float),
            offsets=np.array([result.offset for result in impulse_results], float),
            stop=_describe_failure(int(results[-1].failure)),
            orbit=self._task.orbits[commands[0]],
            distances=np.sqrt(np.array([result.distance_squared for result in results], float)),
            gravities=np.array([step.gravity for step in self._steps]),
            pushes=pushes.reshape(-1, 2),
            hand_radius=self._task.hand_radius,
            patterns=patterns or None,
            commands=commands if patterns else None,
        )


def _describe_failure(code: int) -> str | None:
    if not code:
        return None
    return Failure(code).name.lower().replace("_", " ")
