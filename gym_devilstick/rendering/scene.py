"""Draws one frame: the stick of a trajectory at a given time, its captions, and a row of numbers below it."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gym_devilstick.model import Orbit, Parameters, Trajectory
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.model.orbits import follows_circle, orbit_path, orbit_scales
from gym_devilstick.model.parameters import OMEGA, POSITION, THETA, VELOCITY
from gym_devilstick.model.trajectory import position_errors
from gym_devilstick.rendering.canvas import (
    ARROW,
    BACKGROUND,
    CIRCLE,
    DARK,
    DROP,
    GREY,
    GRID,
    HAND,
    HEAD,
    LAYOUT_WIDTH,
    LIGHT_GREY,
    OFF_TARGET,
    PANEL,
    PUSH,
    SUCCESS,
    TAIL,
    TRAIL,
    Canvas,
    Colour,
    Frame,
    Point,
    blend,
)
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.frame_rate import FPS, TRAIL_SECONDS
from gym_devilstick.utils.validation import Array


def centre_of(state: Array) -> Point:
    return complex(*state[POSITION])


def centres_of(states: Array) -> list[Point]:
    hx, hy = unstack(states[:, POSITION])
    return list((hx + 1j * hy).tolist())


def state_after_impulse(trajectory: Trajectory, index: int) -> Array:
    """Return the state in which a flight began. If the state was assigned, the last flight ended somewhere else."""
    start_time, end_time = trajectory.times[index : index + 2]
    if end_time > start_time:
        return trajectory.at(np.nextafter(start_time, end_time))
    return np.asarray(trajectory.states[index + 1])  # The stick stalled, so there was no flight.


def is_dropped(trajectory: Trajectory, time: float) -> bool:
    """Return whether the hit that ended the run has been made by `time`."""
    if trajectory.stop is None:
        return False
    has_ended = time >= trajectory.times[-1]  # A stall takes no time.
    return bool(has_ended or time > trajectory.times[-2])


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


_MAX_TITLE_LENGTH = 44
_MAX_TITLE_LENGTH_BESIDE_SPEED = 30
_MAX_COMMAND_LENGTH = 24
_DROPS_IN_WORDS = {
    "stalled": "lost: it spins too slowly",
    "overspun": "lost: it spins too fast",
    "out of reach": "lost: it is out of reach",
}


def shorten(text: str, max_length: int) -> str:
    """Return the text, or only its end if it is too long. The end of a path says the most."""
    if len(text) <= max_length:
        return text
    return "..." + text[-(max_length - 3) :]


def _draw_banner(canvas: Canvas, text: str, colour: Colour) -> None:
    canvas.fill_rectangle(288, 478, 210, 26, colour)
    canvas.draw_text(text, 393, 484, BACKGROUND, 14)


def draw_ending(canvas: Canvas, trajectory: Trajectory, time: float, *, in_words: bool) -> None:
    """If the run has ended by `time`, draw a banner that says how."""
    time_since_end = time - trajectory.times[-1]
    if time_since_end < 0:
        return
    if trajectory.stop is not None:
        _draw_banner(canvas, _describe_drop(trajectory.stop, in_words=in_words), DROP)
    elif trajectory.success is not None:
        _draw_banner(canvas, _verdict(trajectory), SUCCESS if trajectory.success else GREY)
    elif time_since_end > 2 / FPS:  # Other runs are still playing beside this one.
        _draw_banner(canvas, "run over, still up", GREY)


def _describe_drop(reason: str, *, in_words: bool) -> str:
    if in_words and reason in _DROPS_IN_WORDS:
        return _DROPS_IN_WORDS[reason]
    return f"dropped: {reason}" if len(reason) < 16 else "ended early"


def _verdict(trajectory: Trajectory) -> str:
    """Return the words for an episode that has reached its time limit."""
    commands = trajectory.commands
    if commands is None:
        return "success: on the orbit" if trajectory.success else "still up, but off the orbit"
    if (commands == commands[0]).all():
        # A command that was repeated looks like one that was never completed, but they are judged differently.
        return "success" if trajectory.success else "still up, but no success"
    # A routine is judged at the end of each command. So it may be a success, and yet end far from an orbit.
    return "success: every command" if trajectory.success else "still up, missed a command"


def draw_captions(canvas: Canvas, title: str, command: str | None, speed: float) -> None:
    """Write the title and the command in the top left corner. In the top right one, say if time is not real time."""
    if title:
        max_length = _MAX_TITLE_LENGTH if speed == 1 else _MAX_TITLE_LENGTH_BESIDE_SPEED
        canvas.draw_text(shorten(title, max_length), 14, 12, DARK, 18, align=0)
    if command is not None:
        top = 44 if title else 12
        canvas.draw_text("commanded trick:", 14, top, GREY, 12, align=0)
        canvas.draw_text(shorten(printable(command), _MAX_COMMAND_LENGTH), 14, top + 14, TAIL, 26, align=0)
    if speed != 1:
        kind = "slow motion" if speed < 1 else "fast motion"
        canvas.draw_text(f"{kind} ×{speed:g}", 498, 14, GREY, 15, align=1)


_SPIN_TOLERANCE = 0.05
"""The readout marks an ω that differs from its target by more than this fraction."""
_NEAR_TARGET = 0.1
"""Below this distance d, the stick is called "on target"."""


class _Column(NamedTuple):
    """One number of the readout."""

    label: str
    value: str
    colour: Colour = DARK


def draw_readout(
    canvas: Canvas,
    trajectory: Trajectory,
    orbit: Orbit | None,
    time: float,
    crossing_state: Array,
    step: int,
    first_step: int,
    *,
    in_words: bool,
) -> None:
    """Draw the row of numbers. `crossing_state` is the state in which the present flight ends.

    `in_words` is for a viewer who does not know the model: it has fewer numbers, and no symbols.
    """
    count = _Column("hits" if in_words else "step", str(first_step + step))
    clock = _Column("time (s)", f"{time:.2f}")
    spins = _spin_columns(orbit, crossing_state, "spin" if in_words else "ω")
    hit = [] if in_words else _hit_columns(trajectory, step)
    if in_words and trajectory.distances is not None:
        # Like the spins, it is for the present flight. The last flight may have had another command.
        distance = _error_column(float(trajectory.distances[step]))
    else:
        last_crossing = step if time >= trajectory.times[step] else step - 1
        distance = _distance_column(trajectory, last_crossing)
    columns = [count, clock, *spins, *hit, distance]

    canvas.fill_rectangle(0, LAYOUT_WIDTH, LAYOUT_WIDTH, 88, PANEL)
    column_width = (LAYOUT_WIDTH - 8) / len(columns)  # The last label is the longest, and needs a margin.
    for index, column in enumerate(columns):
        x = column_width * (index + 0.5)
        canvas.draw_text(column.label, x, 524, GREY, 12)
        canvas.draw_text(column.value, x, 544, column.colour, 18)


def _hit_columns(trajectory: Trajectory, step: int) -> list[_Column]:
    impulse = offset = "-"
    if step > 0:
        impulse = f"{trajectory.impulses[step - 1]:#.3g}"
        offset = f"{round(1e3 * trajectory.offsets[step - 1], 1) + 0:.1f}"  # Adding 0 turns −0.0 into 0.0.
    return [_Column("I (N·s)", impulse), _Column("r (mm)", offset)]


def _spin_columns(orbit: Orbit | None, crossing_state: Array, name: str) -> list[_Column]:
    """Return ω and its target. ω is constant in a flight, and the reward compares it at the end of the flight."""
    spin = crossing_state[OMEGA]
    if orbit is None:
        return [_Column(f"{name} (rad/s)", f"{spin:.2f}")]
    target_spin = orbit.target(crossing_state[THETA])[OMEGA]
    is_off_target = abs(spin - target_spin) > _SPIN_TOLERANCE * abs(target_spin)
    return [
        _Column(f"{name} (rad/s)", f"{spin:.2f}", OFF_TARGET if is_off_target else DARK),
        _Column(f"target {name}", f"{target_spin:.2f}"),
    ]


def _distance_column(trajectory: Trajectory, crossing: int) -> _Column:
    """Return the task's distance d or, without a task, how far the centre is from its place at this angle."""
    if trajectory.distances is None:
        return _Column("off target (m)", f"{position_errors(trajectory, trajectory.states[crossing]):.3f}")
    return _Column("to orbit", f"{trajectory.distances[crossing]:.3f}")


