"""Draws one frame: the stick of a trajectory at a given time, its captions, and a row of numbers below it."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gym_devilstick.model import Orbit, Trajectory
from gym_devilstick.model.orbits import follows_circle, orbit_path, orbit_scales
from gym_devilstick.model.parameters import OMEGA, POSITION, THETA
from gym_devilstick.model.trajectory import position_errors
from gym_devilstick.rendering.canvas import LAYOUT_WIDTH, Canvas, Colour, Frame, Palette, Point, blend, shorten
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.frame_rate import FPS, TRAIL_SECONDS
from gym_devilstick.utils.validation import Array

_PUSH_SECONDS = 0.6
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
_DROPS_IN_WORDS = {
    "stalled": "slow or reversed spin",
    "overspun": "it spins too fast",
    "out of reach": "it is out of reach",
}
_SPIN_TOLERANCE = 0.05
"""The readout marks an ω that differs from its target by more than this fraction."""
_NEAR_TARGET = 0.1
"""Below this distance d, the stick is called "on target"."""


def centre_of(state: Array) -> Point:
    return complex(*state[POSITION])


def centres_of(states: Array) -> list[Point]:
    return list((states[:, POSITION] @ [1, 1j]).tolist())


def state_after_impulse(trajectory: Trajectory, index: int) -> Array:
    """Return the state in which a flight began. If the state was assigned, the last flight ended somewhere else."""
    start_time, end_time = trajectory.times[index : index + 2]
    if end_time > start_time:
        return trajectory.at(np.nextafter(start_time, end_time))
    return np.asarray(trajectory.states[index + 1])  # The stick stalled, so there was no flight.


def is_dropped(trajectory: Trajectory, time: float) -> bool:
    """Return whether the hit that ended the run has been made by `time`."""
    has_ended = time >= trajectory.times[-1]  # A stall takes no time.
    return trajectory.stop is not None and bool(has_ended or time > trajectory.times[-2])


def last_gravity(trajectory: Trajectory) -> float:
    """Return the g with which the stick falls after the end of its run."""
    return float(trajectory.parameters.gravity if trajectory.gravities is None else trajectory.gravities[-1])


def juggled_times(trajectory: Trajectory) -> Array:
    """Return the times of the states, without the one in which the stick is lost."""
    return trajectory.times[:-1] if trajectory.stop and len(trajectory.impulses) else trajectory.times


def _commanded_orbits(trajectory: Trajectory) -> list[Orbit]:
    if trajectory.patterns is None or trajectory.commands is None:
        return [trajectory.orbit] if trajectory.orbit else []
    orbits = list(trajectory.patterns.values())
    return [orbits[command] for command in np.unique(trajectory.commands)]


class Preview(NamedTuple):
    """What a player sees before an impulse: the state to aim for, and the predicted flight to draw in each colour."""

    target: Array
    flights: Mapping[Colour, Trajectory]


class _Column(NamedTuple):
    """One number of the readout."""

    label: str
    value: str
    colour: Colour = Palette.DARK


class Scene:
    """Draws frames that are `width` pixels wide: a square view of the stick, above a readout of numbers.

    Args:
        trajectory: The run, or as much of it as has happened.
        width: In pixels.
        film: All the runs of a video, this one included. Their panels get one scale. Without them, the scene is
            live: it does not know what will happen, and its view fits every pattern that may be commanded.

    Attributes:
        size: The width and the height of a frame, in pixels.
    """

    _ARROW_LENGTH = 50
    """In pixels, for the largest impulse of the target, and without the arrow's head."""
    _IN_WORDS = False
    """Whether the frame uses everyday words, in place of the model's symbols and terms."""

    def __init__(self, trajectory: Trajectory, width: int = LAYOUT_WIDTH, film: Sequence[Trajectory] = ()) -> None:
        self._parameters = trajectory.parameters
        self._patterns = list((trajectory.patterns or {}).items())
        self._film = film
        readout_height = 2 * round(width / 16)
        self.size = (width, width + readout_height)

        runs = film or [trajectory]
        orbits = [orbit for run in runs for orbit in _commanded_orbits(run)]
        if not film:
            orbits += [orbit for _, orbit in self._patterns]
        circles = [run.parameters.radius for run in runs if run.orbit is None]
        radius = max([*circles, orbit_scales(*orbits)[0]] if orbits else circles)
        paths = [orbit_path(orbit, 9) for orbit in orbits] + [[[0, -each], [0, each]] for each in circles]
        self._target_points = np.vstack(paths)
        self._typical_impulse = max((float(np.abs(orbit.impulses).max()) for orbit in orbits), default=0.0)
        self._half_length = max(run.parameters.length for run in runs) / 2
        self._extent = 1.08 * (max(1.4 * radius, float(np.abs(self._target_points).max())) + self._half_length)
        self._margin = 1.1  # The view keeps this multiple of the stick's reach in sight.
        self._last_background: dict[tuple[float, Orbit | None], Frame] = {}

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
        motion_time = min(time, self.still_time(trajectory))
        # `step` is the number of the impulse whose flight is shown, counted from 1. A search by time would miss a
        # stall, which takes no time.
        step = len(trajectory.impulses) if time >= end_time else int(np.searchsorted(trajectory.times, time))
        crossing_state = trajectory.states[step] if pose is None else pose
        state = self._stick_at(trajectory, motion_time) if pose is None else pose
        dropped = is_dropped(trajectory, time)

        # At a crossing, the target and the command are already those of the next flight, if there will be one.
        flight = max(step - 1, 0)
        is_over = time >= end_time and (trajectory.stop is not None or trajectory.success is not None)
        looks_ahead = time >= trajectory.times[step] and not is_over
        command, target = self._command(trajectory, step if looks_ahead else flight)
        _, flight_target = self._command(trajectory, flight if pose is None else step)

        extent = self._extent_at(trajectory, motion_time, state)
        if motion_time > end_time:
            extent = min(extent, _MAX_FALL_ZOOM * self._extent_at(trajectory, end_time, crossing_state))
        if len(self._film) > 1:
            extent = self._shared_extent
        frame = self._background(extent, target)
        canvas = Canvas(frame, extent)
        self._draw_behind_stick(canvas, trajectory, motion_time, state, target)
        if dropped:
            self._mark_fall(canvas, trajectory, motion_time, extent)
        if preview is not None:
            self._draw_preview(canvas, preview)
        elif step > 0:
            self._draw_last_impulse(canvas, trajectory, step - 1, motion_time)
        self._draw_stick(canvas, state, Palette.DROP if dropped else Palette.DARK)
        self._draw_pushes(canvas, trajectory, step, motion_time)
        columns = self._readout(trajectory, min(time, end_time), step, first_step, crossing_state, flight_target)
        _draw_readout(canvas, columns)
        _draw_captions(canvas, title, command, speed)
        self._draw_ending(canvas, trajectory, time - end_time)
        return frame

    def still_time(self, trajectory: Trajectory) -> float:
        """Return the time from which nothing moves. In the diagram, that is the end of the trajectory."""
        return float(trajectory.times[-1])

    def _stick_at(self, trajectory: Trajectory, time: float) -> Array:
        """Return the state in which to draw the stick."""
        return trajectory.at(time) if time < trajectory.times[-1] else np.asarray(trajectory.states[-1])

    def _command(self, trajectory: Trajectory, index: int) -> tuple[str | None, Orbit | None]:
        """Return the name and the target of the flight that begins at a state. Only a routine has names."""
        if not self._patterns or trajectory.commands is None:
            return None, trajectory.orbit
        return self._patterns[int(trajectory.commands[index])]

    def _extent_at(self, trajectory: Trajectory, time: float, state: Array) -> float:
        """Return half the width of the view, in metres. It grows smoothly when the stick comes near the edge."""
        needed = self._margin * (float(np.abs(state[POSITION]).max()) + self._half_length)
        excess = max(0.0, needed / self._extent - STEADY_VIEW)
        if excess < 0.2:
            return self._extent * (1 + excess**2 / 0.4)
        return self._extent * (STEADY_VIEW + excess)

    @cached_property
    def _shared_extent(self) -> float:
        """Half the width of a view that never changes, and shows every run of the film until it is lost."""
        extents = []
        for run in self._film:
            times = juggled_times(run)
            for time in np.union1d(times, (times[:-1] + times[1:]) / 2):
                extents.append(self._extent_at(run, time, run.at(time)))
        return max(extents)

    def _background(self, extent: float, target: Orbit | None) -> Frame:
        """Return a new frame with all that does not move. It is drawn again only for a new target or zoom."""
        if (extent, target) not in self._last_background:
            width, height = self.size
            frame = np.empty((height, width, 3), np.uint8)
            canvas = Canvas(frame, extent)
            canvas.fill_rectangle(0, 0, LAYOUT_WIDTH, 600, Palette.BACKGROUND)
            self._draw_background(canvas, extent, target)
            self._last_background = {(extent, target): frame}
        return self._last_background[extent, target].copy()

    def _draw_background(self, canvas: Canvas, extent: float, target: Orbit | None) -> None:
        """Draw the grid, its scale, and the path and the poses of the target orbit."""
        grid_spacing = 10.0 ** math.floor(math.log10(extent / 1.2))
        lines_each_side = int(extent / grid_spacing)
        for index in range(-lines_each_side, lines_each_side + 1):
            position = _CENTRE + index * grid_spacing / canvas.pixel
            canvas.fill_rectangle(position, 0, 1, LAYOUT_WIDTH, Palette.GRID)
            canvas.fill_rectangle(0, position, LAYOUT_WIDTH, 1, Palette.GRID)
        canvas.fill_rectangle(14, 498, grid_spacing / canvas.pixel, 2, Palette.GREY)
        canvas.draw_text(f"{grid_spacing:g} m", 14, 483, Palette.GREY, 11, align=0)

        if target is None or follows_circle(target):
            canvas.draw_circle(self._parameters.radius, Palette.CIRCLE, 2)
        else:
            for start, end in pairwise(centres_of(orbit_path(target, 16))):
                canvas.draw_line(start, end, Palette.CIRCLE, 2)
        if target is not None:
            stride = math.ceil(len(target) / _MAX_ORBIT_POSES)
            for state in target.states[::stride]:
                self._draw_pose(canvas, state, Palette.LIGHT_GREY)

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
        canvas.draw_rounded_line(centre - half_axis, centre - 0.72 * half_axis, Palette.TAIL, 1.2 * width)
        canvas.draw_dot(centre + half_axis, Palette.HEAD, width)
        canvas.draw_dot(centre, Palette.BACKGROUND, 0.25 * width)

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
                canvas.draw_line(older, newer, blend(Palette.TRAIL, Palette.BACKGROUND, opacity), 2)

    def _mark_fall(self, canvas: Canvas, trajectory: Trajectory, time: float, extent: float) -> None:
        """Draw the path and some poses through which a dropped stick will fall."""
        gravity = last_gravity(trajectory)
        fall_time = math.sqrt(2 * extent / gravity) if gravity else 1.0
        states = trajectory.at(time + fall_time * np.linspace(0, 1, 37)[1:])
        for index, centre in enumerate(centres_of(states)):
            colour = blend(Palette.DROP, Palette.BACKGROUND, 0.5 - 0.4 * index / len(states))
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
        self._draw_pose(canvas, state, blend(Palette.GREY, Palette.LIGHT_GREY, 0.8 * opacity))
        self._draw_hit(canvas, trajectory, index, state, Palette.ARROW, opacity)

    def _draw_hit(
        self, canvas: Canvas, trajectory: Trajectory, index: int, state: Array, colour: Colour, opacity: float
    ) -> None:
        """Draw an arrow that points at the hit. A larger impulse has a longer one."""
        impulse = float(trajectory.impulses[index])
        if impulse == 0:
            return
        along_stick = cmath.rect(1, state[THETA])
        contact = centre_of(state) + trajectory.offsets[index] * along_stick
        forward = 1j * along_stick * math.copysign(canvas.pixel, impulse)
        radius = self._hand_radius(canvas, trajectory)
        typical_impulse = self._typical_impulse or float(np.abs(trajectory.impulses).max())
        length = 14 + min(self._ARROW_LENGTH * abs(impulse) / typical_impulse, 110)
        tip = contact - (3 + 2 * radius) * forward
        canvas.draw_arrow(tip, forward, length, blend(colour, Palette.BACKGROUND, opacity))
        if radius and not self._IN_WORDS:  # The hand stick points out of the plane, so it looks like a disc.
            centre = contact - (self._stick_width(canvas) / 2 + radius) * forward
            canvas.draw_dot(centre, blend(Palette.DARK, Palette.BACKGROUND, opacity), radius)
            canvas.draw_dot(centre, blend(Palette.HAND, Palette.BACKGROUND, opacity), radius - 1.5)

    def _draw_preview(self, canvas: Canvas, preview: Preview) -> None:
        target_centre = centre_of(preview.target)
        canvas.draw_dot(target_centre, blend(Palette.TRAIL, Palette.BACKGROUND, 0.2), 17)
        self._draw_pose(canvas, preview.target, Palette.TRAIL)
        label = target_centre / canvas.pixel + cmath.rect(_LABEL_DISTANCE, cmath.phase(target_centre))
        canvas.draw_text("target", _CENTRE + label.real, _CENTRE - 7 - label.imag, Palette.TRAIL, 13)

        for colour, flight in preview.flights.items():
            start_state, end_state = flight.states
            for point in centres_of(flight.at(np.linspace(0, flight.duration, 16))):
                canvas.draw_dot(point, colour, 1.6)
            self._draw_pose(canvas, end_state, Palette.DROP if flight.stop else colour)
            self._draw_hit(canvas, flight, 0, start_state, colour, 1.0)

    def _draw_pushes(self, canvas: Canvas, trajectory: Trajectory, step: int, time: float) -> None:
        """Draw each recent push as an arrow that starts where it happened, and write the size of the last one."""
        if trajectory.pushes is None:
            return
        first_recent = int(np.searchsorted(trajectory.times, time - _PUSH_SECONDS))
        indices = first_recent + np.flatnonzero(trajectory.pushes[first_recent:step].any(axis=1))
        for index in indices.tolist():
            push = complex(*trajectory.pushes[index])
            age = time - trajectory.times[index]
            colour = blend(Palette.PUSH, Palette.BACKGROUND, 1 - 0.7 * age / _PUSH_SECONDS)
            start = centre_of(state_after_impulse(trajectory, index))
            forward = cmath.rect(canvas.pixel, cmath.phase(push))
            length = 24 + min(25 * abs(push), 90)
            canvas.draw_arrow(start + length * forward, forward, length, colour)
            if index == indices[-1]:
                canvas.draw_text(f"push {abs(push):.2g} m/s", 498, 40, colour, 15, align=1)

    def _readout(
        self, trajectory: Trajectory, time: float, step: int, first_step: int, crossing: Array, target: Orbit | None
    ) -> list[_Column]:
        """Return the numbers of the flight that ends in the state `crossing`."""
        count_name, spin_name = ("hits", "spin") if self._IN_WORDS else ("step", "ω")
        columns = [_Column(count_name, str(first_step + step)), _Column("time (s)", f"{time:.2f}")]

        spin = crossing[OMEGA]
        target_spin = spin if target is None else target.target(crossing[THETA])[OMEGA]
        is_off_target = abs(spin - target_spin) > _SPIN_TOLERANCE * abs(target_spin)
        colour = Palette.OFF_TARGET if is_off_target else Palette.DARK
        columns.append(_Column(f"{spin_name} (rad/s)", f"{spin:.2f}", colour))
        if target is not None:
            columns.append(_Column(f"target {spin_name}", f"{target_spin:.2f}"))

        if not self._IN_WORDS:
            impulse = offset = "-"
            if step > 0:
                impulse = f"{trajectory.impulses[step - 1]:#.3g}"
                offset = f"{round(1e3 * trajectory.offsets[step - 1], 1) + 0:.1f}"  # Adding 0 turns −0.0 into 0.0.
            columns += [_Column("I (N·s)", impulse), _Column("r (mm)", offset)]

        last = step if time >= trajectory.times[step] else step - 1
        if trajectory.distances is None:
            return [*columns, _Column("off target (m)", f"{position_errors(trajectory, trajectory.states[last]):.3f}")]
        if not self._IN_WORDS:
            return [*columns, _Column("to orbit", f"{trajectory.distances[last]:.3f}")]
        # Like the spins, this is for the present flight. The last flight may have had another command.
        error = round(float(trajectory.distances[step]), 3)
        words, colour = ("on target", Palette.SUCCESS) if error < _NEAR_TARGET else ("off target", Palette.OFF_TARGET)
        return [*columns, _Column(f"error {error:.3f}", words, colour)]

    def _draw_ending(self, canvas: Canvas, trajectory: Trajectory, time_since_end: float) -> None:
        """If the run has ended, draw a banner that says how."""
        stop = trajectory.stop
        is_judged = stop is not None or trajectory.success is not None
        # A run without a verdict needs a banner only while other runs are still playing beside it.
        if time_since_end < (0 if is_judged else 2 / FPS):
            return
        if stop is None:
            text, colour = _verdict(trajectory), Palette.SUCCESS if trajectory.success else Palette.GREY
        elif stop not in _DROPS_IN_WORDS:
            text, colour = "ended early", Palette.DROP
        else:
            text, colour = f"lost: {_DROPS_IN_WORDS[stop]}" if self._IN_WORDS else f"dropped: {stop}", Palette.DROP
        canvas.fill_rectangle(288, 478, 210, 26, colour)
        canvas.draw_text(text, 393, 484, Palette.BACKGROUND, 14)


