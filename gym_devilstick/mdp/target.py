"""The angles at which the stick is struck, and the target orbit's motion at each of them."""

from __future__ import annotations

from gym_devilstick.mdp.params import Constants
from gym_devilstick.mdp.state import Anchor, Crossing, Motion
from gym_devilstick.model.array_ops import Real, Row, look_up, where
from gym_devilstick.model.constraint import constrained, rotate
from gym_devilstick.utils.validation import Array


def crossing(task: Constants, rows: Array, row: Row, anchor: Anchor) -> Crossing:
    """Return the angle that leads a row of the orbit as `anchor` says, and the target there."""
    cos, sin, _ = look_up(rows, row)
    cos, sin = rotate(cos, sin, anchor.lead_cos, anchor.lead_sin)
    return Crossing(cos, sin, target(task, rows, row, cos, sin))


def target(task: Constants, rows: Array, row: Row, cos: Real, sin: Real) -> Motion:
    spin = look_up(rows, row)[2]
    hx, hy, vx, vy = constrained(cos, sin, spin, task.shape)
    return Motion(hx, hy, vx, vy, spin)


def turned(task: Constants, anchor: Anchor, row: Row, cos: Real, sin: Real) -> tuple[Row, Real, Real]:
    """Return the row and the angle after one more flight."""
    cos, sin = rotate(cos, sin, task.step_cos, task.step_sin)
    return where(row + 1 < task.period, (row + 1, cos, sin), (0 * row, anchor.lead_cos, anchor.lead_sin))
