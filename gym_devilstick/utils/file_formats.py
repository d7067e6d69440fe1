"""The one reader of stored files: versioned JSON, checked against the types of the record that it fills."""

from __future__ import annotations

import io
import json
import math
import reprlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.utils.files import write_bytes
from gym_devilstick.utils.validation import Array, unknown_name_message

Record = TypeVar("Record")
Document = dict[str, Any]
Arrays = dict[str, NDArray[Any]]
_MAX_DEPTH = 20
_KINDS = {str: "text", int: "a whole number", float: "a number", bool: "true or false", list: "a list"}


class Format(NamedTuple):
    """A kind of file, its newest version, and the fields that version 1 lacks."""

    kind: str
    version: int = 1
    added: tuple[str, ...] = ()

    def text(self, content: Mapping[str, object]) -> str:
        """Return JSON that starts with the format's name and version: 1, if that can hold it."""
        newer = any(content.get(name) for name in self.added) or not self.added
        kept = {name: value for name, value in content.items() if newer or name not in self.added}
        document = {"format": f"gym-devilstick/{self.kind}", "version": self.version if newer else 1, **kept}
        return json.dumps(document, indent=1, allow_nan=False, ensure_ascii=False) + "\n"

    def write(self, path: Path, content: Mapping[str, object]) -> None:
        write_bytes(path, self.text(content).encode(errors="backslashreplace"))

    def parse(self, data: bytes | str, source: Path) -> Document:
        """Undo `text`. Given bytes, json itself detects UTF-8, -16 or -32 and a byte-order mark."""
        try:
            document = json.loads(data, object_pairs_hook=_without_repeats)
            _check_plain(document, "", _MAX_DEPTH)
        except (ValueError, RecursionError) as error:
            cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
            raise ValueError(
                f"'{source}' is not valid JSON ({cause}). Mend it, saving as UTF-8, or restore it from a copy."
            ) from None
        if not isinstance(document, dict) or document.pop("format", None) != f"gym-devilstick/{self.kind}":
            raise ValueError(f"'{source}' is not a gym-devilstick {self.kind} file. Check the path.")
        found = document.pop("version", None)
        if type(found) is not int or found < 1:
            raise ValueError(f"'{source}' has no valid format version. Restore it from a copy.")
        if found > self.version:
            raise ValueError(
                f"'{source}' has {self.kind} format version {found}, and this release reads up to {self.version}. "
                "Upgrade gym-devilstick."
            )
        return document

    def read(self, path: Path, record: type[Record]) -> Record:
        return parse_record(record, self.parse(path.read_bytes(), path), path)


def write_arrays(path: Path, description: str, arrays: Arrays) -> None:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, description=description, **arrays)  # type: ignore[arg-type]
    write_bytes(path, buffer.getvalue())


def read_arrays(path: Path, complaint: str) -> tuple[str, Arrays]:
    """Undo `write_arrays`, without pickle."""
    data = path.read_bytes()
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as file:
            arrays = dict(file)
        return str(arrays.pop("description")), arrays
    except Exception as error:  # zipfile, zlib and NumPy each have their own ways to refuse
        raise ValueError(f"'{path}' {complaint}") from error


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    found: dict[str, object] = {}
    for name, value in pairs:
        if name in found and found[name] != value:
            raise ValueError(f"{name} is given twice")
        found[name] = value
    return found


def _check_plain(value: object, name: str, depth: int) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{name} is {value}")
    if isinstance(value, dict | list):
        if not depth:
            raise RecursionError
        for key, part in value.items() if isinstance(value, dict) else ((name, part) for part in value):
            _check_plain(part, key, depth - 1)


@contextmanager
def report_damage(source: Path) -> Iterator[None]:
    """Turn a missing or wrong field, met while a parsed file is taken apart, into an error that names the file."""
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"'{source}' is damaged: {cause}. Mend it or restore it from a copy.") from error


def parse_record(record: type[Record], content: object, source: Path) -> Record:
    """Return a dataclass, a NamedTuple or a TypedDict from what JSON gave for it."""
    with report_damage(source):
        result: Record = _converted(record, content, "")
        return result


def _converted(kind: Any, value: Any, name: str) -> Any:
    origin, parts = get_origin(kind), get_args(kind)
    if kind in (object, Any):
        return value
    if kind == Array:
        return np.array(_converted(list[float], value, name), float)
    if origin in (Union, UnionType):  # X | None
        return None if value is None else _converted(next(part for part in parts if part is not NoneType), value, name)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is kind or (kind, type(value)) == (float, int):
        return value
    if origin is list and isinstance(value, list):
        return [_converted(parts[0], part, f"{name}[{index}]") for index, part in enumerate(value)]
    if (origin or kind) in _KINDS or not isinstance(value, dict):
        raise ValueError(f"{name} must be {_KINDS.get(origin or kind, 'names with values')}, not {reprlib.repr(value)}")
    prefix = name and f"{name}."
    if origin is dict:
        return {key: _converted(parts[1], part, prefix + key) for key, part in value.items()}
    hints = get_type_hints(kind)
    optional = getattr(kind, "_field_defaults", ())
    if is_dataclass(kind):
        hints = {each.name: hints[each.name] for each in fields(kind) if each.init}
        optional = [each.name for each in fields(kind) if (each.default, each.default_factory) != (MISSING, MISSING)]
    for key in value.keys() - hints:
        raise ValueError(unknown_name_message("field", prefix + key, hints))
    for key in hints.keys() - value - {*optional}:
        raise KeyError(prefix + key)
    return kind(**{key: _converted(hints[key], part, prefix + key) for key, part in value.items()})
