"""Stepping a large batch in several threads. Its blocks are independent, and the kernels run without the GIL."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise

# With fewer blocks than this, waking a thread takes longer than its work.
_MIN_BLOCKS_WITH_NOISE = 8
_MIN_BLOCKS_WITHOUT_NOISE = 32
_SHARES_FOR_EACH_THREAD = 8


def share_blocks(block_count: int, max_threads: int, is_disturbed: bool) -> list[range]:
    """Divide the blocks into shares. There are more shares than threads, so that a faster thread can take more."""
    min_blocks = _MIN_BLOCKS_WITH_NOISE if is_disturbed else _MIN_BLOCKS_WITHOUT_NOISE
    count = 1 if max_threads == 1 else max(1, min(_SHARES_FOR_EACH_THREAD * max_threads, block_count // min_blocks))
    ends = [block_count * index // count for index in range(count + 1)]
    return [range(first, stop) for first, stop in pairwise(ends)]


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="devilstick")


if hasattr(os, "register_at_fork"):  # a forked process has its parent's pools, but not their threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_in_threads(
    kernel: Callable[..., int], shares: Sequence[range], max_threads: int, arguments: Sequence[object]
) -> int:
    """Return the sum of `kernel(thread, first_block, stop_block, *arguments)` over the shares."""
    waiting = deque(shares)

    def work(thread: int) -> int:
        total = 0
        while True:
            try:
                share = waiting.popleft()
            except IndexError:
                return total
            total += kernel(thread, share.start, share.stop, *arguments)

    threads = min(max_threads, len(shares))
    futures = [_pool(threads - 1).submit(work, thread) for thread in range(1, threads)]
    try:
        own_total = work(0)
    finally:
        wait(futures)  # even after Ctrl+C, no thread may still be writing
    return own_total + sum(future.result() for future in futures)
