"""Values read from an env, in which an edit takes effect or raises, and is never lost."""

from __future__ import annotations

from functools import partialmethod
from typing import Any, NoReturn, SupportsIndex, TypeVar

import numpy as np

from gym_devilstick.utils.validation import Array

Value = TypeVar("Value")


class WriteThroughArray(np.ndarray[tuple[int, ...], np.dtype[np.float64]]):
    """A snapshot of an env's attribute, which assigns itself back after `a[i] = x` or `a += x`, in a slice of it too.

    To every other way of writing it is read-only.
    """

    link: tuple[object, str, Array] | None = None
    """The env and its attribute, and the whole array, of which this may be a slice."""

    def __array_finalize__(self, source: object) -> None:
        link = getattr(source, "link", None)
        self.link = link if link and np.may_share_memory(self, link[-1]) else None

    def __array_wrap__(self, array: Any, context: object = None, return_scalar: bool = False) -> Any:
        return array.view(np.ndarray)[()]

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return np.array(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def _edit(self, method: str, *arguments: object) -> WriteThroughArray:
        plain = self.view(np.ndarray)
        if self.link is None:
            getattr(plain, method)(*arguments)
            return self
        owner, name, data = self.link
        if not np.array_equal(data, getattr(owner, name)):
            raise ValueError(f"The env's {name} has changed since this array was read. Read it again, or edit a copy.")
        before = data.copy()
        plain.flags.writeable = True
        try:
            getattr(plain, method)(*arguments)
            setattr(owner, name, data)
        except BaseException:
            data[...] = before
            raise
        return self


for _method in ("setitem", "iadd", "isub", "imul", "itruediv", "ifloordiv", "imod", "ipow"):
    setattr(WriteThroughArray, f"__{_method}__", partialmethod(WriteThroughArray._edit, f"__{_method}__"))  # noqa: SLF001


def write_through(owner: object, name: str, values: Array | float) -> Array:
    """Return a copy of `values` whose edits are assigned to that attribute of `owner`."""
    data = np.array(values, np.float64)
    array = data.view(WriteThroughArray)
    array.link = (owner, name, data)
    array.flags.writeable = False
    return array


class ReadOnlyDict(dict[str, Value]):
    """A dict that refuses edits, which could not reach the env."""

    def __init__(self, values: dict[str, Value]) -> None:
        super().__init__(values)
        for value in values.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __reduce__(self) -> tuple[type, tuple[dict[str, Value]]]:
        return type(self), (dict(self),)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("This dict cannot change the env. Assign a world parameter, as in env.unwrapped.mass = 0.11.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse
