"""The few operations beyond + − × ÷ that the physics and the rules need, for floats and for arrays alike.

The arrays may be NumPy's or JAX's, and `envs/compiled/lanes.py` teaches the same operations to numba. Code that
branches only through these therefore runs in every engine.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.utils.validation import Array

Real: TypeAlias = float | Array
"""A float, or an array with one for each env."""
Truth: TypeAlias = bool | NDArray[np.bool_]
Row: TypeAlias = Any
"""An index into a table, or an array of them, in whatever type an engine keeps it."""
Value = TypeVar("Value")


def array_namespace(array: object) -> ModuleType:
    """Return the module whose functions take this array: numpy, unless the array names another."""
    module: ModuleType = getattr(array, "__array_namespace__", lambda: np)()
    return module


def where(condition: Truth, chosen: Value, other: Value) -> Value:
    """Return `chosen` where the condition holds and `other` elsewhere. They may be tuples, nested or named."""
    if condition is True:
        return chosen
    if condition is False:
        return other
    select = array_namespace(condition).where
    return tree_unflatten(
        chosen, (select(condition, *pair) for pair in zip(tree_leaves(chosen), tree_leaves(other), strict=True))
    )


def clip(value: Real, low: Real, high: Real) -> Real:
    clipped: Real = array_namespace(value).clip(value, low, high)
    return clipped


def sqrt(value: Real) -> Real:
    """Return the square root, with a gradient that is finite at 0 too."""
    positive = value > 0
    result: Real = positive * array_namespace(value).sqrt(where(positive, value, 1.0))
    return result


def to_index(value: Real | NDArray[np.int64]) -> Row:
    """Return a number that is not negative, rounded down, as an index."""
    return int(value) if isinstance(value, int | float) else value.astype(np.int32)


def table_row(rows: Array, row: Row) -> tuple[Real, Real, Real]:
    """Return the three columns of a table at a whole `row`, or at an array of them."""
    if isinstance(rows, np.ndarray):
        return rows[row, 0], rows[row, 1], rows[row, 2]
    found = rows[row]
    return found[0], found[1], found[2]


def repeat_tuple(value: Value, count: int) -> tuple[Value, ...]:
    return (value,) * count


def tree_leaves(record: object) -> list[Any]:
    """Return the numbers or arrays in nested tuples, in order."""
    return [leaf for part in record for leaf in tree_leaves(part)] if isinstance(record, tuple) else [record]


def tree_unflatten(like: Value, parts: Iterator[Any]) -> Value:
    """Undo `leaves`: return a record shaped as `like`."""
    make: Any = getattr(like, "_make", tuple)
    record: Value = make([tree_unflatten(part, parts) for part in like]) if isinstance(like, tuple) else next(parts)
    return record


def plain(record: object) -> Any:
    """Return a record without the names in it, which Python then takes apart more quickly."""
    return tuple(map(plain, record)) if isinstance(record, tuple) else record
