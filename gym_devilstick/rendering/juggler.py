"""The frame with a figure whose hand sticks follow `plan_hands`. The figure is only drawn, and it changes no result.

Lengths of the figure are fractions of its height. Their origin is the world's, in front of the figure's chest.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gym_devilstick.model import Orbit, Parameters, Trajectory
from gym_devilstick.model.hands import HandStick, Planner
from gym_devilstick.model.orbits import orbit_path
from gym_devilstick.model.parameters import POSITION, THETA
from gym_devilstick.rendering.canvas import LAYOUT_WIDTH, Canvas, Colour, Palette, Point
from gym_devilstick.rendering.scene import (
    STEADY_VIEW,
    Scene,
    centre_of,
    centres_of,
    is_dropped,
    juggled_times,
    last_gravity,
    state_after_impulse,
)
from gym_devilstick.utils.validation import Array

SIDES = (-1, 1)
"""The left and the right of the picture."""
FLOOR = -0.68
"""The level on which the figure stands."""
ARM = 0.37
"""From the shoulder to the grip. The elbow is halfway."""
_HAND_STICK = 0.27
_HIPS = -0.17j
_SHOULDER = 0.1 + 0.295j
"""The right shoulder, from the hips."""

_MIN_HEIGHT = 3.2
"""The figure is at least this many times as tall as the stick is long."""
_FEET = -0.8
"""Where the feet are, if the bottom of the view is −1. The key is below them."""
_SMALL_PATTERN = 0.75
"""In m. If the stick's centre stays this near to the origin in x and y on every target, the view is a close-up."""
_CLOSE_UP_HEIGHT = 2.7
"""The figure's height in a close-up, if the top of the view is 1. Its head is then just below the top."""
_DASHES = 36
"""A target's path has about this many dashes."""
_MAX_FALL_SECONDS = 4.0
"""With little or no gravity, a dropped stick has not landed when the picture stops."""


class Arm(NamedTuple):
    """The joints of one arm, and the tip of its hand stick."""

    shoulder: Point
    elbow: Point
    grip: Point
    tip: Point


def _on_side(point: Point, side: int) -> Point:
    """Return a point of the right half of the body, or its mirror image if `side` is −1."""
    return complex(side * point.real, point.imag)


def _limit(vector: Point, length: float) -> Point:
    """Shorten a vector smoothly, so that it approaches `length` but never exceeds it."""
    return vector / math.hypot(1, abs(vector) / length)


def _grip(shoulder: Point, tip: Point, side: int) -> Point:
    """Return where the hand holds its stick.

    The hand stick points away from a comfortable place for the hand. If its tip is near that place, it points at the
    viewer, and so it looks shorter.
    """
    comfortable = shoulder + _on_side(0.145 - 0.25j, side)
    hand_stick = _limit(1.5 * (tip - comfortable), _HAND_STICK)
    grip = tip - hand_stick
    # If the hand cannot reach so far, its stick gets a little longer. Only after that does the arm stretch.
    reach = abs(grip - shoulder)
    if reach <= ARM:
        return grip
    longest = max(ARM, abs(tip - shoulder) - 1.25 * _HAND_STICK)
    return shoulder + (grip - shoulder) * min(1, longest / reach)


def _elbow(shoulder: Point, grip: Point, side: int) -> Point:
    """Return the elbow, which points down and back. It also points outward if the hand is near the body.

    The arm is solved in three dimensions, with the hand in front of the body. In a plane, the elbow would have to flip
    over whenever the hand passed the shoulder.
    """
    in_plane = grip - shoulder
    depth = 0.17 * max(0.0, 1 - (abs(in_plane) / ARM) ** 2)
    to_grip = np.array([in_plane.real, in_plane.imag, depth])
    distance = math.hypot(*to_grip)
    slack = max(0.0, ARM**2 - distance**2)
    bend = slack / math.sqrt(slack + 0.01) / 2  # nearly √slack / 2, but the elbow does not snap straight
    preferred = np.array([0.55 * side - 3 * in_plane.real, -0.75, -0.35])
    across = preferred - (preferred @ to_grip) * to_grip / distance**2
    x, y, _ = across / max(math.hypot(*across), 0.5)
    return shoulder + in_plane / 2 + bend * complex(x, y)


