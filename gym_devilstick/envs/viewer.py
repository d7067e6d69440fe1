"""Turns an env's steps into frames, or shows them in a window. pygame is imported only when something is drawn."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from gymnasium.error import ResetNeeded

from gym_devilstick.envs.recorder import RecordedStep, Recorder
from gym_devilstick.envs.task import Task
from gym_devilstick.model import Trajectory
from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.frame_rate import FPS, TRAIL_SECONDS

if TYPE_CHECKING:
    from gym_devilstick.rendering.canvas import Frame
    from gym_devilstick.rendering.scene import Scene
    from gym_devilstick.rendering.window import Window

_ONE_FRAME_MODES = ("rgb_array", "rgb_array_juggler")
_JUGGLER_MODES = ("human", "rgb_array_juggler")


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
            return self._draw(trajectory, float(trajectory.times[-1]))

        frame_numbers = self._new_frame_numbers(trajectory)
        frames = None
        if self._mode == "rgb_array_list":
            frames = list(self._draw_frames(trajectory, frame_numbers))
        else:
            self._show_in_window(trajectory, frame_numbers)
        self._next_frame = frame_numbers.stop
        return frames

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

    def _new_frame_numbers(self, trajectory: Trajectory) -> range:
        """Return the frames that are not drawn yet. Frame n shows the time n / FPS, however long the flights are."""
        last_frame = math.floor(trajectory.times[-1] * FPS)
        if trajectory.stop:
            last_frame += 1  # A drop has a frame of its own.
        return range(self._next_frame, last_frame + 1)

    def _draw_frames(self, trajectory: Trajectory, frame_numbers: range) -> Iterator[Frame]:
        for number in frame_numbers:
            yield self._draw(trajectory, number / FPS)

    def _draw(self, trajectory: Trajectory, time: float) -> Frame:
        """Return the frame at `time`, or at the present time if that is earlier."""
        now = float(trajectory.times[-1])
        pose = self._assigned_state if time >= now else None
        scene = self._get_scene(trajectory)
        return scene.draw(trajectory, min(time, now), first_step=self._discarded_steps, pose=pose)

    def _get_scene(self, trajectory: Trajectory) -> Scene:
        if self._scene is None:
            require_extra("Rendering", "pygame")
            from gym_devilstick.rendering.juggler_scene import JugglerScene
            from gym_devilstick.rendering.scene import Scene

            scene_class = JugglerScene if self._mode in _JUGGLER_MODES else Scene
            self._scene = scene_class(self._task.parameters, self._task.orbit, patterns=trajectory.patterns)
        return self._scene

    def _show_in_window(self, trajectory: Trajectory, frame_numbers: range) -> None:
        scene = self._get_scene(trajectory)
        if self._window is None:
            from gym_devilstick.rendering.window import Window

            self._window = Window(scene.size)
        self._window.play(self._draw_frames(trajectory, frame_numbers))
        has_just_dropped = trajectory.stop is not None and len(frame_numbers) > 0
        if has_just_dropped:
            last_frame = self._draw(trajectory, float(trajectory.times[-1]))
            self._window.play([last_frame] * (FPS // 2))  # It stays for half a second.
