"""An episode as it really happened, for pictures and videos."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from gym_devilstick.envs.task import Task
from gym_devilstick.mdp.state import Failure, StepResult
from gym_devilstick.model import Trajectory
from gym_devilstick.model.array_ops import Real
from gym_devilstick.utils.validation import Array


class RecordedStep(NamedTuple):
    """A state, and the step that led to it."""

    state: Array
    time: Real
    gravity: Real
    outcome: StepResult


class Recorder:
    """An env tells it of every start, step and assignment of its state."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._moments: deque[RecordedStep] = deque()
        self._assigned: Array | None = None

    def start(self, moment: RecordedStep) -> None:
        self._moments.clear()
        self._assigned = None
        self.add(moment)

    def add(self, moment: RecordedStep) -> None:
        if self._assigned is not None:
            push = (self._assigned - self._moments[-1].state)[3:5] + np.array(moment.outcome.push)
            moment = moment._replace(outcome=moment.outcome._replace(push=tuple(push)))
        self._moments.append(moment)
        self._assigned = None

    def move(self, state: Array) -> None:
        # The state reached stays on record, since the flight that led there is traced back from it.
        self._assigned = state.copy()

    def trajectory(self) -> Trajectory:
        states, times, gravities, outcomes = zip(*self._moments, strict=True)
        each = StepResult._make(np.array(column, float) for column in zip(*outcomes, strict=True))
        failure = int(outcomes[-1].failure)
        return Trajectory(
            self._task.parameters,
            np.array(times),
            np.array(states),
            impulses=np.asarray(each.impulse)[1:],
            offsets=np.asarray(each.offset)[1:],
            stop=Failure(failure).name.lower().replace("_", " ") if failure else None,
            orbit=self._task.orbit,
            distances=np.sqrt(each.distance_squared),
            gravities=np.array(gravities),
            pushes=np.asarray(each.push)[1:],
        )
