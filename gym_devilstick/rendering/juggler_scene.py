"""The frame with the juggler. It has fewer marks than the diagram, and a key that names them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise

import numpy as np

from gym_devilstick.model import Orbit, Parameters, Trajectory
from gym_devilstick.model.orbits import orbit_path
from gym_devilstick.rendering.canvas import LAYOUT_WIDTH, Canvas, Colour, Point, blend
from gym_devilstick.rendering.fall import Fall
from gym_devilstick.rendering.geometry import centre_of, centres_of, is_dropped, state_after_impulse
from gym_devilstick.rendering.juggler import FLOOR, Juggler
from gym_devilstick.rendering.palette import ARROW, BACKGROUND, DARK, GREY, GROUND, LIGHT_GREY, TRAIL
from gym_devilstick.rendering.scene import STEADY_VIEW, Scene, draw_arrow
from gym_devilstick.utils.validation import Array

_MIN_HEIGHT = 3.2
"""The juggler is at least this many times as tall as the stick is long."""
_FEET = -0.8
"""Where the feet are, if the bottom of the view is −1. The key is below them."""
_HORIZON = 0.92
"""The far edge of the ground, as a fraction of the level of the feet."""
_SMALL_PATTERN = 0.75
"""In m. If the stick's centre stays this near to the origin in x and y on every target, the view is a close-up."""
_CLOSE_UP_HEIGHT = 2.7
"""The juggler's height in a close-up, if the top of the view is 1. Its head is then just below the top."""
_CLOSE_UP_THICKNESS = 0.6
"""The hand sticks are thinner in a close-up, so that the devil-stick stands out."""
_KEY_TOP = 471
_KEY_LEVEL = 481
_GOAL_LEVEL = 499
_DASHES = 36
"""A target's path has about this many dashes."""
_STALL_SECONDS = 0.2
"""A stall has no flight. Its arrow fades as in a flight that lasts this long."""


