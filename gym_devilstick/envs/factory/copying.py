"""Copying envs with cloudpickle, and telling whether two envs are alike.

`copy.deepcopy` is not enough for an env, because it does not copy functions. The copy of
`TransformObservation(inner, lambda _: inner.unwrapped.state, space)` would go on reading the original `inner`.
"""

from __future__ import annotations

import io
import logging
import pickle
from collections.abc import Callable, Collection, Iterable, Sequence
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle
from gymnasium.envs.registration import EnvSpec

from gym_devilstick.mdp.target import Target

Value = TypeVar("Value")
_OF_THE_WHOLE_PROGRAM = (ModuleType, EnvSpec, logging.Logger, Target)
"""These are neither searched nor copied. A `Target` may be large, and the others lead to almost any object."""


class CopyError(Exception):
    """An env cannot be copied. The message says why."""


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles all but the objects that `keeps` chooses. Those are listed in `kept`, and the pickle has their index."""

    def __init__(self, keeps: Callable[[object], bool], env_ids: Collection[int]) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, protocol=4)
        self.kept: list[object] = []
        self._keeps = keeps
        self._env_ids = env_ids

    def persistent_id(self, part: object) -> int | None:
        if not (isinstance(part, _OF_THE_WHOLE_PROGRAM) or self._keeps(part)):
            return None
        self.kept.append(part)
        return len(self.kept) - 1

    def reducer_override(self, part: object) -> Any:
        # cloudpickle stores only the name of a function that can be imported, and would change a class in place. It
        # treats a clone of either as new.
        if isinstance(part, FunctionType) and any(id(value) in self._env_ids for value in part.__globals__.values()):
            clone = FunctionType(part.__code__, part.__globals__, part.__name__, part.__defaults__, part.__closure__)
            clone.__kwdefaults__ = part.__kwdefaults__
            return super().reducer_override(clone)
        if _is_local_class(part):
            class_: Any = part
            return super().reducer_override(type(class_)(class_.__name__, class_.__bases__, _members(part)))
        return super().reducer_override(part)


class _Search(_Pickler):
    """Visits the same objects, but passes over those that cannot be pickled, such as a lock."""

    def reducer_override(self, part: object) -> Any:
        if _is_local_class(part):
            return list, (), _members(part)
        if isinstance(part, FunctionType | type):
            return super().reducer_override(part)
        try:
            reduce = self.dispatch_table.get(type(part))
            return reduce(part) if reduce else part.__reduce_ex__(4)
        except Exception:  # an object may raise anything
            return list, ()


def _is_local_class(part: object) -> bool:
    """Whether it is a class that a script or a function defines. Only those are likely to use the variables there."""
    return isinstance(part, type) and (part.__module__ == "__main__" or "<locals>" in part.__qualname__)


def _members(class_: object) -> dict[str, object]:
    return {name: value for name, value in vars(class_).items() if name not in ("__dict__", "__weakref__")}


def _parts(value: object, is_closed: Callable[[object], bool], env_ids: Collection[int] = ()) -> list[object]:
    """Return every object that a copy of `value` would visit, in order, without looking inside the closed ones."""
    parts = []

    def visit(part: object) -> bool:
        parts.append(part)
        return is_closed(part)

    try:
        _Search(visit, env_ids).dump(value)
    except (pickle.PicklingError, RecursionError) as error:
        raise CopyError(str(error)) from error
    return parts


def _reaches(value: object, target_ids: Collection[int], closed_ids: Collection[int] = ()) -> bool:
    parts = _parts(value, lambda part: id(part) in target_ids or id(part) in closed_ids, target_ids)
    return any(id(part) in target_ids for part in parts)


def refers_to(value: object, targets: Iterable[object], without_entering: Iterable[object] = ()) -> bool:
    """Whether one of the targets can be reached from `value`, through attributes, items and functions' variables."""
    return _reaches(value, set(map(id, targets)), set(map(id, without_entering)))


def copy_envs(value: Value, layers: Iterable[object], replacements: Sequence[tuple[object, object]] = ()) -> Value:
    """Return a deep copy of `value`, whose functions read the copied envs instead of the original ones.

    A function or a class that does not refer to an env is not copied, and neither is such a variable of one that does.
    So a function that appends to the user's list goes on appending to that list.

    Args:
        value: An env, a wrapper or a list of envs. What the envs of a list share, their copies share too.
        layers: The original envs and their wrappers.
        replacements: Pairs of an object and the object that takes its place in the copy.
    """
    env_ids = set(map(id, layers))
    new_by_id = {id(old): new for old, new in replacements}
    attributes = _parts(value, lambda part: id(part) in new_by_id or isinstance(part, FunctionType | type))
    attribute_ids = set(map(id, attributes))
    variable_ids: set[int] = set()
    reads_env: dict[int, tuple[object, bool]] = {}  # holding each object keeps its id unique

    def keeps(part: object) -> bool:
        if id(part) in new_by_id:
            return True
        is_variable = id(part) in variable_ids and id(part) not in attribute_ids
        if not (is_variable or isinstance(part, FunctionType | type)):
            return False
        if id(part) not in reads_env:
            reads_env[id(part)] = (part, _reaches(part, env_ids))
        _, is_copied = reads_env[id(part)]
        if is_copied and isinstance(part, FunctionType):
            variable_ids.update(map(id, _variables(part)))
        return not is_copied

    pickler = _Pickler(keeps, env_ids)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> object:
            return new_by_id.get(id(pickler.kept[index]), pickler.kept[index])

    try:
        pickler.dump(value)
        copied: Value = Unpickler(io.BytesIO(pickler.file.getvalue())).load()
    except Exception as error:  # a wrapper may hold anything, such as an open file
        raise CopyError(str(error)) from error
    return copied


def _variables(function: FunctionType) -> list[object]:
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return [*(function.__closure__ or ()), *defaults, *function.__globals__.values()]


def common_parts(first: object, second: object) -> dict[int, object]:
    """Return, by their ids, the objects that two envs share."""
    of_first = {id(part): part for part in _parts(first, lambda _: False)}
    return {id(part): part for part in _parts(second, lambda part: id(part) in of_first) if id(part) in of_first}


def fingerprint(env: object, common: Collection[int]) -> list[object]:
    """Return the numbers and texts in an env, its wrappers and their functions, apart from the `common` objects."""
    parts = _parts(env, lambda part: id(part) in common)
    return [part if isinstance(part, int | float | str | bytes) else type(part).__qualname__ for part in parts]
