"""One run of a sweep, in a process of its own.

So a run that crashes takes no other with it, and runs on the threads of one Dask worker do not share torch's
global generator.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from gym_devilstick.training.train import train
from gym_devilstick.utils.files import write_bytes
from gym_devilstick.utils.run_files import FILES

Files = dict[str, bytes]
_children: set[subprocess.Popen[bytes]] = set()


def pack(folder: Path) -> Files:
    paths = (path for name in FILES for path in (folder / name, *sorted(folder.glob(f"{name}/*"))))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths if path.is_file()}


def unpack(files: Files, folder: Path) -> None:
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_bytes(folder / name, data)


def run_in_place(folder: Path) -> Files:
    """Finish the run that is configured in `folder`. No files need to travel, so none are returned."""
    command = [sys.executable, "-c", f"import {__name__} as jobs; jobs._child()", str(folder)]
    # Each run has one core's worth of work, and idle BLAS and XLA threads would spin on the others' cores.
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PJRT_NPROC": "1"}
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment) as child,
    ):
        _children.add(child)
        status = child.wait()
        _children.discard(child)
        if status:
            log.seek(0)
            lines = log.read().decode(errors="replace").strip().splitlines()
            raise RuntimeError(lines[-1] if lines and status == 1 else f"its process ended with status {status}")
    return {}


def run_remotely(files: Files) -> Files:
    """Finish the run in `files` on a machine that shares no disk with the caller, and return its files."""
    with tempfile.TemporaryDirectory() as scratch:
        unpack(files, Path(scratch))
        run_in_place(Path(scratch))
        return pack(Path(scratch))


def stop_all() -> None:
    for child in list(_children):
        child.kill()


def _child() -> None:
    def end_with_parent() -> None:
        os.read(0, 1)  # returns when the parent's end of the pipe closes
        os._exit(2)

    if os.name == "posix":  # on Windows, a pending read of standard input blocks the loading of DLLs
        threading.Thread(target=end_with_parent, daemon=True).start()
    try:
        train(sys.argv[1], resume=True, progress_bar=False)
    except Exception as error:
        sys.exit(" ".join(f"{type(error).__name__}: {error}".split()))