@lru_cache(maxsize=32)
def _dashes(parameters: Parameters, target: Orbit | None) -> list[tuple[Point, Point]]:
    """Return the dashes of the target's path or, without a target, of the constraint circle."""
    if target is None:
        points = (parameters.radius * np.exp(1j * np.linspace(0, math.tau, 2 * _DASHES, endpoint=False))).tolist()
    else:
        # Each flight begins and ends with a dash. So where the stick returns along the same path, the gaps stay open.
        dashes_per_flight = min(max(_DASHES // len(target), 2), 12)
        points = centres_of(orbit_path(target, 2 * dashes_per_flight))
    dashes = list(zip(points[::2], points[1::2], strict=True))
    return dashes[:: max(1, len(dashes) // (2 * _DASHES))]


def _draw_key(canvas: Canvas) -> None:
    def draw_line(left: float, right: float, colour: Colour) -> None:
        canvas.draw_line(canvas.point_at(left, _KEY_LEVEL), canvas.point_at(right, _KEY_LEVEL), colour, 2)

    draw_line(14, 21, GREY)
    draw_line(27, 34, GREY)
    draw_line(114, 130, TRAIL)
    draw_arrow(canvas, canvas.point_at(235, _KEY_LEVEL), canvas.pixel, 20, ARROW)
    for x, label in ((39, "target path"), (136, "actual path"), (240, "hit")):
        canvas.draw_text(label, x, _KEY_LEVEL - 6, GREY, 12, align=0)
    canvas.draw_text("Goal: juggle the stick along the target path", 14, _GOAL_LEVEL - 6, DARK, 12, align=0)


def _round_length(most: float) -> float:
    """Return the greatest of ..., 0.5, 1, 2, 5, ... that is at most `most`."""
    decade = 10.0 ** math.floor(math.log10(most))
    return max(factor * decade for factor in (1, 2, 5) if factor == 1 or factor * decade <= most)


def _draw_scale_bar(canvas: Canvas, length: float) -> None:
    """Draw a bar of `length` metres, above the place of the banners."""
    right = canvas.point_at(498, 467)
    left = right - length
    half_tick = 3j * canvas.pixel
    canvas.draw_line(left, right, GREY, 1)
    for end in (left, right):
        canvas.draw_line(end - half_tick, end + half_tick, GREY, 1)
    middle = 498 - length / canvas.pixel / 2
    canvas.draw_text(f"{length:g} m", middle, 450, GREY, 11)


def _close_up_extent(target_points: Array, length: float) -> float:
    """Return half the width of the smallest view in which a stick on these points is whole, and above the key."""
    reach = float(np.abs(target_points).max()) + length / 2
    _, lowest_centre = target_points.min(axis=0)
    bottom = float(lowest_centre) - length / 2
    return max(reach / STEADY_VIEW, bottom / _FEET)


class JugglerScene(Scene):
    """A `Scene` in which a figure juggles the stick. The figure is scaled so that it can reach every pattern.

    Small patterns get a close-up, without the legs. When the stick falls, the view grows until it shows the ground.
    """

    _ARROW_LENGTH = 28
    _IN_WORDS = True

    def __init__(
        self,
        parameters: Parameters,
        orbit: Orbit | None,
        width: int = LAYOUT_WIDTH,
        patterns: Mapping[str, Orbit] | None = None,
    ) -> None:
        super().__init__(parameters, orbit, width, patterns)
        min_height = _MIN_HEIGHT * parameters.length
        points = self._target_points
        self._is_close_up = False
        if points is not None and np.abs(points).max() <= _SMALL_PATTERN:
            self._is_close_up = True
            height = max(_CLOSE_UP_HEIGHT * _close_up_extent(points, parameters.length), min_height)
            self._extent = height / _CLOSE_UP_HEIGHT
            self._margin = 1.0
        else:
            height = max(self._extent * _FEET / FLOOR, min_height)
            self._extent = height * FLOOR / _FEET
        self._floor = height * FLOOR
        self._juggler = Juggler(height, _CLOSE_UP_THICKNESS if self._is_close_up else 1.0)

    def still_time(self, trajectory: Trajectory) -> float:
        """Return the end of the trajectory or, after a drop, the end of the fall."""
        if trajectory.stop is None:
            return super().still_time(trajectory)
        return Fall(trajectory, self._floor).end_time

    def _state_after_end(self, trajectory: Trajectory, time: float) -> Array:
        if trajectory.stop is None:
            return super()._state_after_end(trajectory, time)
        return Fall(trajectory, self._floor).at(time)

    def _extent_to_show(self, state: Array) -> float:
        """Keep the stick's centre above the key and the banner too."""
        return max(super()._extent_to_show(state), centre_of(state).imag / _FEET)

    def _stick_width(self, canvas: Canvas) -> float:
        width = super()._stick_width(canvas)
        return 1.3 * width if self._is_close_up else width

    def _draw_background(self, canvas: Canvas, extent: float, target: Orbit | None) -> None:
        horizon = LAYOUT_WIDTH / 2 - _HORIZON * self._floor / canvas.pixel
        canvas.fill_rectangle(0, horizon, LAYOUT_WIDTH, LAYOUT_WIDTH, GROUND)
        self._juggler.draw_feet(canvas)
        _draw_key(canvas)
        _draw_scale_bar(canvas, _round_length(extent / 1.5))

    def _draw_behind_stick(
        self, canvas: Canvas, trajectory: Trajectory, time: float, state: Array, target: Orbit | None
    ) -> None:
        """Draw the figure. The paths lie in front of its body, and behind its hand sticks."""
        stick_radius = self._stick_width(canvas) * canvas.pixel / 2
        _, last_target = self._command(trajectory, -1)
        pose = self._juggler.pose(trajectory, time, stick_radius, last_target)
        self._juggler.draw_body(canvas, pose, centre_of(state), smiles=not is_dropped(trajectory, time))
        if self._is_close_up:
            canvas.fill_rectangle(0, _KEY_TOP, LAYOUT_WIDTH, LAYOUT_WIDTH - _KEY_TOP, GROUND)  # hides the legs
            _draw_key(canvas)
        self._draw_trail(canvas, trajectory, time, min_opacity=0.25)  # A paler line would look white on the body.
        for start, end in _dashes(self._parameters, target):  # after the trail, which would hide them
            canvas.draw_line(start, end, GREY, 1)
        self._juggler.draw_hand_sticks(canvas, pose)

    def _mark_fall(self, canvas: Canvas, trajectory: Trajectory, time: float, extent: float) -> None:
        """Draw the path since the last hit, which does not fade, and a shadow under a stick that has landed."""
        last_hit = max(len(trajectory.impulses) - 1, 0)
        path = trajectory.at(np.linspace(trajectory.times[last_hit], time, 48))
        for start, end in pairwise(centres_of(path)):
            canvas.draw_line(start, end, TRAIL, 2)

        fall = Fall(trajectory, self._floor)
        if fall.has_landed(time):
            centre, half_axis = self._centre_and_half_axis(fall.at(time))
            width = self._stick_width(canvas)
            below = centre - 0.7j * width * canvas.pixel
            canvas.draw_rounded_line(below - 1.3 * half_axis, below + 1.3 * half_axis, LIGHT_GREY, width)

    def _draw_last_impulse(self, canvas: Canvas, trajectory: Trajectory, index: int, time: float) -> None:
        """Draw a hit's arrow behind the place where the hand stick was."""
        opacity = self._arrow_opacity(trajectory, index, time)
        if opacity > 0.15:
            state = state_after_impulse(trajectory, index)
            self._draw_impulse_arrow(canvas, trajectory, index, state, blend(ARROW, BACKGROUND, opacity))

    def _arrow_opacity(self, trajectory: Trajectory, index: int, time: float) -> float:
        """Return how strongly a hit's arrow is drawn. It fades, and is soon gone."""
        start_time, end_time = trajectory.times[index : index + 2]
        flight_time = end_time - start_time if end_time > start_time else _STALL_SECONDS
        progress = (time - start_time) / flight_time
        return float(1 - (progress / 0.3) ** 2)

    def _hand_radius(self, canvas: Canvas, trajectory: Trajectory) -> float:
        """Return the radius in pixels of a hand stick's tip, with a margin. A hit's arrow ends behind it."""
        return self._juggler.tip_radius / canvas.pixel + 1


class JugglerSnapshot(JugglerScene):
    """For one frame per step. Such a frame shows the end of a flight, so the hit's arrow must not fade."""

    def _arrow_opacity(self, trajectory: Trajectory, index: int, time: float) -> float:
        return 1.0
