"""Reading and writing users' files: atomic writes, early refusals and versioned JSON."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gym_devilstick._checks import unknown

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
        raise ValueError(f"Cannot write '{path}'. {unknown('file ending', path.suffix, suffixes)}")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise OSError(f"Cannot write '{path}': it is read-only or not a file. Choose another name.")
    writable_folder(path.parent)
    return path


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` when the block succeeds, so no reader sees half a file."""
    scratch = path.with_name(f".partial-{path.name}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, data: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(data)


def stamped(kind: str, version: int, content: Mapping[str, Any]) -> str:
    """Return JSON text that starts with its format's name and version."""
    document = {"format": f"gym-devilstick/{kind}", "version": version, **content}
    return json.dumps(document, indent=1, allow_nan=False, ensure_ascii=False) + "\n"


def unstamped(data: bytes | str, kind: str, version: int, source: Path) -> dict[str, Any]:
    """Parse what `stamped` wrote. Given bytes, json itself detects UTF-8, -16 or -32 and a byte-order mark."""
    try:
        document = json.loads(data)
    except ValueError as error:
        raise ValueError(
            f"'{source}' is not valid JSON ({error}). Mend it, saving as UTF-8, or restore it from a copy."
        ) from error
    if not isinstance(document, dict) or document.pop("format", None) != f"gym-devilstick/{kind}":
        raise ValueError(f"'{source}' is not a gym-devilstick {kind} file. Check the path.")
    found = document.pop("version", None)
    if type(found) is not int or found < 1:
        raise ValueError(f"'{source}' has no valid format version. Restore it from a copy.")
    if found > version:
        raise ValueError(
            f"'{source}' has {kind} format version {found}, and this release reads up to {version}. "
            "Upgrade gym-devilstick."
        )
    return document


def write_json(path: Path, kind: str, version: int, content: Mapping[str, Any]) -> None:
    write_bytes(path, stamped(kind, version, content).encode())


def read_json(path: Path, kind: str, version: int) -> dict[str, Any]:
    return unstamped(path.read_bytes(), kind, version, path)


@contextmanager
def damage_reported(source: Path) -> Iterator[None]:
    """Turn a missing or mistyped field, met while a parsed file is taken apart, into a clear error."""
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"'{source}' is damaged: {cause}. Mend it or restore it from a copy.") from error
