"""The start of an episode, as a pure function that every engine calls."""

from __future__ import annotations

from gym_devilstick.mdp.disturbances import (
    add_sensor_noise,
    sample_hidden_params,
)
from gym_devilstick.mdp.noise import Numbers, ResetNoise
from gym_devilstick.mdp.observation import observe
from gym_devilstick.mdp.params import HiddenParams, TaskParams, WorldParams
from gym_devilstick.mdp.reward import distance_squared
from gym_devilstick.mdp.state import (
    AngleOrigin,
    EnvState,
    Motion,
    Observation,
    StepResult,
    StickState,
)
from gym_devilstick.mdp.target import crossing_at
from gym_devilstick.model.array_ops import Real, clip, repeat_tuple, table_row, to_index, where
from gym_devilstick.model.constraint import constraint_motion
from gym_devilstick.utils.validation import Array

# Half-widths of the start noise on h, v and ω, in units of R, Rω̂ and ω̂.
ORBIT_START_NOISE = (0.4, 0.2, 1 / 8)


REST_START_NOISE = (0.2, 0.3 / 8, 1 / 16)


REST_SPIN = 1 / 4


def sample_initial_state(task: TaskParams, world: WorldParams, rows: Array, draws: Numbers) -> StickState:
    """Return a start near one of the orbit's points, or almost at rest."""
    pick, rest = 0.5 + 0.5 * draws[0], world.rest_start_probability
    at_rest = pick < rest
    row = to_index(clip((pick - rest) / (1.0 - rest + at_rest) * task.period, 0.0, task.period - 1.0))
    cos, sin, spin = table_row(rows, row)
    hx, hy, vx, vy = constraint_motion(cos, sin, spin, task.shape)
    resting: tuple[Real, Real, Real] = (0.0, 0.0, REST_SPIN * task.peak_spin)
    vx, vy, spin = where(at_rest, resting, (vx, vy, spin))
    noise = where(at_rest, REST_START_NOISE, ORBIT_START_NOISE)
    spread = world.start_spread
    position = spread * noise[0] * task.radius
    velocity = spread * noise[1] * task.radius * task.peak_spin
    motion = Motion(
        hx + position * draws[1],
        hy + position * draws[2],
        vx + velocity * draws[3],
        vy + velocity * draws[4],
        spin + spread * noise[2] * task.peak_spin * draws[5],
    )
    return StickState(motion, row, AngleOrigin(row * task.step_angle, 1.0, 0.0))


def reset(
    task: TaskParams, world: WorldParams, rows: Array, delay: int, given: StickState | None, draws: ResetNoise
) -> tuple[HiddenParams, AngleOrigin, tuple[EnvState, Observation, StepResult]]:
    """Begin an episode on the orbit's `rows`, from `given` or at random. `delay` is the observation's."""
    stick = sample_hidden_params(world, draws)
    motion, row, origin = sample_initial_state(task, world, rows, draws.place) if given is None else given
    cos, sin, goal = crossing_at(task, rows, row, origin)
    squared = distance_squared(task, motion, goal)
    seen = observe(task, add_sensor_noise(world, motion, draws.sensors), cos, sin)
    episode = EnvState(motion, cos, sin, row, 0, 0.0, 0, repeat_tuple(seen, delay))
    return stick, origin, (episode, seen, StepResult(0.0, 0, False, squared, 0.0, 0.0, 0.0, (0.0, 0.0)))
