"""The parts of an episode, each a function of plain values. `episode.py` puts them in order."""

from __future__ import annotations

from collections.abc import Sequence

from gym_devilstick.mdp.noise import Numbers, StartDraws, StepDraws
from gym_devilstick.mdp.state import (
    OUT_OF_REACH,
    OVERSPUN,
    STALLED,
    Anchor,
    Constants,
    Crossing,
    Motion,
    Observation,
    Placement,
    Stick,
    World,
)
from gym_devilstick.model.array_ops import Real, Row, Truth, clip, look_up, where, whole
from gym_devilstick.model.constraint import constrained, rotate
from gym_devilstick.model.dynamics import fly
from gym_devilstick.utils.validation import Array

REWARD_WIDTH = 0.25
_REWARD_SLOPE = REWARD_WIDTH**-2

# The ends of an episode, in units of R and ω̂.
REACH, MIN_SPIN, MAX_SPIN = 3.0, 1 / 8, 5.0

# Half-widths of the start noise on h, v and ω, in units of R, Rω̂ and ω̂.
ORBIT_START_NOISE = (0.4, 0.2, 1 / 8)
REST_START_NOISE = (0.2, 0.3 / 8, 1 / 16)
REST_SPIN = 1 / 4


def crossing(task: Constants, rows: Array, row: Row, anchor: Anchor) -> Crossing:
    """Return the angle that leads a row of the orbit as `anchor` says, and the target there."""
    cos, sin, _ = look_up(rows, row)
    cos, sin = rotate(cos, sin, anchor.lead_cos, anchor.lead_sin)
    return Crossing(cos, sin, target(task, rows, row, cos, sin))


def target(task: Constants, rows: Array, row: Row, cos: Real, sin: Real) -> Motion:
    spin = look_up(rows, row)[2]
    hx, hy, vx, vy = constrained(cos, sin, spin, task.shape)
    return Motion(hx, hy, vx, vy, spin)


def turned(task: Constants, anchor: Anchor, row: Row, cos: Real, sin: Real) -> tuple[Row, Real, Real]:
    """Return the row and the angle after one more flight."""
    cos, sin = rotate(cos, sin, task.step_cos, task.step_sin)
    return where(row + 1 < task.period, (row + 1, cos, sin), (0 * row, anchor.lead_cos, anchor.lead_sin))


def hidden_stick(world: World, draws: StartDraws) -> Stick:
    return Stick(
        1.0 + world.mass_spread * draws.stick[0],
        1.0 + world.inertia_spread * draws.stick[1],
        world.max_friction * (0.5 + 0.5 * draws.contact[0]),
        world.offset_bias * draws.contact[1],
    )


def mass_and_inertia(world: World, stick: Stick) -> tuple[Real, Real]:
    return world.mass * stick.mass_scale, world.inertia * stick.mass_scale * stick.inertia_scale


def hidden_values(world: World, stick: Stick) -> dict[str, Real]:
    """Return what an env shows as `hidden`."""
    mass, inertia = mass_and_inertia(world, stick)
    return {"mass": mass, "inertia": inertia, **dict(zip(Stick._fields[2:], stick[2:], strict=True))}


def random_placement(task: Constants, world: World, rows: Array, draws: Numbers) -> Placement:
    """Return a start near one of the orbit's points, or almost at rest."""
    pick, rest = 0.5 + 0.5 * draws[0], world.rest_start_probability
    at_rest = pick < rest
    row = whole(clip((pick - rest) / (1.0 - rest + at_rest) * task.period, 0.0, task.period - 1.0))
    cos, sin, spin = look_up(rows, row)
    hx, hy, vx, vy = constrained(cos, sin, spin, task.shape)
    resting: tuple[Real, Real, Real] = (0.0, 0.0, REST_SPIN * task.top_spin)
    vx, vy, spin = where(at_rest, resting, (vx, vy, spin))
    noise = where(at_rest, REST_START_NOISE, ORBIT_START_NOISE)
    spread = world.start_spread
    position = spread * noise[0] * task.radius
    velocity = spread * noise[1] * task.radius * task.top_spin
    motion = Motion(
        hx + position * draws[1],
        hy + position * draws[2],
        vx + velocity * draws[3],
        vy + velocity * draws[4],
        spin + spread * noise[2] * task.top_spin * draws[5],
    )
    return Placement(motion, row, Anchor(row * task.step_angle, 1.0, 0.0))


