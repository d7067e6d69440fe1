"""Checking the states (hx, hy, θ, vx, vy, ω) in which a user starts or puts the stick."""

from __future__ import annotations

import numpy as np

from gym_devilstick.envs.task import Task, nearest_rows
from gym_devilstick.envs.types import Flags
from gym_devilstick.mdp.params import MAX_DISTANCE
from gym_devilstick.mdp.target import row_at
from gym_devilstick.model.array_ops import Index
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.model.parameters import STATE, THETA
from gym_devilstick.model.patterns import ANGLE_TOLERANCE, angle_between
from gym_devilstick.utils.validation import Array, as_vectors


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


def check_states(
    task: Task, value: object, name: str = "The start state", *, batch: bool = False, commands: Index | None = None
) -> Array:
    """Return the states, or raise an error. `commands` are those of the episodes, if these are under way."""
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
    if commands is None and task.routine and task.settings.sequence is None:
        for command in range(len(task.orbits)):
            _check_angles(
                task, states[..., THETA], command, name, " Any pattern may come first, unless you give a sequence."
            )
    elif task.settings.has_patterns:
        _check_angles(task, states[..., THETA], task.first_command if commands is None else commands, name)
    return states


def _check_angles(task: Task, theta: Array, commands: Index, name: str, advice: str = "") -> None:
    nearest = row_at(task.table, nearest_rows(task, theta, commands)).angle
    is_between = angle_between(theta, nearest) > ANGLE_TOLERANCE
    if is_between.any():
        raise ValueError(
            f"{name} has theta = {theta[is_between][0]:g}, which is none of the pattern's angles. "
            f"The nearest is {np.asarray(nearest)[is_between][0]:.4f} rad.{advice}"
        )
