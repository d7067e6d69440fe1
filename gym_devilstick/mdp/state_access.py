"""Reading an episode as users see it (`state`, `hidden` and `info`), and writing a user's state into it."""

from __future__ import annotations

from typing import Any

from gym_devilstick.mdp.disturbances import true_mass_and_inertia
from gym_devilstick.mdp.params import HiddenParams, TaskParams, WorldParams
from gym_devilstick.mdp.state import AngleOrigin, EnvState, StepResult, StickState
from gym_devilstick.mdp.target import OrbitTable, angle_at_row
from gym_devilstick.model.array_ops import Real, sqrt, where


def true_state(params: TaskParams, origin: AngleOrigin, state: EnvState) -> tuple[Real, ...]:
    """Return (hx, hy, θ, vx, vy, ω). θ is not wrapped."""
    hx, hy, vx, vy, spin = state.motion
    theta = origin.angle + state.flights * params.step_angle
    return hx, hy, theta, vx, vy, spin


def set_state(
    params: TaskParams, orbit_table: OrbitTable, origin: AngleOrigin, state: EnvState, new: StickState
) -> tuple[EnvState, AngleOrigin]:
    """Put the stick in a new state, and leave the rest of its episode as it is."""
    cos, sin = angle_at_row(orbit_table, new.row, new.origin)
    with_new_angle = state._replace(motion=new.motion, cos=cos, sin=sin, row=new.row, flights=0)
    with_old_angle = state._replace(motion=new.motion)
    _, _, theta, _, _, _ = true_state(params, origin, state)
    return where(new.origin.angle != theta, (with_new_angle, new.origin), (with_old_angle, origin))


def hidden_values(world: WorldParams, hidden: HiddenParams) -> dict[str, Real]:
    """Return what an env shows as its attribute `hidden`."""
    mass, inertia = true_mass_and_inertia(world, hidden)
    others = hidden._asdict()
    del others["mass_scale"], others["inertia_scale"]
    return {"mass": mass, "inertia": inertia, **others}


def make_info(true_state_array: object, state: EnvState, result: StepResult) -> dict[str, Any]:
    return {
        "state": true_state_array,
        "time": state.time,
        "flight_time": result.flight_time,
        "impulse": result.impulse,
        "offset": result.offset,
        "orbit_distance": sqrt(result.distance_squared),
        "is_success": result.success,
        "failure": result.failure,
    }
