"""Reading an `EnvState` as users see it, and writing a user's state into one."""

from __future__ import annotations

from gym_devilstick.mdp.params import Constants
from gym_devilstick.mdp.state import (
    Anchor,
    Episode,
    Outcome,
    Placement,
)
from gym_devilstick.mdp.target import crossing
from gym_devilstick.model.array_ops import Real, Truth, root, where
from gym_devilstick.utils.validation import Array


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
