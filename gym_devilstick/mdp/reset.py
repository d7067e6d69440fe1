"""The start of an episode, as a pure function that every engine calls."""

from __future__ import annotations

from gym_devilstick.mdp.disturbances import (
    hidden_stick,
    sensor_noise,
)
from gym_devilstick.mdp.noise import Numbers, StartDraws
from gym_devilstick.mdp.observation import observation
from gym_devilstick.mdp.params import Constants, Stick, World
from gym_devilstick.mdp.reward import distance_squared
from gym_devilstick.mdp.state import (
    Anchor,
    Episode,
    Motion,
    Observation,
    Outcome,
    Placement,
)
from gym_devilstick.mdp.target import crossing
from gym_devilstick.model.array_ops import Real, clip, look_up, repeated, where, whole
from gym_devilstick.model.constraint import constrained
from gym_devilstick.utils.validation import Array

# Half-widths of the start noise on h, v and ω, in units of R, Rω̂ and ω̂.
ORBIT_START_NOISE = (0.4, 0.2, 1 / 8)


REST_START_NOISE = (0.2, 0.3 / 8, 1 / 16)


REST_SPIN = 1 / 4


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


def start(
    task: Constants, world: World, rows: Array, delay: int, given: Placement | None, draws: StartDraws
) -> tuple[Stick, Anchor, tuple[Episode, Observation, Outcome]]:
    """Begin an episode on the orbit's `rows`, from `given` or at random. `delay` is the observation's."""
    stick = hidden_stick(world, draws)
    motion, row, anchor = random_placement(task, world, rows, draws.place) if given is None else given
    cos, sin, goal = crossing(task, rows, row, anchor)
    squared = distance_squared(task, motion, goal)
    seen = observation(task, sensor_noise(world, motion, draws.sensors), cos, sin)
    episode = Episode(motion, cos, sin, row, 0, 0.0, 0, repeated(seen, delay))
    return stick, anchor, (episode, seen, Outcome(0.0, 0, False, squared, 0.0, 0.0, 0.0, (0.0, 0.0)))
