"""Where the runs of a sweep train: each in a process of its own, on this computer or on a Dask cluster.

If one run crashes, the others then continue. Also, runs on the threads of one Dask worker do not share torch's global
random number generator.
"""

from __future__ import annotations

import hashlib
import logging
import os
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from gym_devilstick.agents.config import RunConfig
from gym_devilstick.agents.learners import find_learner, learn
from gym_devilstick.agents.recipes import ALGORITHMS
from gym_devilstick.agents.reporter import Progress
from gym_devilstick.agents.training import train
from gym_devilstick.evaluation.comparison import describe_error
from gym_devilstick.utils.file_formats import CONFIG, FILES
from gym_devilstick.utils.files import write_files
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import check_integer

Files = dict[str, bytes]
"""The content of each file of a run, by its path in the run folder."""
Submit = Callable[[Path], "Future[Files]"]
"""Starts to train the run in a folder. The result holds the files that must be copied into that folder."""
Log = Callable[[str], None]

# Each run uses one core. Idle BLAS and XLA threads would take CPU time from the other runs.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PJRT_NPROC": "1"}
_running_processes: set[subprocess.Popen[bytes]] = set()


@contextmanager
def local_executor(workers: int) -> Iterator[Submit]:
    """Train up to `workers` runs at the same time on this computer."""
    threads = ThreadPoolExecutor(check_integer("workers", workers, 1, 4096))  # each thread waits for one process
    try:
        yield lambda folder: threads.submit(run_locally, folder)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for process in list(_running_processes):
            process.kill()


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
        yield lambda folder: executor.submit(run_remotely, read_run(folder))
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


def read_run(folder: Path) -> Files:
    """Return the files of a run, in the order in which they must be written."""
    paths = []
    for name in FILES:
        paths.append(folder / name)
        paths.extend(sorted(folder.glob(f"{name}/*")))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths if path.is_file()}


def run_locally(folder: Path) -> Files:
    """Finish the run that is configured in `folder`. No files need to be copied, so none are returned."""
    command = [sys.executable, "-c", f"import {__name__} as jobs; jobs._child_main()", str(folder)]
    environment = {**os.environ, **_ONE_THREAD}
    pipe = subprocess.PIPE  # also for the output, since the disk may be full
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, env=environment) as process:
        assert process.stdout is not None
        _running_processes.add(process)
        output = process.stdout.read()
        status = process.wait()
        _running_processes.discard(process)
    if status == 1 and output.strip():  # its last line is the error that `_child_main` printed
        raise RuntimeError(output.decode(errors="replace").strip().splitlines()[-1])
    if status != 0:
        raise RuntimeError(f"its process ended with status {status}")
    return {}


def run_in_this_process(folder: Path) -> Files:
    """Do the work of `run_locally`. A user's learner starts from its beginning, and each score is stored at once."""
    config = RunConfig.load(folder / CONFIG)
    if config.algo in ALGORITHMS:
        train(folder, resume=True, progress_bar=False)
        return {}
    function = find_learner(config)
    sources = _own_sources(config.algo)
    progress = Progress()
    for _ in chain([0], learn(config, function, progress), [0]):  # before the run, after each score, and at its end
        sources = _own_sources(config.algo) | sources  # the learner may have imported more
        progress.code = hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:8]
        progress.save(folder)
    return {}


def _own_sources(learner: str) -> dict[str, list[bytes]]:
    """Return the lines of each module that has been imported from the learner's package, or from the working folder."""
    package = re.split("[.:]", learner)[0]
    sources = {}
    for name, module in list(sys.modules.items()):
        path = Path(getattr(module, "__file__", None) or "")
        top_name = name.partition(".")[0]
        is_local = path.is_relative_to(Path.cwd() / top_name) or path == Path.cwd() / f"{name}.py"
        if (top_name == package or is_local) and top_name != "gym_devilstick" and path.is_file():
            sources[name] = path.read_bytes().splitlines()
    return sources


def run_remotely(files: Files) -> Files:
    """Finish the run in `files` on a machine that shares no disk with the caller, and return its files."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder, files)
        run_locally(folder)
        return read_run(folder)


def _exit_with_parent() -> None:
    os.read(0, 1)  # returns when the parent's end of the pipe closes
    os._exit(2)


def _child_main() -> None:
    if os.name == "posix":  # on Windows, a pending read of standard input blocks the loading of DLLs
        threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        run_in_this_process(Path(sys.argv[1]))
    except Exception as error:
        message = describe_error(error)
        sys.stdout.flush()  # what a learner has printed must come before the error
        sys.exit(" ".join(message.split()))  # on one line, since the parent reads only the last line
