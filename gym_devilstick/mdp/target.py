"""The angles at which the stick is struck, and the target orbit's motion at each of them."""

from __future__ import annotations

from typing import Any, TypeAlias

from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.mdp.state import AngleOrigin, Motion
from gym_devilstick.model.array_ops import Index, Real, table_row, where
from gym_devilstick.model.constraint import constraint_motion, rotate

OrbitTable: TypeAlias = Any
"""The orbit's (cos θ, sin θ, ω), with a row for each impulse, as a list or an array of whatever an engine uses."""


def angle_at_row(orbit_table: OrbitTable, row: Index, origin: AngleOrigin) -> tuple[Real, Real]:
    """Return (cos θ, sin θ) for a stick that leads this row of the orbit by the origin's lead."""
    cos, sin, _ = table_row(orbit_table, row)
    return rotate(cos, sin, origin.lead_cos, origin.lead_sin)


def advance_angle(
    params: TaskParams, origin: AngleOrigin, row: Index, cos: Real, sin: Real
) -> tuple[Index, Real, Real]:
    """Return the row, cos θ and sin θ after one more flight."""
    cos, sin = rotate(cos, sin, params.step_cos, params.step_sin)
    first_row = 0 * row  # in the engine's own type
    return where(row + 1 < params.period, (row + 1, cos, sin), (first_row, origin.lead_cos, origin.lead_sin))


def target_motion(params: TaskParams, orbit_table: OrbitTable, row: Index, cos: Real, sin: Real) -> Motion:
    """Return the motion that satisfies the constraint at this angle, with the ω of this row of the orbit."""
    _, _, spin = table_row(orbit_table, row)
    hx, hy, vx, vy = constraint_motion(cos, sin, spin, params.constraint)
    return Motion(hx, hy, vx, vy, spin)


def crossing_at(
    params: TaskParams, orbit_table: OrbitTable, row: Index, origin: AngleOrigin
) -> tuple[Real, Real, Motion]:
    """Return cos θ, sin θ and the target motion at a row of the orbit."""
    cos, sin = angle_at_row(orbit_table, row, origin)
    return cos, sin, target_motion(params, orbit_table, row, cos, sin)
