"""Letting another process write a file."""

from __future__ import annotations

import errno
import subprocess
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

from gym_devilstick.utils.files import raise_if_no_space


def pipe_into(command: Sequence[str], chunks: Iterable[bytes | memoryview], failure: str) -> None:
    """Run a command with `chunks` as its input. If it fails, raise an OSError with `failure` and the cause."""
    with (
        # Python ignores the signal for a file that is too large. If the command does too, it can report the cause.
        subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, restore_signals=False) as process,
        ThreadPoolExecutor(1) as reader,
    ):
        assert process.stdin is not None
        assert process.stderr is not None
        output = reader.submit(process.stderr.read)  # not into a file, since the disk may be full
        try:
            with process.stdin:
                for chunk in chunks:
                    process.stdin.write(chunk)
        except OSError as error:
            has_quit = error.errno in (errno.EPIPE, errno.EINVAL)  # on POSIX and on Windows
            if not has_quit:
                raise
        status = process.wait()
    if status != 0:
        message = " ".join(output.result().decode(errors="replace").split())
        raise_if_no_space(message)
        raise OSError(f"{failure}: {message or f'its process ended with status {status}'}")
