"""The target orbit as a table, with a row for each hit. A step knows the orbit only through this table.

On a routine, the table holds the orbits of all patterns, one after the other, and a change of command moves the stick
to another row.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.mdp.state import CommandState, Motion
from gym_devilstick.model.array_ops import Boolean, Index, Real, array_namespace, clip, table_row, to_index, where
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
NO_REQUEST = -1
TARGET_GOAL = ("hx", "hy", "vx", "vy", "omega", "turn", "next hx", "next hy", "next vx", "next vy", "next omega")
"""What an observation shows of the target, if `goal` is "target"."""


class Target:
    """The orbits of a task, and the tables that follow from them. It never changes, so envs share it."""

    def __init__(self, orbits: Sequence[Orbit], names: tuple[str, ...] = (), shows_target: bool = False) -> None:
        for orbit in orbits:
            for array in (orbit.states, orbit.impulses, orbit.offsets, orbit.flight_times):
                array.flags.writeable = False
        self.orbits = orbits
        self.names = names  # of a routine's patterns
        self.first_rows = np.cumsum([0, *map(len, orbits)])  # where each orbit begins, and the last one ends
        self.common_rows = common_rows(orbits) + self.first_rows[:-1]  # by common angle and orbit
        self.table = self._make_table()
        self.hits = Row(*unstack(self.table))  # its columns
        self.scales = orbit_scales(*orbits)
        # The goal follows the stick's numbers in an observation. It is the target itself, or the command as one-hot.
        if shows_target:
            motion = np.transpose([self.hits._asdict()[name] for name in Motion._fields])
            self.goal_names = tuple(f"target's {name}" for name in TARGET_GOAL)
            self.goals = np.column_stack([motion, self.hits.turn, motion[to_index(self.hits.next_row)]]).copy("C")
        else:
            self.goal_names = names
            self.goals = np.repeat(np.eye(len(orbits), len(names)), np.diff(self.first_rows), axis=0)

    def _make_table(self) -> Array:
        columns = [(o.states, falls(o), o.impulses, o.offsets, o.flight_times, o.step_angles) for o in self.orbits]
        states, *others = map(np.concatenate, zip(*columns, strict=True))
        hx, hy, angle, vx, vy, spin = unstack(states)
        next_row = np.arange(1.0, len(angle) + 1)
        next_row[self.first_rows[1:] - 1] = self.first_rows[:-1]
        common_angle = np.full(len(angle), -1.0)
        common_angle[self.common_rows] = np.arange(len(self.common_rows))[:, None]
        return stack(angle, np.cos(angle), np.sin(angle), hx, hy, vx, vy, spin, *others, next_row, common_angle)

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
            raise ValueError("This target is on none of the patterns that the policy was made for. Make a new one.")
        return rows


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


class Routine(NamedTuple):
    """The tables of a routine, stored as the engine stores the orbit's table. The first three have one column.

    Every other task has None in its place. numba drops the branch that a task does not need only if `routine` is an
    argument, so each function below asks for itself.
    """

    sequence: Any  # the commands in order, unless they are random
    first_rows: Any  # as in `Target`
    common_rows: Any  # as in `Target`, flattened
    goals: Any


def goal_at(params: TaskParams, routine: Routine | None, row: Index) -> tuple[Real, ...]:
    if routine is None:
        return params.goal
    return table_row(params.goal, routine.goals, row)


def first_command(params: TaskParams, routine: Routine | None, request: Index, lot: Real) -> Index:
    """Return the command with which an episode begins."""
    if routine is None:
        return 0
    random_command = _random_index(lot, params.command_count)
    scheduled = where(params.sequence_length > 0, _look_up(routine.sequence, 0), random_command)
    return where(request == NO_REQUEST, scheduled, request)


def rows_of_command(params: TaskParams, routine: Routine | None, command: Index) -> tuple[Index, Real]:
    """Return the first row of a command's pattern, and the number of its rows."""
    if routine is None:
        return 0, params.period
    first_row = _look_up(routine.first_rows, command)
    return first_row, _look_up(routine.first_rows, command + 1) - first_row


def row_for_command(params: TaskParams, routine: Routine | None, command: Index, hit: Row, row: Index) -> Index:
    """Return the command's row at the angle of `hit`. If that is no common angle, return the hit's own `row`."""
    if routine is None:
        return row
    is_common = hit.common_angle >= 0
    place = where(is_common, hit.common_angle * params.command_count + command, 0.0)
    return where(is_common, _look_up(routine.common_rows, place), row)


def follow_routine(
    params: TaskParams, routine: Routine | None, state: CommandState, hit: Row, is_up: Boolean, streak: Real, lot: Real
) -> tuple[CommandState, Boolean]:
    """Count a step. If the coming `hit` is at a common angle, and a change is due, begin the next command.

    Also return whether the episode is a success so far. `streak` is how many steps in a row have ended near the orbit.
    """
    if routine is None:
        return state, streak >= params.success_steps
    command, hits, position, request, completed, misses = state
    hits = hits + 1
    may_change = is_up & (hit.common_angle >= 0)
    is_complete = may_change & (hits >= params.hits_per_command)
    is_requested = may_change & (request != NO_REQUEST)
    completed = where(is_complete, completed + 1, completed)
    misses = where(is_complete & (streak == 0), misses + 1, misses)
    _, period = rows_of_command(params, routine, command)
    success = where(completed > 0, is_up & (misses == 0), streak >= period)

    next_position = where(position + 1 < params.sequence_length, position + 1, 0)
    other = _random_index(lot, params.command_count - 1)
    random_command = where(params.command_count > 1, other + (other >= command), command)
    scheduled = where(params.sequence_length > 0, _look_up(routine.sequence, next_position), random_command)

    # A request goes first, and leaves the sequence where it is.
    next_state = CommandState(
        command=where(is_requested, request, where(is_complete, scheduled, command)),
        hits=where(is_requested | is_complete, 0, hits),
        position=where(is_requested, position, where(is_complete, next_position, position)),
        request=where(is_requested, NO_REQUEST, request),
        completed=completed,
        misses=misses,
    )
    return next_state, success


def _look_up(table: Any, index: Real) -> Index:
    return to_index(table_row((0.0,), table, to_index(index))[0])


def _random_index(lot: Real, count: float) -> Index:
    """Turn a uniform number in [−1, 1) into an index below `count`."""
    return to_index(clip((0.5 + 0.5 * lot) * count, 0.0, count - 1.0))
