"""The target orbit as a table, with a row for each hit. A step knows the orbit only through this table.

On a routine, the table holds the orbits of all patterns, one after the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gym_devilstick.mdp.state import Motion
from gym_devilstick.model.array_ops import Index, Real, table_row
from gym_devilstick.model.constraint import rotate, rotate_motion
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.orbits import Orbit, falls
from gym_devilstick.model.patterns import common_rows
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
    common_angle: Real  # which of the angles that all patterns share it has, or −1


_ANY_ROW = Row._make([0.0] * len(Row._fields))


def first_rows(orbits: Sequence[Orbit]) -> list[int]:
    """Return where each orbit begins in the table, and where the last one ends."""
    return list(accumulate(map(len, orbits), initial=0))


def make_table(orbits: Sequence[Orbit]) -> Array:
    parts = []
    for orbit, first_row, shared_rows in zip(orbits, first_rows(orbits), common_rows(orbits).T, strict=False):
        hx, hy, angle, vx, vy, spin = unstack(orbit.states)
        next_row = first_row + np.roll(np.arange(len(orbit)), -1)
        common_angle = np.full(len(orbit), -1.0)
        common_angle[shared_rows] = np.arange(len(shared_rows))
        hit = (orbit.impulses, orbit.offsets, orbit.flight_times, orbit.step_angles, next_row, common_angle)
        parts.append(stack(*Row(angle, np.cos(angle), np.sin(angle), hx, hy, vx, vy, spin, falls(orbit), *hit)))
    return np.vstack(parts)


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
