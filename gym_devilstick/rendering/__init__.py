"""Videos, windows and plots of a `Trajectory`. They need the `render` extra. See docs/rendering.md."""

from gym_devilstick.rendering.trajectory_plot import plot_trajectory
from gym_devilstick.rendering.video import save_video, show

__all__ = ["plot_trajectory", "save_video", "show"]
