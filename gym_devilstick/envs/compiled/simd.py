"""What numba needs to compile `mdp`: named tuples and random numbers in SIMD lanes, `array_ops`, and a cache.

Envs are kept in blocks. A block's table has a row for each number of a tuple and a column, or lane, for each env.
The rows lie at fixed offsets, so the compiler can see that they do not overlap, and works on several lanes at once.
"""

from __future__ import annotations

import hashlib
import inspect
import math
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, overload, register_jitable

from gym_devilstick.mdp import noise, params, state, step, target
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
_intrinsic: Callable[[Callable[..., Typed]], Callable[..., Typed]] = intrinsic


def inline(function: Function, **options: object) -> Function:
    """Let compiled code call `function`, which Python still can."""
    register_jitable(**_INLINE, **options)(function)
    return function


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


@_intrinsic
def load(_: Typed, like: Typed, array: Typed, lane: Typed) -> Typed:
    """`load(like, array, lane)` returns the lane's tuple, with the structure of `like`."""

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


@_intrinsic
def store(_: Typed, array: Typed, lane: Typed, record: Typed) -> Typed:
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


def _implement(function: Callable[..., object], body: Callable[..., object]) -> None:
    overload(function, jit_options=_INLINE, strict=False)(lambda *_: body)


_implement(array_ops.where, lambda condition, chosen, other: chosen if condition else other)
_implement(array_ops.clip, lambda value, low, high: min(max(value, low), high))
_implement(array_ops.to_index, lambda value: np.int32(value))
_implement(array_ops.table_row, lambda like, rows, row: load(like, rows, np.uint32(np.int32(len(like) * row))))


@_intrinsic
def _repeat(_: Typed, value: Typed, times: Typed) -> Typed:
    """A tuple's length is part of its type, so compiled code cannot multiply a tuple."""
    kind = types.Tuple([value] * len(times))

    def generate(context: Typed, builder: Typed, signature: Typed, values: Typed) -> Typed:
        return context.make_tuple(builder, kind, [values[0]] * len(kind))

    return kind(value, times), generate


_implement(array_ops.repeat_tuple, lambda value, like: _repeat(value, like))


_INLINED = (dynamics, constraint, step, target)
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


# The random numbers of `mdp.noise.RandomStream`, to about 1e-14. The C library's log, sin and cos take one number at a
# time, and would be most of a noisy step. So these are approximations without branches.
_fused = partial(inline, fastmath={"contract"})
inline(noise.mix_bits)

_ONE_DRAW = np.uint64(noise.INCREMENT)
_TWO_DRAWS = np.uint64(2 * noise.INCREMENT % 2**64)
_UNUSED_BITS = np.uint64(11)
_FRACTION_BITS = np.uint64(52)
_FRACTION_MASK = np.uint64(2**52 - 1)
# The bit patterns of three floats.
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)
_LN_2 = math.log(2)

# Coefficients in x², lowest power first. atanh(x)/x is split into its even and odd terms, which run side by side.
_ATANH_EVEN = (1.0, 1 / 5, 1 / 9, 1 / 13, 1 / 17)
_ATANH_ODD = (1 / 3, 1 / 7, 1 / 11, 1 / 15)
# tan x = x·P/Q, from ten levels of Lambert's continued fraction.
_TAN_P = (654729075.0, -91891800.0, 2837835.0, -25740.0, 55.0)
_TAN_Q = (654729075.0, -310134825.0, 18918900.0, -315315.0, 1485.0, -1.0)


@inline
def _as_float(bits: np.uint64) -> float:
    return np.uint64(bits).view(np.float64)


@inline
def _uniform(state: np.uint64) -> float:
    """Return the top 53 bits of the output as a number in [−1, 1), without a conversion that AVX2 lacks."""
    bits = noise.mix_bits(state)
    return _as_float((bits >> _UNUSED_BITS) & _FRACTION_MASK | _ONE) - (1.0 if np.int64(bits) < 0 else 2.0)


@_fused
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        total = total * x + coefficients[power]
    return total


@_fused
def _log(x: float) -> float:
    """Split x into 2ᵏ·m with m in [√½, √2), for which ln m = 2·atanh((m − 1)/(m + 1)) converges fast."""
    bits = np.float64(x).view(np.uint64) + (_ONE - _ROOT_HALF)
    power = _as_float(bits >> _FRACTION_BITS | _TWO_TO_52) - (2.0**52 + 1023)
    m = _as_float((bits & _FRACTION_MASK) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    square = s * s
    series = _polynomial(_ATANH_EVEN, square * square) + square * _polynomial(_ATANH_ODD, square * square)
    return power * _LN_2 + 2.0 * s * series


@_fused
def _cos_sin(half_turns: float) -> tuple[float, float]:
    """Go by the tangent of half the angle, which is kept as a fraction because it has poles at the ends."""
    x = half_turns * (math.pi / 2)
    p = x * _polynomial(_TAN_P, x * x)
    q = _polynomial(_TAN_Q, x * x)
    scale = 1.0 / (q * q + p * p)
    return (q * q - p * p) * scale, 2.0 * p * q * scale


@inline
def draw_noise(normal: tuple[bool, ...], needed: Typed, states: Typed, size: int, out: Typed) -> None:
    """Draw each pair of numbers, in the lanes whose bit for it is set in `needed`, into two rows of `out`.

    A lane that does not need a pair keeps its state. It gets finite numbers, which its world multiplies by 0.
    """
    needed_by_any = np.uint32(0)
    for i in range(size):
        needed_by_any = np.uint32(needed_by_any | needed[i])
    for pair in range(len(normal)):
        bit = np.uint32(1 << pair)
        first = out[2 * pair]
        second = out[2 * pair + 1]
        if not needed_by_any & bit:
            continue
        for i in range(size):
            state = states[i]
            first[i] = _uniform(state + _ONE_DRAW)
            second[i] = _uniform(state + _TWO_DRAWS)
            states[i] = state + _TWO_DRAWS if np.uint32(needed[i] & bit) else state
        if normal[pair]:
            # Short loops let the processor overlap several lanes' chains of dependent operations.
            for i in range(size):
                first[i] = _log(0.5 - 0.5 * first[i])
            for i in range(size):
                first[i] = math.sqrt(-2.0 * first[i])
            for i in range(size):
                cos, sin = _cos_sin(second[i])
                radius = first[i]
                first[i] = radius * cos
                second[i] = radius * sin
