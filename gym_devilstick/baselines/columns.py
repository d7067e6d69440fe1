"""A batch as a list of its columns, so that formulas can be written once, for plain numbers.

The columns of a batch of one are Python floats, on which arithmetic is twenty times as fast as on NumPy's arrays.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gym_devilstick.envs.task import OBSERVATION, Task, rows_of
from gym_devilstick.mdp.target import OrbitTable, row_at
from gym_devilstick.model.array_ops import Index, Real, array_namespace

Batch = NDArray[Any]
"""Observations, actions or memories, with a row for each env."""
MAX_SEARCHED_ROWS = 256
"""In a longer table, NumPy's bisection finds a row sooner than `nearest_row`."""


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


def exp(value: Real) -> Real:
    return math.exp(value) if type(value) is float else array_namespace(value).exp(value)


def cos_and_sin(angle: Real) -> tuple[Real, Real]:
    module = math if type(angle) is float else array_namespace(angle)
    return module.cos(angle), module.sin(angle)


def unit_vector(cos: Real, sin: Real) -> tuple[Real, Real]:
    """Return the cosine and the sine of an observed angle, to which a user's wrapper may have added noise."""
    length = (cos * cos + sin * sin + 1e-30) ** 0.5
    return cos / length, sin / length


def find_rows(task: Task, observations: Batch, numbers: list[Any]) -> tuple[OrbitTable, Index]:
    """Return the task's table, and each plain observation's row in it. `numbers` are the observations' columns."""
    if len(observations) != 1:
        return task.table, rows_of(task, observations)
    table, _ = task.target.as_lists
    if task.settings.shows_target or len(table) > MAX_SEARCHED_ROWS:
        return table, int(rows_of(task, observations)[0])
    first, stop = 0, len(table)
    if task.routine:
        goal = numbers[len(OBSERVATION) :]
        command = goal.index(max(goal))
        first, stop = task.target.first_rows[command : command + 2].tolist()
    return table, nearest_row(table, first, stop, numbers[2], numbers[3])


def nearest_row(table: Any, first: int, stop: int, cos: float, sin: float) -> int:
    """Return the row from `first` to before `stop` that has the greatest dot product with (cos θ, sin θ)."""
    nearest, greatest = first, -math.inf
    for index in range(first, stop):
        row = row_at(table, index)
        product = row.cos * cos + row.sin * sin
        if product > greatest:
            nearest, greatest = index, product
    return nearest
