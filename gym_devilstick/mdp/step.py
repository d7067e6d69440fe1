"""The order of a reset and of a step, for every engine.

An engine stores the records, supplies the draws and packages the results.
"""

from __future__ import annotations

from collections.abc import Sequence

from gym_devilstick.mdp.disturbances import (
    add_actuator_noise,
    add_sensor_noise,
    apply_friction,
    sample_push,
    true_mass_and_inertia,
)
from gym_devilstick.mdp.noise import StepNoise
from gym_devilstick.mdp.observation import observe
from gym_devilstick.mdp.params import HiddenParams, TaskParams, WorldParams
from gym_devilstick.mdp.reward import distance_squared, reward
from gym_devilstick.mdp.state import (
    OUT_OF_REACH,
    OVERSPUN,
    STALLED,
    AngleOrigin,
    EnvState,
    Flight,
    Motion,
    Observation,
    StepResult,
)
from gym_devilstick.mdp.target import advance_angle, target_motion
from gym_devilstick.model.array_ops import Real, clip, where
from gym_devilstick.model.dynamics import apply_impulse, free_flight
from gym_devilstick.utils.validation import Array


def step(
    task: TaskParams,
    world: WorldParams,
    rows: Array,
    stick: HiddenParams,
    origin: AngleOrigin,
    episode: EnvState,
    action: Sequence[Real],
    draws: StepNoise | None,
) -> tuple[EnvState, Observation, StepResult]:
    """Command, strike, judge and observe.

    Where nothing disturbs the world, `draws` may be None. That only skips work which would change nothing.
    """
    motion, cos, sin, row, flights, time, streak, delayed = episode
    impulse, offset = decode_action(task, action)
    motion, flight_time, failure, impulse, offset, push = simulate_impulse(
        task, world, stick, motion, cos, sin, impulse, offset, draws
    )

    flew, up = failure != STALLED, failure == 0
    row, cos, sin = where(flew, advance_angle(task, origin, row, cos, sin), (row, cos, sin))
    squared = distance_squared(task, motion, target_motion(task, rows, row, cos, sin))
    streak = where(up & (squared < task.success_squared), streak + 1, 0)

    sensed = motion if draws is None else add_sensor_noise(world, motion, draws.sensors)
    delayed = delayed + (observe(task, sensed, cos, sin),)  # noqa: RUF005 (numba cannot unpack an empty tuple)
    return (
        EnvState(motion, cos, sin, row, flights + flew, time + flight_time, streak, delayed[1:]),
        delayed[0],
        StepResult(reward(squared, up), failure, streak >= task.cycle, squared, flight_time, impulse, offset, push),
    )


def simulate_impulse(
    task: TaskParams,
    world: WorldParams,
    stick: HiddenParams,
    motion: Motion,
    cos: Real,
    sin: Real,
    impulse: Real,
    offset: Real,
    draws: StepNoise | None,
) -> Flight:
    """Disturb, kick and fly: the physical part of a transition, with which the controllers also predict."""
    hx, hy, vx, vy, spin = motion
    mass, inertia = world.mass, world.inertia
    push: tuple[Real, Real] = (0.0, 0.0)
    if draws is not None:
        mass, inertia = true_mass_and_inertia(world, stick)
        impulse, offset = add_actuator_noise(world, stick, impulse, offset, draws.actuator)
    vx, vy, spin = apply_impulse(vx, vy, spin, cos, sin, impulse, offset, mass, inertia)
    if draws is not None:
        vx, vy = apply_friction(vx, vy, cos, sin, impulse, mass, stick.friction)
        push = sample_push(world, draws)
        vx, vy = vx + push[0], vy + push[1]
    motion, flight_time, failure = fly_to_next_crossing(task, world.gravity, hx, hy, vx, vy, spin)
    return Flight(motion, flight_time, failure, impulse, offset, push)


def decode_action(task: TaskParams, action: Sequence[Real]) -> tuple[Real, Real]:
    """Return (I, r) in SI units for an action, clipped to the limits."""
    return (
        clip(action[0], task.action_low, task.action_high) * task.impulse_scale + task.impulse_centre,
        clip(action[1], -task.action_reach, task.action_reach) * task.offset_scale,
    )


def fly_to_next_crossing(
    task: TaskParams, gravity: Real, hx: Real, hy: Real, vx: Real, vy: Real, spin: Real
) -> tuple[Motion, Real, Real]:
    """Fly until θ has advanced by Δθ*, unless the stick stalls. Return the motion, the time and the failure code."""
    stalled = spin < task.min_spin
    # The unused quotient must be finite too, or it would spoil the gradient.
    time = where(stalled, 0.0, task.step_angle / where(stalled, 1.0, spin))
    hx, hy, vy = free_flight(hx, hy, vx, vy, time, gravity)
    failure = where(hx * hx + hy * hy > task.reach_squared, OUT_OF_REACH, 0)
    return Motion(hx, hy, vx, vy, spin), time, where(stalled, STALLED, where(spin > task.max_spin, OVERSPUN, failure))
