"""Copying envs, and telling whether two envs are alike.

`copy.deepcopy` is not enough for an env, because it does not copy functions. The copy of
`TransformObservation(inner, lambda _: inner.unwrapped.state, space)` would go on reading the original `inner`.
"""

from __future__ import annotations

import copy
import dis
import io
import logging
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import numpy as np
from gymnasium.envs.registration import EnvSpec

from gym_devilstick.envs.task import Task

Value = TypeVar("Value")
_SCALARS = (int, float, str, bytes, type(None), np.generic)
_NOT_ENTERED = (ModuleType, EnvSpec, logging.Logger, io.IOBase)
"""These belong to the whole program, and almost any of its objects can be reached through them."""


class CopyError(Exception):
    """An env cannot be copied. The message says why."""


def copy_envs(value: Value, layers: Iterable[object], replacements: Sequence[tuple[object, object]] = ()) -> Value:
    """Return a deep copy of `value`, whose functions read the copied envs instead of the original ones.

    Args:
        value: An env, a wrapper or a list of envs. What the envs of a list share, their copies share too.
        layers: The original envs and their wrappers. A function is copied if it refers to one of them.
        replacements: Pairs of an object and the object that takes its place in the copy.
    """
    layers = list(layers)
    replaced = [old for old, _ in replacements]
    memo: dict[int, Any] = {id(old): new for old, new in replacements}
    layer_ids = {id(layer) for layer in layers}

    def reads_env(variable: object) -> bool:
        return any(id(part) in layer_ids for part in _reachable(variable, replaced))

    functions = [part for part in _reachable(value, replaced) if isinstance(part, FunctionType) and reads_env(part)]
    # The functions and the envs refer to each other. So the new functions are made first, and filled in last.
    for function in functions:
        memo[id(function)] = _copy_function(function, reads_env)
    try:
        copied = copy.deepcopy(value, memo)
        for function in functions:
            _copy_variables(memo[id(function)], reads_env, memo)
    except Exception as error:  # a wrapper may hold anything, such as an open file
        raise CopyError(str(error)) from error

    kept = [new for _, new in replacements]
    kept_ids = {id(new) for new in kept}
    originals = [layer for layer in layers if id(layer) not in kept_ids]
    if refers_to(copied, originals, without_entering=kept):
        raise CopyError("a wrapper's class reads the env through an outside variable, and not through self.env")
    return copied


def refers_to(value: object, targets: Iterable[object], without_entering: Collection[object] = ()) -> bool:
    """Whether one of the targets can be reached from `value`, through attributes, items and functions' variables."""
    target_ids = {id(target) for target in targets}
    return any(id(part) in target_ids for part in _reachable(value, without_entering))


def are_alike(first: object, second: object) -> bool:
    """Whether two new envs hold the same numbers, in themselves, in their wrappers and in their wrappers' functions."""
    pairs = [(first, second)]
    compared = {}  # The values keep the objects alive, so that their ids stay unique.
    while pairs:
        left, right = pairs.pop()
        if left is right or (id(left), id(right)) in compared:
            continue
        compared[id(left), id(right)] = (left, right)
        if type(left).__qualname__ != type(right).__qualname__:
            return False
        if isinstance(left, _SCALARS) and left != right:
            return False
        if isinstance(left, np.ndarray) and not np.array_equal(left, np.asarray(right)):
            return False
        left_parts = _parts(left)
        right_parts = _parts(right)
        if len(left_parts) != len(right_parts):
            return False
        pairs.extend(zip(left_parts, right_parts, strict=True))
    return True


def _reachable(value: object, without_entering: Collection[object]) -> Iterator[object]:
    """Yield `value`, its parts, their parts and so on, each once."""
    closed_ids = {id(closed) for closed in without_entering}
    seen = {}  # The values keep the objects alive, so that their ids stay unique.
    waiting = [value]
    while waiting:
        part = waiting.pop()
        if isinstance(part, _SCALARS) or id(part) in seen:
            continue
        seen[id(part)] = part
        yield part
        if id(part) not in closed_ids:
            waiting.extend(_parts(part))


def _parts(value: object) -> list[object]:
    """Return the objects that `value` refers to directly."""
    if isinstance(value, (*_SCALARS, np.ndarray, *_NOT_ENTERED)):
        return []
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple | set | deque):
        return list(value)
    if isinstance(value, FunctionType):
        global_values = [value.__globals__.get(name) for name in _global_names(value.__code__)]
        return [value.__closure__, value.__defaults__, value.__kwdefaults__, *global_values]
    if isinstance(value, CellType):
        with suppress(ValueError):  # the variable has no value
            return [value.cell_contents]
    if isinstance(value, MethodType):
        return [value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, np.random.Generator):
        return [value.bit_generator.state]
    if isinstance(value, Task):  # all the rest of it follows from its arguments
        return [value.settings]
    if isinstance(value, type):
        # Only a class that a script or a function defines is likely to use the variables around it.
        is_local = value.__module__ == "__main__" or "<locals>" in value.__qualname__
        return list(vars(value).values()) if is_local else []
    return [type(value), *getattr(value, "__dict__", {}).values()]


@lru_cache(maxsize=1024)
def _global_names(code: CodeType) -> tuple[str, ...]:
    """Return the names of the global variables that a function reads, also in the functions inside it."""
    names = [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names.extend(_global_names(constant))
    return tuple(dict.fromkeys(names))


def _copy_function(function: FunctionType, reads_env: Callable[[object], bool]) -> FunctionType:
    """Return an equal function, in which the variables that refer to the env can be replaced."""
    cells = [CellType(cell.cell_contents) if reads_env(cell) else cell for cell in function.__closure__ or ()]
    global_variables = dict(function.__globals__)
    copied = FunctionType(function.__code__, global_variables, function.__name__, function.__defaults__, tuple(cells))
    copied.__kwdefaults__ = function.__kwdefaults__
    return copied


def _copy_variables(function: FunctionType, reads_env: Callable[[object], bool], memo: dict[int, Any]) -> None:
    """Replace the variables that refer to the env by their copies. The others stay shared with the original."""

    def copy_if_needed(variable: object) -> object:
        return copy.deepcopy(variable, memo) if reads_env(variable) else variable

    for cell in function.__closure__ or ():
        if reads_env(cell):
            cell.cell_contents = copy.deepcopy(cell.cell_contents, memo)
    for name in _global_names(function.__code__):
        if name in function.__globals__:
            function.__globals__[name] = copy_if_needed(function.__globals__[name])
    if function.__defaults__:
        function.__defaults__ = tuple(copy_if_needed(default) for default in function.__defaults__)
    if function.__kwdefaults__:
        function.__kwdefaults__ = {name: copy_if_needed(value) for name, value in function.__kwdefaults__.items()}
