"""The parameters of a step: those of the task, those of the world, and those that an episode hides."""

from typing import NamedTuple

from gym_devilstick.model.array_ops import Real

# The limits at which an episode terminates.
MAX_DISTANCE = 3.0
"""Of the stick from the origin, in R. That is `length_scale`, or else the greatest |h| on the target orbit."""
MIN_SPIN = 1 / 8
"""In units of ω̂. That is `spin_scale`, or else the greatest |ω| on the target orbit."""
MAX_SPIN = 5.0
"""In units of ω̂."""


class TaskParams(NamedTuple):
    """The constants of a task, which never change in an env's life. `make_params` computes them."""

    # The target orbit.
    radius: float  # R
    peak_spin: float  # ω̂
    period: float  # the number of rows in the orbit's table
    # Termination and success.
    min_spin: float
    max_spin: float
    min_flight_time: float
    max_velocity: float  # the most that each component of v can be within these limits
    max_distance_squared: float
    success_distance_squared: float
    success_steps: float  # how many steps in a row must end near the orbit
    # A routine's commands.
    command_count: float  # 0 in other tasks
    hits_per_command: float
    sequence_length: float  # 0 if they are random
    # The weights of the squared errors in the distance from the orbit.
    position_weight: float
    velocity_weight: float
    spin_weight: float
    # The action's limits, and its conversion to SI units.
    impulse_sign: float  # −1 if I is never positive, and otherwise +1
    impulse_action_low: float
    impulse_action_high: float
    offset_action_limit: float
    impulse_scale: float
    impulse_centre: float
    offset_scale: float
    # The observation's bounds.
    position_bound: float
    velocity_bound: float
    spin_low: float
    spin_high: float
    # Compiled code must know the length of each tuple from its type, so these two counts are tuples of zeros.
    goal: tuple[float, ...]  # the numbers that follow the stick's in an observation
    delay: tuple[float, ...]  # the steps by which an observation is late


class WorldParams(NamedTuple):
    """The true physics and disturbances. Users may change them at any time, and policies are not told.

    `TaskArguments` has the default, the range and the unit of each.
    """

    mass: Real
    inertia: Real
    gravity: Real
    start_spread: Real
    rest_start_probability: Real
    mass_spread: Real
    inertia_spread: Real
    impulse_noise: Real
    offset_noise: Real
    position_noise: Real
    velocity_noise: Real
    spin_noise: Real
    max_friction: Real
    offset_bias: Real
    push_probability: Real
    push_size: Real


DISTURBANCES = WorldParams._fields[WorldParams._fields.index("mass_spread") :]


class HiddenParams(NamedTuple):
    """The values that are drawn at a reset and hidden from the policy. The defaults are those without disturbances."""

    mass_scale: Real = 1.0
    inertia_scale: Real = 1.0  # of J/m
    friction: Real = 0.0
    offset_bias: Real = 0.0
