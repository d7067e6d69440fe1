"""An episode from top to bottom: `step`, its physics, its disturbances, the reward, the observation, and `reset`.

These are pure functions, which every engine calls. An engine only stores the state, supplies the random numbers and
packages the results. The controllers predict with `simulate_impulse` too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gym_devilstick.mdp.noise import RandomNumbers, ResetNoise, StepNoise
from gym_devilstick.mdp.params import HiddenParams, TaskParams, WorldParams
from gym_devilstick.mdp.state import (
    OUT_OF_REACH,
    OVERSPUN,
    STALLED,
    AngleOrigin,
    CommandState,
    EnvState,
    Motion,
    Observation,
    StepResult,
    StickState,
)
from gym_devilstick.mdp.target import (
    NO_REQUEST,
    OrbitTable,
    Routine,
    crossing_at,
    first_command,
    follow_routine,
    goal_at,
    row_at,
    row_for_command,
    rows_of_command,
)
from gym_devilstick.model.array_ops import Boolean, Index, Real, clip, repeat_tuple, to_index, where
from gym_devilstick.model.dynamics import apply_impulse, free_flight

ImpactModel = Callable[[Motion, Real, Real, Real, Real, Real, Real], tuple[Motion, Real, Real]]
"""A function with the arguments and the results of `ideal_impact`. A subclass of the single env may supply its own."""
Outcome = tuple[EnvState, Observation, StepResult]


class Rules(NamedTuple):
    """A task, as a step needs it."""

    params: TaskParams
    table: OrbitTable  # the target orbit, with a row for each hit
    routine: Routine | None
    impact_model: ImpactModel


def step(
    rules: Rules, world: WorldParams, state: EnvState, action: Sequence[Real], noise: StepNoise | None, lot: Real = 0.0
) -> Outcome:
    """Apply one action, and return the next state, its observation and the reward.

    In a world without disturbances, `noise` may be None. That only skips work which would change nothing. `lot` is a
    random number in [−1, 1), which only a routine uses, to choose its next command.
    """
    params, table, routine, impact_model = rules
    motion, cos, sin, row, turned, time, streak, delayed, commands, origin, hidden = state

    # The physics: one impulse, then free flight.
    impulse, offset = decode_action(params, action)
    hit = row_at(table, row)
    flight = simulate_impulse(params, world, hidden, motion, cos, sin, hit.turn, impulse, offset, noise, impact_model)
    motion, flight_time, failure, impulse, offset, push = flight
    # A stalled stick does not fly, so it stays at this row. Any other arrives at the next.
    row, turned = where(failure == STALLED, (row, turned), (to_index(hit.next_row), turned + hit.turn))
    arrival = row_at(table, row)
    cos, sin, target = crossing_at(arrival, origin.lead_cos, origin.lead_sin)

    # The reward.
    is_up = failure == 0
    squared_distance = distance_squared(params, motion, target)
    step_reward = reward(squared_distance, is_up)
    streak = where(is_up & (squared_distance < params.success_distance_squared), streak + 1, 0)

    # A routine may now change its pattern. The observation and the next flight are for the new one.
    commands, success = follow_routine(params, routine, commands, arrival, is_up, streak, lot)
    row = row_for_command(params, routine, commands.command, arrival, row)

    # The observation joins the queue of delayed ones, and the oldest is shown.
    measured = motion if noise is None else add_sensor_noise(world, motion, noise.sensors)
    observation = observe(params, measured, cos, sin) + goal_at(params, routine, row)
    queue = delayed + (observation,)  # noqa: RUF005 (numba cannot unpack an empty tuple)

    next_state = EnvState(
        motion, cos, sin, row, turned, time + flight_time, streak, queue[1:], commands, origin, hidden
    )
    result = StepResult(step_reward, failure, success, squared_distance, flight_time, impulse, offset, push)
    return next_state, queue[0], result


def decode_action(params: TaskParams, action: Sequence[Real]) -> tuple[Real, Real]:
    """Clip an action to its limits, and return it as (I, r) in SI units."""
    impulse_action = clip(action[0], params.impulse_action_low, params.impulse_action_high)
    offset_action = clip(action[1], -params.offset_action_limit, params.offset_action_limit)
    return impulse_action * params.impulse_scale + params.impulse_centre, offset_action * params.offset_scale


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
        impulse = impulse * (1.0 + world.impulse_noise * noise.actuator[0])
        offset = offset + world.offset_noise * noise.actuator[1] + hidden.offset_bias

    motion, impulse, extra_time = impact_model(motion, cos, sin, impulse, offset, mass, inertia)

    push: tuple[Real, Real] = (0.0, 0.0)
    if noise is not None:
        # Friction depends on |I|. At I = 0, JAX differentiates that from the positive side.
        normal_impulse = params.impulse_sign * impulse
        vx, vy = apply_friction(motion.vx, motion.vy, cos, sin, normal_impulse, mass, hidden.friction)
        is_pushed = 0.5 + 0.5 * noise.push_chance[0] < world.push_probability
        push_size = is_pushed * world.push_size
        push = (push_size * noise.push[0], push_size * noise.push[1])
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
    is_too_fast = (forward_spin > params.max_spin) | (flight_time < params.min_flight_time)
    failure = where(is_too_fast, OVERSPUN, failure)
    failure = where(stalled, STALLED, failure)
    return Motion(hx, hy, vx, vy, spin), flight_time, failure


def true_mass_and_inertia(world: WorldParams, hidden: HiddenParams) -> tuple[Real, Real]:
    return world.mass * hidden.mass_scale, world.inertia * hidden.mass_scale * hidden.inertia_scale


def apply_friction(
    vx: Real, vy: Real, cos: Real, sin: Real, impulse: Real, mass: Real, coefficient: Real
) -> tuple[Real, Real]:
    """Return v after Coulomb friction against a hand stick that does not move along the stick."""
    sliding_speed = vx * cos + vy * sin
    max_loss: Real = coefficient * abs(impulse) / mass  # type: ignore[operator]
    # With `clip`, the gradients would be wrong where `max_loss` is 0.
    direction = 1.0 * (sliding_speed > 0) - (sliding_speed < 0)
    loss = where(direction * sliding_speed < max_loss, sliding_speed, direction * max_loss)
    return vx - loss * cos, vy - loss * sin


def add_sensor_noise(world: WorldParams, motion: Motion, normal: RandomNumbers) -> Motion:
    return Motion(
        motion.hx + world.position_noise * normal[0],
        motion.hy + world.position_noise * normal[1],
        motion.vx + world.velocity_noise * normal[2],
        motion.vy + world.velocity_noise * normal[3],
        motion.spin + world.spin_noise * normal[4],
    )


REWARD_WIDTH = 0.25
"""The distance at which the reward is one half."""
_INVERSE_WIDTH_SQUARED = REWARD_WIDTH**-2


def distance_squared(params: TaskParams, motion: Motion, target: Motion) -> Real:
    """Return d² = |Δh|²/R² + |Δv|²/(Rω̂)² + Δω²/ω̂²."""
    hx_error = motion.hx - target.hx
    hy_error = motion.hy - target.hy
    vx_error = motion.vx - target.vx
    vy_error = motion.vy - target.vy
    spin_error = motion.spin - target.spin
    return (
        (hx_error * hx_error + hy_error * hy_error) * params.position_weight
        + (vx_error * vx_error + vy_error * vy_error) * params.velocity_weight
        + spin_error * spin_error * params.spin_weight
    )


def reward(squared_distance: Real, is_up: Boolean) -> Real:
    """Return 1 / (1 + (d / 0.25)²), or 0 if the stick has been dropped."""
    return is_up / (1.0 + squared_distance * _INVERSE_WIDTH_SQUARED)


def observe(params: TaskParams, motion: Motion, cos: Real, sin: Real) -> Observation:
    """Return (hx, hy, cos θ, sin θ, vx, vy, ω), clipped to the observation space."""
    hx = clip(motion.hx, -params.position_bound, params.position_bound)
    hy = clip(motion.hy, -params.position_bound, params.position_bound)
    vx = clip(motion.vx, -params.velocity_bound, params.velocity_bound)
    vy = clip(motion.vy, -params.velocity_bound, params.velocity_bound)
    return hx, hy, cos, sin, vx, vy, clip(motion.spin, params.spin_low, params.spin_high)


# Half-widths of the uniform noise on the initial h, v and ω, in units of R, Rω̂ and ω̂.
ORBIT_START_NOISE = (0.4, 0.2, 1 / 8)
REST_START_NOISE = (0.2, 0.3 / 8, 1 / 16)
REST_SPIN = 1 / 4
"""The ω of a stick that starts almost at rest, in units of ω̂."""


def reset(
    rules: Rules, world: WorldParams, start: StickState | None, request: Index, noise: ResetNoise, lot: Real = 0.0
) -> Outcome:
    """Begin an episode, from `start` or at random. `request` is a routine's first command, or `NO_REQUEST`."""
    params, table, routine, _ = rules
    command = first_command(params, routine, request, lot)
    if start is None:
        motion, row, origin = sample_initial_state(rules, world, command, noise.initial_state)
    else:
        motion, row, origin = start
        row = row_for_command(params, routine, command, row_at(table, row), row)

    cos, sin, target = crossing_at(row_at(table, row), origin.lead_cos, origin.lead_sin)
    measured = add_sensor_noise(world, motion, noise.sensors)
    observation = observe(params, measured, cos, sin) + goal_at(params, routine, row)
    # With a delay, the first observation is repeated until the second arrives.
    delayed = repeat_tuple(observation, params.delay)
    commands = CommandState(command, 0, 0, NO_REQUEST, 0, 0)
    hidden = HiddenParams(
        mass_scale=1.0 + world.mass_spread * noise.mass_and_inertia[0],
        inertia_scale=1.0 + world.inertia_spread * noise.mass_and_inertia[1],
        friction=world.max_friction * (0.5 + 0.5 * noise.friction_and_bias[0]),
        offset_bias=world.offset_bias * noise.friction_and_bias[1],
    )

    state = EnvState(motion, cos, sin, row, 0.0, 0.0, 0, delayed, commands, origin, hidden)
    result = StepResult(0.0, 0, False, distance_squared(params, motion, target), 0.0, 0.0, 0.0, (0.0, 0.0))
    return state, observation, result


