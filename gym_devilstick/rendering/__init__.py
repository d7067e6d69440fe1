"""Videos, windows and plots of a `Trajectory`. They need the `render` extra. See docs/rendering.md."""

from typing import TYPE_CHECKING

from gym_devilstick.utils.imports import lazy_attributes

if TYPE_CHECKING:
    from gym_devilstick.rendering.trajectory_plot import plot_trajectory
    from gym_devilstick.rendering.video import save_video, show

FPS = 50

__all__ = ["plot_trajectory", "save_video", "show"]
__getattr__, __dir__ = lazy_attributes(__name__, trajectory_plot=("plot_trajectory",), video=("save_video", "show"))
