"""Compiling with numba: which plain functions the kernels may call, and when a cached kernel is out of date."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numba

from gym_devilstick.envs.engines.compiled.simd import OPTIONS, inline
from gym_devilstick.mdp import routine, step, target
from gym_devilstick.model import array_ops, constraint, dynamics

for _module in (dynamics, constraint, routine, step, target):
    for _member in vars(_module).values():
        if inspect.isfunction(_member) and _member.__module__ == _module.__name__:
            # Fused multiply-adds shorten a step. Angles go without, or a cosine of 0 would differ between engines.
            inline(_member, fastmath=False if _module is constraint else {"contract"})


def compile_kernel(function: Callable[..., int], variant: str) -> Callable[..., int]:
    # A name of its own gives each variant its own cache files, which processes may write at the same time.
    function.__qualname__ = f"{function.__name__}_{variant}"
    try:
        compiled: Callable[..., int] = numba.njit(cache=True, nogil=True, **OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the home folder is writable
        compiled = numba.njit(nogil=True, **OPTIONS)(function)
    return compiled


@cache
def source_digest() -> str:
    """Return a hash of all the code that goes into a kernel.

    numba only notices changes to a kernel's own file. But its cache also depends on a kernel's closure, so each
    kernel holds this hash.
    """
    files = [Path(inspect.getfile(module)) for module in (array_ops, dynamics, constraint)]
    files += sorted(Path(inspect.getfile(step)).parent.glob("*.py"))
    files += sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
