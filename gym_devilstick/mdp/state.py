"""The plain values that `start` and `transition` take and return.

They hold floats in the single env, arrays in the controllers and tracers under JAX. The vector env derives its
storage from these definitions, so a new field needs no change there.
"""

from enum import IntEnum
from typing import NamedTuple

from gym_devilstick.model.array_ops import Real, Row, Truth

STALLED, OVERSPUN, OUT_OF_REACH = 1, 2, 3


class Failure(IntEnum):
    """The codes in `info["failure"]`. Where two causes apply, the lower code is given."""

    NONE = 0
    STALLED = STALLED
    OVERSPUN = OVERSPUN
    OUT_OF_REACH = OUT_OF_REACH


class Motion(NamedTuple):
    """A state without its angle."""

    hx: Real
    hy: Real
    vx: Real
    vy: Real
    spin: Real


class AngleOrigin(NamedTuple):
    """Where θ was last set, and the constant angle by which it leads the orbit's rows from then on.

    A step turns (cos θ, sin θ) without trigonometry, and each period starts again from the lead, so it never drifts.
    """

    angle: Real
    lead_cos: Real
    lead_sin: Real


class Crossing(NamedTuple):
    """One of the angles at which the stick is struck, and the orbit's motion there."""

    cos: Real
    sin: Real
    target: Motion


Observation = tuple[Real, Real, Real, Real, Real, Real, Real]
"""(hx, hy, cos θ, sin θ, vx, vy, ω)"""


class EnvState(NamedTuple):
    """All that a step changes."""

    motion: Motion
    cos: Real
    sin: Real
    row: Row  # of the orbit
    flights: Real  # since the anchor
    time: Real
    streak: Real  # crossings in a row near the orbit
    delayed: tuple[Observation, ...]  # made but not yet shown, oldest first


class Flight(NamedTuple):
    """An impulse as it was applied, and the flight that followed."""

    motion: Motion
    flight_time: Real
    failure: Real
    impulse: Real
    offset: Real
    push: tuple[Real, Real]


class StepResult(NamedTuple):
    """What a step reports, beside its observation."""

    reward: Real
    failure: Real
    success: Truth
    distance_squared: Real
    flight_time: Real
    impulse: Real
    offset: Real
    push: tuple[Real, Real]


class StickState(NamedTuple):
    """A state as the rules keep it."""

    motion: Motion
    row: Row
    origin: AngleOrigin
