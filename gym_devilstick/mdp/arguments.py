"""The arguments of a task, with their defaults, ranges and units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from gym_devilstick.mdp.patterns import Pattern, Patterns, check_pattern, check_patterns, check_sequence
from gym_devilstick.model import Parameters
from gym_devilstick.model.orbits import MAX_PERIOD, MAX_SPEED
from gym_devilstick.model.parameters import RANGES
from gym_devilstick.utils.validation import check_choice, check_integer, check_number, suggest_names

MAX_DELAY = 10
CIRCLE_ARGUMENTS = ("radius", "phase", "impulses_per_cycle", "turns_per_cycle", "target_speed")
"""These describe the paper's orbit. A pattern takes their place."""
_ROUTINE_ARGUMENTS = ("hits_per_command", "sequence", "goal")


class Quantity(NamedTuple):
    low: float
    high: float
    unit: str


def _quantity(default: float | None, low: float, high: float, unit: str = "") -> Any:
    return field(default=default, metadata={"quantity": Quantity(low, high, unit)})


@dataclass
class TaskArguments:
    """What `gym.make` accepts, besides `render_mode` and `world`. docs/tasks.md describes each field."""

    mass: float = 0.1
    length: float = 0.5
    inertia: float | None = None
    gravity: float = 9.81
    radius: float = 1.0
    phase: float = math.pi / 2
    impulses_per_cycle: int = 6
    turns_per_cycle: int = 1
    target_speed: float = _quantity(8.0, 1e-3, MAX_SPEED, "rad/s")
    action_units: str = "normalized"
    max_impulse: float | None = None
    max_offset: float | None = None
    start_spread: float = _quantity(1.0, 0, 100)
    rest_start_probability: float = _quantity(0.0, 0, 1)
    mass_spread: float = _quantity(0.0, 0, 0.9, "share of m")
    inertia_spread: float = _quantity(0.0, 0, 0.9, "share of J/m")
    impulse_noise: float = _quantity(0.0, 0, 1, "share of I")
    offset_noise: float = _quantity(0.0, 0, 1e3, "m")
    position_noise: float = _quantity(0.0, 0, 1e3, "m")
    velocity_noise: float = _quantity(0.0, 0, 1e3, "m/s")
    spin_noise: float = _quantity(0.0, 0, 1e3, "rad/s")
    max_friction: float = _quantity(0.0, 0, 10)
    offset_bias: float = _quantity(0.0, 0, 1e3, "m")
    push_probability: float = _quantity(0.0, 0, 1)
    push_size: float = _quantity(1.0, 0, 1e3, "m/s")
    observation_delay: int = 0
    success_distance: float = _quantity(0.05, 1e-9, 100)
    pattern: Pattern | None = None
    patterns: Patterns | None = None
    hits_per_command: int = 18
    sequence: list[str | int] | None = None
    min_flight_time: float = _quantity(0.0, 0, 1e3, "s")
    length_scale: float | None = _quantity(None, 1e-6, 1e6, "m")
    spin_scale: float | None = _quantity(None, 1e-3, MAX_SPEED, "rad/s")
    goal: str = "one-hot"
    max_impulse_per_mass: float | None = _quantity(None, 1e-6, 1e6, "m/s")

    @classmethod
    def from_mapping(cls, arguments: Mapping[str, Any]) -> TaskArguments:
        for name in arguments:
            if name not in ARGUMENTS:
                # These are Python's own words. TorchRL offers `frameskip`, and leaves it out if it finds them.
                advice = suggest_names(name, (*ARGUMENTS, "world"))
                raise TypeError(f"The env got an unexpected keyword argument {name!r}. {advice}")
        settings = cls(**arguments)
        for name in settings.unused_names():
            if name in arguments and name in _ROUTINE_ARGUMENTS:
                raise ValueError(f"{name} is an argument of a routine. Give patterns too, or use DevilStickRoutine-v0.")
            if name in arguments:
                raise ValueError(f"{name} describes the paper's circle. Leave it out, and change the pattern instead.")
        return settings

    def unused_names(self) -> tuple[str, ...]:
        """Return the arguments that this kind of task does not have."""
        if self.patterns is not None:
            return CIRCLE_ARGUMENTS
        return _ROUTINE_ARGUMENTS + (CIRCLE_ARGUMENTS if self.has_patterns else ())

    @property
    def has_patterns(self) -> bool:
        """Whether the target is not the paper's circle. The stick can then be hit from both sides."""
        return self.pattern is not None or self.patterns is not None

    @property
    def shows_target(self) -> bool:
        """Whether an observation shows the target itself. An agent can then play patterns that it has never seen."""
        return self.goal == "target"

    def __post_init__(self) -> None:
        for name, (low, high, _) in _DECLARED_QUANTITIES.items():
            value = getattr(self, name)
            if value is not None or name not in _OPTIONAL:
                setattr(self, name, check_number(name, value, low, high))
        self.observation_delay = check_integer("observation_delay", self.observation_delay, 0, MAX_DELAY)
        self.action_units = check_choice("action_units", self.action_units, ("normalized", "si"))
        self._check_circle()
        if self.pattern is not None:
            self.pattern = check_pattern(self.pattern)
        if self.patterns is not None:
            self._check_routine()

    def _check_routine(self) -> None:
        if self.pattern is not None:
            remedy = "patterns=[trick]" if self.shows_target else "patterns=None, or sequence=[NAME]"
            raise ValueError(f"A task has a pattern or patterns, but not both. For one trick, give {remedy}.")
        if self.observation_delay:
            raise ValueError("A routine cannot have a delay, which would hide the command. Set observation_delay=0.")
        self.goal = check_choice("goal", self.goal, ("one-hot", "target"))
        self.patterns = check_patterns(self.patterns, self.goal)
        self.hits_per_command = check_integer("hits_per_command", self.hits_per_command, 1, 10**9)
        if self.sequence is not None:
            self.sequence = check_sequence(self.sequence, self.patterns)

    def _check_circle(self) -> None:
        if abs(abs(check_number("phase", self.phase, -math.pi, math.pi)) - math.pi / 2) > 1e-3:
            raise ValueError(f"phase must be π/2 or −π/2 (±1.5708), not {self.phase!r}: no other has a periodic orbit.")
        self.phase = math.copysign(math.pi / 2, self.phase)
        self.impulses_per_cycle = check_integer("impulses_per_cycle", self.impulses_per_cycle, 3, MAX_PERIOD)
        self.turns_per_cycle = check_integer("turns_per_cycle", self.turns_per_cycle, 1, MAX_PERIOD)
        if 2 * self.turns_per_cycle >= self.impulses_per_cycle:
            raise ValueError("A flight is half a turn or more. Make impulses_per_cycle more than twice the turns.")

    def parameters(self) -> Parameters:
        return Parameters(
            mass=self.mass,
            length=self.length,
            inertia=self.inertia,  # type: ignore[arg-type]
            gravity=self.gravity,
            radius=self.radius,
            phase=self.phase,
            step_angle=math.tau * self.turns_per_cycle / self.impulses_per_cycle,
        )


ARGUMENTS = tuple(each.name for each in fields(TaskArguments))
_OPTIONAL = {each.name for each in fields(TaskArguments) if each.default is None}
_DECLARED_QUANTITIES = {each.name: each.metadata["quantity"] for each in fields(TaskArguments) if each.metadata}
QUANTITIES: dict[str, Quantity] = {
    "mass": Quantity(*RANGES["mass"], "kg"),
    "inertia": Quantity(*RANGES["inertia"], "kg·m²"),
    "gravity": Quantity(*RANGES["gravity"], "m/s²"),
    **_DECLARED_QUANTITIES,
}
