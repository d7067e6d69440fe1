"""The angles at which the stick is struck, and the target orbit's motion at each of them."""

from __future__ import annotations

from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.mdp.state import AngleOrigin, Crossing, Motion
from gym_devilstick.model.array_ops import Real, Row, table_row, where
from gym_devilstick.model.constraint import constraint_motion, rotate
from gym_devilstick.utils.validation import Array


def crossing_at(task: TaskParams, rows: Array, row: Row, origin: AngleOrigin) -> Crossing:
    """Return the angle that leads a row of the orbit as `anchor` says, and the target there."""
    cos, sin, _ = table_row(rows, row)
    cos, sin = rotate(cos, sin, origin.lead_cos, origin.lead_sin)
    return Crossing(cos, sin, target_motion(task, rows, row, cos, sin))


def target_motion(task: TaskParams, rows: Array, row: Row, cos: Real, sin: Real) -> Motion:
    spin = table_row(rows, row)[2]
    hx, hy, vx, vy = constraint_motion(cos, sin, spin, task.shape)
    return Motion(hx, hy, vx, vy, spin)


def advance_angle(task: TaskParams, origin: AngleOrigin, row: Row, cos: Real, sin: Real) -> tuple[Row, Real, Real]:
    """Return the row and the angle after one more flight."""
    cos, sin = rotate(cos, sin, task.step_cos, task.step_sin)
    return where(row + 1 < task.period, (row + 1, cos, sin), (0 * row, origin.lead_cos, origin.lead_sin))
