"""Reading and writing our files: versioned JSON, which is checked against the type annotations of a record."""

from __future__ import annotations

import io
import json
import math
import numbers
import reprlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.utils.files import write_bytes
from gym_devilstick.utils.validation import Array, show_value, unknown_name_message

Record = TypeVar("Record")
Document = dict[str, Any]
Arrays = dict[str, NDArray[Any]]
_MAX_DEPTH = 20
_TYPE_NAMES = {str: "text", int: "a whole number", float: "a number", bool: "true or false", list: "a list"}


class Format(NamedTuple):
    """A file format.

    Attributes:
        kind: Its name.
        version: Its newest version.
        added: The fields that version 1 does not have. A dict gives the version that added each one. A tuple means
            that the newest version added all of them.
    """

    kind: str
    version: int = 1
    added: Mapping[str, int] | tuple[str, ...] = ()

    def text(self, content: Mapping[str, object], min_version: int = 1) -> str:
        """Return JSON that starts with the format's name and version.

        It has the oldest version that can hold all non-empty fields, so that earlier releases can read it if possible.
        """
        added_in = dict.fromkeys(self.added, self.version) if isinstance(self.added, tuple) else self.added
        version = self.version
        if added_in:
            version = max((added_in[name] for name in added_in if content.get(name)), default=1)
            version = max(version, min_version)
        kept = {name: value for name, value in content.items() if added_in.get(name, 1) <= version}
        document = {"format": f"gym-devilstick/{self.kind}", "version": version, **kept}
        return json.dumps(document, indent=1, allow_nan=False, ensure_ascii=False, default=_plain_value) + "\n"

    def write(self, path: Path, content: Mapping[str, object], min_version: int = 1) -> None:
        write_bytes(path, self.text(content, min_version).encode(errors="backslashreplace"))

    def parse(self, data: bytes | str, source: Path) -> Document:
        """Return the content that `text` was given. Bytes may be UTF-8, -16 or -32, with or without a BOM."""
        try:
            document = json.loads(data, object_pairs_hook=_dict_without_duplicates)
            _check_finite_and_shallow(document, "", _MAX_DEPTH)
        except (ValueError, RecursionError) as error:
            cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
            raise ValueError(
                f"'{source}' is not valid JSON ({cause}). Correct it and save it as UTF-8, or restore it from a copy."
            ) from None
        if not isinstance(document, dict) or document.pop("format", None) != f"gym-devilstick/{self.kind}":
            raise ValueError(f"'{source}' is not a gym-devilstick {self.kind} file. Check the path.")
        with report_damage(source):
            found = _parse_version(document.pop("version"))
        if found > self.version:
            raise ValueError(
                f"'{source}' has {self.kind} format version {found}, and this release reads up to {self.version}. "
                "Upgrade gym-devilstick."
            )
        return document

    def read(self, path: Path, record: type[Record]) -> Record:
        return parse_record(record, self.parse(path.read_bytes(), path), path)


def _parse_version(value: object) -> int:
    """Accept 1, and also 1.0 and "1", which other tools may turn it into."""
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            number = float(value)
            if number.is_integer() and number >= 1:
                return int(number)
    raise ValueError(f"version must be a whole number from 1, not {reprlib.repr(value)}")


def to_json_values(content: Mapping[str, object]) -> Document:
    """Return `content` as it would be after saving and loading: with Python's numbers, and lists for tuples."""
    return dict(json.loads(json.dumps(content, default=_plain_value)))


def _plain_value(value: object) -> object:
    """Convert a value that `json` does not know, such as a NumPy scalar."""
    if isinstance(value, np.ndarray | np.bool_):
        return value.tolist()
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value)
    raise TypeError(f"{reprlib.repr(value)} cannot be stored as JSON. Use numbers, text, lists and dicts.")


def write_arrays(path: Path, description: str, arrays: Arrays) -> None:
    """Write arrays and their description as an .npz file."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, description=description, **arrays)  # type: ignore[arg-type]
    write_bytes(path, buffer.getvalue())


def read_arrays(path: Path, problem: str) -> tuple[str, Arrays]:
    """Read what `write_arrays` wrote, without pickle. If that fails, the error gives the path and `problem`."""
    data = path.read_bytes()
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as file:
            arrays = dict(file)
        return str(arrays.pop("description")), arrays
    except Exception as error:  # zipfile, zlib and NumPy each raise their own types of error
        raise ValueError(f"'{path}' {problem}") from error


def _dict_without_duplicates(pairs: list[tuple[str, object]]) -> dict[str, object]:
    found: dict[str, object] = {}
    for name, value in pairs:
        if name in found and found[name] != value:
            raise ValueError(f"{name} is given twice")
        found[name] = value
    return found


def _check_finite_and_shallow(value: object, name: str, depth: int) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{name} is {value}")
    if isinstance(value, dict | list) and depth == 0:
        raise RecursionError
    if isinstance(value, dict):
        for key, item in value.items():
            _check_finite_and_shallow(item, key, depth - 1)
    elif isinstance(value, list):
        for item in value:
            _check_finite_and_shallow(item, name, depth - 1)


@contextmanager
def report_damage(source: Path) -> Iterator[None]:
    """Turn an error about a missing or invalid field into an error that names the file."""
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError, ValueError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"'{source}' is damaged: {cause}. Correct it, or restore it from a copy.") from error


def parse_record(record: type[Record], content: object, source: Path) -> Record:
    """Convert parsed JSON to a dataclass, a NamedTuple or a TypedDict, and check the type of each field."""
    with report_damage(source):
        result: Record = _convert(record, content, "")
        return result


def _convert(annotation: Any, value: Any, name: str) -> Any:
    """Convert a JSON value to the type `annotation`. `name` is its path in the file, for error messages."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if annotation in (object, Any):
        return value
    if annotation == Array:
        return np.array(_convert(list[float], value, name), float)
    if origin in (Union, UnionType):  # the only unions are of the form X | None
        if value is None:
            return None
        return _convert(next(argument for argument in arguments if argument is not NoneType), value, name)
    if type(value) is annotation:
        return value
    if annotation is float and type(value) is int:
        return value
    if annotation is int and type(value) is float and value.is_integer():
        return int(value)
    if origin is list and isinstance(value, list):
        return [_convert(arguments[0], item, f"{name}[{index}]") for index, item in enumerate(value)]

    expected_type = origin or annotation
    if expected_type in _TYPE_NAMES or not isinstance(value, dict):
        expected = _TYPE_NAMES.get(expected_type, "names with values")
        raise ValueError(f"{name} must be {expected}, not {show_value(value)}")
    prefix = f"{name}." if name else ""
    if origin is dict:
        return {key: _convert(arguments[1], item, prefix + key) for key, item in value.items()}
    return _convert_record(annotation, value, prefix)


def _convert_record(record: Any, content: Document, prefix: str) -> Any:
    annotations = get_type_hints(record)
    if is_dataclass(record):
        init_fields = [field for field in fields(record) if field.init]
        annotations = {field.name: annotations[field.name] for field in init_fields}
        optional = [
            field.name for field in init_fields if field.default is not MISSING or field.default_factory is not MISSING
        ]
    else:
        optional = list(getattr(record, "_field_defaults", ()))
    for key in content:
        if key not in annotations:
            raise ValueError(unknown_name_message("field", prefix + key, annotations))
    for key in annotations:
        if key not in content and key not in optional:
            raise KeyError(prefix + key)
    values = {key: _convert(annotations[key], value, prefix + key) for key, value in content.items()}
    return record(**values)
