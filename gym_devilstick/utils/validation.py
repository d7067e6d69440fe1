"""Checks of what users pass in. Each error names the value and what would be accepted."""

from __future__ import annotations

import numbers
import reprlib
from collections.abc import Iterable
from typing import SupportsFloat

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class AmbiguousNumber(float):
    """A number typed as 20.000, which is 20 or 20000. Only a count is in doubt: 1.571 is an angle."""

    def __new__(cls, text: str) -> AmbiguousNumber:
        grouped = super().__new__(cls, text if text.count(".") == 1 else "nan")
        vars(grouped)["objection"] = f"{text}, which is ambiguous. Leave out separators of thousands"
        return grouped


class CommaSeparatedNumbers(list[object]):
    """Numbers typed as 9,81: a list where one is expected, and a mistake elsewhere."""

    def __init__(self, text: str, items: list[object]) -> None:
        super().__init__(items)
        self.objection = f"{text}, which has a comma. Write decimals with a point, and no separators of thousands"


def show_value(value: object) -> str:
    """Return a refused value for an error message, as it was typed if it was."""
    return str(getattr(value, "objection", None) or reprlib.repr(value))


def check_number(name: str, value: object, low: float, high: float) -> float:
    """Return `value` as a float between `low` and `high`, inclusive."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= _real(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {show_value(value)}.")
    return float(value)


def _real(value: SupportsFloat) -> float:
    try:
        return float(value)
    except OverflowError:
        return float("nan")


def check_integer(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int between `low` and `high`, inclusive. 1e6 counts as whole."""
    if isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer()):  # noqa: SIM102
        if not isinstance(value, bool | AmbiguousNumber) and low <= int(value) <= high:
            return int(value)
    raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {show_value(value)}.")


def closest_name(name: object, known: Iterable[str], cutoff: float = 0.6) -> list[str]:
    """Return the one of `known` that `name` may have meant, if there is one."""
    import difflib

    options, typed = {option.lower(): option for option in known}, str(name).lower()
    close = [option for option in options if option.startswith(f"{typed}_") or option == f"max_{typed}"]
    return [options[option] for option in close[:1] or difflib.get_close_matches(typed, options, 1, cutoff)]


def unknown_name_message(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is none of `known`, and which it may have meant."""
    known = list(dict.fromkeys(known))
    hint = "".join(f" Did you mean {meant!r}?" for meant in closest_name(name, known))
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}."


def check_choice(kind: str, value: object, known: Iterable[str]) -> str:
    """Return the one of `known` that `value` is, in any letter case."""
    known = list(known)
    for option in known:
        if isinstance(value, str) and value.strip().lower() == option.lower():
            return option
    raise ValueError(unknown_name_message(kind, value, known))


def as_real_array(name: str, value: object) -> Array:
    """Return `value` as a float64 array. Finite entries stay finite."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        pair = value if isinstance(value, tuple) and len(value) == 2 else (None, None)
        predicted = isinstance(pair[0], np.ndarray) and isinstance(pair[1], tuple | None)
        hint = " predict returns (action, state): pass on the first." * predicted
        first = value[0] if isinstance(value, list | tuple) and value else value
        if hasattr(first, "detach"):
            hint = " Pass a torch tensor as tensor.detach().cpu().float().numpy()."
        raise ValueError(f"{name} must be an array, list or tuple of real numbers, not {reprlib.repr(value)}.{hint}")
    if array.dtype.itemsize > 8:  # a finite long double may overflow float64
        largest = np.finfo(np.float64).max
        array = np.where(np.isfinite(array), np.clip(array, -largest, largest), array)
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
    """Return `value` as finite vectors with the given components: one, or if `batch` any array of them."""
    array = as_finite_array(name, value)
    if array.shape[-1:] != (len(components),) or (array.ndim > 1 and not batch):
        raise ValueError(
            f"{name} must hold the {len(components)} numbers ({', '.join(components)}), but has shape {array.shape}."
        )
    return array
