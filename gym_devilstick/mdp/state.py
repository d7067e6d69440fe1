"""The state of an episode, and the other named tuples that `reset` and `step` return.

Their fields are floats in the single env, arrays in the controllers and tracers under JAX. The vector env derives its
storage from these definitions, so a new field needs no change there.
"""

from enum import IntEnum
from typing import NamedTuple

from gym_devilstick.mdp.params import HiddenParams
from gym_devilstick.model.array_ops import Boolean, Index, Real

# Plain integers, for the compiled engines.
STALLED = 1
OVERSPUN = 2
OUT_OF_REACH = 3


class Failure(IntEnum):
    """The codes in `info["failure"]`. Where two causes apply, the lower code is given."""

    NONE = 0
    STALLED = STALLED
    OVERSPUN = OVERSPUN
    OUT_OF_REACH = OUT_OF_REACH


class Motion(NamedTuple):
    """The stick's position, velocity and angular velocity ω: its state without the angle."""

    hx: Real
    hy: Real
    vx: Real
    vy: Real
    spin: Real


class AngleOrigin(NamedTuple):
    """θ at the last reset or assignment, the angle of its row, and the constant angle by which θ leads every row.

    A step takes (cos θ, sin θ) from its row and this lead, so it needs no trigonometry, and errors do not add up.
    """

    angle: Real
    row_angle: Real
    lead_cos: Real
    lead_sin: Real


class StickState(NamedTuple):
    """(hx, hy, θ, vx, vy, ω), with θ given as a row of the orbit table and an origin."""

    motion: Motion
    row: Index
    origin: AngleOrigin


Observation = tuple[Real, ...]
"""(hx, hy, cos θ, sin θ, vx, vy, ω). On a routine, the goal follows."""


class CommandState(NamedTuple):
    """The state of a routine. In any other task it never changes, and the command is 0."""

    command: Index
    hits: Index  # since it began
    position: Index  # in the sequence
    request: Index  # a command that the user has assigned, and that waits for a common angle
    completed: Index  # how many commands have lasted for `hits_per_command` hits
    misses: Index  # how many of those have ended off their orbit


class EnvState(NamedTuple):
    """An episode between two steps."""

    motion: Motion
    cos: Real
    sin: Real
    row: Index  # of the orbit table
    turned: Real  # the sum of the turns since the angle's origin
    time: Real
    success_streak: Real  # how many steps in a row have ended near the orbit
    delayed_observations: tuple[Observation, ...]  # measured but not yet shown, oldest first
    routine: CommandState
    # A step does not change these two.
    origin: AngleOrigin
    hidden: HiddenParams


class StepResult(NamedTuple):
    """What a step reports, besides its observation."""

    reward: Real
    failure: Real
    success: Boolean
    distance_squared: Real
    flight_time: Real
    impulse: Real
    offset: Real
    push: tuple[Real, Real]
