"""A figure that seems to make the hits of a trajectory. It is only drawn, and it changes no result.

Lengths in this file are fractions of the figure's height. The origin is the world's, in front of the figure's chest.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from gym_devilstick.model import Orbit, Trajectory
from gym_devilstick.rendering import palette
from gym_devilstick.rendering.canvas import Canvas, Colour, Point
from gym_devilstick.rendering.hands import SIDES, hand_stick_tips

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
        self._draw_part(canvas, floor - 0.24, floor + 0.24, palette.GRID, 0.03)
        for side in SIDES:
            heel = floor + _on_side(0.09 + 0.014j, side)
            self._draw_part(canvas, heel, heel + 0.045 * side, palette.SLEEVE, 0.036)

    def draw_body(self, canvas: Canvas, pose: Pose, stick_centre: Point, *, smiles: bool) -> None:
        """Draw all of the figure above its feet, except for its hands."""
        self._draw_legs(canvas, pose.hips)
        self._draw_trunk(canvas, pose)
        self._draw_head(canvas, pose, stick_centre / self.height, smiles=smiles)
        for shoulder, elbow, grip, _ in pose.arms:
            self._draw_part(canvas, shoulder, elbow, palette.SLEEVE, 0.058, 0.046)
            self._draw_part(canvas, elbow, grip, palette.SLEEVE, 0.046, 0.034)

    def draw_hand_sticks(self, canvas: Canvas, pose: Pose) -> None:
        """Draw the hand sticks, and the hands that hold them."""
        for _, _, grip, tip in pose.arms:
            butt = grip - _limit(0.3 * (tip - grip), 0.06)
            self._draw_part(canvas, butt, tip, palette.HAND, 0.014 * self._thickness, 0.018 * self._thickness)
            self._draw_dot(canvas, grip, palette.GRIP, 0.048)
            self._draw_dot(canvas, tip, palette.HAND_STICK_TIP, 2 * TIP_RADIUS * self._thickness)

    def _draw_legs(self, canvas: Canvas, hips: Point) -> None:
        crouch = (_HIPS - hips).imag
        for side in SIDES:
            hip = hips + _on_side(0.038 - 0.015j, side)
            ankle = 1j * FLOOR + _on_side(0.088 + 0.045j, side)
            knee = (hip + ankle) / 2 + side * (0.008 + 0.7 * crouch)
            self._draw_part(canvas, hip, knee, palette.TROUSERS, 0.084, 0.064)
            self._draw_part(canvas, knee, ankle, palette.TROUSERS, 0.064, 0.044)

    def _draw_trunk(self, canvas: Canvas, pose: Pose) -> None:
        """Draw the neck, the two halves of the shirt, its shoulders and its hem."""
        self._draw_part(canvas, pose.place(0.32j), pose.place(0.4j), palette.SKIN, 0.052)
        for side in SIDES:
            waist = pose.place(_on_side(0.035 + 0.02j, side))
            chest = pose.place(_on_side(0.045 + 0.27j, side))
            self._draw_part(canvas, waist, chest, palette.SHIRT, 0.09, 0.11)
        self._draw_part(canvas, pose.place(-0.09 + 0.3j), pose.place(0.09 + 0.3j), palette.SHIRT, 0.06)
        self._draw_part(canvas, pose.place(-0.054), pose.place(0.054), palette.SHIRT, 0.05)

    def _draw_head(self, canvas: Canvas, pose: Pose, stick_centre: Point, *, smiles: bool) -> None:
        """Draw the hair and the face, which turns toward the stick."""
        middle = pose.place(0.415j)
        gaze = _limit(0.1 * (stick_centre - middle), 0.018)
        self._draw_dot(canvas, middle + 0.018j * pose.tilt, palette.SLEEVE, 0.13)
        self._draw_dot(canvas, middle + 0.3 * gaze, palette.SKIN, 0.118)
        mouth = middle + gaze - 0.016j * pose.tilt
        if smiles:
            # The smile is what remains of one disc behind another.
            self._draw_dot(canvas, mouth, palette.GRIP, 0.036)
            self._draw_dot(canvas, mouth + 0.011j * pose.tilt, palette.SKIN, 0.046)
        else:
            self._draw_dot(canvas, mouth - 0.01j * pose.tilt, palette.GRIP, 0.024)
        for side in SIDES:
            eye = middle + gaze + pose.tilt * _on_side(0.022 + 0.008j, side)
            self._draw_dot(canvas, eye, palette.GREY, 0.012)

    def _draw_dot(self, canvas: Canvas, centre: Point, colour: Colour, diameter: float) -> None:
        canvas.draw_cached_dot(self.height * centre, colour, self.height * diameter / 2 / canvas.pixel)

    def _draw_part(
        self, canvas: Canvas, start: Point, end: Point, colour: Colour, width: float, end_width: float | None = None
    ) -> None:
        pixels = self.height / canvas.pixel
        widths = (pixels * width, pixels * (end_width or width))
        canvas.draw_tapered_line(self.height * start, self.height * end, colour, *widths)
