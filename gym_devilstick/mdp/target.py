"""The target orbit as a table, with a row for each hit. A step knows the orbit only through this table.

On a routine, the table holds the orbits of all patterns, one after the other.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.mdp.state import Motion
from gym_devilstick.model.array_ops import Index, Real, array_namespace, table_row, where
from gym_devilstick.model.constraint import rotate, rotate_motion
from gym_devilstick.model.dynamics import free_flight, offset_for_spin, stack, unstack
from gym_devilstick.model.orbits import Orbit, falls, orbit_scales
from gym_devilstick.model.parameters import Parameters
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


TARGET_GOAL = ("hx", "hy", "vx", "vy", "omega", "turn", "next hx", "next hy", "next vx", "next vy", "next omega")
"""What an observation shows of the target, if `goal` is "target"."""


class Target:
    """The orbits of a task, and the tables that follow from them. It never changes, so envs share it.

    Args:
        orbits: One for each pattern.
        names: On a routine, the name of each pattern.
        shows_target: Whether a routine's goal is `TARGET_GOAL`. Otherwise it is the command, as a one-hot vector.

    Attributes:
        first_rows: Where each orbit begins in the table, and where the last one ends.
        common_rows: The table's rows at the angles that all orbits share, with a column for each orbit.
        table: The `Row` of each hit.
        hits: The table's columns.
        scales: The greatest |h| and the greatest |ω| at a hit.
        goal_names: What follows the stick's numbers in an observation.
        goals: Those numbers, for each hit.
    """

    def __init__(self, orbits: Sequence[Orbit], names: tuple[str, ...] = (), shows_target: bool = False) -> None:
        for orbit in orbits:
            for array in (orbit.states, orbit.impulses, orbit.offsets, orbit.flight_times):
                array.flags.writeable = False
        self.orbits = orbits
        self.names = names
        self.first_rows = np.cumsum([0, *map(len, orbits)])
        self.common_rows = common_rows(orbits) + self.first_rows[:-1]
        self.table = self._make_table()
        self.hits = Row(*unstack(self.table))
        self.scales = orbit_scales(*orbits)
        if shows_target:
            start, end = self.hits, row_at(self.table, self.hits.next_row)
            self.goal_names = tuple(f"target's {name}" for name in TARGET_GOAL)
            self.goals = stack(*motion_at(start), start.turn, *motion_at(end))
        else:
            self.goal_names = names
            self.goals = np.repeat(np.eye(len(orbits), len(names)), np.diff(self.first_rows), axis=0)

    def _make_table(self) -> Array:
        def joined(part: Callable[[Orbit], Array]) -> Array:
            return np.concatenate([part(orbit) for orbit in self.orbits])

        hx, hy, angle, vx, vy, spin = unstack(joined(attrgetter("states")))
        next_row = np.arange(1.0, len(angle) + 1)
        next_row[self.first_rows[1:] - 1] = self.first_rows[:-1]
        common_angle = np.full(len(angle), -1.0)
        common_angle[self.common_rows] = np.arange(len(self.common_rows))[:, None]
        hit = [joined(attrgetter(name)) for name in ("impulses", "offsets", "flight_times", "step_angles")]
        return stack(
            angle, np.cos(angle), np.sin(angle), hx, hy, vx, vy, spin, joined(falls), *hit, next_row, common_angle
        )

    @cached_property
    def as_lists(self) -> tuple[list[Row], list[tuple[float, ...]]]:
        """`table` and `goals` in Python's numbers, for the single env."""
        rows = [row._replace(next_row=int(row.next_row)) for row in map(Row._make, self.table.tolist())]
        return rows, list(map(tuple, self.goals.tolist()))

    def command_at(self, rows: Index) -> Index:
        """Return the index of the orbit to which each row belongs."""
        return np.searchsorted(self.first_rows, rows, side="right") - 1

    @cached_property
    def _rows_of_orbits(self) -> NDArray[np.int64]:
        """The rows of each orbit. A shorter one repeats its last row."""
        periods = np.diff(self.first_rows)[:, None]
        return np.asarray(self.first_rows[:-1, None] + np.minimum(np.arange(periods.max()), periods - 1))

    def nearest_rows(self, theta: Array, commands: Index) -> Index:
        """Return the row that is nearest to θ, among those of the commanded orbit. θ may be NumPy's or JAX's."""
        if len(self.orbits) == 1:
            return self.orbits[0].nearest(theta)
        xp = array_namespace(theta)
        rows = xp.asarray(self._rows_of_orbits)[commands]
        leads = xp.asarray(theta)[..., None] - xp.asarray(self.hits.angle)[rows]
        nearest = xp.argmin(xp.abs((leads + math.pi) % math.tau - math.pi), axis=-1)
        return rows[..., 0] + nearest

    @cached_property
    def _goal_tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.goals)

    def rows_with_goals(self, goals: Array) -> Index:
        """Return the row that has each of these goals, in the form "target"."""
        distances, rows = self._goal_tree.query(goals)
        if np.any(distances > 1e-4 * np.linalg.norm(goals, axis=-1)):
            raise ValueError(
                "This observation's target is on none of the patterns that the policy was made for. A controller and a "
                "Kalman filter look the pattern up, so make them for the env in which they play."
            )
        return rows


def row_at(table: OrbitTable, index: Index) -> Row:
    return table_row(_ANY_ROW, table, index)


def motion_at(row: Row) -> Motion:
    return Motion(row.hx, row.hy, row.vx, row.vy, row.spin)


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


class Aim(NamedTuple):
    """What the orbit asks of one hit: the motion just before it, its I and r, and the turn and the ω of its flight."""

    motion: Motion
    impulse: Real
    offset: Real
    turn: Real
    next_spin: Real


def aim_at_rows(table: OrbitTable, rows: Index, cos: Real, sin: Real) -> Aim:
    row = row_at(table, rows)
    _, _, motion = crossing_at(row, *lead_over(row, cos, sin))
    return Aim(motion, row.impulse, row.offset, row.turn, row_at(table, row.next_row).spin)


def aim_of_goal(stick: Parameters, goal: Sequence[Real], cos: Real, sin: Real) -> Aim:
    """Return the same from the numbers of `TARGET_GOAL`. So it needs no table, and serves any pattern."""
    hx, hy, vx, vy, spin, turn, _, _, next_vx, next_vy, next_spin = goal
    flight_time = turn / where(next_spin == 0, 1.0, next_spin)  # a memory holds zeros before the episode
    _, _, vy_after_hit = free_flight(0.0, 0.0, 0.0, next_vy, -flight_time, stick.gravity)
    impulse = stick.mass * ((vy_after_hit - vy) * cos - (next_vx - vx) * sin)
    offset = offset_for_spin(impulse, spin, next_spin, stick.inertia)
    return Aim(Motion(hx, hy, vx, vy, spin), impulse, offset, turn, next_spin)
