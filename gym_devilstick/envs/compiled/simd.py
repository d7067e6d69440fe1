"""What numba needs to compile `mdp`: named tuples in SIMD lanes, `model.array_ops`, and a cache for the kernels.

Envs are kept in blocks. A block's table has a row for each number of a tuple and a column, or lane, for each env.
The rows lie at fixed offsets, so the compiler can see that they do not overlap, and works on several lanes at once.
"""

from __future__ import annotations

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, overload, register_jitable

from gym_devilstick.mdp import noise, params, routine, state, step, target
from gym_devilstick.model import array_ops, constraint, dynamics

LANES = 512
STRIDE = LANES + 8
"""The length of a row. At a power of two, all rows would compete for a few sets of the cache."""

Function = TypeVar("Function", bound=Callable[..., object])
Typed = Any
"""One of numba's types, IR values or records, none of which mypy knows."""

# Nothing here allocates, so reference counting (`_nrt`), which costs an atomic operation a view, can be off.
OPTIONS = {"error_model": "numpy", "_nrt": False}
_INLINE = {**OPTIONS, "forceinline": True}


def inline(function: Function, **options: object) -> Function:
    """Let compiled code call `function`, which Python still can."""
    register_jitable(**_INLINE, **options)(function)
    return function


def table_type(like: object, dtype: type = np.float64) -> tuple[type, tuple[int, int]]:
    """Return the field of a block that holds tuples like this one."""
    return dtype, (len(array_ops.tree_leaves(like)), STRIDE)


def _addresses(context: Typed, builder: Typed, kind: Typed, array: Typed, lane: Typed) -> Iterator[tuple[Typed, Typed]]:
    """Yield the address of each of a lane's numbers, and a tag for its row.

    LLVM takes accesses with different tags not to overlap. Without them, it would have to compare every pair of
    rows at run time, and gives up on SIMD. An array with one dimension holds records one after the other.
    """
    data = builder.gep(context.make_array(kind)(context, builder, array).data, [lane], inbounds=True)
    node = builder.module.add_metadata
    in_lanes = kind.ndim == 2
    zero = cgutils.intp_t(0)
    for row in count():
        name = node([f"row {row} of {kind.shape}" if in_lanes else "records", node(["lanes"]), zero])
        address = builder.gep(data, [cgutils.intp_t(row * STRIDE if in_lanes else row)], inbounds=True)
        yield address, {"tbaa": node([name, name, zero])}


def _load(_: Typed, like: Typed, array: Typed, lane: Typed) -> Typed:
    def generate(context: Typed, builder: Typed, signature: Typed, values: Typed) -> Typed:
        addresses = _addresses(context, builder, array, *values[1:])

        def read(kind: Typed) -> Typed:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [read(part) for part in kind])
            address, tag = next(addresses)
            value = builder.load(address)
            value.metadata.update(tag)
            return context.cast(builder, value, array.dtype, kind)

        return read(like)

    return like(like, array, types.intp), generate


def _store(_: Typed, array: Typed, lane: Typed, record: Typed) -> Typed:
    def generate(context: Typed, builder: Typed, signature: Typed, values: Typed) -> Typed:
        addresses = _addresses(context, builder, array, *values[:2])

        def write(kind: Typed, value: Typed) -> None:
            if isinstance(kind, types.BaseTuple):
                for index, part in enumerate(kind):
                    write(part, builder.extract_value(value, index))
                return
            if isinstance(kind, types.Integer):  # AVX2 cannot convert 64-bit integers
                value = context.cast(builder, value, kind, types.int32)
                kind = types.int32
            address, tag = next(addresses)
            builder.store(context.cast(builder, value, kind, array.dtype), address).metadata.update(tag)

        write(record, values[2])
        return context.get_dummy_value()

    return types.none(array, types.intp, record), generate


load = intrinsic(_load)
"""load(like, table, lane) returns the lane's tuple, with the structure of `like`."""
store = intrinsic(_store)
"""store(table, lane, value) writes a number or a tuple."""


def _implement(function: Callable[..., object], body: Callable[..., object]) -> None:
    overload(function, jit_options=_INLINE, strict=False)(lambda *_: body)


_implement(array_ops.where, lambda condition, chosen, other: chosen if condition else other)
_implement(array_ops.clip, lambda value, low, high: min(max(value, low), high))
_implement(array_ops.clip_magnitude, lambda value, limit: min(max(value, -limit), limit))
_implement(array_ops.to_index, lambda value: np.int32(value))
_implement(array_ops.table_row, lambda like, rows, row: load(like, rows, np.uint32(np.int32(len(like) * row))))


def _repeated(_: Typed, value: Typed, times: Typed) -> Typed:
    """A tuple's length is part of its type, so compiled code cannot multiply a tuple."""
    kind = types.Tuple([value] * len(times))

    def generate(context: Typed, builder: Typed, signature: Typed, values: Typed) -> Typed:
        return context.make_tuple(builder, kind, [values[0]] * len(kind))

    return kind(value, times), generate


_repeat = intrinsic(_repeated)
_implement(array_ops.repeat_tuple, lambda value, like: _repeat(value, like))


_INLINED = (dynamics, constraint, routine, step, target)
for _module in _INLINED:
    for _member in vars(_module).values():
        if inspect.isfunction(_member) and _member.__module__ == _module.__name__:
            # Fused multiply-adds shorten a step. Angles go without, or a cosine of 0 would differ between engines.
            inline(_member, fastmath=False if _module is constraint else {"contract"})


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A cache whose faults cost only a new compilation: a file that a crash left empty, or a full disk."""

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except (EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, compiled)


def compile_kernel(function: Callable[..., int], variant: str) -> Callable[..., int]:
    # numba names the cache files after the function. So each variant has its own, which processes may write at the
    # same time, and no file from other sources is ever taken for this kernel.
    function.__qualname__ = f"{function.__name__}_{variant}_{source_digest()}"
    compiled = numba.njit(nogil=True, **OPTIONS)(function)
    with suppress(RuntimeError):  # neither the installation nor the home folder is writable
        compiled._cache = _OptionalCache(function)  # noqa: SLF001 (as numba's `cache=True` does)
    return cast("Callable[..., int]", compiled)


@cache
def source_digest() -> str:
    """Return a hash of all the code that goes into a kernel. numba only notices changes to a kernel's own file."""
    modules = (array_ops, noise, params, state, *_INLINED)
    files = [Path(inspect.getfile(module)) for module in modules] + sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
