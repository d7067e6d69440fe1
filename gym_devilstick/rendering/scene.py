"""Draws one frame: the stick of a trajectory at a given time, with a row of numbers below it."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gym_devilstick.model import Orbit, Parameters, Trajectory
from gym_devilstick.model.orbits import follows_circle, orbit_path, orbit_scales
from gym_devilstick.model.parameters import POSITION, THETA
from gym_devilstick.rendering.canvas import LAYOUT_WIDTH, Canvas, Colour, Frame, Point, blend
from gym_devilstick.rendering.captions import draw_captions, draw_ending, draw_readout
from gym_devilstick.rendering.fall import last_gravity
from gym_devilstick.rendering.geometry import centre_of, centres_of, is_dropped, state_after_impulse
from gym_devilstick.rendering.palette import (
    ARROW,
    BACKGROUND,
    CIRCLE,
    DARK,
    DROP,
    GREY,
    GRID,
    HAND,
    HEAD,
    LIGHT_GREY,
    PUSH,
    TAIL,
    TRAIL,
)
from gym_devilstick.utils.frame_rate import TRAIL_SECONDS
from gym_devilstick.utils.validation import Array

PUSH_SECONDS = 0.6
"""How long a push stays visible."""
STEADY_VIEW = 0.9
"""The view does not grow while the stick and its margin are within this fraction of it."""
_CENTRE = LAYOUT_WIDTH / 2
_MIN_HAND_RADIUS = 7.0
"""In pixels. A real hand stick is thinner than one pixel."""
_LABEL_DISTANCE = 44
"""In pixels, from the target of a preview to its label."""
_MAX_ORBIT_POSES = 60
_MAX_FALL_ZOOM = 3
"""After the end of a run, the view grows by at most this factor. A stick that flies farther leaves the picture."""


class Preview(NamedTuple):
    """What a player sees before an impulse: the state to aim for, and the predicted flight to draw in each colour."""

    target: Array
    flights: Mapping[Colour, Trajectory]


def _contact_and_direction(canvas: Canvas, trajectory: Trajectory, index: int, state: Array) -> tuple[Point, Point]:
    """Return the point at which an impulse hit, and a vector of one pixel in the impulse's direction."""
    along_stick = cmath.rect(1, state[THETA])
    contact = centre_of(state) + trajectory.offsets[index] * along_stick
    forward = 1j * along_stick * math.copysign(canvas.pixel, trajectory.impulses[index])
    return contact, forward


def draw_arrow(canvas: Canvas, tip: Point, forward: Point, length: float, colour: Colour) -> None:
    """Draw an arrow that is `length` pixels long. `forward` is a vector of one pixel in its direction."""
    canvas.draw_rounded_line(tip - length * forward, tip - 10 * forward, colour, 4)
    canvas.draw_polygon([tip, tip - (14 + 7j) * forward, tip - (14 - 7j) * forward], colour)


