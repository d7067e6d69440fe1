"""What users read of an episode (`state`, `hidden`, `info`), and what they assign: a state, a command, the world."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gym_devilstick.mdp.arguments import ARGUMENTS, QUANTITIES
from gym_devilstick.mdp.limits import StartLimits, check_start_spread
from gym_devilstick.mdp.params import HiddenParams, TaskParams, WorldParams
from gym_devilstick.mdp.routine import NO_REQUEST
from gym_devilstick.mdp.state import AngleOrigin, EnvState, Motion, StepResult, StickState
from gym_devilstick.mdp.step import true_mass_and_inertia
from gym_devilstick.mdp.target import OrbitTable, crossing_at, row_at
from gym_devilstick.model.array_ops import Index, Real, array_namespace, sqrt, to_index, where
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.utils.validation import Array, as_real_array, check_number, holds_many, unknown_name_message


def true_state(orbit_table: OrbitTable, state: EnvState) -> tuple[Real, ...]:
    """Return (hx, hy, θ, vx, vy, ω). θ is not wrapped."""
    hx, hy, vx, vy, spin = state.motion
    # The sum of the turns collects rounding errors. So it only tells the whole turns, and the rows tell the rest.
    between_rows = row_at(orbit_table, state.row).angle - state.origin.row_angle
    whole_turns = ((state.turned - between_rows) / math.tau + 0.5) // 1
    return hx, hy, state.origin.angle + (between_rows + math.tau * whole_turns), vx, vy, spin


def move_stick(orbit_table: OrbitTable, state: EnvState, new: StickState) -> EnvState:
    """Put the stick in a new state, and leave the rest of its episode as it is."""
    cos, sin, _ = crossing_at(row_at(orbit_table, new.row), new.origin.lead_cos, new.origin.lead_sin)
    with_old_angle = state._replace(motion=new.motion)
    with_new_angle = with_old_angle._replace(cos=cos, sin=sin, row=new.row, turned=0.0, origin=new.origin)
    _, _, theta, _, _, _ = true_state(orbit_table, state)
    return where(new.origin.angle != theta, with_new_angle, with_old_angle)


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
    if params.goal:
        info["command"] = to_index(state.routine.command)
    return info


def request_command(state: EnvState, command: Index) -> EnvState:
    """Let a routine change to this command at the next common angle. `NO_REQUEST` changes nothing."""
    request = where(command == NO_REQUEST, state.routine.request, command)
    return state._replace(routine=state.routine._replace(request=request))


def to_stick_state(orbit_table: OrbitTable, row: Index, states: Array) -> StickState:
    """Convert (hx, hy, θ, vx, vy, ω), in NumPy or JAX arrays: θ becomes a lead over its nearest row, `row`."""
    xp = array_namespace(states)
    hx, hy, theta, vx, vy, spin = unstack(states)
    row_angle = row_at(orbit_table, row).angle
    origin = AngleOrigin(theta, row_angle, xp.cos(theta - row_angle), xp.sin(theta - row_angle))
    return StickState(Motion(hx, hy, vx, vy, spin), to_index(row), origin)


def update_world(limits: StartLimits, world: WorldParams, changes: object, num_envs: int | None = None) -> WorldParams:
    """Return `world` with the `changes`. Each is one number, or in a vector env one number for each env."""
    if changes is None:
        return world
    if not isinstance(changes, Mapping):
        raise TypeError(f"world must be a dict, such as {{'mass': 0.11}}, not {changes!r}.")
    checked = {name: _check_world_parameter(name, value, num_envs) for name, value in changes.items()}
    world = world._replace(**checked)
    if "start_spread" in changes or "rest_start_probability" in changes:
        check_start_spread(world, limits)
    return world


def _check_world_parameter(name: str, value: object, num_envs: int | None) -> Real:
    if name in ARGUMENTS and name not in WorldParams._fields:
        raise ValueError(f"{name} is part of the task, not of the world. Give it as an argument of its own.")
    if name not in WorldParams._fields:
        raise ValueError(unknown_name_message("world parameter", name, WorldParams._fields))
    low, high, _ = QUANTITIES[name]
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if num_envs is None or not holds_many(value):
        return check_number(name, value, low, high)

    values = np.array(as_real_array(name, value))
    if values.shape != (num_envs,):
        raise ValueError(f"{name} takes one number, or one for each of the {num_envs} envs, not shape {values.shape}.")
    in_range = (low <= values) & (values <= high)
    if not in_range.all():
        index = int(in_range.argmin())
        check_number(f"{name} of env {index}", values[index].item(), low, high)  # raises the error
    return values
