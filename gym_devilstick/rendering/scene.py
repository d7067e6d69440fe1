"""Draws one frame: the stick of a trajectory at a given time, above a key and a row of numbers."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gym_devilstick.model import Orbit, Trajectory
from gym_devilstick.model.orbits import orbit_path
from gym_devilstick.model.parameters import OMEGA, POSITION, THETA
from gym_devilstick.model.trajectory import position_errors
from gym_devilstick.rendering.canvas import LAYOUT_WIDTH, Canvas, Colour, Frame, Palette, Point, fade, shorten
from gym_devilstick.rendering.juggler import Hands, Juggler
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.validation import Array

_TRAIL_SECONDS = 0.8
_KEY_TOP = 486
"""In pixels. The view ends here."""
_DASHES = 36
"""A target's path has about this many dashes."""
_NEAR_TARGET = 0.1
_DROPS = {"stalled": "slow or reversed spin", "overspun": "it spins too fast", "out of reach": "it is out of reach"}


class Preview(NamedTuple):
    """What a player sees before an impulse: the state to aim for, and the predicted flight to draw in each colour."""

    target: Array
    flights: Mapping[Colour, Trajectory]


def _centres(states: Array) -> list[Point]:
    return list((states[:, POSITION] @ [1, 1j]).tolist())


def _juggled_path(trajectory: Trajectory) -> Array:
    """Return points (x, y) that the stick's centre passes, without the flight in which it is lost."""
    times = trajectory.times[:-1] if trajectory.stop and len(trajectory.impulses) else trajectory.times
    return trajectory.at(np.append(times, (times[:-1] + times[1:]) / 2))[:, POSITION]


def _state_after_impulse(trajectory: Trajectory, index: int) -> Array:
    """Return the state in which a flight began. If the state was assigned, the last flight ended somewhere else."""
    start_time, end_time = trajectory.times[index : index + 2]
    if end_time > start_time:
        return trajectory.at(np.nextafter(start_time, end_time))
    return np.asarray(trajectory.states[index + 1])  # The stick stalled, so there was no flight.


