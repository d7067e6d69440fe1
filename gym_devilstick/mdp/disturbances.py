"""The parts of an episode, each a function of plain values. `episode.py` puts them in order."""

from __future__ import annotations

from gym_devilstick.mdp.noise import Numbers, ResetNoise, StepNoise
from gym_devilstick.mdp.params import HiddenParams, WorldParams
from gym_devilstick.mdp.state import Motion
from gym_devilstick.model.array_ops import Real, clip


def sample_hidden_params(world: WorldParams, draws: ResetNoise) -> HiddenParams:
    return HiddenParams(
        1.0 + world.mass_spread * draws.stick[0],
        1.0 + world.inertia_spread * draws.stick[1],
        world.max_friction * (0.5 + 0.5 * draws.contact[0]),
        world.offset_bias * draws.contact[1],
    )


def true_mass_and_inertia(world: WorldParams, stick: HiddenParams) -> tuple[Real, Real]:
    return world.mass * stick.mass_scale, world.inertia * stick.mass_scale * stick.inertia_scale


def hidden_values(world: WorldParams, stick: HiddenParams) -> dict[str, Real]:
    """Return what an env shows as `hidden`."""
    mass, inertia = true_mass_and_inertia(world, stick)
    return {"mass": mass, "inertia": inertia, **dict(zip(HiddenParams._fields[2:], stick[2:], strict=True))}


def add_actuator_noise(
    world: WorldParams, stick: HiddenParams, impulse: Real, offset: Real, draws: Numbers
) -> tuple[Real, Real]:
    """Return (I, r) as applied, for those commanded."""
    return impulse * (1.0 + world.impulse_noise * draws[0]), offset + world.offset_noise * draws[1] + stick.offset_bias


def apply_friction(
    vx: Real, vy: Real, cos: Real, sin: Real, impulse: Real, mass: Real, coefficient: Real
) -> tuple[Real, Real]:
    """Return v after Coulomb friction against a hand stick that does not move along the stick."""
    most: Real = coefficient * abs(impulse) / mass  # type: ignore[operator]
    lost = clip(vx * cos + vy * sin, -most, most)
    return vx - lost * cos, vy - lost * sin


def sample_push(world: WorldParams, draws: StepNoise) -> tuple[Real, Real]:
    """Return a change of v, which is mostly none."""
    size = (0.5 + 0.5 * draws.push_chance[0] < world.push_probability) * world.push_size
    return size * draws.push[0], size * draws.push[1]


def add_sensor_noise(world: WorldParams, motion: Motion, draws: Numbers) -> Motion:
    return Motion(
        motion.hx + world.position_noise * draws[0],
        motion.hy + world.position_noise * draws[1],
        motion.vx + world.velocity_noise * draws[2],
        motion.vy + world.velocity_noise * draws[3],
        motion.spin + world.spin_noise * draws[4],
    )
