"""The disturbances: randomised mass and inertia, actuator and sensor noise, friction and pushes."""

from __future__ import annotations

from gym_devilstick.mdp.noise import RandomNumbers, ResetNoise, StepNoise
from gym_devilstick.mdp.params import HiddenParams, WorldParams
from gym_devilstick.mdp.state import Motion
from gym_devilstick.model.array_ops import Real, clip_magnitude


def sample_hidden_params(world: WorldParams, noise: ResetNoise) -> HiddenParams:
    mass_scale = 1.0 + world.mass_spread * noise.mass_and_inertia[0]
    inertia_scale = 1.0 + world.inertia_spread * noise.mass_and_inertia[1]
    friction = world.max_friction * (0.5 + 0.5 * noise.friction_and_bias[0])
    offset_bias = world.offset_bias * noise.friction_and_bias[1]
    return HiddenParams(mass_scale, inertia_scale, friction, offset_bias)


def true_mass_and_inertia(world: WorldParams, hidden: HiddenParams) -> tuple[Real, Real]:
    return world.mass * hidden.mass_scale, world.inertia * hidden.mass_scale * hidden.inertia_scale


def add_actuator_noise(
    world: WorldParams, hidden: HiddenParams, impulse: Real, offset: Real, normal: RandomNumbers
) -> tuple[Real, Real]:
    """Return (I, r) as they are applied, for those that were commanded."""
    applied_impulse = impulse * (1.0 + world.impulse_noise * normal[0])
    applied_offset = offset + world.offset_noise * normal[1] + hidden.offset_bias
    return applied_impulse, applied_offset


def apply_friction(
    vx: Real, vy: Real, cos: Real, sin: Real, impulse: Real, mass: Real, coefficient: Real
) -> tuple[Real, Real]:
    """Return v after Coulomb friction against a hand stick that does not move along the stick."""
    sliding_speed = vx * cos + vy * sin
    max_loss: Real = coefficient * abs(impulse) / mass  # type: ignore[operator]
    loss = clip_magnitude(sliding_speed, max_loss)
    return vx - loss * cos, vy - loss * sin


def sample_push(world: WorldParams, noise: StepNoise) -> tuple[Real, Real]:
    """Return a random change of v. In most steps it is zero."""
    is_pushed = 0.5 + 0.5 * noise.push_chance[0] < world.push_probability
    size = is_pushed * world.push_size
    return size * noise.push[0], size * noise.push[1]


def add_sensor_noise(world: WorldParams, motion: Motion, normal: RandomNumbers) -> Motion:
    return Motion(
        motion.hx + world.position_noise * normal[0],
        motion.hy + world.position_noise * normal[1],
        motion.vx + world.velocity_noise * normal[2],
        motion.vy + world.velocity_noise * normal[3],
        motion.spin + world.spin_noise * normal[4],
    )
