"""The frame with a figure that makes the hits. The figure is only drawn, and it changes no result."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gym_devilstick.model import Orbit, Parameters, Trajectory
from gym_devilstick.model.orbits import orbit_path
from gym_devilstick.model.parameters import THETA, VELOCITY
from gym_devilstick.rendering.canvas import (
    ARROW,
    BACKGROUND,
    DARK,
    GREY,
    GRID,
    GRIP,
    GROUND,
    HAND,
    HAND_STICK_TIP,
    LAYOUT_WIDTH,
    LIGHT_GREY,
    SHIRT,
    SKIN,
    SLEEVE,
    TRAIL,
    TROUSERS,
    Canvas,
    Colour,
    Point,
    blend,
)
from gym_devilstick.rendering.scene import (
    STEADY_VIEW,
    Fall,
    Scene,
    centre_of,
    centres_of,
    draw_arrow,
    is_dropped,
    state_after_impulse,
)
from gym_devilstick.utils.validation import Array

SIDES = (-1, 1)
"""The hand on the left of the picture, and the hand on the right."""

# These lengths are fractions of the juggler's height.
_BACKSWING = 0.2
_FOLLOW_THROUGH = 0.06
_SHARED_ZONE = 0.05
"""Within this distance of the middle, the hit goes to the hand toward which the stick moves."""
_FULL_SWING_SECONDS = 0.25
"""A shorter flight has time only for a smaller swing."""


class _Waypoint(NamedTuple):
    """Where a tip is at the time of a hit, and its direction of motion. That is 0 for the hand that waits."""

    position: Point
    direction: Point = 0j


def hand_stick_tips(
    trajectory: Trajectory, time: float, height: float, gap: float, last_target: Orbit | None
) -> list[Point]:
    """Return the centre of each tip, in the order of `SIDES`.

    Args:
        trajectory: The hits.
        time: In s. After the end of the trajectory, the tips stay where they are.
        height: The juggler's height, in m.
        gap: The distance in m from the stick's axis to the centre of a tip that touches the stick.
        last_target: The target at the trajectory's last state. The hands prepare for its hit.
    """
    times = trajectory.times
    time = min(time, times[-1])
    end = int(np.searchsorted(times, time))
    arrivals = _waypoints(trajectory, end, height, gap, last_target)
    if end == 0:
        return [arrival.position for arrival in arrivals]

    departures = _waypoints(trajectory, end - 1, height, gap, last_target)
    flight_time = float(times[end] - times[end - 1])
    progress = float(time - times[end - 1]) / flight_time
    swing = height * min(1.0, flight_time / _FULL_SWING_SECONDS)
    return [_between(*waypoints, progress, swing) for waypoints in zip(departures, arrivals, strict=True)]


def _between(departure: _Waypoint, arrival: _Waypoint, progress: float, swing: float) -> Point:
    """Return a point of the curve that leaves one waypoint and reaches the next, each in its own direction."""
    follow_through = departure.position + _FOLLOW_THROUGH * swing * departure.direction
    backswing = arrival.position - _BACKSWING * swing * arrival.direction
    rest = 1 - progress
    return (
        rest**3 * departure.position
        + 3 * rest**2 * progress * follow_through
        + 3 * rest * progress**2 * backswing
        + progress**3 * arrival.position
    )


def _waypoints(
    trajectory: Trajectory, index: int, height: float, gap: float, last_target: Orbit | None
) -> list[_Waypoint]:
    """Return the waypoint of each hand at `trajectory.times[index]`."""
    is_last = index == len(trajectory.impulses)
    state = trajectory.states[index] if is_last else state_after_impulse(trajectory, index)
    centre = centre_of(state)
    waiting = [_Waypoint(height * _waiting_place(centre / height, side)) for side in SIDES]
    if is_last and trajectory.stop is not None:
        return waiting

    impulse, offset = _hit(trajectory, index, last_target)
    along_stick = cmath.rect(1, state[THETA])
    direction = 1j * along_stick * math.copysign(1, impulse)
    hitting = _Waypoint(centre + offset * along_stick - gap * direction, direction)
    vx, _ = trajectory.states[index, VELOCITY]
    is_on_the_right = centre.real + math.copysign(_SHARED_ZONE * height, vx) > 0
    return [waiting[0], hitting] if is_on_the_right else [hitting, waiting[1]]


def _hit(trajectory: Trajectory, index: int, last_target: Orbit | None) -> tuple[float, float]:
    """Return I and r of a hit. For the hit after the last state, which is not known yet, return the likely ones."""
    if index < len(trajectory.impulses):
        return float(trajectory.impulses[index]), float(trajectory.offsets[index])
    if last_target is None:
        return math.sin(trajectory.parameters.phase), 0.0  # toward the centre of the circle
    row = last_target.nearest(trajectory.states[index, THETA])
    return float(last_target.impulses[row]), float(last_target.offsets[row])


def _waiting_place(stick: Point, side: int) -> Point:
    """Return where a tip waits, in units of the height. The nearer the stick is to the middle, the nearer it waits."""
    distance = min(abs(stick.real), 0.45)
    level = min(max(stick.imag, -0.45), 0.45)
    return complex(side * (0.2 + 0.3 * distance), 0.03 + level * (0.85 - distance))


FLOOR = -0.68
"""The level on which the figure stands."""
TIP_RADIUS = 0.014
"""Of the ball at the end of a hand stick."""
ARM = 0.37
"""From the shoulder to the grip. The elbow is halfway."""
_HAND_STICK = 0.27
_HIPS = -0.17j
_SHOULDER = 0.1 + 0.295j
"""The right shoulder, from the hips."""


class Arm(NamedTuple):
    """The joints of one arm, and the tip of its hand stick."""

    shoulder: Point
    elbow: Point
    grip: Point
    tip: Point


class Pose(NamedTuple):
    """The figure at one time. `tilt` is the rotation of the upper body about the hips."""

    hips: Point
    tilt: complex
    arms: list[Arm]

    def place(self, point: Point) -> Point:
        """Return where a point of the upper body is. `point` is measured from the hips of the upright figure."""
        return self.hips + self.tilt * point


def _on_side(point: Point, side: int) -> Point:
    """Return a point of the right half of the body, or its mirror image if `side` is −1."""
    return complex(side * point.real, point.imag)


def _limit(vector: Point, length: float) -> Point:
    """Shorten a vector smoothly, so that it approaches `length` but never exceeds it."""
    return vector / math.hypot(1, abs(vector) / length)


def pose_for(tips: list[Point]) -> Pose:
    """Return the pose in which the hand sticks end at `tips`. It is a continuous function of them."""
    middle = _limit(sum(tips) / 2, 0.5)
    # The figure steps and leans toward its hands, and bends its knees if they are low.
    crouch = 0.45 * min(middle.imag, 0) ** 2
    hips = _HIPS + complex(0.16 * middle.real, -crouch)
    tilt = cmath.rect(1, -0.6 * middle.real)
    arms = []
    for side, tip in zip(SIDES, tips, strict=True):
        shoulder = hips + tilt * _on_side(_SHOULDER, side)
        grip = _grip(shoulder, tip, side)
        arms.append(Arm(shoulder, _elbow(shoulder, grip, side), grip, tip))
    return Pose(hips, tilt, arms)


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
    """Draws a figure that is `height` metres tall. It stands behind the stick, and faces the viewer.

    Args:
        height: In m.
        thickness: A factor for the width of the hand sticks and their tips.

    Attributes:
        tip_radius: In m.
    """

    def __init__(self, height: float, thickness: float = 1.0) -> None:
        self.height = height
        self.tip_radius = thickness * TIP_RADIUS * height
        self._thickness = thickness

    def pose(self, trajectory: Trajectory, time: float, stick_radius: float, last_target: Orbit | None) -> Pose:
        """Return the pose at `time`.

        Args:
            trajectory: The hits.
            time: In s.
            stick_radius: Half the width in m with which the stick is drawn.
            last_target: The target at the trajectory's last state.
        """
        gap = stick_radius + self.tip_radius
        tips = hand_stick_tips(trajectory, time, self.height, gap, last_target)
        return pose_for([tip / self.height for tip in tips])

    def draw_feet(self, canvas: Canvas) -> None:
        """Draw what never moves: the feet, and their shadow."""
        floor = 1j * FLOOR
        self._draw_part(canvas, floor - 0.24, floor + 0.24, GRID, 0.03)
        for side in SIDES:
            heel = floor + _on_side(0.09 + 0.014j, side)
            self._draw_part(canvas, heel, heel + 0.045 * side, SLEEVE, 0.036)

    def draw_body(self, canvas: Canvas, pose: Pose, stick_centre: Point, *, smiles: bool) -> None:
        """Draw all of the figure above its feet, except for its hands."""
        self._draw_legs(canvas, pose.hips)
        self._draw_trunk(canvas, pose)
        self._draw_head(canvas, pose, stick_centre / self.height, smiles=smiles)
        for shoulder, elbow, grip, _ in pose.arms:
            self._draw_part(canvas, shoulder, elbow, SLEEVE, 0.058, 0.046)
            self._draw_part(canvas, elbow, grip, SLEEVE, 0.046, 0.034)

    def draw_hand_sticks(self, canvas: Canvas, pose: Pose) -> None:
        """Draw the hand sticks, and the hands that hold them."""
        for _, _, grip, tip in pose.arms:
            butt = grip - _limit(0.3 * (tip - grip), 0.06)
            self._draw_part(canvas, butt, tip, HAND, 0.014 * self._thickness, 0.018 * self._thickness)
            self._draw_dot(canvas, grip, GRIP, 0.048)
            self._draw_dot(canvas, tip, HAND_STICK_TIP, 2 * TIP_RADIUS * self._thickness)

    def _draw_legs(self, canvas: Canvas, hips: Point) -> None:
        crouch = (_HIPS - hips).imag
        for side in SIDES:
            hip = hips + _on_side(0.038 - 0.015j, side)
            ankle = 1j * FLOOR + _on_side(0.088 + 0.045j, side)
            knee = (hip + ankle) / 2 + side * (0.008 + 0.7 * crouch)
            self._draw_part(canvas, hip, knee, TROUSERS, 0.084, 0.064)
            self._draw_part(canvas, knee, ankle, TROUSERS, 0.064, 0.044)

    def _draw_trunk(self, canvas: Canvas, pose: Pose) -> None:
        """Draw the neck, the two halves of the shirt, its shoulders and its hem."""
        self._draw_part(canvas, pose.place(0.32j), pose.place(0.4j), SKIN, 0.052)
        for side in SIDES:
            waist = pose.place(_on_side(0.035 + 0.02j, side))
            chest = pose.place(_on_side(0.045 + 0.27j, side))
            self._draw_part(canvas, waist, chest, SHIRT, 0.09, 0.11)
        self._draw_part(canvas, pose.place(-0.09 + 0.3j), pose.place(0.09 + 0.3j), SHIRT, 0.06)
        self._draw_part(canvas, pose.place(-0.054), pose.place(0.054), SHIRT, 0.05)

    def _draw_head(self, canvas: Canvas, pose: Pose, stick_centre: Point, *, smiles: bool) -> None:
        """Draw the hair and the face, which turns toward the stick."""
        middle = pose.place(0.415j)
        gaze = _limit(0.1 * (stick_centre - middle), 0.018)
        self._draw_dot(canvas, middle + 0.018j * pose.tilt, SLEEVE, 0.13)
        self._draw_dot(canvas, middle + 0.3 * gaze, SKIN, 0.118)
        mouth = middle + gaze - 0.016j * pose.tilt
        if smiles:
            # The smile is what remains of one disc behind another.
            self._draw_dot(canvas, mouth, GRIP, 0.036)
            self._draw_dot(canvas, mouth + 0.011j * pose.tilt, SKIN, 0.046)
        else:
            self._draw_dot(canvas, mouth - 0.01j * pose.tilt, GRIP, 0.024)
        for side in SIDES:
            eye = middle + gaze + pose.tilt * _on_side(0.022 + 0.008j, side)
            self._draw_dot(canvas, eye, GREY, 0.012)

    def _draw_dot(self, canvas: Canvas, centre: Point, colour: Colour, diameter: float) -> None:
        canvas.draw_cached_dot(self.height * centre, colour, self.height * diameter / 2 / canvas.pixel)

    def _draw_part(
        self, canvas: Canvas, start: Point, end: Point, colour: Colour, width: float, end_width: float | None = None
    ) -> None:
        pixels = self.height / canvas.pixel
        widths = (pixels * width, pixels * (end_width or width))
        canvas.draw_tapered_line(self.height * start, self.height * end, colour, *widths)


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