class Scene:
    """Draws frames that are `width` pixels wide: a square view of the stick, above a readout of numbers.

    Args:
        parameters: The model.
        orbit: The target, if there is one.
        width: In pixels.
        patterns: Those of a routine. The view then fits them all, and the target follows the trajectory's commands.

    Attributes:
        size: The width and the height of a frame, in pixels.
    """

    _ARROW_LENGTH = 50
    """In pixels, for the largest impulse of the target, and without the arrow's head."""
    _IN_WORDS = False
    """Whether the frame uses everyday words, in place of the model's symbols and terms."""

    def __init__(
        self,
        parameters: Parameters,
        orbit: Orbit | None,
        width: int = LAYOUT_WIDTH,
        patterns: Mapping[str, Orbit] | None = None,
    ) -> None:
        self._parameters = parameters
        self._orbit = orbit
        self._patterns = list((patterns or {}).items())
        readout_height = 2 * round(width / 16)
        self.size = (width, width + readout_height)

        centre_extent = 1.4 * parameters.radius
        self._typical_impulse = 0.0
        self._target_points: Array | None = None  # (hx, hy) along the paths of all targets
        if orbit is not None:
            orbits = [orbit, *(each for _, each in self._patterns)]
            radius, _ = orbit_scales(*orbits)
            self._target_points = np.vstack([orbit_path(each, 9) for each in orbits])
            centre_extent = max(1.4 * radius, float(np.abs(self._target_points).max()))
            self._typical_impulse = max(float(np.abs(each.impulses).max()) for each in orbits)
        self._extent = 1.08 * (centre_extent + parameters.length / 2)
        self._margin = 1.1  # The view keeps this multiple of the stick's reach in sight.
        self._last_background: dict[Orbit | None, Frame] = {}

    def draw(
        self,
        trajectory: Trajectory,
        time: float,
        *,
        first_step: int = 0,
        title: str = "",
        speed: float = 1.0,
        pose: Array | None = None,
        preview: Preview | None = None,
    ) -> Frame:
        """Return the frame at `time`.

        Args:
            trajectory: What to draw.
            time: In s. After `still_time`, nothing moves any more.
            first_step: The number of impulses that came before this trajectory.
            title: Text for the top left corner.
            speed: How fast the frames are played. The frame says so, unless it is 1.
            pose: A state in which to draw the stick, instead of the trajectory's.
            preview: A target and predicted flights, to draw instead of the last impulse.
        """
        end_time = float(trajectory.times[-1])
        video_time = time
        motion_time = min(time, self.still_time(trajectory))
        time = min(time, end_time)
        # `step` is the number of the impulse whose flight is shown, counted from 1.
        if time == end_time:
            step = len(trajectory.impulses)  # A search by time would miss a stall, which takes no time.
            state = self._state_after_end(trajectory, motion_time)
        else:
            step = int(np.searchsorted(trajectory.times, time))
            state = trajectory.at(time)
        crossing_state = trajectory.states[step]
        if pose is not None:
            state = pose
            crossing_state = pose
        dropped = is_dropped(trajectory, time)

        # At a crossing, the target and the command are already those of the next flight, if there will be one.
        flight = max(step - 1, 0)
        is_over = time == end_time and (trajectory.stop is not None or trajectory.success is not None)
        looks_ahead = time >= trajectory.times[step] and not is_over
        command, target = self._command(trajectory, step if looks_ahead else flight)
        _, flight_target = self._command(trajectory, flight if pose is None else step)

        extent = self._extent_to_show(state)
        if motion_time > end_time:
            extent = min(extent, _MAX_FALL_ZOOM * self._extent_to_show(crossing_state))
        frame = self._background(extent, target)
        canvas = Canvas(frame, extent)
        self._draw_behind_stick(canvas, trajectory, motion_time, state, target)
        if dropped:
            self._mark_fall(canvas, trajectory, motion_time, extent)
        if preview is not None:
            self._draw_preview(canvas, preview)
        elif step > 0:
            self._draw_last_impulse(canvas, trajectory, step - 1, motion_time)
        self._draw_stick(canvas, state, DROP if dropped else DARK)
        self._draw_pushes(canvas, trajectory, step, motion_time)
        draw_readout(canvas, trajectory, flight_target, time, crossing_state, step, first_step, in_words=self._IN_WORDS)
        draw_captions(canvas, title, command, speed)
        draw_ending(canvas, trajectory, video_time, in_words=self._IN_WORDS)
        return frame

    def still_time(self, trajectory: Trajectory) -> float:
        """Return the time from which nothing moves. In the diagram, that is the end of the trajectory."""
        return float(trajectory.times[-1])

    def _state_after_end(self, trajectory: Trajectory, time: float) -> Array:
        """Return the state in which to draw the stick at or after the end of the trajectory."""
        return np.asarray(trajectory.states[-1])

    def _command(self, trajectory: Trajectory, index: int) -> tuple[str | None, Orbit | None]:
        """Return the name and the target of the flight that begins at a state. Only a routine has names."""
        if not self._patterns or trajectory.commands is None:
            return None, self._orbit
        return self._patterns[int(trajectory.commands[index])]

    def _extent_to_show(self, state: Array) -> float:
        """Return half the width of the view, in metres. It grows smoothly when the stick comes near the edge."""
        needed = self._margin * (float(np.abs(state[POSITION]).max()) + self._parameters.length / 2)
        excess = max(0.0, needed / self._extent - STEADY_VIEW)
        if excess < 0.2:
            return self._extent * (1 + excess**2 / 0.4)
        return self._extent * (STEADY_VIEW + excess)

    def _background(self, extent: float, target: Orbit | None) -> Frame:
        """Return a new frame with all that does not move. It is drawn again only for a new target or zoom."""
        if extent == self._extent and target in self._last_background:
            return self._last_background[target].copy()
        width, height = self.size
        frame = np.empty((height, width, 3), np.uint8)
        canvas = Canvas(frame, extent)
        canvas.fill_rectangle(0, 0, LAYOUT_WIDTH, 600, BACKGROUND)
        self._draw_background(canvas, extent, target)
        if extent == self._extent:
            self._last_background = {target: frame.copy()}
        return frame

    def _draw_background(self, canvas: Canvas, extent: float, target: Orbit | None) -> None:
        """Draw the grid, its scale, and the path and the poses of the target orbit."""
        grid_spacing = 10.0 ** math.floor(math.log10(extent / 1.2))
        lines_each_side = int(extent / grid_spacing)
        for index in range(-lines_each_side, lines_each_side + 1):
            position = _CENTRE + index * grid_spacing / canvas.pixel
            canvas.fill_rectangle(position, 0, 1, LAYOUT_WIDTH, GRID)
            canvas.fill_rectangle(0, position, LAYOUT_WIDTH, 1, GRID)
        canvas.fill_rectangle(14, 498, grid_spacing / canvas.pixel, 2, GREY)
        canvas.draw_text(f"{grid_spacing:g} m", 14, 483, GREY, 11, align=0)

        if target is None or follows_circle(target):
            canvas.draw_circle(self._parameters.radius, CIRCLE, 2)
        else:
            for start, end in pairwise(centres_of(orbit_path(target, 16))):
                canvas.draw_line(start, end, CIRCLE, 2)
        if target is not None:
            stride = math.ceil(len(target) / _MAX_ORBIT_POSES)
            for state in target.states[::stride]:
                self._draw_pose(canvas, state, LIGHT_GREY)

    def _draw_behind_stick(
        self, canvas: Canvas, trajectory: Trajectory, time: float, state: Array, target: Orbit | None
    ) -> None:
        """Draw what moves behind the stick, which is in `state`. In the diagram, that is only the trail."""
        self._draw_trail(canvas, trajectory, time, min_opacity=0.06)

    def _centre_and_half_axis(self, state: Array) -> tuple[Point, Point]:
        """Return the stick's centre, and the vector from there to its head."""
        return centre_of(state), cmath.rect(self._parameters.length / 2, state[THETA])

    def _stick_width(self, canvas: Canvas) -> float:
        """Return the stick's width in pixels. It is smaller in a wider view."""
        return min(7.0, max(3.0, self._parameters.length / canvas.pixel / 10))

    def _hand_radius(self, canvas: Canvas, trajectory: Trajectory) -> float:
        """Return the radius in pixels with which the hand stick is drawn, or 0 if the impulses were ideal."""
        if trajectory.hand_radius is None:
            return 0.0
        return max(_MIN_HAND_RADIUS, trajectory.hand_radius / canvas.pixel)

    def _draw_pose(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        """Draw a thin stick in one colour, for a state other than the present one."""
        centre, half_axis = self._centre_and_half_axis(state)
        width = 0.7 * self._stick_width(canvas)
        canvas.draw_rounded_line(centre - half_axis, centre + half_axis, colour, width)
        canvas.draw_dot(centre + half_axis, colour, width)

    def _draw_stick(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        centre, half_axis = self._centre_and_half_axis(state)
        width = self._stick_width(canvas)
        canvas.draw_rounded_line(centre - half_axis, centre + half_axis, colour, width)
        canvas.draw_rounded_line(centre - half_axis, centre - 0.72 * half_axis, TAIL, 1.2 * width)
        canvas.draw_dot(centre + half_axis, HEAD, width)
        canvas.draw_dot(centre, BACKGROUND, 0.25 * width)

    def _draw_trail(self, canvas: Canvas, trajectory: Trajectory, time: float, min_opacity: float) -> None:
        """Draw the recent path of the centre of mass, which fades with age."""
        times = trajectory.times
        start_time = max(time - TRAIL_SECONDS, float(times[0]))
        # The path has a corner at each impulse, so those times are sampled too.
        impulse_times = times[np.searchsorted(times, start_time) : np.searchsorted(times, time)][-200:]
        sample_times = np.union1d(np.linspace(start_time, time, 48), impulse_times)
        segments = pairwise(centres_of(trajectory.at(sample_times)))
        opacities = (1 - (time - sample_times[1:]) / TRAIL_SECONDS) ** 1.5
        for (older, newer), opacity in zip(segments, opacities.tolist(), strict=True):
            if opacity > min_opacity:
                canvas.draw_line(older, newer, blend(TRAIL, BACKGROUND, opacity), 2)

    def _mark_fall(self, canvas: Canvas, trajectory: Trajectory, time: float, extent: float) -> None:
        """Draw the path and some poses through which a dropped stick will fall."""
        gravity = last_gravity(trajectory)
        fall_time = math.sqrt(2 * extent / gravity) if gravity else 1.0
        states = trajectory.at(time + fall_time * np.linspace(0, 1, 37)[1:])
        for index, centre in enumerate(centres_of(states)):
            colour = blend(DROP, BACKGROUND, 0.5 - 0.4 * index / len(states))
            canvas.draw_dot(centre, colour, 2)
            if index % 6 == 5:
                self._draw_pose(canvas, states[index], colour)

    def _draw_last_impulse(self, canvas: Canvas, trajectory: Trajectory, index: int, time: float) -> None:
        """Draw an impulse's arrow, and the stick as it was then. Both fade during the flight."""
        state = state_after_impulse(trajectory, index)
        start_time, end_time = trajectory.times[index : index + 2]
        opacity = 1.0
        if end_time > start_time:
            opacity -= 0.55 * (time - start_time) / (end_time - start_time)
        self._draw_pose(canvas, state, blend(GREY, LIGHT_GREY, 0.8 * opacity))
        self._draw_impulse_arrow(canvas, trajectory, index, state, blend(ARROW, BACKGROUND, opacity))
        self._draw_hand(canvas, trajectory, index, state, opacity)

    def _draw_hand(self, canvas: Canvas, trajectory: Trajectory, index: int, state: Array, opacity: float) -> None:
        """Draw the hand stick where it hit, if there is one. It points out of the plane, so it looks like a disc."""
        radius = self._hand_radius(canvas, trajectory)
        if radius == 0 or trajectory.impulses[index] == 0:
            return
        contact, forward = _contact_and_direction(canvas, trajectory, index, state)
        centre = contact - (self._stick_width(canvas) / 2 + radius) * forward
        canvas.draw_dot(centre, blend(DARK, BACKGROUND, opacity), radius)
        canvas.draw_dot(centre, blend(HAND, BACKGROUND, opacity), radius - 1.5)

    def _draw_impulse_arrow(
        self, canvas: Canvas, trajectory: Trajectory, index: int, state: Array, colour: Colour
    ) -> None:
        """Draw an arrow with its tip on the point of contact, or on the hand. A larger impulse has a longer one."""
        impulse = float(trajectory.impulses[index])
        if impulse == 0:
            return
        contact, forward = _contact_and_direction(canvas, trajectory, index, state)
        gap = 3 + 2 * self._hand_radius(canvas, trajectory)
        typical_impulse = self._typical_impulse or float(np.abs(trajectory.impulses).max())
        length = 14 + min(self._ARROW_LENGTH * abs(impulse) / typical_impulse, 110)
        draw_arrow(canvas, contact - gap * forward, forward, length, colour)

    def _draw_preview(self, canvas: Canvas, preview: Preview) -> None:
        target_centre = centre_of(preview.target)
        canvas.draw_dot(target_centre, blend(TRAIL, BACKGROUND, 0.2), 17)
        self._draw_pose(canvas, preview.target, TRAIL)
        label = target_centre / canvas.pixel + cmath.rect(_LABEL_DISTANCE, cmath.phase(target_centre))
        canvas.draw_text("target", _CENTRE + label.real, _CENTRE - 7 - label.imag, TRAIL, 13)

        for colour, flight in preview.flights.items():
            start_state, end_state = flight.states
            for point in centres_of(flight.at(np.linspace(0, flight.duration, 16))):
                canvas.draw_dot(point, colour, 1.6)
            self._draw_pose(canvas, end_state, DROP if flight.stop else colour)
            self._draw_impulse_arrow(canvas, flight, 0, start_state, colour)
            self._draw_hand(canvas, flight, 0, start_state, 1.0)

    def _draw_pushes(self, canvas: Canvas, trajectory: Trajectory, step: int, time: float) -> None:
        """Draw each recent push as an arrow that starts where it happened, and write the size of the last one."""
        if trajectory.pushes is None:
            return
        first_recent = int(np.searchsorted(trajectory.times, time - PUSH_SECONDS))
        indices = first_recent + np.flatnonzero(trajectory.pushes[first_recent:step].any(axis=1))
        for index in indices.tolist():
            push = complex(*trajectory.pushes[index])
            age = time - trajectory.times[index]
            colour = blend(PUSH, BACKGROUND, 1 - 0.7 * age / PUSH_SECONDS)
            start = centre_of(state_after_impulse(trajectory, index))
            forward = cmath.rect(canvas.pixel, cmath.phase(push))
            length = 24 + min(25 * abs(push), 90)
            draw_arrow(canvas, start + length * forward, forward, length, colour)
            if index == indices[-1]:
                canvas.draw_text(f"push {abs(push):.2g} m/s", 498, 40, colour, 15, align=1)
