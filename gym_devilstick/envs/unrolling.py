"""The single env's compiler: it turns a function of the rules into one straight run of float arithmetic.

In Python, the rules' calls and named records take longer than their arithmetic. So the function is run once on
symbols, as JAX does, and what happens to them is written down as a new function. The operations
are the same, and so are the results, to the last bit.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import count
from types import SimpleNamespace
from typing import Any

from gym_devilstick.model.array_ops import plain, tree_unflatten

_BINARY = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "**", "and": "&", "or": "|"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_OPERATIONS = {
    **{name: f"{{0}} {sign} {{1}}" for name, sign in (_BINARY | _COMPARISONS).items()},
    **{f"r{name}": f"{{1}} {sign} {{0}}" for name, sign in _BINARY.items()},
    **{"neg": "-{0}", "abs": "abs({0})", "getitem": "{0}[{1}]"},
}


class _Symbol:
    """A value in the new function: an argument's part, or a `pattern` to be filled with its `operands`."""

    def __init__(self, pattern: str, *operands: object) -> None:
        self.pattern, self.operands = pattern, operands

    def __repr__(self) -> str:
        return self.pattern

    def __bool__(self) -> bool:
        raise TypeError("The rules cannot branch on a value, since they also run on arrays. Use where.")

    __iter__ = None

    def apply(self, pattern: str, *others: object) -> _Symbol:
        return _Symbol(pattern, self, *others)

    def astype(self, _: type) -> _Symbol:
        return self.apply("int({0})")

    def __array_namespace__(self) -> SimpleNamespace:
        return SimpleNamespace(
            where=lambda condition, chosen, other: condition.apply("{1} if {0} else {2}", chosen, other),
            clip=lambda value, low, high: value.apply("{1} if {0} < {1} else {2} if {0} > {2} else {0}", low, high),
            sqrt=lambda value: value.apply("sqrt({0})"),
        )


def _operator(pattern: str) -> Callable[..., _Symbol]:
    return lambda self, *others: self.apply(pattern, *others)


for _name, _pattern in _OPERATIONS.items():
    setattr(_Symbol, f"__{_name}__", _operator(_pattern))


def _parts(value: object) -> Iterator[object]:
    """Yield what a value is made of, once for each time that its text would name it."""
    if isinstance(value, _Symbol):
        yield from (value.operands[int(index)] for index in re.findall(r"{(\d)}", value.pattern))
    elif isinstance(value, tuple | dict):
        yield from value.values() if isinstance(value, dict) else value


def _statements(result: object) -> list[str]:
    """Write down only what `result` needs, with a variable only for what is used more than once."""
    uses, pending = Counter[int](), [result]
    while pending:
        uses[id(value := pending.pop())] += 1
        pending += _parts(value) if uses[id(value)] == 1 else ()
    lines: list[str] = []
    names: dict[int, str] = {}

    def text(value: object) -> str:
        if isinstance(value, dict):
            return "{" + "".join(f"{key!r}: {text(part)}, " for key, part in value.items()) + "}"
        if isinstance(value, tuple):
            return "(" + "".join(f"{text(part)}, " for part in value) + ")"
        if not isinstance(value, _Symbol):
            return f"({value!r})"
        if id(value) not in names:
            names[id(value)] = f"({value.pattern.format(*map(text, value.operands))})"
            if value.operands and uses[id(value)] > 1:
                lines.append(f"v{len(lines)} = {names[id(value)]}")
                names[id(value)] = f"v{len(lines) - 1}"
        return names[id(value)]

    last = f"return {text(result)}"
    return [*lines, last]


def unrolled(function: Callable[..., object], *examples: object) -> Callable[..., Any]:
    """Return `function` for arguments that are shaped as `examples`.

    An example of None stays None, and a list stands for a table. Records come back as plain tuples.
    """
    symbols = (_Symbol(f"x{index}") for index in count())
    arguments = {f"a{at}": None if each is None else tree_unflatten(each, symbols) for at, each in enumerate(examples)}
    unpacking = [f"{plain(parts)} = {name}" for name, parts in arguments.items() if parts is not None]
    lines = [f"def unrolled({', '.join(arguments)}):", *unpacking, *_statements(function(*arguments.values()))]
    scope: dict[str, Any] = {"sqrt": math.sqrt}
    exec(compile("\n    ".join(lines), f"<unrolled {function.__name__}>", "exec"), scope)
    compiled: Callable[..., Any] = scope["unrolled"]
    return compiled
