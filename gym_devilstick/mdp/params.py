"""The parameters of a step: those of the task, those of the world, and those that an episode hides."""

from typing import NamedTuple

from gym_devilstick.model.array_ops import Real


class TaskParams(NamedTuple):
    """The task: what a policy is told, and what never changes in an env's life. `Definition` fills it in."""

    step_angle: float
    step_cos: float
    step_sin: float
    radius: float
    peak_spin: float  # ω̂
    period: float  # the orbit's rows
    cycle: float  # the crossings in a row that make a success
    min_spin: float
    max_spin: float
    reach_squared: float
    success_squared: float
    position_weight: float
    velocity_weight: float
    spin_weight: float
    shape: tuple[float, float, float, float, float]  # `constraint.constraint_coefficients`
    action_low: float  # of the first component; the second lies within ±action_reach
    action_high: float
    action_reach: float
    impulse_scale: float
    impulse_centre: float
    offset_scale: float
    position_bound: float  # these four bound the observation
    velocity_bound: float
    spin_low: float
    spin_high: float


class WorldParams(NamedTuple):
    """What really happens, which may differ from what the task says. `Settings` describes each field."""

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
    """What an episode hides. The defaults are those of an undisturbed world."""

    mass_scale: Real = 1.0
    inertia_scale: Real = 1.0  # of J/m
    friction: Real = 0.0
    offset_bias: Real = 0.0


# The ends of an episode, in units of R and ω̂.
REACH, MIN_SPIN, MAX_SPIN = 3.0, 1 / 8, 5.0