class Juggler:
    """Draws a figure that is `height` metres tall. It stands behind the stick, and faces the viewer."""

    def __init__(self, canvas: Canvas, height: float, tips: list[Point]) -> None:
        self._canvas = canvas
        self._height = height
        tips = [tip / height for tip in tips]
        middle = _limit(sum(tips) / 2, 0.5)
        # The figure steps and leans toward its hands, and bends its knees if they are low.
        self._crouch = 0.45 * min(middle.imag, 0) ** 2
        self._hips = _HIPS + complex(0.16 * middle.real, -self._crouch)
        self._tilt = cmath.rect(1, -0.6 * middle.real)
        self.arms = []
        for side, tip in zip(SIDES, tips, strict=True):
            shoulder = self._place(_on_side(_SHOULDER, side))
            grip = _grip(shoulder, tip, side)
            self.arms.append(Arm(shoulder, _elbow(shoulder, grip, side), grip, tip))

    def _place(self, point: Point) -> Point:
        """Return where a point of the upper body is. `point` is measured from the hips of the upright figure."""
        return self._hips + self._tilt * point

    def draw_body(self, stick_centre: Point, *, smiles: bool) -> None:
        """Draw all of the figure, except for its hands."""
        self._draw_legs()
        self._draw_trunk()
        self._draw_head(stick_centre / self._height, smiles=smiles)
        for shoulder, elbow, grip, _ in self.arms:
            self._draw_part(shoulder, elbow, Palette.SLEEVE, 0.058, 0.046)
            self._draw_part(elbow, grip, Palette.SLEEVE, 0.046, 0.034)

    def draw_hand_sticks(self, tip_radius: float) -> None:
        """Draw the hand sticks, and the hands that hold them. `tip_radius` is in m."""
        radius = tip_radius / self._height
        for _, _, grip, tip in self.arms:
            butt = grip - _limit(0.3 * (tip - grip), 0.06)
            self._draw_part(butt, tip, Palette.HAND, radius, 1.3 * radius)
            self._draw_dot(grip, Palette.GRIP, 0.048)
            self._draw_dot(tip, Palette.HAND_STICK_TIP, 2 * radius)

    def _draw_legs(self) -> None:
        self._draw_part(1j * FLOOR - 0.24, 1j * FLOOR + 0.24, Palette.GRID, 0.03)  # the shadow
        for side in SIDES:
            hip = self._hips + _on_side(0.038 - 0.015j, side)
            ankle = 1j * FLOOR + _on_side(0.088 + 0.045j, side)
            knee = (hip + ankle) / 2 + side * (0.008 + 0.7 * self._crouch)
            heel = 1j * FLOOR + _on_side(0.09 + 0.014j, side)
            self._draw_part(heel, heel + 0.045 * side, Palette.SLEEVE, 0.036)
            self._draw_part(hip, knee, Palette.TROUSERS, 0.084, 0.064)
            self._draw_part(knee, ankle, Palette.TROUSERS, 0.064, 0.044)

    def _draw_trunk(self) -> None:
        """Draw the neck, the two halves of the shirt, its shoulders and its hem."""
        self._draw_part(self._place(0.32j), self._place(0.4j), Palette.SKIN, 0.052)
        for side in SIDES:
            waist = self._place(_on_side(0.035 + 0.02j, side))
            chest = self._place(_on_side(0.045 + 0.27j, side))
            self._draw_part(waist, chest, Palette.SHIRT, 0.09, 0.11)
        self._draw_part(self._place(-0.09 + 0.3j), self._place(0.09 + 0.3j), Palette.SHIRT, 0.06)
        self._draw_part(self._place(-0.054), self._place(0.054), Palette.SHIRT, 0.05)

    def _draw_head(self, stick_centre: Point, *, smiles: bool) -> None:
        """Draw the hair and the face, which turns toward the stick."""
        middle = self._place(0.415j)
        gaze = _limit(0.1 * (stick_centre - middle), 0.018)
        self._draw_dot(middle + 0.018j * self._tilt, Palette.SLEEVE, 0.13)
        self._draw_dot(middle + 0.3 * gaze, Palette.SKIN, 0.118)
        mouth = middle + gaze - 0.016j * self._tilt
        if smiles:
            # The smile is what remains of one disc behind another.
            self._draw_dot(mouth, Palette.GRIP, 0.036)
            self._draw_dot(mouth + 0.011j * self._tilt, Palette.SKIN, 0.046)
        else:
            self._draw_dot(mouth - 0.01j * self._tilt, Palette.GRIP, 0.024)
        for side in SIDES:
            eye = middle + gaze + self._tilt * _on_side(0.022 + 0.008j, side)
            self._draw_dot(eye, Palette.GREY, 0.012)

    def _draw_dot(self, centre: Point, colour: Colour, diameter: float) -> None:
        self._draw_part(centre, centre, colour, diameter)

    def _draw_part(self, start: Point, end: Point, colour: Colour, *widths: float) -> None:
        pixels = [width * self._height / self._canvas.pixel for width in widths]
        self._canvas.draw_rounded_line(self._height * start, self._height * end, colour, *pixels)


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
    """Draw the names of the marks, which hide a close-up's legs, and the scale bar."""
    canvas.fill_rectangle(0, 471, LAYOUT_WIDTH, 41, Palette.GROUND)
    for left, right, colour in ((14, 21, Palette.GREY), (27, 34, Palette.GREY), (114, 130, Palette.TRAIL)):
        canvas.fill_rectangle(left, 480, right - left, 2, colour)
    canvas.draw_arrow(canvas.point_at(235, 481), canvas.pixel, 20, Palette.ARROW)
    for x, label in ((39, "target path"), (136, "actual path"), (240, "hit")):
        canvas.draw_text(label, x, 475, Palette.GREY, 12, align=0)
    canvas.draw_text("Goal: juggle the stick along the target path", 14, 493, Palette.DARK, 12, align=0)

    longest = 170 * canvas.pixel
    decade = 10.0 ** math.floor(math.log10(longest))
    metres = max((factor * decade for factor in (2, 5) if factor * decade <= longest), default=decade)
    pixels = metres / canvas.pixel
    canvas.fill_rectangle(498 - pixels, 466, pixels, 2, Palette.GREY)
    canvas.draw_text(f"{metres:g} m", 498 - pixels / 2, 450, Palette.GREY, 11)


