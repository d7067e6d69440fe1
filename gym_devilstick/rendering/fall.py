"""How a dropped stick falls to the ground after its run has ended. The model has no ground, so this is only drawn."""

from __future__ import annotations

import math

from gym_devilstick.model import Trajectory
from gym_devilstick.model.parameters import POSITION, THETA, VELOCITY
from gym_devilstick.utils.validation import Array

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
