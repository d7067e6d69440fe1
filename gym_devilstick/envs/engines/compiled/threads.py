"""Stepping a large batch in several threads. Its blocks are independent, and the kernels run without the GIL."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import NamedTuple

# With fewer blocks than this, waking a thread takes longer than its work.
_MIN_BLOCKS_WITH_NOISE = 3
_MIN_BLOCKS_WITHOUT_NOISE = 16


class Share(NamedTuple):
    """The blocks that one thread steps."""

    thread: int
    first_block: int
    stop_block: int


def share_blocks(block_count: int, max_threads: int, is_disturbed: bool) -> list[Share]:
    """Divide the blocks evenly among as many threads as the work can feed."""
    min_blocks = _MIN_BLOCKS_WITH_NOISE if is_disturbed else _MIN_BLOCKS_WITHOUT_NOISE
    threads = max(1, min(max_threads, block_count // min_blocks))
    ends = [block_count * thread // threads for thread in range(threads + 1)]
    return [Share(thread, first, stop) for thread, (first, stop) in enumerate(pairwise(ends))]


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="devilstick")


if hasattr(os, "register_at_fork"):  # a forked process has its parent's pools, but not their threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_in_threads(kernel: Callable[..., int], shares: Sequence[Share], arguments: Sequence[object]) -> list[int]:
    """Return `kernel(*share, *arguments)` for each share. The calling thread takes the first."""
    own_share, *others = shares
    futures = [_pool(len(others)).submit(kernel, *share, *arguments) for share in others]
    try:
        own_result = kernel(*own_share, *arguments)
    finally:
        wait(futures)  # even after Ctrl+C, no thread may still be writing
    return [own_result, *(future.result() for future in futures)]
