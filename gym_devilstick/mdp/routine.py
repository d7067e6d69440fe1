"""The commands of a routine. Each names a pattern, and a change of command moves the stick to that pattern's rows.

Every other task has None in place of a `Routine`. numba drops the branch that a task does not need only if `routine`
is an argument, so each function here asks for itself.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.mdp.state import CommandState
from gym_devilstick.mdp.target import Row
from gym_devilstick.model.array_ops import Boolean, Index, Real, clip, table_row, to_index, where

NO_REQUEST = -1


class Routine(NamedTuple):
    """The tables of a routine, stored as the engine stores the orbit's table. The first three have one column.

    Attributes:
        sequence: The commands in order. If they are random, it is not used.
        first_rows: Where each pattern begins in the orbit's table, and where the last one ends.
        common_rows: For the first common angle, each pattern's row. Then the same for the next common angle.
        goals: What an observation shows of the goal, at each row of the orbit's table.
    """

    sequence: Any
    first_rows: Any
    common_rows: Any
    goals: Any


def goal_at(params: TaskParams, routine: Routine | None, row: Index) -> tuple[Real, ...]:
    if routine is None:
        return params.goal
    return table_row(params.goal, routine.goals, row)


def first_command(params: TaskParams, routine: Routine | None, request: Index, lot: Real) -> Index:
    """Return the command with which an episode begins."""
    if routine is None:
        return 0
    scheduled = where(
        params.sequence_length > 0, _look_up(routine.sequence, 0), _random_index(lot, params.command_count)
    )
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
    params: TaskParams,
    routine: Routine | None,
    state: CommandState,
    arrival: Row,
    is_up: Boolean,
    streak: Real,
    lot: Real,
) -> tuple[CommandState, Boolean]:
    """Count a hit. If the stick has arrived at a common angle, and a change is due, begin the next command.

    Also return whether the episode is a success so far. `streak` is how many steps in a row have ended near the orbit.
    """
    if routine is None:
        return state, streak >= params.success_steps
    command, hits, position, request, completed, misses = state
    hits = hits + 1
    may_change = is_up & (arrival.common_angle >= 0)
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
