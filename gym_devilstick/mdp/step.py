"""One step of an episode, as a pure function that every engine calls.

An engine only stores the state, supplies the random numbers and packages the results.
"""

from __future__ import annotations

from collections.abc import Sequence

from gym_devilstick.mdp.disturbances import add_sensor_noise
from gym_devilstick.mdp.noise import StepNoise
from gym_devilstick.mdp.observation import observe
from gym_devilstick.mdp.params import HiddenParams, TaskParams, WorldParams
from gym_devilstick.mdp.physics import ImpactModel, simulate_impulse
from gym_devilstick.mdp.reward import distance_squared, reward
from gym_devilstick.mdp.routine import Routine, advance_command, row_for_command
from gym_devilstick.mdp.state import STALLED, AngleOrigin, EnvState, Observation, StepResult
from gym_devilstick.mdp.target import OrbitTable, crossing_at, row_at
from gym_devilstick.model.array_ops import Real, clip, to_index, where


def step(
    params: TaskParams,
    world: WorldParams,
    orbit_table: OrbitTable,
    routine: Routine | None,
    hidden: HiddenParams,
    origin: AngleOrigin,
    state: EnvState,
    action: Sequence[Real],
    noise: StepNoise | None,
    lot: Real,
    impact_model: ImpactModel,
) -> tuple[EnvState, Observation, StepResult]:
    """Apply one action, and return the next state, its observation and the reward.

    In a world without disturbances, `noise` may be None. That only skips work which would change nothing. `lot` is
    uniform in [−1, 1), and chooses a routine's next command.
    """
    motion, cos, sin, row, turned, time, streak, delayed, commands = state

    # The physics: one impulse, then free flight.
    impulse, offset = decode_action(params, action)
    hit = row_at(orbit_table, row)
    flight = simulate_impulse(params, world, hidden, motion, cos, sin, hit.turn, impulse, offset, noise, impact_model)
    motion, flight_time, failure, impulse, offset, push = flight
    row, turned = where(failure == STALLED, (row, turned), (to_index(hit.next_row), turned + hit.turn))
    arrival = row_at(orbit_table, row)
    cos, sin, target = crossing_at(arrival, origin.lead_cos, origin.lead_sin)

    # The reward, and success.
    squared_distance = distance_squared(params, motion, target)
    is_up = failure == 0
    is_near_orbit = squared_distance < params.success_distance_squared
    streak = where(is_up & is_near_orbit, streak + 1, 0)
    success = streak >= params.success_steps

    # The reward was for the old command. The observation and the next flight are for the new one.
    if routine is not None:
        commands = advance_command(params, routine, commands, arrival, is_up, is_near_orbit, lot)
        row = row_for_command(params, routine, commands.command, arrival, row)
        success = is_up & (commands.misses == 0)

    # The observation joins the queue of delayed ones, and the oldest is shown.
    measured = motion if noise is None else add_sensor_noise(world, motion, noise.sensors)
    observation = observe(params, measured, cos, sin, commands.command)
    queue = delayed + (observation,)  # noqa: RUF005 (numba cannot unpack an empty tuple)

    next_state = EnvState(motion, cos, sin, row, turned, time + flight_time, streak, queue[1:], commands)
    result = StepResult(
        reward(squared_distance, is_up), failure, success, squared_distance, flight_time, impulse, offset, push
    )
    return next_state, queue[0], result


def decode_action(params: TaskParams, action: Sequence[Real]) -> tuple[Real, Real]:
    """Clip an action to its limits, and return it as (I, r) in SI units."""
    impulse_action = clip(action[0], params.impulse_action_low, params.impulse_action_high)
    offset_action = clip(action[1], -params.offset_action_limit, params.offset_action_limit)
    return impulse_action * params.impulse_scale + params.impulse_centre, offset_action * params.offset_scale
