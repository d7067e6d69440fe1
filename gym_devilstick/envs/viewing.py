"""The render modes: from an env's infos to frames or a window. pygame is not imported until it must draw."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from gym_devilstick._checks import choice
from gym_devilstick._extras import require
from gym_devilstick._timing import FPS, TRAIL_SECONDS
from gym_devilstick.envs.rules import Failure
from gym_devilstick.envs.task import Task
from gym_devilstick.model import Trajectory

if TYPE_CHECKING:
    from gym_devilstick.rendering.scene import Scene
    from gym_devilstick.rendering.window import Window

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "rgb_array_list"], "render_fps": FPS}

_KEYS = ("time", "impulse", "offset", "orbit_distance", "failure")
Crossing = tuple[float, ...]


def crossing(info: Mapping[str, Any]) -> Crossing:
    """Copy from an info what a trajectory needs: `_KEYS`, then the state."""
    return (*[float(info[key]) for key in _KEYS], *info["state"].tolist())


def trajectory_of(task: Task, crossings: Iterable[Crossing]) -> Trajectory:
    table = np.array(list(crossings))
    times, impulses, offsets, distances, failures = table[:, : len(_KEYS)].T
    stop = Failure(int(failures[-1])).name.lower().replace("_", " ") if failures[-1] else None
    states = table[:, len(_KEYS) :]
    return Trajectory(task.parameters, times, states, impulses[1:], offsets[1:], stop, task.orbit, distances)


class Viewer:
    """Remembers as much of an episode as its render mode has yet to draw."""

    def __init__(self, task: Task, mode: str) -> None:
        self._task, self._mode = task, mode
        self._crossings: deque[Crossing] = deque()
        self._forgotten = 0
        self._next_frame = 0
        self._scene: Scene | None = None
        self._window: Window | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scene": None, "_window": None}

    def start(self, info: Mapping[str, Any]) -> None:
        self._crossings.clear()
        self._forgotten = self._next_frame = 0
        self.add(info)

    def add(self, info: Mapping[str, Any]) -> None:
        self._crossings.append(crossing(info))
        undrawn = self._crossings[-1][0] if self._mode == "rgb_array" else self._next_frame / FPS
        while len(self._crossings) > 2 and self._crossings[1][0] < undrawn - TRAIL_SECONDS:
            self._crossings.popleft()
            self._forgotten += 1
        if self._mode == "human":
            self.render()

    def render(self) -> Any:
        if not self._crossings:
            raise ResetNeeded("Call reset() before render().")
        if self._scene is None:
            require("Rendering", "pygame")
            from gym_devilstick.rendering.scene import Scene

            self._scene = Scene(self._task.parameters, self._task.orbit)
        scene, recent = self._scene, trajectory_of(self._task, self._crossings)
        now = float(recent.times[-1])
        if self._mode == "rgb_array":
            return scene.draw(recent, now, first_step=self._forgotten)

        # Frames lie on one grid of simulated time, whatever the flights' lengths. A drop adds its own frame.
        last = math.floor(now * FPS) + bool(recent.stop)
        frames = (
            scene.draw(recent, min(index / FPS, now), first_step=self._forgotten)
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


def make_viewer(task: Task, render_mode: str | None) -> Viewer | None:
    if render_mode is None:
        return None
    if choice("render_mode", render_mode, METADATA["render_modes"]) == "human":
        # `reset` and `step` draw in this mode, and must not fail halfway.
        require("render_mode='human'", "pygame")
    return Viewer(task, render_mode)


def warn_no_render_mode() -> None:
    gym.logger.warn("render() draws nothing without a render mode. Make the env with render_mode='rgb_array'.")
