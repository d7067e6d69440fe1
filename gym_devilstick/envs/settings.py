"""The arguments of a task, and their checks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from gym_devilstick._checks import choice, integer, number, unknown
from gym_devilstick.model import Parameters
from gym_devilstick.model.orbits import MAX_PERIOD, MAX_SPEED

_RANGES = {
    "target_speed": (1e-3, MAX_SPEED),
    "start_spread": (0, 100),
    "rest_start_probability": (0, 1),
    "mass_spread": (0, 0.9),
    "inertia_spread": (0, 0.9),
    "impulse_noise": (0, 1),
    "offset_noise": (0, 1e3),
    "position_noise": (0, 1e3),
    "velocity_noise": (0, 1e3),
    "spin_noise": (0, 1e3),
}


@dataclass
class Settings:
    """What `gym.make` accepts, besides `render_mode`. `DevilStickEnv` describes each field."""

    mass: float = 0.1
    length: float = 0.5
    inertia: float | None = None
    gravity: float = 9.81
    radius: float = 1.0
    phase: float = math.pi / 2
    impulses_per_cycle: int = 6
    turns_per_cycle: int = 1
    target_speed: float = 8.0
    action_units: str = "normalized"
    max_impulse: float | None = None
    max_offset: float | None = None
    start_spread: float = 1.0
    rest_start_probability: float = 0.0
    mass_spread: float = 0.0
    inertia_spread: float = 0.0
    impulse_noise: float = 0.0
    offset_noise: float = 0.0
    position_noise: float = 0.0
    velocity_noise: float = 0.0
    spin_noise: float = 0.0

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Settings:
        names = [field.name for field in fields(cls)]
        for name in arguments:
            if name not in names:
                raise TypeError(unknown("argument", name, names))
        return cls(**arguments)

    def __post_init__(self) -> None:
        for name, limits in _RANGES.items():
            setattr(self, name, number(name, getattr(self, name), *limits))
        choice("action_units", self.action_units, ("normalized", "si"))
        if abs(abs(number("phase", self.phase, -math.pi, math.pi)) - math.pi / 2) > 1e-3:
            raise ValueError(
                f"phase must be π/2 or −π/2 (±1.5708), not {self.phase!r}: no other has a periodic orbit. "
                "gym_devilstick.model.simulate takes any phase."
            )
        self.phase = math.copysign(math.pi / 2, self.phase)
        self.impulses_per_cycle = integer("impulses_per_cycle", self.impulses_per_cycle, 3, MAX_PERIOD)
        self.turns_per_cycle = integer("turns_per_cycle", self.turns_per_cycle, 1, MAX_PERIOD)
        if 2 * self.turns_per_cycle >= self.impulses_per_cycle:
            raise ValueError(
                f"turns_per_cycle={self.turns_per_cycle} with impulses_per_cycle={self.impulses_per_cycle} "
                "is half a turn or more between impulses. Make impulses_per_cycle more than twice the turns."
            )

    def parameters(self) -> Parameters:
        return Parameters(
            mass=self.mass,
            length=self.length,
            inertia=self.inertia,
            gravity=self.gravity,
            radius=self.radius,
            phase=self.phase,
            step_angle=math.tau * self.turns_per_cycle / self.impulses_per_cycle,
        )
