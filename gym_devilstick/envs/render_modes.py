"""The render modes that an env offers. What draws them is imported only for an env that has one."""

from __future__ import annotations

from typing import TYPE_CHECKING

import gymnasium as gym

from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import Info
from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.frame_rate import FPS
from gym_devilstick.utils.validation import unknown_name_message

if TYPE_CHECKING:
    from gym_devilstick.envs.viewer import Viewer

METADATA: Info = {"render_modes": ["human", "rgb_array", "rgb_array_list", "rgb_array_juggler"], "render_fps": FPS}


def make_viewer(task: Task, render_mode: str | None) -> Viewer | None:
    if render_mode is None:
        return None
    if render_mode not in METADATA["render_modes"]:
        raise ValueError(unknown_name_message("render_mode", render_mode, METADATA["render_modes"]))
    if render_mode == "human":
        # `reset` and `step` draw in this mode, and must not fail halfway.
        require_extra("render_mode='human'", "pygame")
    from gym_devilstick.envs.viewer import Viewer

    return Viewer(task, render_mode)


def warn_no_render_mode() -> None:
    gym.logger.warn("render() draws nothing without a render mode. Make the env with render_mode='rgb_array'.")
