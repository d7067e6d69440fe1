"""The few operations beyond + − × ÷ that the physics and `mdp` need, for floats and for arrays alike.

The arrays may be NumPy's or JAX's, and `envs/compiled/simd.py` implements the same operations for numba. So
code that branches only through these functions runs in every engine.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.utils.validation import Array

Real: TypeAlias = float | Array
"""A float, or an array with one float for each env."""
Boolean: TypeAlias = bool | NDArray[np.bool_]
Index: TypeAlias = Any
"""A row number, or an array of them, in whatever type an engine stores it."""
Value = TypeVar("Value")


def array_namespace(array: object) -> ModuleType:
    """Return the module whose functions take this array: `jax.numpy` for a JAX array, and otherwise `numpy`."""
    module: ModuleType = array.__array_namespace__() if hasattr(array, "__array_namespace__") else np
    return module


def where(condition: Boolean, if_true: Value, if_false: Value) -> Value:
    """Like `numpy.where`. The two values may also be tuples of the same structure, nested or named."""
    if condition is True:
        return if_true
    if condition is False:
        return if_false
    select = array_namespace(condition).where
    if not isinstance(if_true, tuple):
        return cast(Value, select(condition, if_true, if_false))
    pairs = zip(tree_leaves(if_true), tree_leaves(if_false), strict=True)
    return tree_unflatten(if_true, (select(condition, *pair) for pair in pairs))


def clip(value: Real, low: Real, high: Real) -> Real:
    """Like `numpy.clip`. At a bound, the gradient is the one-sided derivative from inside the range."""
    # NumPy takes a hundred times as long for one float.
    if type(value) is float and type(high) is float:
        if value < low:
            return low
        if value > high:
            return high
        return value
    if array_namespace(value) is np:
        return np.minimum(np.maximum(value, low), high)  # `np.clip` takes four times as long on a small batch
    # JAX's own `clip` halves the gradient at a bound.
    value = where(value < low, low, value)
    return where(value > high, high, value)


def sqrt(value: Real) -> Real:
    """Return the square root, with a gradient that is finite at 0 too."""
    if type(value) is float:
        return math.sqrt(value)
    positive = value > 0
    root: Real = array_namespace(value).sqrt(where(positive, value, 1.0))
    return where(positive, root, 0.0 * value)  # a NaN stays one


def to_index(value: Real | NDArray[np.int64]) -> Index:
    """Round down a number that is not negative, to use it as an index."""
    if isinstance(value, (int, float)):
        return int(value)
    return value.astype(np.int32)


def table_row(like: Value, table: Any, row: Index) -> Value:
    """Return a table at one row, or at an array of rows, as a named tuple of the same type as `like`.

    The table is an array, or a list of such tuples.
    """
    if type(table) is list:
        found: Value = table[row]
        return found
    rows = table[to_index(row)]
    columns = rows.transpose(-1, *range(rows.ndim - 1))
    return tuple.__new__(type(like), columns)  # type: ignore[type-var]


def repeat_tuple(value: Value, like: tuple[float, ...]) -> tuple[Value, ...]:
    """Return a tuple as long as `like`, with this value in each place."""
    return (value,) * len(like)


def tree_leaves(tree: object) -> list[Any]:
    """Return the numbers or arrays in nested tuples, in order."""
    if not isinstance(tree, tuple):
        return [tree]
    return [leaf for branch in tree for leaf in tree_leaves(branch)]


def tree_unflatten(template: Value, leaves: Iterator[Any]) -> Value:
    """Undo `tree_leaves`: return nested tuples with the structure of `template`, filled from `leaves`."""
    if not isinstance(template, tuple):
        return cast(Value, next(leaves))
    make_tuple: Any = getattr(template, "_make", tuple)
    return cast(Value, make_tuple([tree_unflatten(branch, leaves) for branch in template]))
