"""Recording an episode as a `Trajectory`, and showing it. pygame is imported only when something is drawn."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from gym_devilstick.envs.task import Task
from gym_devilstick.mdp.state import Failure, Motion, StepResult
from gym_devilstick.mdp.step import distance_squared
from gym_devilstick.model import Trajectory
from gym_devilstick.model.array_ops import Index, Real
from gym_devilstick.model.parameters import REDUCED, THETA, VELOCITY
from gym_devilstick.utils.frame_rate import FPS, TRAIL_SECONDS
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import Array

if TYPE_CHECKING:
    from gym_devilstick.rendering.canvas import Frame
    from gym_devilstick.rendering.scene import Scene
    from gym_devilstick.rendering.window import Window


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


_ONE_FRAME_MODES = ("rgb_array", "rgb_array_juggler")


class Viewer(Recorder):
    """Implements the render modes. It keeps only the steps that it still needs for drawing."""

    def __init__(self, task: Task, mode: str) -> None:
        super().__init__(task)
        self._mode = mode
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
        self._discard_old_steps()
        if self._mode == "human":
            self.render()

    def render(self) -> Frame | list[Frame] | None:
        """Return what the env's `render` returns in this mode."""
        if not self._steps:
            raise ResetNeeded("Call reset() before render().")
        trajectory = self.trajectory()
        if self._mode in _ONE_FRAME_MODES:
            return self._draw(trajectory, self._get_scene(trajectory).still_time(trajectory))

        # Frame n shows the time n / FPS, however long the flights are. A drop has a frame of its own.
        last_frame = math.floor(trajectory.times[-1] * FPS) + bool(trajectory.stop)
        frame_numbers = range(self._next_frame, last_frame + 1)
        frames = (self._draw(trajectory, number / FPS) for number in frame_numbers)
        result = list(frames) if self._mode == "rgb_array_list" else None
        if result is None and frame_numbers:
            self._show_in_window(trajectory, frames, frame_numbers.stop)
        self._next_frame = frame_numbers.stop
        return result

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
        self._scene = None
        self._window = None

    def _discard_old_steps(self) -> None:
        """Discard the flights that are too old to appear in the trail of the next frame."""
        next_frame_time = self._steps[-1].time if self._mode in _ONE_FRAME_MODES else self._next_frame / FPS
        trail_start_time = next_frame_time - TRAIL_SECONDS
        while len(self._steps) > 2 and self._steps[1].time < trail_start_time:
            self._steps.popleft()
            self._discarded_steps += 1

    def _draw(self, trajectory: Trajectory, time: float) -> Frame:
        """Return the frame at `time`. After the present time, only a dropped stick may still move."""
        now = float(trajectory.times[-1])
        pose = self._assigned_state if time >= now else None
        scene = self._get_scene(trajectory)
        return scene.draw(trajectory, time, first_step=self._discarded_steps, pose=pose)

    def _get_scene(self, trajectory: Trajectory) -> Scene:
        if self._scene is None:
            require_extra("Rendering", "pygame")
            from gym_devilstick.rendering.juggler import JugglerScene, JugglerSnapshot
            from gym_devilstick.rendering.scene import Scene

            scene_classes = {"human": JugglerScene, "rgb_array_juggler": JugglerSnapshot}
            self._scene = scene_classes.get(self._mode, Scene)(trajectory)
        return self._scene

    def _show_in_window(self, trajectory: Trajectory, frames: Iterator[Frame], next_frame: int) -> None:
        from gym_devilstick.rendering.window import Window

        scene = self._get_scene(trajectory)
        self._window = self._window or Window(scene.size)
        self._window.play(frames)
        if trajectory.stop:
            still_time = scene.still_time(trajectory)
            fall = range(next_frame, math.ceil(still_time * FPS))
            self._window.play(self._draw(trajectory, number / FPS) for number in fall)
            self._window.play([self._draw(trajectory, still_time)] * (FPS // 2))  # It stays for half a second.
