"""Reading an `EnvState` as users see it, and writing a user's state into one."""

from __future__ import annotations

from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.mdp.state import (
    AngleOrigin,
    EnvState,
    StepResult,
    StickState,
)
from gym_devilstick.mdp.target import crossing_at
from gym_devilstick.model.array_ops import Real, Truth, sqrt, where
from gym_devilstick.utils.validation import Array


def true_state(task: TaskParams, origin: AngleOrigin, episode: EnvState) -> tuple[Real, ...]:
    """Return (hx, hy, θ, vx, vy, ω). θ is not wrapped."""
    hx, hy, vx, vy, spin = episode.motion
    return hx, hy, origin.angle + episode.flights * task.step_angle, vx, vy, spin


def set_state(
    task: TaskParams, rows: Array, origin: AngleOrigin, episode: EnvState, to: StickState
) -> tuple[EnvState, AngleOrigin]:
    """Put the stick in another state, and leave the rest of its episode as it is."""
    cos, sin, _ = crossing_at(task, rows, to.row, to.origin)
    anew = episode._replace(motion=to.motion, cos=cos, sin=sin, row=to.row, flights=0), to.origin
    return where(
        to.origin.angle != true_state(task, origin, episode)[2], anew, (episode._replace(motion=to.motion), origin)
    )


def make_info(episode: EnvState, outcome: StepResult) -> dict[str, Real | Truth]:
    """Return a step's info, but for the state."""
    return {
        "time": episode.time,
        "flight_time": outcome.flight_time,
        "impulse": outcome.impulse,
        "offset": outcome.offset,
        "orbit_distance": sqrt(outcome.distance_squared),
        "is_success": outcome.success,
        "failure": outcome.failure,
    }