def sample_initial_state(rules: Rules, world: WorldParams, command: Index, uniform: RandomNumbers) -> StickState:
    """Return a state near a hit of the commanded orbit, or almost at rest. `uniform` has six numbers in [−1, 1)."""
    params, table, routine, _ = rules
    first_row, period = rows_of_command(params, routine, command)
    # One number in [0, 1) decides both. Below the probability the stick is at rest, in the first row. The rest of the
    # range is shared among the rows.
    lot = 0.5 + 0.5 * uniform[0]
    rest_probability = world.rest_start_probability
    at_rest = lot < rest_probability
    remaining_range = where(at_rest, 1.0, 1.0 - rest_probability)
    row = first_row + to_index(clip((lot - rest_probability) / remaining_range * period, 0.0, period - 1.0))

    hit = row_at(table, row)
    rest_spin = REST_SPIN * params.peak_spin
    resting: tuple[Real, Real, Real] = (0.0, 0.0, where(hit.spin < 0, -rest_spin, rest_spin))
    vx, vy, spin = where(at_rest, resting, (hit.vx, hit.vy, hit.spin))

    widths = where(at_rest, REST_START_NOISE, ORBIT_START_NOISE)
    position_width = world.start_spread * widths[0] * params.radius
    velocity_width = world.start_spread * widths[1] * params.radius * params.peak_spin
    spin_width = world.start_spread * widths[2] * params.peak_spin
    motion = Motion(
        hit.hx + position_width * uniform[1],
        hit.hy + position_width * uniform[2],
        vx + velocity_width * uniform[3],
        vy + velocity_width * uniform[4],
        spin + spin_width * uniform[5],
    )
    return StickState(motion, row, AngleOrigin(hit.angle, hit.angle, 1.0, 0.0))
