"""The juggler: a figure, and where its hand sticks end. It is only drawn, and it changes no result.

Lengths of the figure are fractions of its height. Their origin is the world's, in front of the figure's chest.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

import numpy as np

from gym_devilstick.model import Orbit, Trajectory
from gym_devilstick.model.hands import HandPlan, HandStick, Planner
from gym_devilstick.model.parameters import OMEGA, POSITION, THETA
from gym_devilstick.rendering.canvas import Canvas, Colour, Palette, Point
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
_EXPECTED_HITS = 3
"""How many of the orbit's hits the hands are planned for, while the next actions are unknown."""
_WRONG_SIDE_COST = 200_000
"""This is higher than in `plan_hands`, because the figure has arms, which should not cross."""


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
        self._draw_part(1j * FLOOR - 0.24, 1j * FLOOR + 0.24, Palette.PANEL, 0.03)  # the shadow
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


def _with_expected_hits(trajectory: Trajectory, orbit: Orbit) -> Trajectory:
    """Return the last flight, followed by some flights that lead from its end along the orbit."""
    assert trajectory.gravities is not None  # It comes from an env.
    gravity = trajectory.gravities[-1]
    times, states = list(trajectory.times[-2:]), list(trajectory.states[-2:])
    rows = (orbit.nearest(states[-1][THETA]) + np.arange(0 if trajectory.stop else _EXPECTED_HITS)) % len(orbit)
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


class Hands:
    """Knows where the two hand sticks end. They and the stick are `radius` metres thick, as they are drawn."""

    def __init__(self, radius: float) -> None:
        self._hand_stick = HandStick(stick_radius=radius, hand_radius=radius)
        self._plan: HandPlan | None = None
        self._planned_until = np.empty(0)

    def tips(self, trajectory: Trajectory, time: float, expected: Orbit | None) -> list[Point]:
        """Follow a plan. While a trajectory grows, plan again after each step, for the hits that are `expected`."""
        if self._plan is None or not np.array_equal(trajectory.states[-1], self._planned_until):
            goes_on = np.array_equal(trajectory.states[-2:-1], [self._planned_until])
            hits = trajectory if expected is None else _with_expected_hits(trajectory, expected)
            self._plan = Planner(hits, self._hand_stick, _WRONG_SIDE_COST).plan(self._plan if goes_on else None)
            self._planned_until = trajectory.states[-1]
        return [complex(*tip) for tip in self._plan.at(time)]

    def ready_tips(self, state: Array, orbit: Orbit) -> list[Point]:
        """Put the nearer hand at the orbit's next hit, and the other out of the way. A still frame needs no plan."""
        row = int(orbit.nearest(state[THETA]))
        place, _ = self._hand_stick.aim(orbit.parameters, state[OMEGA], orbit.impulses[row], orbit.offsets[row])
        centre = complex(*state[POSITION])
        hitting = centre + place * cmath.rect(1, state[THETA])
        side = 1 if centre.real > 0 else -1
        waiting = _on_side(side * centre.real / 4 - 0.7 * orbit.parameters.length + 0.5j * centre.imag, side)
        return [waiting, hitting][::side]
