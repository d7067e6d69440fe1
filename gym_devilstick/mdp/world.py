"""Changing the world parameters, with the checks that every assignment passes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from gym_devilstick.mdp.arguments import ARGUMENTS, QUANTITIES, TaskArguments
from gym_devilstick.mdp.feasibility import check_start_spread
from gym_devilstick.mdp.params import DISTURBANCES, WorldParams
from gym_devilstick.model import Orbit
from gym_devilstick.model.array_ops import Real
from gym_devilstick.utils.validation import as_real_array, check_number, unknown_name_message


def update_world(
    orbits: Sequence[Orbit], world: WorldParams, changes: object, num_envs: int | None = None
) -> WorldParams:
    """Return `world` with the `changes`. Each is one number, or in a vector env one number for each env."""
    if changes is None:
        return world
    if not isinstance(changes, Mapping):
        raise TypeError(f"world must be a dict, such as {{'mass': 0.11}}, not {changes!r}.")
    checked = {name: _check_world_parameter(name, value, num_envs) for name, value in changes.items()}
    world = world._replace(**checked)
    check_start_spread(world, orbits)
    return world


def _check_world_parameter(name: str, value: object, num_envs: int | None) -> Real:
    if name in ARGUMENTS and name not in WorldParams._fields:
        raise ValueError(f"{name} is part of the task, not of the world. Give it as an argument of its own.")
    if name not in WorldParams._fields:
        raise ValueError(unknown_name_message("world parameter", name, WorldParams._fields))
    low, high, _ = QUANTITIES[name]
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    is_sequence = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
    if num_envs is None or not is_sequence:
        return check_number(name, value, low, high)

    values = np.array(as_real_array(name, value))
    if values.shape != (num_envs,):
        raise ValueError(f"{name} takes one number, or one for each of the {num_envs} envs, not shape {values.shape}.")
    in_range = (low <= values) & (values <= high)
    if not in_range.all():
        index = int(in_range.argmin())
        check_number(f"{name} of env {index}", values[index].item(), low, high)  # raises the error
    return values


def is_disturbed(world: WorldParams) -> bool:
    """Whether any disturbance differs from its default, in any env."""
    return any(np.any(getattr(world, name) != getattr(TaskArguments, name)) for name in DISTURBANCES)