def command(task: Constants, action: Sequence[Real]) -> tuple[Real, Real]:
    """Return (I, r) in SI units for an action, clipped to the limits."""
    return (
        clip(action[0], task.action_low, task.action_high) * task.impulse_scale + task.impulse_centre,
        clip(action[1], -task.action_reach, task.action_reach) * task.offset_scale,
    )


def actuator_error(world: World, stick: Stick, impulse: Real, offset: Real, draws: Numbers) -> tuple[Real, Real]:
    """Return (I, r) as applied, for those commanded."""
    return impulse * (1.0 + world.impulse_noise * draws[0]), offset + world.offset_noise * draws[1] + stick.offset_bias


def friction(
    vx: Real, vy: Real, cos: Real, sin: Real, impulse: Real, mass: Real, coefficient: Real
) -> tuple[Real, Real]:
    """Return v after Coulomb friction against a hand stick that does not move along the stick."""
    most: Real = coefficient * abs(impulse) / mass  # type: ignore[operator]
    lost = clip(vx * cos + vy * sin, -most, most)
    return vx - lost * cos, vy - lost * sin


def random_push(world: World, draws: StepDraws) -> tuple[Real, Real]:
    """Return a change of v, which is mostly none."""
    size = (0.5 + 0.5 * draws.push_chance[0] < world.push_probability) * world.push_size
    return size * draws.push[0], size * draws.push[1]


def flight(
    task: Constants, gravity: Real, hx: Real, hy: Real, vx: Real, vy: Real, spin: Real
) -> tuple[Motion, Real, Real]:
    """Fly until θ has advanced by Δθ*, unless the stick stalls. Return the motion, the time and the failure code."""
    stalled = spin < task.min_spin
    # The unused quotient must be finite too, or it would spoil the gradient.
    time = where(stalled, 0.0, task.step_angle / where(stalled, 1.0, spin))
    hx, hy, vy = fly(hx, hy, vx, vy, time, gravity)
    failure = where(hx * hx + hy * hy > task.reach_squared, OUT_OF_REACH, 0)
    return Motion(hx, hy, vx, vy, spin), time, where(stalled, STALLED, where(spin > task.max_spin, OVERSPUN, failure))


def distance_squared(task: Constants, motion: Motion, target: Motion) -> Real:
    hx, hy, vx, vy = motion.hx - target.hx, motion.hy - target.hy, motion.vx - target.vx, motion.vy - target.vy
    spin = motion.spin - target.spin
    position, velocity = hx * hx + hy * hy, vx * vx + vy * vy
    return position * task.position_weight + velocity * task.velocity_weight + spin * spin * task.spin_weight


def reward(squared: Real, up: Truth) -> Real:
    """Return the reward at the squared distance d² from the orbit."""
    return up / (1.0 + squared * _REWARD_SLOPE)


def sensor_noise(world: World, motion: Motion, draws: Numbers) -> Motion:
    return Motion(
        motion.hx + world.position_noise * draws[0],
        motion.hy + world.position_noise * draws[1],
        motion.vx + world.velocity_noise * draws[2],
        motion.vy + world.velocity_noise * draws[3],
        motion.spin + world.spin_noise * draws[4],
    )


def observation(task: Constants, motion: Motion, cos: Real, sin: Real) -> Observation:
    """Return what is seen of a motion, within the observation space."""
    position, velocity = task.position_bound, task.velocity_bound
    return (
        clip(motion.hx, -position, position),
        clip(motion.hy, -position, position),
        cos,
        sin,
        clip(motion.vx, -velocity, velocity),
        clip(motion.vy, -velocity, velocity),
        clip(motion.spin, task.spin_low, task.spin_high),
    )
