"""Reading and writing our files: versioned JSON, which pydantic checks against the annotations of a record.

pydantic is slow to import, so it is imported only when a file is read.
"""

from __future__ import annotations

import io
import json
import numbers
import reprlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.utils.files import write_bytes
from gym_devilstick.utils.migrations import migrate
from gym_devilstick.utils.validation import check_integer

if TYPE_CHECKING:
    from pydantic import TypeAdapter

Record = TypeVar("Record")
Document = dict[str, Any]
Arrays = dict[str, NDArray[Any]]

# The files in a run folder.
CONFIG = "config.json"
PROGRESS = "progress.json"
POLICY = "policy.npz"
CHECKPOINT = "checkpoint.pt"
JAX_CHECKPOINT = "checkpoint.npz"
CURVE = "curve.png"
TENSORBOARD = "tensorboard"
FILES = (TENSORBOARD, CURVE, POLICY, CHECKPOINT, JAX_CHECKPOINT, CONFIG, PROGRESS)
"""Copy them in this order: a checkpoint needs the best policy so far, and the progress marks a run as finished."""


class Format(NamedTuple):
    """A file format and its newest version. That is always written, and `migrations.py` converts the older ones."""

    kind: str
    version: int = 1

    def text(self, content: Mapping[str, object]) -> str:
        """Return JSON that starts with the format's name and version."""
        document = {"format": f"gym-devilstick/{self.kind}", "version": self.version, **content}
        return json.dumps(document, indent=1, allow_nan=False, ensure_ascii=False, default=_plain_value) + "\n"

    def write(self, path: Path, content: Mapping[str, object]) -> None:
        write_bytes(path, self.text(content).encode(errors="backslashreplace"))

    def parse(self, data: bytes | str, source: Path) -> Document:
        """Return a file's content as the newest version has it. Bytes may be UTF-8 or -16, with or without a BOM."""
        try:
            document = json.loads(data, parse_constant=_refuse_constant)
        except (ValueError, RecursionError) as error:
            raise ValueError(
                f"'{source}' is not valid JSON ({error}). Correct it and save it as UTF-8, or restore it from a copy."
            ) from None
        if not isinstance(document, dict) or document.pop("format", None) != f"gym-devilstick/{self.kind}":
            raise ValueError(f"'{source}' is not a gym-devilstick {self.kind} file. Check the path.")
        with report_damage(source):
            version = check_integer("version", float(document.pop("version")), 1, 1_000_000)
            if version <= self.version:
                return migrate(self.kind, version, document)
        raise ValueError(
            f"'{source}' has {self.kind} format version {version}, and this release reads up to {self.version}. "
            "Upgrade gym-devilstick."
        )

    def read(self, path: Path, record: type[Record]) -> Record:
        return parse_record(record, self.parse(path.read_bytes(), path), path)


def _refuse_constant(text: str) -> NoReturn:
    raise ValueError(f"it holds {text}")


def parse_record(record: type[Record], content: object, source: Path) -> Record:
    """Convert parsed JSON to a type, such as a dataclass. A field that is a NumPy array must be one already."""
    with report_damage(source):
        return validate(record, content)


def validate(record: type[Record], content: object) -> Record:
    """Convert `content` to a type, or raise pydantic's first complaint as one line."""
    from pydantic import ValidationError

    try:
        return cast(Record, _adapter(cast(Any, record)).validate_python([content])[0])
    except ValidationError as error:
        first = error.errors()[0]
    name = ".".join(map(str, first["loc"][1:])) or "a value"
    if first["type"] == "value_error":  # one of our own checks has raised it
        raise first["ctx"]["error"]
    if first["type"].startswith("missing"):
        raise ValueError(f"{name} is missing.")
    raise ValueError(f"{name} is {reprlib.repr(first['input'])} ({first['msg']}).")


@cache
def _adapter(record: Any) -> TypeAdapter[Any]:
    from pydantic import ConfigDict, TypeAdapter

    config = ConfigDict(extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True)
    return TypeAdapter(tuple[record], config=config)  # pydantic takes no config for a bare dataclass


@contextmanager
def report_damage(source: Path) -> Iterator[None]:
    """Turn an error about a missing or invalid field into an error that names the file."""
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"'{source}' is damaged: {cause}. Correct it, or restore it from a copy.") from error


def to_json_values(content: Mapping[str, object]) -> Document:
    """Return `content` as it would be after saving and loading: with Python's numbers, and lists for tuples."""
    return dict(json.loads(json.dumps(content, default=_plain_value)))


def _plain_value(value: object) -> object:
    if isinstance(value, np.ndarray | np.bool_ | np.integer):
        return value.tolist()
    if isinstance(value, numbers.Real):
        return float(value)
    raise TypeError(f"{reprlib.repr(value)} cannot be stored as JSON. Use numbers, text, lists and dicts.")


def write_arrays(path: Path, description: str, arrays: Arrays) -> None:
    """Write arrays and their description as an .npz file."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, description=description, **arrays)  # type: ignore[arg-type]
    write_bytes(path, buffer.getvalue())


def read_arrays(path: Path) -> tuple[str, Arrays]:
    """Read what `write_arrays` wrote, without pickle."""
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
        arrays = dict(file)
    return str(arrays.pop("description")), arrays


@contextmanager
def report_unreadable(path: Path) -> Iterator[None]:
    """zipfile, zlib, NumPy and torch each raise their own types of error, and some advise an unsafe way to load."""
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        advice = "Restore it from a copy, or delete it and train again."
        raise ValueError(f"'{path}' is damaged, or is not an agent that devilstick train wrote. {advice}") from error
