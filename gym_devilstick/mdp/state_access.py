"""Reading an episode as users see it (`state`, `hidden` and `info`), and writing a user's state into it."""

from __future__ import annotations

import math
from typing import Any

from gym_devilstick.mdp.disturbances import true_mass_and_inertia
from gym_devilstick.mdp.params import HiddenParams, TaskParams, WorldParams
from gym_devilstick.mdp.state import AngleOrigin, EnvState, Motion, StepResult, StickState
from gym_devilstick.mdp.target import OrbitTable, crossing_at, row_at
from gym_devilstick.model.array_ops import Index, Real, array_namespace, sqrt, to_index, where
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.utils.validation import Array


def true_state(orbit_table: OrbitTable, origin: AngleOrigin, state: EnvState) -> tuple[Real, ...]:
    """Return (hx, hy, θ, vx, vy, ω). θ is not wrapped."""
    hx, hy, vx, vy, spin = state.motion
    # The sum of the turns collects rounding errors. So it only tells the whole turns, and the rows tell the rest.
    between_rows = row_at(orbit_table, state.row).angle - origin.row_angle
    whole_turns = ((state.turned - between_rows) / math.tau + 0.5) // 1
    return hx, hy, origin.angle + (between_rows + math.tau * whole_turns), vx, vy, spin


def set_state(
    orbit_table: OrbitTable, origin: AngleOrigin, state: EnvState, new: StickState
) -> tuple[EnvState, AngleOrigin]:
    """Put the stick in a new state, and leave the rest of its episode as it is."""
    cos, sin, _ = crossing_at(row_at(orbit_table, new.row), new.origin.lead_cos, new.origin.lead_sin)
    with_new_angle = state._replace(motion=new.motion, cos=cos, sin=sin, row=new.row, turned=0.0)
    with_old_angle = state._replace(motion=new.motion)
    _, _, theta, _, _, _ = true_state(orbit_table, origin, state)
    return where(new.origin.angle != theta, (with_new_angle, new.origin), (with_old_angle, origin))


def hidden_values(world: WorldParams, hidden: HiddenParams) -> dict[str, Real]:
    """Return what an env shows as its attribute `hidden`."""
    mass, inertia = true_mass_and_inertia(world, hidden)
    others = hidden._asdict()
    del others["mass_scale"], others["inertia_scale"]
    return {"mass": mass, "inertia": inertia, **others}


def make_info(params: TaskParams, true_state_array: object, state: EnvState, result: StepResult) -> dict[str, Any]:
    info = {
        "state": true_state_array,
        "time": state.time,
        "flight_time": result.flight_time,
        "impulse": result.impulse,
        "offset": result.offset,
        "orbit_distance": sqrt(result.distance_squared),
        "is_success": result.success,
        "failure": result.failure,
    }
    if params.commands:
        info["command"] = command_of(state)
    return info


def command_of(state: EnvState) -> Index:
    """Return the index of the pattern that the stick is to follow. It is 0 if there is only one."""
    return to_index(state.routine.command)


def request_command(state: EnvState, command: Index) -> EnvState:
    """Let a routine change to this command at the next common angle."""
    return state._replace(routine=state.routine._replace(request=command))


def to_stick_state(orbit_table: OrbitTable, row: Index, states: Array) -> StickState:
    """Convert (hx, hy, θ, vx, vy, ω), in NumPy or JAX arrays: θ becomes a lead over its nearest row, `row`."""
    xp = array_namespace(states)
    hx, hy, theta, vx, vy, spin = unstack(states)
    row_angle = row_at(orbit_table, row).angle
    origin = AngleOrigin(theta, row_angle, xp.cos(theta - row_angle), xp.sin(theta - row_angle))
    return StickState(Motion(hx, hy, vx, vy, spin), to_index(row), origin)
