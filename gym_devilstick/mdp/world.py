"""Changing the world: the checks that every assignment of a world parameter passes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from gym_devilstick.mdp.arguments import ARGUMENTS, QUANTITIES, TaskArguments
from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.mdp.feasibility import check_start_spread
from gym_devilstick.mdp.params import DISTURBANCES, WorldParams
from gym_devilstick.model.array_ops import Real
from gym_devilstick.utils.validation import as_real_array, check_number, unknown_name_message


def update_world(
    definition: TaskDefinition, world: WorldParams, changes: object, num_envs: int | None = None
) -> WorldParams:
    """Return `world` with the `changes`, each of which is one number, or in a batch one for each env."""
    if changes is None:
        return world
    if not isinstance(changes, Mapping):
        raise TypeError(f"world must be a dict, such as {{'mass': 0.11}}, not {changes!r}.")
    world = world._replace(**{name: _checked(name, value, num_envs) for name, value in changes.items()})
    check_start_spread(world, definition.orbit)
    return world


def _checked(name: str, value: object, num_envs: int | None) -> Real:
    if name in ARGUMENTS and name not in WorldParams._fields:
        raise ValueError(f"{name} is part of the task, not of the world. Give it as an argument of its own.")
    if name not in WorldParams._fields:
        raise ValueError(unknown_name_message("world parameter", name, WorldParams._fields))
    low, high, _ = QUANTITIES[name]
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if num_envs is None or not (isinstance(value, list | tuple | range) or getattr(value, "ndim", None)):
        return check_number(name, value, low, high)
    values = np.array(as_real_array(name, value))
    if values.shape != (num_envs,):
        raise ValueError(f"{name} takes one number, or one for each of the {num_envs} envs, not shape {values.shape}.")
    for index in np.flatnonzero(~((low <= values) & (values <= high)))[:1]:
        check_number(f"{name} of env {index}", values[index].item(), low, high)
    return values


def is_disturbed(world: WorldParams) -> bool:
    return any(np.count_nonzero(getattr(world, name) != getattr(TaskArguments, name)) for name in DISTURBANCES)
