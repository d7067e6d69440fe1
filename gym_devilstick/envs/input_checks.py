"""Checking what a user gives to an env: the arguments of `reset`, and the states in which they put the stick."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import Flags
from gym_devilstick.mdp.noise import UINT64_MASK
from gym_devilstick.mdp.params import MAX_DISTANCE
from gym_devilstick.mdp.patterns import command_index
from gym_devilstick.mdp.routine import NO_REQUEST
from gym_devilstick.mdp.target import row_at
from gym_devilstick.model.array_ops import Index
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.model.parameters import STATE, THETA
from gym_devilstick.model.patterns import ANGLE_TOLERANCE, angle_between
from gym_devilstick.utils.validation import Array, as_vectors, holds_many, unknown_name_message

NO_COMMANDS = "Only a routine follows a command. Use DevilStickRoutine-v0, or give patterns."


def check_seed(seed: object) -> int | None:
    if seed is None:
        return None
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be None or a whole number, 0 or more, not {seed!r}.")
    return int(seed)


def check_seeds(seed: object, num_envs: int) -> tuple[NDArray[np.uint64], Flags]:
    """Return the seed of each env of a batch, and whether it has one."""
    if isinstance(seed, list | tuple | range | np.ndarray):
        if len(seed) != num_envs:
            raise ValueError(f"A list of seeds must have one for each of the {num_envs} envs, not {len(seed)}.")
        seeds = [check_seed(each) for each in seed]
        has_seed = np.array([each is not None for each in seeds])
        return np.array([(each or 0) & UINT64_MASK for each in seeds], np.uint64), has_seed
    first = check_seed(seed)
    consecutive = np.arange(num_envs, dtype=np.uint64) + np.uint64((first or 0) & UINT64_MASK)
    return consecutive, np.full(num_envs, first is not None)


def check_reset_mask(value: object, num_envs: int) -> Flags:
    if value is None:
        return np.ones(num_envs, bool)
    mask = np.array(value)
    if mask.dtype != bool or mask.shape != (num_envs,):
        raise ValueError(f"reset_mask must be {num_envs} booleans, not {mask.dtype} values of shape {mask.shape}.")
    return mask


def check_options(options: object, known: tuple[str, ...]) -> Mapping[str, object]:
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, such as {{'state': [...]}}, not {options!r}.")
    for name in options:
        if name not in known and name != "minari_autoseed":  # Minari's collector passes its own option on
            raise ValueError(unknown_name_message("reset option", name, known))
    return options


def check_commands(task: Task, value: Any, num_envs: int | None = None) -> Index:
    """Return the index of a command. A batch may also have one for each env, with None for no command."""
    if task.routine is None:
        raise ValueError(NO_COMMANDS)
    if num_envs is None or not holds_many(value):
        return command_index(value, task.command_names)
    if len(value) != num_envs:
        raise ValueError(f"Give one command, or one for each of the {num_envs} envs, not {len(value)}.")
    return np.array([NO_REQUEST if each is None else command_index(each, task.command_names) for each in value])


def within_limits(task: Task, states: Array) -> Flags:
    """Return for each state whether an episode may be in it."""
    params = task.params
    hx, hy, theta, vx, vy, spin = unstack(states)
    if task.limits.spin_reverses:  # the next hit may reverse it
        spin = np.abs(spin)
    return np.asarray(
        (np.hypot(hx, hy) <= MAX_DISTANCE * params.radius)
        & (np.abs(theta) <= 1e9)
        & (np.maximum(np.abs(vx), np.abs(vy)) <= params.max_velocity)
        & (params.min_spin <= spin)
        & (spin <= params.max_spin)
    )


def check_states(
    task: Task, value: object, name: str = "The start state", *, batch: bool = False, commands: Index = NO_REQUEST
) -> Array:
    """Return the states, or raise an error. `commands` are those of the episodes, where they are known."""
    states = as_vectors(name, value, STATE, batch=batch)
    outside = ~within_limits(task, states)
    if outside.any():
        params = task.params
        spin = "|omega|" if task.limits.spin_reverses else "omega"
        raise ValueError(
            f"{name} {states[outside][0].tolist()} is outside the task's limits. Choose one with "
            f"|h| ≤ {MAX_DISTANCE * params.radius:g} m, "
            f"{spin} from {params.min_spin:g} to {params.max_spin:g} rad/s, "
            f"|vx| and |vy| ≤ {params.max_velocity:.4g} m/s, and |theta| ≤ 1e9 rad."
        )
    if task.settings.has_patterns:
        theta = states[..., THETA]
        hit = row_at(task.table, start_rows(task, theta, commands))
        is_between = angle_between(theta, hit.angle) > ANGLE_TOLERANCE
        is_random = (commands == NO_REQUEST) & (task.routine is not None and task.settings.sequence is None)
        if np.any(is_random & (is_between | (hit.common_angle < 0))):
            raise ValueError(
                f"{name} must be at an angle that all patterns share. Any pattern may come first, unless you give a "
                "sequence, or the option 'command'."
            )
        if is_between.any():
            raise ValueError(
                f"{name} has theta = {theta[is_between][0]:g}, which is none of the pattern's angles. "
                f"The nearest is {np.asarray(hit.angle)[is_between][0]:.4f} rad."
            )
    return states


def start_rows(task: Task, theta: Array, commands: Index) -> Index:
    """Return the row that is nearest to θ. Where no command is given, the first pattern stands for it."""
    return task.target.nearest_rows(theta, np.where(commands == NO_REQUEST, task.first_command, commands))
