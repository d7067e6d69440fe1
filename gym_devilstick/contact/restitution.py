"""The damping that gives a coefficient of restitution, measured on collisions in MuJoCo.

The textbook formula is for continuous time, and is about 1 % off at the time step that we use.
"""

from __future__ import annotations

import functools

import numpy as np

from gym_devilstick.contact.collision import Approach, Bodies, Contact, simulate_collision
from gym_devilstick.utils.validation import Array

_DAMPING_RATIOS = np.linspace(0.8, 0.0, 161)


def damping_ratio_for(restitution: float, time_steps: int) -> float:
    return float(np.interp(np.log(restitution), _log_restitutions(time_steps), _DAMPING_RATIOS))


@functools.cache
def _log_restitutions(time_steps: int) -> Array:
    return np.log([_measure_restitution(ratio, time_steps) for ratio in _DAMPING_RATIOS])


def _measure_restitution(damping_ratio: float, time_steps: int) -> float:
    """The contact is linear and MuJoCo scales it by the masses, so one hit stands for all sticks and speeds."""
    bodies = Bodies(mass=1.0, inertia=1.0, length=1.0, stick_radius=0.01, hand_mass=1.0, hand_radius=0.01)
    contact = Contact(duration=0.001, damping_ratio=damping_ratio, friction=0.0, time_steps=time_steps)
    approach = Approach(spin=0.0, offset=0.0, direction=1.0, hand_vx=0.0, hand_vy=1.0)
    after = simulate_collision(bodies, contact, approach)
    return (after.vy - after.hand_vy) / approach.hand_vy
