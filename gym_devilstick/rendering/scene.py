"""One frame: a trajectory at a moment of its time."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from gym_devilstick.model import Orbit, Parameters, Trajectory, constraint_state
from gym_devilstick.model.dynamics import free_flight, unstack
from gym_devilstick.rendering.canvas import Canvas, Colour, Frame, Point, blend
from gym_devilstick.utils.frame_rate import FPS, TRAIL_SECONDS
from gym_devilstick.utils.validation import Array

BACKGROUND, PANEL, GRID = (252, 252, 250), (240, 242, 244), (238, 239, 239)
DARK, GREY, CIRCLE, LIGHT_GREY = (33, 41, 54), (100, 110, 124), (200, 208, 218), (196, 205, 217)
TRAIL, HEAD, TAIL = (52, 130, 214), (245, 158, 11), (14, 116, 190)
ARROW, DROP, PUSH = (5, 150, 105), (214, 40, 40), (147, 51, 234)
PUSH_SECONDS = 0.6
Preview = tuple[Array, Mapping[Colour, Trajectory]]
"""The state to aim for, and the flights that some impulses would give."""


def _centres(states: Array) -> list[Point]:
    return list((states[:, 0] + 1j * states[:, 1]).tolist())


def _state_after_impulse(trajectory: Trajectory, index: int) -> Array:
    """Return the state in which a flight began. If the stick was moved, that is not where the last one ended."""
    began, ends = trajectory.times[index : index + 2]
    return trajectory.at(np.nextafter(began, ends)) if ends > began else np.asarray(trajectory.states[index + 1])


def _draw_arrow(canvas: Canvas, tip: Point, forward: Point, length: float, colour: Colour) -> None:
    """`forward` is one pixel along the arrow, and `length` is in pixels."""
    canvas.draw_rounded_line(tip - length * forward, tip - 10 * forward, colour, 4)
    canvas.draw_polygon([tip, tip - (14 + 7j) * forward, tip - (14 - 7j) * forward], colour)


class Scene:
    """Draws frames `width` wide: a square view of the stick, above a readout."""

    def __init__(self, parameters: Parameters, orbit: Orbit | None, width: int = 512) -> None:
        self._parameters, self._orbit = parameters, orbit
        self.size = (width, width + 2 * round(width / 16))
        reach = 1.4 * parameters.radius
        self._typical_impulse = 0.0
        if orbit is not None:
            hx, hy, _, vx, vy, _ = unstack(orbit.states)
            arcs = free_flight(
                hx, hy, vx, vy, -np.linspace(0, 1, 9)[:, None] * np.roll(orbit.flight_times, 1), parameters.gravity
            )
            reach = max(reach, float(np.abs(np.array(arcs[:2])).max()))
            self._typical_impulse = float(np.abs(orbit.impulses).max())
        self._extent = 1.08 * (reach + parameters.length / 2)
        self._background = self._draw_background(self._extent)

    def _draw_background(self, extent: float) -> Frame:
        frame = np.empty((self.size[1], self.size[0], 3), np.uint8)
        canvas = Canvas(frame, extent)
        canvas.fill_rectangle(0, 0, 512, 600, BACKGROUND)
        cell = 10.0 ** math.floor(math.log10(extent / 1.2))
        for index in range(-int(extent / cell), int(extent / cell) + 1):
            at = 256 + index * cell / canvas.pixel
            canvas.fill_rectangle(at, 0, 1, 512, GRID)
            canvas.fill_rectangle(0, at, 512, 1, GRID)
        canvas.fill_rectangle(14, 498, cell / canvas.pixel, 2, GREY)
        canvas.draw_text(f"{cell:g} m", 14, 483, GREY, 11, align=0)
        canvas.draw_circle(self._parameters.radius, CIRCLE, 2)
        if self._orbit is not None:
            for state in self._orbit.states[:: math.ceil(len(self._orbit) / 60)]:
                self._draw_pose(canvas, state, LIGHT_GREY)
        return frame

    def draw(
        self,
        trajectory: Trajectory,
        time: float,
        *,
        first_step: int = 0,
        title: str = "",
        pose: Array | None = None,
        preview: Preview | None = None,
    ) -> Frame:
        """Return the frame at `time`.

        `first_step` counts the impulses that came before this trajectory, and `pose` is a state to draw the stick in.
        """
        over = time > trajectory.times[-1] + 2 / FPS  # while those beside it play on
        time = min(time, float(trajectory.times[-1]))
        last = len(trajectory.impulses)
        # The impulse whose flight this is, counted from 1. A stall has no flight, and takes no time.
        step = last if time == trajectory.times[-1] else int(np.searchsorted(trajectory.times, time))
        dropped = trajectory.stop is not None and step == last
        state = trajectory.states[-1] if time == trajectory.times[-1] else trajectory.at(time)
        state = state if pose is None else pose

        # The view widens smoothly as the stick nears its edge.
        needed = 1.1 * (max(abs(state[0]), abs(state[1])) + self._parameters.length / 2)
        excess = max(0.0, needed / self._extent - 0.9)
        extent = self._extent * (1 + excess**2 / 0.4 if excess < 0.2 else 0.9 + excess)
        frame = self._background.copy() if excess == 0 else self._draw_background(extent)

        canvas = Canvas(frame, extent)
        self._draw_trail(canvas, trajectory, time)
        if dropped:
            self._draw_fall(canvas, trajectory, time, extent)
        if preview is not None:
            self._draw_preview(canvas, *preview)
        elif step:
            self._draw_impulse(canvas, trajectory, step - 1, time)
        self._draw_stick(canvas, state, DROP if dropped else DARK)
        self._draw_pushes(canvas, trajectory, step, time)
        self._draw_readout(canvas, trajectory, time, state, step, first_step)
        if title:
            canvas.draw_text(title if len(title) <= 44 else "..." + title[-41:], 14, 12, DARK, 18, align=0)
        if dropped:
            reason = str(trajectory.stop)
            canvas.fill_rectangle(318, 474, 180, 26, DROP)
            canvas.draw_text(f"dropped: {reason}" if len(reason) < 16 else "ended early", 408, 480, BACKGROUND, 14)
        elif over:
            canvas.fill_rectangle(318, 474, 180, 26, GREY)
            canvas.draw_text("episode over, still up", 408, 480, BACKGROUND, 14)
        return frame

    def _centre_and_half_axis(self, state: Array) -> tuple[Point, Point]:
        """Return the centre, and the way from it to the stick's head."""
        return complex(state[0], state[1]), cmath.rect(self._parameters.length / 2, state[2])

    def _stick_width(self, canvas: Canvas) -> float:
        """Return the stick's width in pixels, which thins as the view widens."""
        return min(7.0, max(3.0, self._parameters.length / canvas.pixel / 10))

    def _draw_pose(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        (centre, half), girth = self._centre_and_half_axis(state), self._stick_width(canvas)
        canvas.draw_rounded_line(centre - half, centre + half, colour, 0.7 * girth)
        canvas.draw_dot(centre + half, colour, 0.7 * girth)

    def _draw_stick(self, canvas: Canvas, state: Array, colour: Colour) -> None:
        (centre, half), girth = self._centre_and_half_axis(state), self._stick_width(canvas)
        canvas.draw_rounded_line(centre - half, centre + half, colour, girth)
        canvas.draw_rounded_line(centre - half, centre - 0.72 * half, TAIL, 1.2 * girth)
        canvas.draw_dot(centre + half, HEAD, girth)
        canvas.draw_dot(centre, BACKGROUND, 0.25 * girth)

    def _draw_trail(self, canvas: Canvas, trajectory: Trajectory, time: float) -> None:
        times, start = trajectory.times, max(time - TRAIL_SECONDS, float(trajectory.times[0]))
        corners = times[np.searchsorted(times, start) : np.searchsorted(times, time)][-200:]
        moments = np.union1d(np.linspace(start, time, 48), corners)
        opacities = (1 - (time - moments[1:]) / TRAIL_SECONDS) ** 1.5
        for (older, newer), opacity in zip(pairwise(_centres(trajectory.at(moments))), opacities.tolist(), strict=True):
            if opacity > 0.06:
                canvas.draw_line(older, newer, blend(TRAIL, BACKGROUND, opacity), 2)

    def _draw_fall(self, canvas: Canvas, trajectory: Trajectory, time: float, extent: float) -> None:
        """Show where a dropped stick goes, since its episode ends before it gets there."""
        gravity = self._parameters.gravity if trajectory.gravities is None else trajectory.gravities[-1]
        span = math.sqrt(2 * extent / gravity) if gravity else 1.0
        fall = trajectory.at(time + span * np.linspace(0, 1, 37)[1:])
        for index, centre in enumerate(_centres(fall)):
            colour = blend(DROP, BACKGROUND, 0.5 - 0.4 * index / len(fall))
            canvas.draw_dot(centre, colour, 2)
            if index % 6 == 5:
                self._draw_pose(canvas, fall[index], colour)

    def _draw_impulse(self, canvas: Canvas, trajectory: Trajectory, index: int, time: float) -> None:
        """Draw the arrow with its tip on the point of contact, and the stick as it was when struck."""
        state = _state_after_impulse(trajectory, index)
        began, ends = trajectory.times[index : index + 2]
        opacity = 1 - 0.55 * (time - began) / (ends - began) if ends > began else 1.0
        self._draw_pose(canvas, state, blend(GREY, LIGHT_GREY, 0.8 * opacity))
        self._draw_impulse_arrow(canvas, trajectory, index, state, blend(ARROW, BACKGROUND, opacity))

    def _draw_impulse_arrow(
        self, canvas: Canvas, trajectory: Trajectory, index: int, state: Array, colour: Colour
    ) -> None:
        if (impulse := float(trajectory.impulses[index])) == 0:
            return
        along = cmath.rect(1, state[2])
        forward = 1j * along * math.copysign(canvas.pixel, impulse)
        tip = complex(state[0], state[1]) + trajectory.offsets[index] * along - 3 * forward
        typical = self._typical_impulse or float(np.abs(trajectory.impulses).max())
        _draw_arrow(canvas, tip, forward, 14 + min(50 * abs(impulse) / typical, 110), colour)

    def _draw_preview(self, canvas: Canvas, target: Array, flights: Mapping[Colour, Trajectory]) -> None:
        centre = complex(target[0], target[1])
        canvas.draw_dot(centre, blend(TRAIL, BACKGROUND, 0.2), 17)
        self._draw_pose(canvas, target, TRAIL)
        spot = 1.3 * centre / canvas.pixel
        canvas.draw_text("target", 256 + spot.real, 249 - spot.imag, TRAIL, 13)
        for colour, flight in flights.items():
            for point in _centres(flight.at(np.linspace(0, flight.duration, 16))):
                canvas.draw_dot(point, colour, 1.6)
            self._draw_pose(canvas, flight.states[1], DROP if flight.stop else colour)
            self._draw_impulse_arrow(canvas, flight, 0, flight.states[0], colour)

    def _draw_pushes(self, canvas: Canvas, trajectory: Trajectory, step: int, time: float) -> None:
        """Draw each recent push as an arrow from where it came, and name the size of the last."""
        if trajectory.pushes is None:
            return
        first, label = int(np.searchsorted(trajectory.times, time - PUSH_SECONDS)), None
        for index in (first + np.flatnonzero(trajectory.pushes[first:step].any(axis=1))).tolist():
            push, state = complex(*trajectory.pushes[index]), _state_after_impulse(trajectory, index)
            colour = blend(PUSH, BACKGROUND, 1 - 0.7 * (time - trajectory.times[index]) / PUSH_SECONDS)
            forward, length = cmath.rect(canvas.pixel, cmath.phase(push)), 24 + min(25 * abs(push), 90)
            _draw_arrow(canvas, complex(state[0], state[1]) + length * forward, forward, length, colour)
            label = f"push {abs(push):.2g} m/s", colour
        if label:
            canvas.draw_text(label[0], 498, 40, label[1], 15, align=1)

    def _draw_readout(
        self, canvas: Canvas, trajectory: Trajectory, time: float, state: Array, step: int, first_step: int
    ) -> None:
        reached = step if time >= trajectory.times[step] else step - 1
        if trajectory.distances is not None:
            error = ("to orbit", f"{trajectory.distances[reached]:.3f}")
        else:
            there = trajectory.states[reached]
            goal = constraint_state(self._parameters, there[2], 1.0)
            error = ("to circle (m)", f"{math.dist(there[:2], goal[:2]):.3f}")
        impulse = f"{trajectory.impulses[step - 1]:#.3g}" if step else "-"
        offset = f"{round(1e3 * trajectory.offsets[step - 1], 1) + 0:.1f}" if step else "-"
        columns = [
            ("step", str(first_step + step)),
            ("time (s)", f"{time:.2f}"),
            ("ω (rad/s)", f"{state[5]:.2f}"),
            ("I (N·s)", impulse),
            ("r (mm)", offset),
            error,
        ]
        canvas.fill_rectangle(0, 512, 512, 88, PANEL)
        for index, (label, value) in enumerate(columns):
            x = 512 * (index + 0.5) / len(columns)
            canvas.draw_text(label, x, 524, GREY, 12)
            canvas.draw_text(value, x, 544, DARK, 18)
