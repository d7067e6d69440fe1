"""The task, written once: actions, starts, disturbances, reward and ends.

The single env calls these functions on Python floats, and the vector env compiles them with numba. Those
typed `Real` also take arrays, which is how the MPC plans with the task's own reward.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

from gym_devilstick.envs.streams import normal_pair, uniform
from gym_devilstick.model.constraint import constrained, rotate
from gym_devilstick.model.dynamics import fly, kick
from gym_devilstick.model.parameters import Real

REWARD_WIDTH = 0.25
SUCCESS_DISTANCE = 0.05
_REWARD_SLOPE, _SUCCESS_SQUARED = REWARD_WIDTH**-2, SUCCESS_DISTANCE**2
STALLED, OVERSPUN, OUT_OF_REACH = 1, 2, 3

# The ends of an episode, in units of R and ω̂.
REACH, MIN_SPIN, MAX_SPIN = 3.0, 1 / 8, 5.0

# Half-widths of the start noise on h, v and ω, in units of R, Rω̂ and ω̂.
ORBIT_START_NOISE = (0.4, 0.2, 1 / 8)
REST_START_NOISE = (0.2, 0.3 / 8, 1 / 16)
REST_SPIN = 1 / 4

Motion = tuple[Real, Real, Real, Real, Real]
"""(hx, hy, vx, vy, ω): a state without its angle."""


class Failure(IntEnum):
    """The codes in `info["failure"]`. Where two causes apply, the lower code is given."""

    NONE = 0
    STALLED = STALLED
    OVERSPUN = OVERSPUN
    OUT_OF_REACH = OUT_OF_REACH


class Constants(NamedTuple):
    """A task as flat floats, which is what numba takes quickly. `Task` fills it in."""

    mass: float
    inertia: float
    gravity: float
    step_angle: float
    radius: float
    top_spin: float  # ω̂
    min_spin: float
    max_spin: float
    reach_squared: float
    position_weight: float
    velocity_weight: float
    spin_weight: float
    shape_0: float  # to shape_4: `constraint.coefficients`
    shape_1: float
    shape_2: float
    shape_3: float
    shape_4: float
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
    start_spread: float
    rest_start_probability: float
    mass_spread: float
    inertia_spread: float
    impulse_noise: float
    offset_noise: float
    position_noise: float
    velocity_noise: float
    spin_noise: float


def clip(value: float, low: float, high: float) -> float:
    value = value if value > low else low
    return value if value < high else high


def command(c: Constants, first: float, second: float) -> tuple[float, float]:
    """Return (I, r) in SI units for an action, clipped to the limits."""
    return (
        clip(first, c.action_low, c.action_high) * c.impulse_scale + c.impulse_centre,
        clip(second, -c.action_reach, c.action_reach) * c.offset_scale,
    )


def advance(
    c: Constants, motion: Motion, cos: Real, sin: Real, impulse: Real, offset: Real, mass: Real, inertia: Real
) -> tuple[Motion, Real, Real]:
    """Apply an impulse and fly. Return the motion reached, the flight time and the failure code."""
    hx, hy, vx, vy, spin = motion
    vx, vy, spin = kick(vx, vy, spin, cos, sin, impulse, offset, mass, inertia)
    # Products with truth values stand in for branches, so that this runs on arrays and in SIMD lanes.
    flies, stalled = spin >= c.min_spin, spin < c.min_spin
    flight_time = flies * c.step_angle / (flies * spin + stalled)
    hx, hy, vy = fly(hx, hy, vx, vy, flight_time, c.gravity)
    lost = (hx * hx + hy * hy > c.reach_squared) & flies & (spin <= c.max_spin)
    failure = STALLED * stalled + OVERSPUN * (spin > c.max_spin) + OUT_OF_REACH * lost
    return (hx, hy, vx, vy, spin), flight_time, failure


def orbit_point(c: Constants, cos: Real, sin: Real, spin: Real) -> Motion:
    """Return the motion on the constraint at this angle and ω."""
    hx, hy, vx, vy = constrained(cos, sin, spin, (c.shape_0, c.shape_1, c.shape_2, c.shape_3, c.shape_4))
    return hx, hy, vx, vy, spin


def aim(c: Constants, row: tuple[Real, ...], lead_cos: Real, lead_sin: Real) -> tuple[Real, Real, Motion]:
    """Return cos θ, sin θ and the target, for a θ that leads the orbit's `row` (cos, sin, ω) by some angle.

    Keeping θ as a row and a constant lead costs no trigonometry in a step, and it never drifts.
    """
    cos, sin = rotate(row[0], row[1], lead_cos, lead_sin)
    return cos, sin, orbit_point(c, cos, sin, row[2])


def distance_squared(c: Constants, motion: Motion, target: Motion) -> Real:
    hx, hy = motion[0] - target[0], motion[1] - target[1]
    vx, vy = motion[2] - target[2], motion[3] - target[3]
    spin = motion[4] - target[4]
    return (
        (hx * hx + hy * hy) * c.position_weight + (vx * vx + vy * vy) * c.velocity_weight + spin * spin * c.spin_weight
    )


def score(squared: Real, failure: Real, streak: Real) -> tuple[Real, Real]:
    """Return the reward for this d², and the new count of crossings in a row near the orbit."""
    up = failure == 0
    near = up & (squared < _SUCCESS_SQUARED)
    return up / (1.0 + squared * _REWARD_SLOPE), near * (streak + 1)


def clipped(c: Constants, motion: Motion) -> Motion:
    """Bring a motion inside the observation space. Only a terminal one can be outside."""
    return (
        clip(motion[0], -c.position_bound, c.position_bound),
        clip(motion[1], -c.position_bound, c.position_bound),
        clip(motion[2], -c.velocity_bound, c.velocity_bound),
        clip(motion[3], -c.velocity_bound, c.velocity_bound),
        clip(motion[4], c.spin_low, c.spin_high),
    )


def draw_stick(c: Constants, stream: int) -> tuple[int, float, float]:
    """Return the stream's next state, and an episode's true mass and inertia."""
    if c.mass_spread == 0.0 and c.inertia_spread == 0.0:
        return stream, c.mass, c.inertia
    stream, first = uniform(stream)
    stream, second = uniform(stream)
    heavier = 1.0 + c.mass_spread * first
    return stream, c.mass * heavier, c.inertia * heavier * (1.0 + c.inertia_spread * second)


def draw_start(c: Constants, stream: int, rows: Any) -> tuple[int, int, Motion]:
    """Return the stream's next state, the start's row in the orbit's `rows` (cos, sin, ω), and its motion."""
    stream, pick = uniform(stream)
    pick = 0.5 + 0.5 * pick
    at_rest = pick < c.rest_start_probability
    if at_rest:
        row, noise = 0, REST_START_NOISE
        hx, hy, vx, vy, spin = c.shape_0, c.shape_1, 0.0, 0.0, REST_SPIN * c.top_spin
    else:
        pick = (pick - c.rest_start_probability) / (1.0 - c.rest_start_probability)
        row, noise = min(int(pick * len(rows)), len(rows) - 1), ORBIT_START_NOISE
        hx, hy, vx, vy, spin = orbit_point(c, rows[row][0], rows[row][1], rows[row][2])
    position = c.start_spread * noise[0] * c.radius
    velocity = c.start_spread * noise[1] * c.radius * c.top_spin
    stream, u0 = uniform(stream)
    stream, u1 = uniform(stream)
    stream, u2 = uniform(stream)
    stream, u3 = uniform(stream)
    stream, u4 = uniform(stream)
    spin += c.start_spread * noise[2] * c.top_spin * u4
    return stream, row, (hx + position * u0, hy + position * u1, vx + velocity * u2, vy + velocity * u3, spin)


def is_shaky(c: Constants) -> bool:
    return c.impulse_noise > 0.0 or c.offset_noise > 0.0


def shake(c: Constants, stream: int, impulse: float, offset: float) -> tuple[int, float, float]:
    """Return the stream's next state, and the commanded (I, r) with actuator noise."""
    stream, first, second = normal_pair(stream)
    return stream, impulse * (1.0 + c.impulse_noise * first), offset + c.offset_noise * second


def is_blurred(c: Constants) -> bool:
    return c.position_noise > 0.0 or c.velocity_noise > 0.0 or c.spin_noise > 0.0


def blur(c: Constants, stream: int, motion: Motion) -> tuple[int, Motion]:
    """Return the stream's next state, and the motion with sensor noise."""
    stream, n0, n1 = normal_pair(stream)
    stream, n2, n3 = normal_pair(stream)
    stream, n4, _ = normal_pair(stream)
    return stream, (
        motion[0] + c.position_noise * n0,
        motion[1] + c.position_noise * n1,
        motion[2] + c.velocity_noise * n2,
        motion[3] + c.velocity_noise * n3,
        motion[4] + c.spin_noise * n4,
    )
