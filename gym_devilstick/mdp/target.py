"""The target orbit as a table, with a row for each hit. A step knows the orbit only through this table."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gym_devilstick.mdp.state import Motion
from gym_devilstick.model.array_ops import Index, Real, table_row
from gym_devilstick.model.constraint import rotate, rotate_motion
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.orbits import Orbit, falls
from gym_devilstick.utils.validation import Array

OrbitTable: TypeAlias = Any
"""The `Row`s, as a list or an array of whatever an engine uses."""


class Row(NamedTuple):
    """One hit of the orbit."""

    angle: Real
    cos: Real
    sin: Real
    # The motion just before the hit.
    hx: Real
    hy: Real
    vx: Real
    vy: Real
    spin: Real
    fall: Real  # see `rotate_motion`
    # The hit, and the flight after it.
    impulse: Real
    offset: Real
    flight_time: Real
    turn: Real  # negative if it is clockwise
    next_row: Index


_ANY_ROW = Row._make([0.0] * len(Row._fields))


def make_table(orbit: Orbit) -> Array:
    hx, hy, angle, vx, vy, spin = unstack(orbit.states)
    next_row = np.roll(np.arange(len(orbit)), -1)
    hit = (orbit.impulses, orbit.offsets, orbit.flight_times, orbit.step_angles, next_row)
    return stack(*Row(angle, np.cos(angle), np.sin(angle), hx, hy, vx, vy, spin, falls(orbit), *hit))


def row_at(table: OrbitTable, index: Index) -> Row:
    return table_row(_ANY_ROW, table, index)


def crossing_at(row: Row, lead_cos: Real, lead_sin: Real) -> tuple[Real, Real, Motion]:
    """Return cos θ, sin θ and the target motion, for a stick that leads this row by an angle.

    Only a propeller that starts between the angles of its orbit has a lead.
    """
    cos, sin = rotate(row.cos, row.sin, lead_cos, lead_sin)
    hx, hy, vx, vy = rotate_motion(row.hx, row.hy, row.vx, row.vy, row.fall, lead_cos, lead_sin)
    return cos, sin, Motion(hx, hy, vx, vy, row.spin)


def lead_over(row: Row, cos: Real, sin: Real) -> tuple[Real, Real]:
    """Return the cosine and the sine of the angle by which θ leads this row."""
    return rotate(cos, sin, row.cos, -row.sin)
