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
from gym_devilstick.mdp.state import AngleOrigin, Motion, StickState
from gym_devilstick.mdp.target import NO_REQUEST, row_at
from gym_devilstick.model.array_ops import Index, array_namespace, to_index
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.model.parameters import STATE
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
    if task.settings.has_patterns:  # the next hit may reverse it
        spin = np.abs(spin)
    return np.asarray(
        (np.hypot(hx, hy) <= MAX_DISTANCE * params.radius)
        & (np.abs(theta) <= 1e9)
        & (np.maximum(np.abs(vx), np.abs(vy)) <= params.max_velocity)
        & (params.min_spin <= spin)
        & (spin <= params.max_spin)
    )


def check_states(task: Task, name: str, value: object, commands: Index = NO_REQUEST, batch: bool = False) -> StickState:
    """Return the states, or raise an error. `commands` are those of the episodes, where they are known."""
    states = as_vectors(name, value, STATE, batch=batch)
    outside = ~within_limits(task, states)
    if outside.any():
        params = task.params
        spin = "|omega|" if task.settings.has_patterns else "omega"
        raise ValueError(
            f"{name} {states[outside][0].tolist()} is outside the task's limits. Choose one with "
            f"|h| ≤ {MAX_DISTANCE * params.radius:g} m, "
            f"{spin} from {params.min_spin:g} to {params.max_spin:g} rad/s, "
            f"|vx| and |vy| ≤ {params.max_velocity:.4g} m/s, and |theta| ≤ 1e9 rad."
        )
    stick = to_stick_state(task, states, commands)
    if not task.settings.has_patterns:
        return stick
    hit = row_at(task.table, stick.row)
    is_between = angle_between(stick.origin.angle, hit.angle) > ANGLE_TOLERANCE
    is_random = (commands == NO_REQUEST) & (task.routine is not None and task.settings.sequence is None)
    if np.any(is_random & (is_between | (hit.common_angle < 0))):
        raise ValueError(f"{name} needs an angle that all patterns share, unless you give a sequence or a command.")
    if is_between.any():
        nearest = np.asarray(hit.angle)[is_between][0]
        raise ValueError(f"{name} is at none of the pattern's angles. The nearest is {nearest:.4f} rad.")
    return stick


def to_stick_state(task: Task, states: Array, commands: Index = NO_REQUEST) -> StickState:
    """Convert (hx, hy, θ, vx, vy, ω), in NumPy or JAX arrays: θ becomes a lead over the command's nearest row."""
    xp = array_namespace(states)
    hx, hy, theta, vx, vy, spin = unstack(states)
    row = task.target.nearest_rows(theta, np.where(commands == NO_REQUEST, task.first_command, commands))
    row_angle = xp.asarray(task.target.hits.angle)[row]
    origin = AngleOrigin(theta, row_angle, xp.cos(theta - row_angle), xp.sin(theta - row_angle))
    return StickState(Motion(hx, hy, vx, vy, spin), to_index(row), origin)
