"""From an env's steps to frames or a window. pygame is not imported until it must draw."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from gymnasium.error import ResetNeeded

from gym_devilstick.envs.recorder import RecordedStep, Recorder
from gym_devilstick.envs.task import Task
from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.frame_rate import FPS, TRAIL_SECONDS

if TYPE_CHECKING:
    from gym_devilstick.rendering.canvas import Frame
    from gym_devilstick.rendering.scene import Scene
    from gym_devilstick.rendering.window import Window


class Viewer(Recorder):
    """Remembers as much of an episode as its render mode has yet to draw."""

    def __init__(self, task: Task, mode: str) -> None:
        super().__init__(task)
        self._mode = mode
        self._forgotten = 0
        self._next_frame = 0
        self._scene: Scene | None = None
        self._window: Window | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_scene": None, "_window": None}

    def start(self, moment: RecordedStep) -> None:
        self._forgotten = self._next_frame = 0
        super().start(moment)

    def add(self, moment: RecordedStep) -> None:
        super().add(moment)
        undrawn = moment.time if self._mode == "rgb_array" else self._next_frame / FPS
        while len(self._moments) > 2 and self._moments[1].time < undrawn - TRAIL_SECONDS:
            self._moments.popleft()
            self._forgotten += 1
        if self._mode == "human":
            self.render()

    def render(self) -> Frame | list[Frame] | None:
        if not self._moments:
            raise ResetNeeded("Call reset() before render().")
        if self._scene is None:
            require_extra("Rendering", "pygame")
            from gym_devilstick.rendering.scene import Scene

            self._scene = Scene(self._task.parameters, self._task.orbit)
        scene, recent = self._scene, self.trajectory()
        now = float(recent.times[-1])
        if self._mode == "rgb_array":
            return scene.draw(recent, now, first_step=self._forgotten, pose=self._assigned)

        # Frames lie on one grid of simulated time, whatever the flights' lengths. A drop adds its own frame.
        last = math.floor(now * FPS) + bool(recent.stop)
        frames = (
            scene.draw(
                recent,
                min(index / FPS, now),
                first_step=self._forgotten,
                pose=self._assigned if index / FPS >= now else None,
            )
            for index in range(self._next_frame, last + 1)
        )
        if self._mode == "rgb_array_list":
            result = list(frames)
        else:
            from gym_devilstick.rendering.window import Window

            result, self._window = None, self._window or Window(scene.size)
            self._window.play(frames)
            if recent.stop and last >= self._next_frame:
                self._window.play([scene.draw(recent, now, first_step=self._forgotten)] * (FPS // 2))
        self._next_frame = last + 1
        return result

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
        self._scene = self._window = None
