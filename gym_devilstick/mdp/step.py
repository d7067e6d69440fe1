"""The order of a reset and of a step, for every engine.

An engine stores the records, supplies the draws and packages the results.
"""

from __future__ import annotations

from collections.abc import Sequence

from gym_devilstick.mdp.disturbances import (
    actuator_error,
    friction,
    mass_and_inertia,
    random_push,
    sensor_noise,
)
from gym_devilstick.mdp.noise import StepDraws
from gym_devilstick.mdp.observation import observation
from gym_devilstick.mdp.params import Constants, Stick, World
from gym_devilstick.mdp.reward import distance_squared, reward
from gym_devilstick.mdp.state import (
    OUT_OF_REACH,
    OVERSPUN,
    STALLED,
    Anchor,
    Episode,
    Motion,
    Observation,
    Outcome,
    Strike,
)
from gym_devilstick.mdp.target import target, turned
from gym_devilstick.model.array_ops import Real, clip, where
from gym_devilstick.model.dynamics import fly, kick
from gym_devilstick.utils.validation import Array


def transition(
    task: Constants,
    world: World,
    rows: Array,
    stick: Stick,
    anchor: Anchor,
    episode: Episode,
    action: Sequence[Real],
    draws: StepDraws | None,
) -> tuple[Episode, Observation, Outcome]:
    """Command, strike, judge and observe.

    Where nothing disturbs the world, `draws` may be None. That only skips work which would change nothing.
    """
    motion, cos, sin, row, flights, time, streak, delayed = episode
    impulse, offset = command(task, action)
    motion, flight_time, failure, impulse, offset, push = strike(
        task, world, stick, motion, cos, sin, impulse, offset, draws
    )

    flew, up = failure != STALLED, failure == 0
    row, cos, sin = where(flew, turned(task, anchor, row, cos, sin), (row, cos, sin))
    squared = distance_squared(task, motion, target(task, rows, row, cos, sin))
    streak = where(up & (squared < task.success_squared), streak + 1, 0)

    sensed = motion if draws is None else sensor_noise(world, motion, draws.sensors)
    delayed = delayed + (observation(task, sensed, cos, sin),)  # noqa: RUF005 (numba cannot unpack an empty tuple)
    return (
        Episode(motion, cos, sin, row, flights + flew, time + flight_time, streak, delayed[1:]),
        delayed[0],
        Outcome(reward(squared, up), failure, streak >= task.cycle, squared, flight_time, impulse, offset, push),
    )


def strike(
    task: Constants,
    world: World,
    stick: Stick,
    motion: Motion,
    cos: Real,
    sin: Real,
    impulse: Real,
    offset: Real,
    draws: StepDraws | None,
) -> Strike:
    """Disturb, kick and fly: the physical part of a transition, with which the controllers also predict."""
    hx, hy, vx, vy, spin = motion
    mass, inertia = world.mass, world.inertia
    push: tuple[Real, Real] = (0.0, 0.0)
    if draws is not None:
        mass, inertia = mass_and_inertia(world, stick)
        impulse, offset = actuator_error(world, stick, impulse, offset, draws.actuator)
    vx, vy, spin = kick(vx, vy, spin, cos, sin, impulse, offset, mass, inertia)
    if draws is not None:
        vx, vy = friction(vx, vy, cos, sin, impulse, mass, stick.friction)
        push = random_push(world, draws)
        vx, vy = vx + push[0], vy + push[1]
    motion, flight_time, failure = flight(task, world.gravity, hx, hy, vx, vy, spin)
    return Strike(motion, flight_time, failure, impulse, offset, push)


def command(task: Constants, action: Sequence[Real]) -> tuple[Real, Real]:
    """Return (I, r) in SI units for an action, clipped to the limits."""
    return (
        clip(action[0], task.action_low, task.action_high) * task.impulse_scale + task.impulse_centre,
        clip(action[1], -task.action_reach, task.action_reach) * task.offset_scale,
    )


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
