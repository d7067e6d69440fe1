"""Writing users' files: early refusals, atomic writes, and errors that name the file."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gym_devilstick.utils.validation import unknown_name_message

PathLike = str | os.PathLike[str]


def user_path(path: PathLike) -> Path:
    """Expand a leading ~. pathlib's own way raises where it names no user."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def writable_folder(folder: PathLike) -> Path:
    """Create `folder` if need be and prove that it takes a file, before long work depends on it."""
    path = user_path(folder)
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"Cannot write in the folder '{path}' ({cause}). Choose another place.") from error
    return path


def writable_file(file: PathLike, suffixes: tuple[str, ...] = ()) -> Path:
    """Check that `file` can be written and ends in one of `suffixes`, without touching it."""
    path = user_path(file)
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot write '{path}'. {unknown_name_message('file ending', path.suffix, suffixes)}")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise OSError(f"Cannot write '{path}': it is read-only or not a file. Choose another name.")
    writable_folder(path.parent)
    return path


def check_distinct(*outputs: Path | None) -> None:
    paths = [path.resolve() for path in outputs if path]
    if len(set(paths)) < len(paths):
        raise ValueError("Two outputs have the same file, and one would replace the other. Give each its own.")


@contextmanager
def name_file_in_errors(path: Path) -> Iterator[None]:
    """Give `path` to an error of the system, such as a full disk, that names no file."""
    try:
        yield
    except OSError as error:
        if error.errno and error.filename is None:
            error.filename = str(path)
        raise


def _replace(scratch: Path, path: Path) -> None:
    """Windows refuses while another program, such as a viewer or a virus scanner, has the file open."""
    for pause in (0.02, 0.1, 0.3, 0.6, 1.0):
        with suppress(PermissionError):
            scratch.replace(path)
            return
        time.sleep(pause)
    try:
        scratch.replace(path)
    except PermissionError as error:
        raise PermissionError(
            f"Cannot replace '{path}' ({error.strerror}). Close any program that has it open."
        ) from error


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` when the block succeeds, so no reader sees half a file."""
    scratch = path.with_name(f".partial-{path.name}")
    try:
        with name_file_in_errors(path):
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        _replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, data: bytes) -> None:
    with atomic_write(path) as scratch:
        scratch.write_bytes(data)
