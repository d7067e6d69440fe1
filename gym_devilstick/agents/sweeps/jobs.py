"""Training one run of a sweep in a separate process.

If one run crashes, the others then continue. Also, runs on the threads of one Dask worker do not share torch's global
random number generator.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from gym_devilstick.agents.sweeps.learner_run import LEARNER, learn_in_folder
from gym_devilstick.agents.training.train import train
from gym_devilstick.evaluation.comparison import describe_error
from gym_devilstick.utils.files import write_files
from gym_devilstick.utils.run_files import FILES

Files = dict[str, bytes]
"""The content of each file of a run, by its path in the run folder."""

# Each run uses one core. Idle BLAS and XLA threads would take CPU time from the other runs.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PJRT_NPROC": "1"}
_running_processes: set[subprocess.Popen[bytes]] = set()


def read_run(folder: Path) -> Files:
    """Return the files of a run, in the order in which they must be written."""
    paths = []
    for name in (*FILES, LEARNER):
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
    if status != 0:
        raise RuntimeError(_failure_message(status, output))
    return {}


def run_in_this_process(folder: Path) -> Files:
    """Do the work of `run_locally`, which is either a learner's run or a training run."""
    if (folder / LEARNER).exists():
        learn_in_folder(folder)
    else:
        train(folder, resume=True, progress_bar=False)
    return {}


def _failure_message(status: int, output: bytes) -> str:
    lines = output.decode(errors="replace").strip().splitlines()
    if status == 1 and lines:
        return lines[-1]  # the error that `_child_main` printed
    return f"its process ended with status {status}"


def run_remotely(files: Files) -> Files:
    """Finish the run in `files` on a machine that shares no disk with the caller, and return its files."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder, files)
        run_locally(folder)
        return read_run(folder)


def kill_all() -> None:
    """Kill the training processes that this module has started."""
    for process in list(_running_processes):
        process.kill()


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
