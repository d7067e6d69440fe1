"""A batch as a list of its columns, so that formulas can be written once, for plain numbers.

The columns of a batch of one are Python floats, on which arithmetic is twenty times as fast as on NumPy's arrays.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gym_devilstick.envs.task import Task
from gym_devilstick.mdp.target import OrbitTable, Row
from gym_devilstick.model.array_ops import Index, Real

Batch = NDArray[Any]
"""Observations, actions or memories, with a row for each env."""
_COS, _SIN = Row._fields.index("cos"), Row._fields.index("sin")


def columns(batch: Batch) -> list[Any]:
    if len(batch) == 1:
        numbers: list[float] = batch.tolist()[0]
        return numbers
    return list(np.ascontiguousarray(batch.T, np.float64))


def from_columns(parts: Sequence[Real], dtype: DTypeLike = np.float64) -> Batch:
    """Undo `columns`. The first part tells the size of the batch."""
    if type(parts[0]) is float:
        return np.array([parts], dtype)
    batch = np.empty((np.size(parts[0]), len(parts)), dtype)
    for index, part in enumerate(parts):
        batch[:, index] = part
    return batch


def unit_vector(cos: Real, sin: Real) -> tuple[Real, Real]:
    """Return the cosine and the sine of an observed angle, to which a user's wrapper may have added noise."""
    length = (cos * cos + sin * sin + 1e-30) ** 0.5
    return cos / length, sin / length


def find_rows(task: Task, cos: Real, sin: Real, goal: list[Any]) -> tuple[OrbitTable, Index]:
    """Return the task's table, and the row in it for each of these observed angles and goals."""
    target = task.target
    if type(cos) is float and not task.settings.shows_target:
        table, _ = target.as_lists
        command = goal.index(max(goal)) if goal else 0
        return table, nearest_row(table, target.first_rows.item(command), target.first_rows.item(command + 1), cos, sin)
    if task.settings.shows_target:
        rows = target.rows_with_goals(from_columns(goal))
        return (target.as_lists[0], rows.item()) if type(cos) is float else (task.table, rows)
    return task.table, target.nearest_rows(np.arctan2(sin, cos), np.argmax(goal, axis=0) if goal else 0)


def nearest_row(table: Any, first: int, stop: int, cos: Any, sin: Any) -> int:
    """Return the row from `first` to before `stop` that has the greatest dot product with (cos θ, sin θ)."""
    nearest, greatest = first, -math.inf
    for index in range(first, stop):
        product = table[index][_COS] * cos + table[index][_SIN] * sin
        if product > greatest:
            nearest, greatest = index, product
    return nearest