@lru_cache(maxsize=32)
def _dashes(target: Orbit | None, radius: float) -> Array:
    """Return both ends (x, y) of each dash of the target's path or, without a target, of the constraint circle."""
    if target is None:
        angles = np.linspace(0, math.tau, 2 * _DASHES, endpoint=False)
        return np.column_stack([radius * np.cos(angles), radius * np.sin(angles)])
    # Each flight begins and ends with a dash. So where the stick returns along the same path, the gaps stay open.
    dashes_per_flight = min(max(_DASHES // len(target), 2), 12)
    dashes = orbit_path(target, 2 * dashes_per_flight).reshape(-1, 2, 2)
    return dashes[:: max(1, len(dashes) // (2 * _DASHES))].reshape(-1, 2)


def _targets(trajectory: Trajectory, *, live: bool) -> list[Orbit | None]:
    """Return the targets that were commanded or, if the run is live, all that may be."""
    if trajectory.patterns is None or trajectory.commands is None:
        return [trajectory.orbit]
    orbits: list[Orbit | None] = list(trajectory.patterns.values())
    return orbits if live else [orbits[command] for command in np.unique(trajectory.commands)]


class Scene:
    """Draws the frames of one run.

    Args:
        trajectory: The run, or as much of it as has happened.
        width: In pixels.
        film: All the runs of a video, this one included. One fixed view holds them all. Without them, the scene is
            live: its view holds every pattern that may be commanded, and widens if the stick would leave it.
        juggler: Whether to draw the figure.
        stills: Whether there is only one frame for each step.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        width: int = LAYOUT_WIDTH,
        film: Sequence[Trajectory] = (),
        *,
        juggler: bool = False,
        stills: bool = False,
    ) -> None:
        self._shape = (width + 2 * round(width / 16), width, 3)
        self._live = not film
        self._stills = stills
        self._parameters = trajectory.parameters
        self._patterns = list((trajectory.patterns or {}).items())
        self._last_background: dict[tuple[float, Orbit | None], Frame] = {}

        runs = film or [trajectory]
        targets = [(target, run.parameters.radius) for run in runs for target in _targets(run, live=self._live)]
        points = [_dashes(*target) for target in targets]
        points += [_juggled_path(run) for run in film]
        self._length = max(run.parameters.length for run in runs)
        self._reach = (1.25 if self._live else 1) * float(np.abs(np.vstack(points)).max()) + self._length / 2
        impulses = [trajectory.impulses if target is None else target.impulses for target, _ in targets]
        self._typical_impulse = float(np.abs(np.hstack(impulses)).max(initial=1e-12))
        # The stick and the hand sticks are drawn thicker than real ones, so that they can be seen.
        self._radius = min(max(0.04 * self._parameters.length, 0.014 * self._reach, 1e-4), 1)
        self._hands = Hands(self._radius) if juggler else None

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
        """Return the frame at `time`. After the end of the trajectory, nothing moves any more.

        Args:
            trajectory: What to draw.
            time: In s.
            first_step: The number of impulses that came before this trajectory.
            title: Text for the top left corner.
            speed: How fast the frames are played. The frame says so, unless it is 1.
            pose: A state in which to draw the stick, instead of the trajectory's.
            preview: A target and predicted flights, to draw instead of the last impulse.
        """
        time = min(time, float(trajectory.times[-1]))
        at_end = time == trajectory.times[-1]
        # `step` is the number of the impulse whose flight is shown, counted from 1. A search by time would miss a
        # stall, which takes no time.
        step = len(trajectory.impulses) if at_end else int(np.searchsorted(trajectory.times, time))
        if pose is None:
            pose = trajectory.states[-1] if at_end else trajectory.at(time)
        is_over = at_end and (trajectory.stop is not None or trajectory.success is not None)
        is_dropped = trajectory.stop is not None and step == len(trajectory.impulses)

        command, target = None, trajectory.orbit
        if trajectory.commands is not None:
            # At a crossing, the command is already that of the next flight, if there will be one.
            looks_ahead = time == trajectory.times[step] and not is_over
            command, target = self._patterns[trajectory.commands[step if looks_ahead else max(step - 1, 0)]]

        reach = self._reach
        if self._live:
            last_juggled = trajectory.states[step - 1] if is_dropped else pose
            reach = max(reach, float(np.abs(last_juggled[POSITION]).max()) + self._length / 2)
        # The figure's feet are below the stick's reach. On a small pattern, the view is a close-up with its head.
        height = max(1.6 * reach, 3.6 * self._length)
        extent = max(1.25 * reach, 0.37 * height if self._hands else 0)
        frame = self._background(extent, target)
        view = Canvas(frame[: frame.shape[1] * _KEY_TOP // LAYOUT_WIDTH], extent)

        if self._hands:
            if self._stills and target is not None and not is_dropped:
                tips = self._hands.ready_tips(pose, target)
            else:
                next_target = target if trajectory.commands is None else self._patterns[trajectory.commands[-1]][1]
                tips = self._hands.tips(trajectory, time, next_target if self._live else None)
            juggler = Juggler(view, height, tips)
            juggler.draw_body(complex(*pose[POSITION]), smiles=not is_dropped)
        _draw_paths(view, trajectory, time, target)
        if self._hands:
            juggler.draw_hand_sticks(self._radius)
        if preview is not None:
            self._draw_preview(view, preview)
        elif step > 0:
            self._draw_last_hit(view, trajectory, step - 1, time)
        self._draw_stick(view, pose, Palette.DROP if is_dropped else Palette.DARK)
        _draw_pushes(view, trajectory, step, time)
        _draw_captions(view, title, command, speed)
        if is_over:
            _draw_banner(view, trajectory)
        _draw_readout(Canvas(frame), trajectory, time, step, first_step)
        return frame

    def _background(self, extent: float, target: Orbit | None) -> Frame:
        """Return a new frame with all that does not move. It is drawn again only for a new target or zoom."""
        if (extent, target) not in self._last_background:
            frame = np.empty(self._shape, np.uint8)
            canvas = Canvas(frame, extent)
            canvas.fill_rectangle(0, 0, LAYOUT_WIDTH, LAYOUT_WIDTH, Palette.BACKGROUND)
            if target is not None and not self._hands:
                for state in target.states[:: math.ceil(len(target) / _DASHES)]:
                    self._draw_pose(canvas, state, Palette.LIGHT_GREY)
            _draw_key(canvas)
            self._last_background = {(extent, target): frame}
        return self._last_background[extent, target].copy()

    def _centre_and_half_axis(self, state: Array) -> tuple[Point, Point]:
        """Return the stick's centre, and the vector from there to its head."""
        return complex(*state[POSITION]), cmath.rect(self._parameters.length / 2, state[THETA])

    def _draw_pose(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        """Draw a thin stick in one colour, for a state other than the present one."""
        centre, half_axis = self._centre_and_half_axis(state)
        canvas.draw_rounded_line(centre - half_axis, centre + half_axis, colour, 4)
        canvas.draw_dot(centre + half_axis, colour, 4.5)

    def _draw_stick(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        centre, half_axis = self._centre_and_half_axis(state)
        width = 2 * self._radius / canvas.pixel
        canvas.draw_rounded_line(centre - half_axis, centre + half_axis, colour, width)
        canvas.draw_rounded_line(centre - half_axis, centre - 0.72 * half_axis, Palette.TAIL, 1.2 * width)
        canvas.draw_dot(centre + half_axis, Palette.HEAD, width)
        canvas.draw_dot(centre, Palette.BACKGROUND, 0.25 * width)

    def _draw_last_hit(self, canvas: Canvas, trajectory: Trajectory, index: int, time: float) -> None:
        """Draw an impulse's arrow, which fades during the flight. The diagram also has the stick as it was then."""
        state = _state_after_impulse(trajectory, index)
        opacity = 1 - 0.55 * float(np.interp(time, trajectory.times[index : index + 2], (0, 1)))
        if not self._hands:
            self._draw_pose(canvas, state, fade(Palette.GREY, opacity))
        self._draw_hit(canvas, state, trajectory, index, fade(Palette.ARROW, opacity))

    def _draw_hit(self, canvas: Canvas, state: Array, trajectory: Trajectory, index: int, colour: Colour) -> None:
        """Draw an arrow that points at the hit. A larger impulse has a longer one."""
        impulse = float(trajectory.impulses[index])
        if impulse == 0:
            return
        along_stick = cmath.rect(1, state[THETA])
        contact = complex(*state[POSITION]) + trajectory.offsets[index] * along_stick
        forward = 1j * along_stick * math.copysign(1, impulse)
        length = 14 + min(36 * abs(impulse) / self._typical_impulse, 110)
        tip = contact - self._radius * forward
        if trajectory.hand_radius is not None and not self._hands:
            # A simulated hand stick points out of the plane, so it looks like a disc.
            radius = max(trajectory.hand_radius, 6 * canvas.pixel)
            canvas.draw_dot(tip - radius * forward, Palette.HAND, radius / canvas.pixel)
            tip -= 2 * radius * forward
        canvas.draw_arrow(tip, canvas.pixel * forward, length, colour)

    def _draw_preview(self, canvas: Canvas, preview: Preview) -> None:
        canvas.draw_dot(complex(*preview.target[POSITION]), fade(Palette.TRAIL, 0.2), 17)
        self._draw_pose(canvas, preview.target, Palette.TRAIL)
        for colour, flight in preview.flights.items():
            start_state, end_state = flight.states
            for point in _centres(flight.at(np.linspace(0, flight.duration, 16))):
                canvas.draw_dot(point, colour, 1.6)
            self._draw_pose(canvas, end_state, Palette.DROP if flight.stop else colour)
            self._draw_hit(canvas, start_state, flight, 0, colour)


def _draw_paths(canvas: Canvas, trajectory: Trajectory, time: float, target: Orbit | None) -> None:
    """Draw the recent path of the centre of mass, which fades with age, and the target's path over it."""
    times = trajectory.times
    start_time = max(time - _TRAIL_SECONDS, float(times[0]))
    # The path has a corner at each impulse, so those times are sampled too.
    impulse_times = times[np.searchsorted(times, start_time) : np.searchsorted(times, time)][-200:]
    sample_times = np.union1d(np.linspace(start_time, time, 32), impulse_times)
    segments = pairwise(_centres(trajectory.at(sample_times)))
    opacities = 1 - 0.8 * (time - sample_times[1:]) / _TRAIL_SECONDS
    for (older, newer), opacity in zip(segments, opacities.tolist(), strict=True):
        canvas.draw_line(older, newer, fade(Palette.TRAIL, opacity), 2)
    ends = _centres(_dashes(target, trajectory.parameters.radius))
    for start, end in zip(ends[::2], ends[1::2], strict=True):
        canvas.draw_line(start, end, Palette.GREY, 1)


def _draw_pushes(canvas: Canvas, trajectory: Trajectory, step: int, time: float) -> None:
    """Draw each recent push as an arrow that starts where it happened."""
    if trajectory.pushes is None:
        return
    for index in range(np.searchsorted(trajectory.times, time - _TRAIL_SECONDS), step):
        if push := complex(*trajectory.pushes[index]):
            start = complex(*_state_after_impulse(trajectory, index)[POSITION])
            forward = canvas.pixel * push / abs(push)
            length = 24 + min(25 * abs(push), 90)
            canvas.draw_arrow(start + length * forward, forward, length, Palette.PUSH)


def _draw_captions(canvas: Canvas, title: str, command: str | None, speed: float) -> None:
    """Write the title and the command in the top left corner. In the top right one, say if time is not real time."""
    if title:
        canvas.draw_text(shorten(title, 44 if speed == 1 else 30), 14, 12, Palette.DARK, 18, align=0)
    if command is not None:
        canvas.draw_text("commanded trick:", 14, 44, Palette.GREY, 12, align=0)
        canvas.draw_text(shorten(printable(command), 24), 14, 58, Palette.TAIL, 26, align=0)
    if speed != 1:
        kind = "slow motion" if speed < 1 else "fast motion"
        canvas.draw_text(f"{kind} ×{speed:g}", 498, 14, Palette.GREY, 15, align=1)


def _draw_banner(canvas: Canvas, trajectory: Trajectory) -> None:
    """Say how the run has ended."""
    if trajectory.stop is not None:
        text = f"dropped: {_DROPS[trajectory.stop]}" if trajectory.stop in _DROPS else "ended early"
        colour = Palette.DROP
    else:
        text, colour = ("success", Palette.ARROW) if trajectory.success else ("still up, but no success", Palette.GREY)
    canvas.fill_rectangle(268, 450, 230, 26, colour)
    canvas.draw_text(text, 383, 456, Palette.BACKGROUND, 14)


def _draw_key(canvas: Canvas) -> None:
    """Draw the panel below the view, with the names of the marks and a scale bar."""
    canvas.fill_rectangle(0, _KEY_TOP, LAYOUT_WIDTH, LAYOUT_WIDTH, Palette.PANEL)
    for left, width, colour in ((14, 7, Palette.GREY), (27, 7, Palette.GREY), (114, 16, Palette.TRAIL)):
        canvas.fill_rectangle(left, 501, width, 2, colour)
    canvas.draw_arrow(canvas.point_at(235, 502), canvas.pixel, 20, Palette.ARROW)
    for x, label in ((39, "target path"), (136, "actual path"), (240, "hit")):
        canvas.draw_text(label, x, 496, Palette.GREY, 12, align=0)

    longest = 170 * canvas.pixel
    decade = 10.0 ** math.floor(math.log10(longest))
    metres = max((factor * decade for factor in (2, 5) if factor * decade <= longest), default=decade)
    pixels = metres / canvas.pixel
    canvas.fill_rectangle(498 - pixels, 501, pixels, 2, Palette.GREY)
    canvas.draw_text(f"{metres:g} m", 492 - pixels, 496, Palette.GREY, 12, align=1)


def _draw_readout(canvas: Canvas, trajectory: Trajectory, time: float, step: int, first_step: int) -> None:
    """Write the numbers of the flight that ends in the state `step`."""
    if trajectory.distances is None:
        error_label, error = "error (m)", float(position_errors(trajectory, trajectory.states[step]))
    else:
        error_label, error = "error", trajectory.distances[step]
    columns = {
        "hits": str(first_step + step),
        "time (s)": f"{time:.2f}",
        "spin (rad/s)": f"{trajectory.states[step, OMEGA]:.2f}",
        "I (N·s)": f"{trajectory.impulses[step - 1]:#.3g}" if step else "-",
        "r (mm)": f"{round(1e3 * trajectory.offsets[step - 1], 1) + 0:.1f}" if step else "-",  # −0.0 + 0 is 0.0
        error_label: f"{error:.3f}",
    }
    error_colour = Palette.ARROW if error < _NEAR_TARGET else Palette.OFF_TARGET
    for index, (label, value) in enumerate(columns.items()):
        x = LAYOUT_WIDTH * (index + 0.5) / len(columns)
        canvas.draw_text(label, x, 526, Palette.GREY, 12)
        canvas.draw_text(value, x, 545, error_colour if label == error_label else Palette.DARK, 18)