def _with_expected_hits(trajectory: Trajectory, orbit: Orbit, count: int) -> Trajectory:
    """Return the last flight, followed by `count` flights that lead from its end along the orbit."""
    gravity = last_gravity(trajectory)
    times, states = list(trajectory.times[-2:]), list(trajectory.states[-2:])
    rows = (orbit.nearest(states[-1][THETA]) + np.arange(count)) % len(orbit)
    for row in rows:
        duration, turn = orbit.flight_times[row], orbit.step_angles[row]
        position = orbit.states[(row + 1) % len(orbit), POSITION]
        velocity = (position - states[-1][POSITION]) / duration - [0, gravity * duration / 2]
        states.append(np.array([*position, states[-1][THETA] + turn, *velocity, turn / duration]))
        times.append(times[-1] + duration)
    impulses = np.append(trajectory.impulses[-1:], orbit.impulses[rows])
    offsets = np.append(trajectory.offsets[-1:], orbit.offsets[rows])
    gravities = np.full(len(times), gravity)
    return Trajectory(
        trajectory.parameters, np.array(times), np.array(states), impulses, offsets, orbit=orbit, gravities=gravities
    )


class JugglerScene(Scene):
    """A `Scene` with a figure, fewer marks, and a key that names them. The figure is scaled to reach the pattern.

    Small patterns get a close-up, without the legs. A dropped stick falls to the ground, which is only drawn.
    """

    _ARROW_LENGTH = 28
    _ARROW_SECONDS = 0.07
    _IN_WORDS = True
    _EXPECTED_HITS = 3
    """How many of the orbit's hits a live scene plans for."""

    def __init__(self, trajectory: Trajectory, width: int = LAYOUT_WIDTH, film: Sequence[Trajectory] = ()) -> None:
        super().__init__(trajectory, width, film)
        reach = float(np.abs(self._target_points).max())
        self._relative_height = _FEET / FLOOR  # in units of the view's extent
        if reach <= _SMALL_PATTERN:
            bottom = self._target_points[:, 1].min() - self._half_length
            self._extent = max((reach + self._half_length) / STEADY_VIEW, bottom / _FEET)
            self._relative_height = _CLOSE_UP_HEIGHT
            self._margin = 1.0
        lowest = min((run.at(juggled_times(run))[:, 1].min() for run in film), default=0.0) - self._half_length
        min_height = max(_MIN_HEIGHT * 2 * self._half_length, lowest / FLOOR)
        self._extent = max(self._extent, min_height / self._relative_height)

        # The stick and the tips are drawn thicker than real ones, so that they can be seen.
        self._radius = min(max(0.04 * self._parameters.length, 0.014 * self._extent, 1e-4), 1)
        self._planned_until = trajectory.states[-1]
        self._hands = self._planner(trajectory).plan()

    def _planner(self, trajectory: Trajectory) -> Planner:
        """Return a planner for sticks as thick as they are drawn, which also avoids a falling stick."""
        orbit = self._command(trajectory, -1)[1]
        if trajectory.stop is not None:
            end = self.still_time(trajectory)
            times = np.append(trajectory.times[:-1], end)
            states = np.vstack([trajectory.states[:-1], trajectory.at(end)])
            trajectory = replace(trajectory, times=times, states=states)
        if not self._film and orbit is not None:
            trajectory = _with_expected_hits(trajectory, orbit, 0 if trajectory.stop else self._EXPECTED_HITS)
        hand_stick = HandStick(stick_radius=self._radius, hand_radius=self._radius)
        return Planner(trajectory, hand_stick, wrong_side_cost=200_000)  # The figure has arms, which should not cross.

    def tips(self, trajectory: Trajectory, time: float) -> list[Point]:
        """Return where the hand sticks end. A live scene plans again after each step."""
        if not np.array_equal(trajectory.states[-1], self._planned_until):
            goes_on = np.array_equal(trajectory.states[-2:-1], [self._planned_until])
            self._hands = self._planner(trajectory).plan(self._hands if goes_on else None)
            self._planned_until = trajectory.states[-1]
        return centres_of(self._hands.at(time))

    def _height(self, trajectory: Trajectory, time: float) -> float:
        """Return the figure's height. In a live scene, it grows while the stick would be below the ground."""
        level = trajectory.at(min(time, juggled_times(trajectory)[-1]))[1] - self._half_length
        return float(max(self._relative_height * self._extent, level / FLOOR))

    def _landing_time(self, trajectory: Trajectory) -> float:
        """A stick that is already near or below the ground lands lower, as if it were nearer to the viewer."""
        end_time = float(trajectory.times[-1])
        _, level, _, _, upward_speed, _ = trajectory.states[-1]
        depth = max(level - FLOOR * self._height(trajectory, end_time), self._half_length)
        gravity = last_gravity(trajectory)
        landing_speed = math.sqrt(upward_speed**2 + 2 * gravity * depth)
        return end_time + float(upward_speed + landing_speed) / gravity if gravity else math.inf

    def still_time(self, trajectory: Trajectory) -> float:
        """Return the end of the trajectory or, after a drop, the end of the fall."""
        end_time = float(trajectory.times[-1])
        if trajectory.stop is None:
            return end_time
        return min(self._landing_time(trajectory), end_time + _MAX_FALL_SECONDS)

    def _stick_at(self, trajectory: Trajectory, time: float) -> Array:
        """Let a dropped stick fall on, and lie flat once it has landed."""
        state = trajectory.at(time)
        if trajectory.stop is not None and time >= self._landing_time(trajectory):
            state[THETA] = math.pi * round(state[THETA] / math.pi)
        return state

    def _extent_at(self, trajectory: Trajectory, time: float, state: Array) -> float:
        """Also fit the figure, and keep the stick's centre above the key."""
        for_figure = self._height(trajectory, time) / self._relative_height
        return max(super()._extent_at(trajectory, time, state), for_figure, centre_of(state).imag / _FEET)

    def _stick_width(self, canvas: Canvas) -> float:
        return max(2 * self._radius / canvas.pixel, 2)

    def _hand_radius(self, canvas: Canvas, trajectory: Trajectory) -> float:
        return self._radius / canvas.pixel + 1

    def _draw_background(self, canvas: Canvas, extent: float, target: Orbit | None) -> None:
        """The figure has no grid."""

    def _draw_behind_stick(
        self, canvas: Canvas, trajectory: Trajectory, time: float, state: Array, target: Orbit | None
    ) -> None:
        """Draw the ground and the figure. The paths lie in front of its body, and behind its hand sticks."""
        height = self._height(trajectory, time)
        horizon = LAYOUT_WIDTH / 2 - 0.96 * FLOOR * height / canvas.pixel
        canvas.fill_rectangle(0, horizon, LAYOUT_WIDTH, LAYOUT_WIDTH, Palette.GROUND)
        juggler = Juggler(canvas, height, self.tips(trajectory, time))
        juggler.draw_body(centre_of(state), smiles=not is_dropped(trajectory, time))
        _draw_key(canvas)
        self._draw_trail(canvas, trajectory, time, min_opacity=0.25)  # A paler line would look white on the body.
        for start, end in _dashes(self._parameters, target):  # after the trail, which would hide them
            canvas.draw_line(start, end, Palette.GREY, 1)
        juggler.draw_hand_sticks(self._stick_width(canvas) * canvas.pixel / 2)

    def _mark_fall(self, canvas: Canvas, trajectory: Trajectory, time: float, extent: float) -> None:
        """Draw the path since the last hit, which does not fade."""
        path = trajectory.at(np.linspace(juggled_times(trajectory)[-1], time, 48))
        for start, end in pairwise(centres_of(path)):
            canvas.draw_line(start, end, Palette.TRAIL, 2)

    def _draw_last_impulse(self, canvas: Canvas, trajectory: Trajectory, index: int, time: float) -> None:
        """Draw a hit's arrow behind the place where the hand stick was. It fades, and is soon gone."""
        opacity = 1 - ((time - trajectory.times[index]) / self._ARROW_SECONDS) ** 2
        if opacity > 0.15:
            self._draw_hit(canvas, trajectory, index, state_after_impulse(trajectory, index), Palette.ARROW, opacity)


class JugglerSnapshot(JugglerScene):
    """For one frame per step. Such a frame shows the end of a flight, so the hit's arrow must not fade."""

    _ARROW_SECONDS = math.inf
    _EXPECTED_HITS = 1
