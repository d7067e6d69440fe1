"""The order of a reset and of a step, for every engine.

An engine stores the records, supplies the draws and packages the results.
"""

from __future__ import annotations

from collections.abc import Sequence

from gym_devilstick.mdp.disturbances import (
    actuator_error,
    command,
    crossing,
    distance_squared,
    flight,
    friction,
    hidden_stick,
    mass_and_inertia,
    observation,
    random_placement,
    random_push,
    reward,
    sensor_noise,
    target,
    turned,
)
from gym_devilstick.mdp.noise import StartDraws, StepDraws
from gym_devilstick.mdp.state import (
    STALLED,
    Anchor,
    Constants,
    Episode,
    Motion,
    Observation,
    Outcome,
    Placement,
    Stick,
    Strike,
    World,
)
from gym_devilstick.model.array_ops import Real, Truth, repeated, root, where
from gym_devilstick.model.dynamics import kick
from gym_devilstick.utils.validation import Array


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


def state_of(task: Constants, anchor: Anchor, episode: Episode) -> tuple[Real, ...]:
    """Return (hx, hy, θ, vx, vy, ω). θ is not wrapped."""
    hx, hy, vx, vy, spin = episode.motion
    return hx, hy, anchor.angle + episode.flights * task.step_angle, vx, vy, spin


def moved(task: Constants, rows: Array, anchor: Anchor, episode: Episode, to: Placement) -> tuple[Episode, Anchor]:
    """Put the stick in another state, and leave the rest of its episode as it is."""
    cos, sin, _ = crossing(task, rows, to.row, to.anchor)
    anew = episode._replace(motion=to.motion, cos=cos, sin=sin, row=to.row, flights=0), to.anchor
    return where(
        to.anchor.angle != state_of(task, anchor, episode)[2], anew, (episode._replace(motion=to.motion), anchor)
    )


def information(episode: Episode, outcome: Outcome) -> dict[str, Real | Truth]:
    """Return a step's info, but for the state."""
    return {
        "time": episode.time,
        "flight_time": outcome.flight_time,
        "impulse": outcome.impulse,
        "offset": outcome.offset,
        "orbit_distance": root(outcome.distance_squared),
        "is_success": outcome.success,
        "failure": outcome.failure,
    }
