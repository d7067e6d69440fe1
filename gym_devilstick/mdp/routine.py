"""The commands of a routine. Each names a pattern, and a change of command moves the stick to that pattern's rows."""

from __future__ import annotations

from typing import Any, NamedTuple

from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.mdp.state import CommandState
from gym_devilstick.mdp.target import Row
from gym_devilstick.model.array_ops import Boolean, Index, Real, clip, table_row, to_index, where

NO_REQUEST = -1


class Routine(NamedTuple):
    """The tables of a routine. Each has one column, and is stored as the engine stores the orbit's table.

    Attributes:
        sequence: The commands in order. If they are random, it is not used.
        first_rows: Where each pattern begins in the orbit's table, and where the last one ends.
        common_rows: For the first common angle, each pattern's row. Then the same for the next common angle.
    """

    sequence: Any
    first_rows: Any
    common_rows: Any


def look_up(table: Any, index: Real) -> Index:
    return to_index(table_row((0.0,), table, to_index(index))[0])


def period_of(routine: Routine, command: Index) -> Index:
    """Return the number of hits in one cycle of a command's pattern."""
    return look_up(routine.first_rows, command + 1) - look_up(routine.first_rows, command)


def _random_index(lot: Real, count: float) -> Index:
    """Turn a uniform number in [−1, 1) into an index below `count`."""
    return to_index(clip((0.5 + 0.5 * lot) * count, 0.0, count - 1.0))


def first_command(params: TaskParams, routine: Routine, lot: Real) -> Index:
    return where(params.sequence_length > 0, look_up(routine.sequence, 0), _random_index(lot, params.command_count))


def row_for_command(params: TaskParams, routine: Routine, command: Index, row: Row, index: Index) -> Index:
    """Return the command's row at the same angle as `row`. If that is no common angle, return its own `index`."""
    is_common = row.common_angle >= 0
    place = where(is_common, row.common_angle * params.command_count + command, 0.0)
    return where(is_common, look_up(routine.common_rows, place), index)


def advance_command(
    params: TaskParams, routine: Routine, state: CommandState, arrival: Row, is_up: Boolean, is_near: Boolean, lot: Real
) -> CommandState:
    """Count a hit. If the stick has arrived at a common angle, and a change is due, begin the next command."""
    command, hits, position, request, completed, misses = state
    hits = hits + 1
    may_change = is_up & (arrival.common_angle >= 0)
    is_complete = may_change & (hits >= params.hits_per_command)
    is_requested = may_change & (request != NO_REQUEST)
    misses = where(is_complete, where(is_near, misses, misses + 1), misses)

    next_position = where(position + 1 < params.sequence_length, position + 1, 0)
    other = _random_index(lot, params.command_count - 1)
    random_command = where(params.command_count > 1, other + (other >= command), command)
    scheduled = where(params.sequence_length > 0, look_up(routine.sequence, next_position), random_command)

    # A request goes first, and leaves the sequence where it is.
    return CommandState(
        command=where(is_requested, request, where(is_complete, scheduled, command)),
        hits=where(is_requested | is_complete, 0, hits),
        position=where(is_requested, position, where(is_complete, next_position, position)),
        request=where(is_requested, NO_REQUEST, request),
        completed=where(is_complete, completed + 1, completed),
        misses=misses,
    )
