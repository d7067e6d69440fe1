"""Writing files: early checks of the path, atomic writes, and errors that name the file."""

from __future__ import annotations

import errno
import os
import secrets
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from gym_devilstick.utils.validation import unknown_name_message

PathLike = str | os.PathLike[str]

NO_SPACE_ADVICE: dict[int | None, str] = {
    errno.ENOSPC: "Free some space",
    errno.EDQUOT: "Free some space",
    errno.EFBIG: "Raise the limit on a file's size (ulimit -f)",
}


def user_path(path: PathLike) -> Path:
    """Expand a leading ~. Unlike `Path.expanduser`, this does not raise for a name such as ~draft."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def writable_folder(folder: PathLike) -> Path:
    """Create `folder` if it is missing, and check that a file can be written in it. Call it before long work."""
    path = user_path(folder)
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"Cannot write in the folder '{path}' ({cause}). Choose another place.") from error
    return path


def writable_file(file: PathLike, suffixes: tuple[str, ...] = ()) -> Path:
    """Check that `file` can be written and ends in one of `suffixes`, without changing it."""
    path = user_path(file)
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"Cannot write '{path}'. {unknown_name_message('file ending', path.suffix, suffixes)}")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise OSError(f"Cannot write '{path}': it is read-only or not a file. Choose another name.")
    writable_folder(path.parent)
    return path


@contextmanager
def name_file_in_errors(path: Path, temporary: Path | None = None) -> Iterator[None]:
    """Name `path` in an OSError that names no file, such as that for a full disk, or that names its `temporary`."""
    try:
        yield
    except OSError as error:
        if error.errno and error.filename is None:
            error.filename = str(path)
        elif error.errno in NO_SPACE_ADVICE and temporary and Path(error.filename).is_relative_to(temporary):
            error.filename = str(path / Path(error.filename).relative_to(temporary))
        raise


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds. No reader ever sees a partial file."""
    temporary = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name}")
    try:
        with name_file_in_errors(path, temporary):
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: Path, data: bytes) -> None:
    """Write a file atomically."""
    with atomic_write(path) as temporary:
        temporary.write_bytes(data)


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write several files, given by their paths in `folder`, in this order."""
    for name, data in files.items():
        write_bytes(writable_file(folder / name), data)
