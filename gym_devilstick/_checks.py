"""Checks of what users pass in. Each error names the value and what would be accepted."""

from __future__ import annotations

import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def number(name: str, value: Any, low: float, high: float) -> float:
    """Return `value` as a float between `low` and `high`, inclusive."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= _real(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {reprlib.repr(value)}.")
    return float(value)


def _real(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return float("nan")


def integer(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int between `low` and `high`, inclusive. 1e6 counts as whole."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not low <= int(value) <= high:
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {reprlib.repr(value)}.")
    return int(value)


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is none of `known`, and which it may have meant."""
    import difflib

    options = {option.lower(): option for option in known}
    typed = str(name).lower()
    close = [option for option in options if option.startswith(f"{typed}_")]
    close = close or difflib.get_close_matches(typed, options, n=1)
    hint = f" Did you mean {options[close[0]]!r}?" if close else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(options.values())}."


def choice(kind: str, value: Any, known: Iterable[str]) -> str:
    """Return `value` if it is one of `known`."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise ValueError(unknown(kind, value, known))
    return value


def real_array(name: str, value: Any) -> Array:
    """Return `value` as a float64 array. Finite entries stay finite."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        pair = isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], tuple | None)
        hint = " predict returns (action, state): pass on the first." * (pair and isinstance(value[0], np.ndarray))
        raise ValueError(f"{name} must be an array, list or tuple of real numbers, not {reprlib.repr(value)}.{hint}")
    if array.dtype.itemsize > 8:  # a finite long double may overflow float64
        largest = np.finfo(np.float64).max
        array = np.where(np.isfinite(array), np.clip(array, -largest, largest), array)
    return array.astype(np.float64, copy=False)


def finite_array(name: str, value: Any) -> Array:
    """Return `value` as a float64 array without NaN or infinity."""
    array = real_array(name, value)
    bad = ~np.isfinite(array)
    if bad.any():
        index = np.argwhere(bad)[0].tolist()
        where = f" at index {index}" if index else ""
        raise ValueError(f"{name} must be finite, but holds {array[tuple(index)]}{where}.")
    return array


def vectors(name: str, value: Any, components: tuple[str, ...], *, batch: bool = True) -> Array:
    """Return `value` as finite vectors with the given components: one, or if `batch` any array of them."""
    array = finite_array(name, value)
    if array.shape[-1:] != (len(components),) or (array.ndim > 1 and not batch):
        raise ValueError(
            f"{name} must hold the {len(components)} numbers ({', '.join(components)}), but has shape {array.shape}."
        )
    return array
