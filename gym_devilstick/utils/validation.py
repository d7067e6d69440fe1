"""Validation of user input. Each error names the value, and says what would be accepted."""

from __future__ import annotations

import math
import numbers
import re
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_NUMBER_AS_TEXT = re.compile(r"\s*[+-]?[\d.,]+([eE][+-]?\d+)?\s*")


def show_value(value: object) -> str:
    """Return a refused value as text for an error message."""
    if isinstance(value, str) and _NUMBER_AS_TEXT.fullmatch(value):
        return f"the text {value!r}. Write a number with a decimal point, and without quotes or thousands separators"
    return reprlib.repr(value)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_number(name: str, value: Any, low: float, high: float) -> float:
    """Return `value` as a float between `low` and `high`, inclusive."""
    if not (_is_number(value) and low <= value <= high):
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {show_value(value)}.")
    return float(value)


def check_integer(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int between `low` and `high`, inclusive. A whole float, such as 1e6, is accepted."""
    if not (_is_number(value) and low <= value <= high and value == int(value)):
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {show_value(value)}.")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {reprlib.repr(value)}.")
    return bool(value)


def closest_name(name: object, known: Iterable[str], cutoff: float = 0.6) -> list[str]:
    """Return a list of the one name in `known` that is most similar to `name`, or an empty list if none is."""
    import difflib

    by_lower_case = {option.lower(): option for option in known}
    typed = str(name).lower()
    for lower_case, option in by_lower_case.items():
        if lower_case.startswith(f"{typed}_") or lower_case == f"max_{typed}":
            return [option]
    return [by_lower_case[match] for match in difflib.get_close_matches(typed, by_lower_case, 1, cutoff)]


def unknown_name_message(kind: str, name: object, known: Iterable[str]) -> str:
    """Return a message that `name` is not in `known`, with a suggestion if there is a similar name."""
    return f"Unknown {kind} {name!r}. {suggest_names(name, known)}"


def suggest_names(name: object, known: Iterable[str]) -> str:
    """Return the advice for an unknown name: the most similar one in `known`, if there is one, and then all."""
    known = list(dict.fromkeys(known))
    similar = closest_name(name, known)
    hint = f"Did you mean {similar[0]!r}? " if similar else ""
    return f"{hint}Choose from: {', '.join(known)}."


def check_choice(kind: str, value: object, known: Iterable[str]) -> str:
    """Return the name in `known` that equals `value`, ignoring letter case."""
    known = list(known)
    for option in known:
        if isinstance(value, str) and value.strip().lower() == option.lower():
            return option
    raise ValueError(unknown_name_message(kind, value, known))


def round_down(value: float, digits: int) -> float:
    """Keep so many significant digits, so that an upper limit which a message shows is itself accepted."""
    decimals = digits - 1 - math.floor(math.log10(value))
    return round(math.floor(value * 10.0**decimals) / 10.0**decimals, decimals)


def check_length(name: str, values: Any, longest: int) -> None:
    """Refuse a list that is too long. A range is not read, since it may have any length."""
    if len(values[: longest + 1]) > longest:
        raise ValueError(f"{name} may have at most {longest:,} entries. Give fewer.")


def holds_many(value: object) -> bool:
    """Whether it is a list or an array of values, and not a single one."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def as_real_array(name: str, value: object) -> Array:
    """Return `value` as a float64 array."""
    if isinstance(value, range):  # NumPy would fill the memory with a huge one
        check_length(name, value, 10**7)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise ValueError(
            f"{name} must be an array, list or tuple of real numbers, not {reprlib.repr(value)}. "
            "Of predict's (action, state), give the first. Give a torch tensor as tensor.detach().cpu().numpy()."
        )
    return array.astype(np.float64, copy=False)


def as_finite_array(name: str, value: object) -> Array:
    """Return `value` as a float64 array without NaN or infinity."""
    array = as_real_array(name, value)
    bad = ~np.isfinite(array)
    if bad.any():
        index = np.argwhere(bad)[0].tolist()
        where = f" at index {index}" if index else ""
        raise ValueError(f"{name} must be finite, but holds {array[tuple(index)]}{where}.")
    return array


def as_vectors(name: str, value: object, components: tuple[str, ...], *, batch: bool = True) -> Array:
    """Return `value` as a finite vector with the given components. If `batch`, an array of vectors is accepted too."""
    array = as_finite_array(name, value)
    if array.shape[-1:] != (len(components),) or (array.ndim > 1 and not batch):
        raise ValueError(
            f"{name} must hold the {len(components)} numbers ({', '.join(components)}), but has shape {array.shape}."
        )
    return array
