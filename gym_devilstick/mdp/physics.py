"""The physical part of a step: the impact, its disturbances, and the flight. The controllers predict with it too."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from gym_devilstick.mdp.disturbances import add_actuator_noise, apply_friction, sample_push, true_mass_and_inertia
from gym_devilstick.mdp.noise import StepNoise
from gym_devilstick.mdp.params import HiddenParams, TaskParams, WorldParams
from gym_devilstick.mdp.state import OUT_OF_REACH, OVERSPUN, STALLED, Motion
from gym_devilstick.model.array_ops import Real, where
from gym_devilstick.model.dynamics import apply_impulse, free_flight

ImpactModel = Callable[[Motion, Real, Real, Real, Real, Real, Real], tuple[Motion, Real, Real]]
"""A function with the arguments and the results of `ideal_impact`. A subclass of the single env may supply its own."""


class Flight(NamedTuple):
    """The motion at the end of a flight, and the impulse, the offset and the push with which it really began."""

    motion: Motion
    flight_time: Real
    failure: Real
    impulse: Real
    offset: Real
    push: tuple[Real, Real]


def ideal_impact(
    motion: Motion, cos: Real, sin: Real, impulse: Real, offset: Real, mass: Real, inertia: Real
) -> tuple[Motion, Real, Real]:
    """The paper's impact, which takes no time and delivers exactly the impulse that is asked for.

    Returns:
        The motion from which the free flight starts, the impulse that was delivered, and an extra time. That is how
        much later than Δθ*/ω the stick reaches the next angle. A model in which the impact takes time returns the
        motion after it, traced back along its straight line to the moment at which the impact began.
    """
    hx, hy, vx, vy, spin = motion
    vx, vy, spin = apply_impulse(vx, vy, spin, cos, sin, impulse, offset, mass, inertia)
    return Motion(hx, hy, vx, vy, spin), impulse, 0.0


def simulate_impulse(
    params: TaskParams,
    world: WorldParams,
    hidden: HiddenParams,
    motion: Motion,
    cos: Real,
    sin: Real,
    turn: Real,
    impulse: Real,
    offset: Real,
    noise: StepNoise | None,
    impact_model: ImpactModel = ideal_impact,
) -> Flight:
    """Hit the stick, and let it fly until it has turned. If `noise` is None, there are no disturbances."""
    mass = world.mass
    inertia = world.inertia
    if noise is not None:
        mass, inertia = true_mass_and_inertia(world, hidden)
        impulse, offset = add_actuator_noise(world, hidden, impulse, offset, noise.actuator)

    motion, impulse, extra_time = impact_model(motion, cos, sin, impulse, offset, mass, inertia)

    push: tuple[Real, Real] = (0.0, 0.0)
    if noise is not None:
        # Friction depends on |I|. At I = 0, JAX differentiates that from the positive side.
        normal_impulse = params.impulse_sign * impulse
        vx, vy = apply_friction(motion.vx, motion.vy, cos, sin, normal_impulse, mass, hidden.friction)
        push = sample_push(world, noise)
        motion = Motion(motion.hx, motion.hy, vx + push[0], vy + push[1], motion.spin)

    motion, flight_time, failure = fly_to_next_crossing(params, world.gravity, motion, turn, extra_time)
    return Flight(motion, flight_time, failure, impulse, offset, push)


def fly_to_next_crossing(
    params: TaskParams, gravity: Real, motion: Motion, turn: Real, extra_time: Real
) -> tuple[Motion, Real, Real]:
    """Fly until θ has changed by `turn`, unless the stick stalls. Return the motion, the time and the failure code."""
    hx, hy, vx, vy, spin = motion
    forward_spin = where(turn < 0, -spin, spin)
    stalled = forward_spin < params.min_spin
    # The quotient must be finite where it is not used too, or it would make the gradient NaN.
    safe_spin = where(stalled, 1.0, spin)
    flight_time = where(stalled, 0.0, turn / safe_spin + extra_time)
    hx, hy, vy = free_flight(hx, hy, vx, vy, flight_time, gravity)

    # Each cause overrides those before it.
    failure = where(hx * hx + hy * hy > params.max_distance_squared, OUT_OF_REACH, 0)
    failure = where(forward_spin > params.max_spin, OVERSPUN, failure)
    failure = where(stalled, STALLED, failure)
    return Motion(hx, hy, vx, vy, spin), flight_time, failure
