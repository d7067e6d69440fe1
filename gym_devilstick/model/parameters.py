"""The physical parameters of the model, and the order of the components of a state."""

import math
from dataclasses import dataclass

from gym_devilstick.utils.validation import check_number

STATE = ("hx", "hy", "theta", "vx", "vy", "omega")

# Indices into the last axis of an array of states.
POSITION = slice(0, 2)
THETA = 2
VELOCITY = slice(3, 5)
OMEGA = 5
REDUCED = [0, 1, 3, 4, 5]
"""The indices of the paper's reduced state z = (hx, hy, vx, vy, ω), which is the state without θ."""

RANGES = {
    "mass": (1e-6, 1e6),
    "length": (1e-6, 1e6),
    "inertia": (1e-20, 1e20),
    "gravity": (0.0, 1e6),
    "radius": (1e-6, 1e6),
    "phase": (-math.pi, math.pi),
    "step_angle": (1e-9, math.pi - 1e-9),
}
"""These limits keep every product in the hybrid map, and the float32 observations, far from overflow."""


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """Everything the model depends on, in SI units. The defaults are the paper's.

    Attributes:
        mass: m, in kg.
        length: ℓ, in m.
        inertia: J about the centre of mass, in kg·m². The default is mℓ²/12.
        gravity: g, in m/s².
        radius: R of the constraint circle, in m.
        phase: φ, by which the stick's angle leads its position on the circle, in rad.
        step_angle: Δθ*, the turn between two impulses, in rad, between 0 and π.
    """

    mass: float = 0.1
    length: float = 0.5
    inertia: float = None  # type: ignore[assignment]
    gravity: float = 9.81
    radius: float = 1.0
    phase: float = math.pi / 2
    step_angle: float = math.pi / 3

    def __post_init__(self) -> None:
        for name, (low, high) in RANGES.items():
            value = getattr(self, name)
            if name == "inertia" and value is None:
                value = self.mass * self.length**2 / 12
            object.__setattr__(self, name, check_number(name, value, low, high))
