"""The start of an episode, as a pure function that every engine calls."""

from __future__ import annotations

from gym_devilstick.mdp.disturbances import add_sensor_noise, sample_hidden_params
from gym_devilstick.mdp.noise import RandomNumbers, ResetNoise
from gym_devilstick.mdp.observation import observe
from gym_devilstick.mdp.params import HiddenParams, TaskParams, WorldParams
from gym_devilstick.mdp.reward import distance_squared
from gym_devilstick.mdp.routine import NO_REQUEST, Routine, first_command, look_up, row_for_command
from gym_devilstick.mdp.state import AngleOrigin, CommandState, EnvState, Motion, Observation, StepResult, StickState
from gym_devilstick.mdp.target import OrbitTable, crossing_at, row_at
from gym_devilstick.model.array_ops import Index, Real, clip, repeat_tuple, to_index, where

# Half-widths of the uniform noise on the initial h, v and ω, in units of R, Rω̂ and ω̂.
ORBIT_START_NOISE = (0.4, 0.2, 1 / 8)
REST_START_NOISE = (0.2, 0.3 / 8, 1 / 16)
REST_SPIN = 1 / 4
"""The ω of a stick that starts almost at rest, in units of ω̂."""


def reset(
    params: TaskParams,
    world: WorldParams,
    orbit_table: OrbitTable,
    routine: Routine | None,
    observation_delay: int,
    given_start: StickState | None,
    noise: ResetNoise,
    lot: Real,
) -> tuple[HiddenParams, AngleOrigin, EnvState, Observation, StepResult]:
    """Begin an episode, from `given_start` or from a random state. `lot` chooses a routine's first command."""
    hidden = sample_hidden_params(world, noise)
    command, first_row, period = 0, 0, params.period
    if routine is not None:
        command = first_command(params, routine, lot)
        first_row = look_up(routine.first_rows, command)
        period = look_up(routine.first_rows, command + 1) - first_row

    if given_start is None:
        motion, row, origin = sample_initial_state(params, world, orbit_table, first_row, period, noise.initial_state)
    else:
        motion, row, origin = given_start
        if routine is not None:
            row = row_for_command(params, routine, command, row_at(orbit_table, row), row)

    cos, sin, target = crossing_at(row_at(orbit_table, row), origin.lead_cos, origin.lead_sin)
    squared_distance = distance_squared(params, motion, target)
    observation = observe(params, add_sensor_noise(world, motion, noise.sensors), cos, sin, command)
    commands = CommandState(command, 0, 0, NO_REQUEST, 0)

    # With a delay, the first observation is repeated until the second arrives.
    state = EnvState(motion, cos, sin, row, 0.0, 0.0, 0, repeat_tuple(observation, observation_delay), commands)
    result = StepResult(0.0, 0, False, squared_distance, 0.0, 0.0, 0.0, (0.0, 0.0))
    return hidden, origin, state, observation, result


def sample_initial_state(
    params: TaskParams,
    world: WorldParams,
    orbit_table: OrbitTable,
    first_row: Index,
    period: Real,
    uniform: RandomNumbers,
) -> StickState:
    """Return a state near one of the `period` rows from `first_row` on, or almost at rest.

    `uniform` has six numbers in [−1, 1).
    """
    # One number in [0, 1) decides both. Below the probability the stick is at rest, in the first row. The rest of the
    # range is shared among the rows.
    lot = 0.5 + 0.5 * uniform[0]
    rest_probability = world.rest_start_probability
    at_rest = lot < rest_probability
    remaining_range = where(at_rest, 1.0, 1.0 - rest_probability)
    row = first_row + to_index(clip((lot - rest_probability) / remaining_range * period, 0.0, period - 1.0))

    hit = row_at(orbit_table, row)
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
