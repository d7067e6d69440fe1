"""Where the runs of a sweep train: on this computer, or on a Dask cluster."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from gym_devilstick.agents.sweeps import jobs
from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.validation import check_integer

Submit = Callable[[Path], "Future[jobs.Files]"]
"""Starts to train the run in a folder. The result holds the files that must be copied into that folder."""

Log = Callable[[str], None]


@contextmanager
def local_executor(workers: int) -> Iterator[Submit]:
    """Train up to `workers` runs at the same time on this computer."""
    threads = ThreadPoolExecutor(check_integer("workers", workers, 1, 4096))  # each thread waits for one process
    try:
        yield lambda folder: threads.submit(jobs.run_locally, folder)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        jobs.kill_all()


@contextmanager
def dask_executor(address: str, log: Log) -> Iterator[Submit]:
    """Train on the workers of the Dask scheduler at `address`."""
    require_extra("A sweep on a Dask cluster", "distributed")
    from distributed import Client

    if not address.strip():  # Dask would choose a scheduler, or start one, by itself
        raise ValueError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    try:
        client = Client(address, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise OSError(f"No Dask scheduler answers at '{address}' ({error}). Check the address.") from error

    logger = logging.getLogger("distributed.client")
    old_level = logger.level
    logger.setLevel(logging.CRITICAL)  # it logs tracebacks of errors that it also raises
    try:
        log(f"The scheduler has {len(client.nthreads())} workers. Each run waits until one is free.")
        executor = client.get_executor(pure=False)
        yield lambda folder: executor.submit(jobs.run_remotely, jobs.read_run(folder))
    except (OSError, CancelledError):
        if client.status == "running":
            raise
    finally:
        connection_was_lost = client.status != "running"
        client.close()
        logger.setLevel(old_level)
    if connection_was_lost:
        raise OSError(
            f"The connection to the Dask scheduler at '{address}' was lost. The finished runs are kept. "
            "Run the same command to train the others."
        )