def _verdict(trajectory: Trajectory) -> str:
    """Return the words for a run that has not lost the stick."""
    if trajectory.success is None:
        return "run over, still up"
    if trajectory.commands is None:
        return "success: on the orbit" if trajectory.success else "still up, but off the orbit"
    # A routine is judged at the end of each command. So it may be a success, and yet end far from an orbit.
    return "success" if trajectory.success else "still up, but no success"


def _draw_captions(canvas: Canvas, title: str, command: str | None, speed: float) -> None:
    """Write the title and the command in the top left corner. In the top right one, say if time is not real time."""
    if title:
        canvas.draw_text(shorten(title, 44 if speed == 1 else 30), 14, 12, Palette.DARK, 18, align=0)
    if command is not None:
        top = 44 if title else 12
        canvas.draw_text("commanded trick:", 14, top, Palette.GREY, 12, align=0)
        canvas.draw_text(shorten(printable(command), 24), 14, top + 14, Palette.TAIL, 26, align=0)
    if speed != 1:
        kind = "slow motion" if speed < 1 else "fast motion"
        canvas.draw_text(f"{kind} ×{speed:g}", 498, 14, Palette.GREY, 15, align=1)


def _draw_readout(canvas: Canvas, columns: list[_Column]) -> None:
    canvas.fill_rectangle(0, LAYOUT_WIDTH, LAYOUT_WIDTH, 88, Palette.PANEL)
    column_width = (LAYOUT_WIDTH - 8) / len(columns)  # The last label is the longest, and needs a margin.
    for index, column in enumerate(columns):
        x = column_width * (index + 0.5)
        canvas.draw_text(column.label, x, 524, Palette.GREY, 12)
        canvas.draw_text(column.value, x, 544, column.colour, 18)
