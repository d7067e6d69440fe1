"""Reads from a trajectory the points that are drawn."""

from __future__ import annotations

import numpy as np

from gym_devilstick.model import Trajectory
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.model.parameters import POSITION
from gym_devilstick.rendering.canvas import Point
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
