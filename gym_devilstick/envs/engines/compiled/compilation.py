"""Compiling with numba: which plain functions the kernels may call, and when a cached kernel is out of date."""

from __future__ import annotations

import hashlib
import inspect
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import cast

import numba
from numba.core.caching import FunctionCache

from gym_devilstick.envs.engines.compiled.simd import OPTIONS, inline
from gym_devilstick.mdp import noise, params, routine, state, step, target
from gym_devilstick.model import array_ops, constraint, dynamics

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
