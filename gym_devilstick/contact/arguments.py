"""The contact task's own arguments, with their defaults and ranges."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import numpy as np

from gym_devilstick.envs.task import Task
from gym_devilstick.utils.validation import check_number, round_down

MIN_RESTITUTION = 0.2
"""A contact that bounces much less is overdamped."""
MAX_RESTITUTION = 0.99
"""Closer to 1, the integration error could add more energy than the damping removes."""
MIN_CONTACT_TIME = 1e-6


@dataclass
class ContactArguments:
    """What `gym.make` accepts besides the other tasks' arguments. `DevilStickContactEnv` describes each field."""

    contact_time: float = 0.002
    restitution: float = 0.75
    restitution_spread: float = 0.15
    contact_friction: float = 0.8
    max_hand_lag: float = 0.2
    stick_radius: float = 0.0075
    hand_radius: float = 0.005
    hand_mass: float = 1.0

    def __post_init__(self) -> None:
        # `contact_time` depends on the task: see `check_contact_time`.
        self.restitution = check_number("restitution", self.restitution, MIN_RESTITUTION, MAX_RESTITUTION)
        self._check_restitution_spread()
        self.contact_friction = check_number("contact_friction", self.contact_friction, 0, 2)
        self.max_hand_lag = check_number("max_hand_lag", self.max_hand_lag, 0, 1)
        self.stick_radius = check_number("stick_radius", self.stick_radius, 1e-4, 1)
        self.hand_radius = check_number("hand_radius", self.hand_radius, 1e-4, 1)
        self.hand_mass = check_number("hand_mass", self.hand_mass, 1e-3, 1e6)

    def _check_restitution_spread(self) -> None:
        room = min(self.restitution - MIN_RESTITUTION, MAX_RESTITUTION - self.restitution)
        name = (
            f"restitution_spread (restitution={self.restitution:g} ± this "
            f"must stay between {MIN_RESTITUTION} and {MAX_RESTITUTION})"
        )
        self.restitution_spread = check_number(name, self.restitution_spread, 0, round(room, 12))

    def check_contact_time(self, task: Task) -> None:
        """Refuse a `contact_time` that is too long for this task's hardest hit or for its shortest flight."""
        hits = task.target.hits
        impulse, offset = task.max_impulse, task.max_offset
        if task.settings.has_patterns:  # their limits are far from what they need, and a harder hit is made shorter
            impulse, offset = np.abs(hits.impulse).max(), np.abs(hits.offset).max()
        top_speed = self.closing_speed(task, impulse, offset)
        shortest_flight = float(np.abs(hits.turn).min()) / task.params.max_spin
        limit, reason = min(
            (
                self.longest_contact(top_speed),
                "in a longer hit the hand sinks through the stick, unless you raise stick_radius or hand_radius",
            ),
            (shortest_flight / 2, "a hit may last half of the shortest flight"),
        )
        if limit < MIN_CONTACT_TIME:
            raise ValueError(f"This task's hits cannot be simulated: even {MIN_CONTACT_TIME} s is too long ({reason}).")
        self.contact_time = check_number(
            f"contact_time ({reason})", self.contact_time, MIN_CONTACT_TIME, round_down(limit, 3)
        )

    def closing_speed(self, task: Task, impulse: float, offset: float) -> float:
        """Return the speed at which a rigid impact delivers this impulse, for the nominal stick and restitution."""
        nominal = task.parameters
        inverse_mass = 1 / nominal.mass + offset**2 / nominal.inertia + 1 / self.hand_mass
        return abs(impulse) * inverse_mass / (1 + self.restitution)

    def longest_contact(self, closing_speed: float) -> float:
        """Return the duration at which the hand's centre would sink to the stick's axis, without damping."""
        return math.pi * (self.stick_radius + self.hand_radius) / closing_speed


CONTACT_ARGUMENTS = tuple(each.name for each in fields(ContactArguments))
