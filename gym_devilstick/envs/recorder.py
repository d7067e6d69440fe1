"""Recording an episode as a `Trajectory`, and showing it. pygame is imported only when something is drawn."""

from __future__ import annotations

import math
from collections import deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from gym_devilstick.envs.task import Task
from gym_devilstick.mdp.state import Failure, Motion, StepResult
from gym_devilstick.mdp.step import distance_squared
from gym_devilstick.model import Trajectory
from gym_devilstick.model.array_ops import Index, Real
from gym_devilstick.model.parameters import REDUCED, THETA, VELOCITY
from gym_devilstick.rendering import FPS
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import Array

if TYPE_CHECKING:
    from gym_devilstick.rendering.canvas import Frame, Window
    from gym_devilstick.rendering.scene import Scene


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
        self._patterns = dict(zip(task.command_names, task.orbits, strict=False))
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
        failure = int(results[-1].failure)
        return Trajectory(
            self._task.parameters,
            times=np.array([step.time for step in self._steps]),
            states=np.array([step.state for step in self._steps]),
            impulses=np.array([result.impulse for result in impulse_results], float),
            offsets=np.array([result.offset for result in impulse_results], float),
            stop=Failure(failure).name.lower().replace("_", " ") if failure else None,
            orbit=self._task.orbits[commands[0]],
            distances=np.sqrt(np.array([result.distance_squared for result in results], float)),
            gravities=np.array([step.gravity for step in self._steps]),
            pushes=pushes.reshape(-1, 2),
            hand_radius=self._task.hand_radius,
            patterns=self._patterns or None,
            commands=commands if self._patterns else None,
        )


class Viewer(Recorder):
    """Implements the render modes. It keeps only the steps that it still needs for drawing."""

    def __init__(self, task: Task, mode: str) -> None:
        super().__init__(task)
        self._mode = mode
        self._stills = mode in ("rgb_array", "rgb_array_juggler")
        self._discarded_steps = 0
        self._next_frame = 0
        self._scene: Scene | None = None
        self._window: Window | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave out the scene and the window. A copy makes its own when it first draws."""
        return {**vars(self), "_scene": None, "_window": None}

    def start(self, step: RecordedStep) -> None:
        self._discarded_steps = 0
        self._next_frame = 0
        super().start(step)

    def add(self, step: RecordedStep) -> None:
        super().add(step)
        next_frame_time = step.time if self._stills else self._next_frame / FPS
        while len(self._steps) > 2 and self._steps[1].time < next_frame_time - 1:  # A trail is shorter than a second.
            self._steps.popleft()
            self._discarded_steps += 1
        if self._mode == "human":
            self.render()

    def render(self) -> Frame | list[Frame] | None:
        """Return what the env's `render` returns in this mode."""
        if not self._steps:
            raise ResetNeeded("Call reset() before render().")
        trajectory = self.trajectory()
        if self._stills:
            return self._draw(trajectory, math.inf)

        # Frame n shows the time n / FPS, however long the flights are. A drop has a frame of its own.
        last_frame = math.floor(trajectory.times[-1] * FPS) + bool(trajectory.stop)
        frames = (self._draw(trajectory, number / FPS) for number in range(self._next_frame, last_frame + 1))
        self._next_frame = last_frame + 1
        if self._mode == "rgb_array_list":
            return list(frames)
        require_extra("Rendering", "pygame")
        from gym_devilstick.rendering.canvas import Window

        self._window = self._window or Window()
        self._window.play(frames)
        if trajectory.stop:
            self._window.play([self._draw(trajectory, math.inf)] * (FPS // 2))  # The banner stays for half a second.
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
        self._scene = None
        self._window = None

    def _draw(self, trajectory: Trajectory, time: float) -> Frame:
        if self._scene is None:
            require_extra("Rendering", "pygame")
            from gym_devilstick.rendering.scene import Scene

            self._scene = Scene(trajectory, juggler=self._mode in ("human", "rgb_array_juggler"), stills=self._stills)
        pose = self._assigned_state if time >= trajectory.times[-1] else None
        return self._scene.draw(trajectory, time, first_step=self._discarded_steps, pose=pose)