def _error_column(distance: float) -> _Column:
    """Return the task's distance d, and what the number means as it is written."""
    error = round(distance, 3)
    label = f"error {error:.3f}"
    if error < _NEAR_TARGET:
        return _Column(label, "on target", SUCCESS)
    return _Column(label, "off target", OFF_TARGET)


_MAX_SECONDS = 4.0
"""With little or no gravity, the stick has not landed when the picture stops."""


class Fall:
    """The free flight from a trajectory's last state down to the level `floor`.

    A stick that is already near or below the floor lands lower in the picture, as if it were nearer to the viewer.

    Attributes:
        end_time: When the picture stops, in s.
    """

    def __init__(self, trajectory: Trajectory, floor: float) -> None:
        self._trajectory = trajectory
        _, height = trajectory.states[-1, POSITION]
        _, upward_speed = trajectory.states[-1, VELOCITY]
        depth = max(height - floor, trajectory.parameters.length / 2)
        seconds = _seconds_to_fall(depth, upward_speed, last_gravity(trajectory))
        self._landing_time = float(trajectory.times[-1]) + seconds
        self.end_time = float(trajectory.times[-1]) + min(seconds, _MAX_SECONDS)

    def has_landed(self, time: float) -> bool:
        return time >= self._landing_time

    def at(self, time: float) -> Array:
        """Return the state in which to draw the stick. Once it has landed, it lies flat."""
        state = self._trajectory.at(min(time, self.end_time))
        if self.has_landed(time):
            state[THETA] = math.pi * round(state[THETA] / math.pi)
        return state


def last_gravity(trajectory: Trajectory) -> float:
    """Return the g with which the stick falls after the end of its run."""
    return float(trajectory.parameters.gravity if trajectory.gravities is None else trajectory.gravities[-1])


def _seconds_to_fall(depth: float, upward_speed: float, gravity: float) -> float:
    if gravity == 0:
        return math.inf
    landing_speed = math.sqrt(upward_speed**2 + 2 * gravity * depth)
    return float(upward_speed + landing_speed) / gravity
