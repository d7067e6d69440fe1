"""Patterns as a user gives them: a name, or a dict of the arguments of `orbit_through`. A routine has a list."""

from __future__ import annotations

import json
import pickle
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gym_devilstick.model.orbits import MAX_SPEED, Orbit
from gym_devilstick.model.parameters import Parameters
from gym_devilstick.model.patterns import built_in_patterns, orbit_through, timed_orbit
from gym_devilstick.utils.validation import (
    as_finite_array,
    check_choice,
    check_integer,
    check_length,
    check_number,
    show_value,
    suggest_names,
)

Pattern: TypeAlias = str | dict[str, Any]
Patterns: TypeAlias = str | list[Pattern]
"""Those of a routine: a list, or the name of a set that ships with the package."""
NAMES = tuple(built_in_patterns(gravity=0.0))
MAX_PATTERNS = 32
"""With a one-hot goal, which has a number for each."""
MAX_PATTERNS_WITH_TARGET = 10_000
SETS = ("train", "test", "long", "wide", "classic")
SETS_FOLDER = Path(__file__).with_name("pattern_sets")
MAX_SEQUENCE = 1_000_000
_KEYS = ("angles", "positions", "speed", "flight_times")
Result = TypeVar("Result")


def cache_by_value(function: Callable[..., Result]) -> Callable[..., Result]:
    """Like `lru_cache`, for arguments that hold lists and dicts.

    An evaluation may make a thousand envs, and they should not each work out, and hold, a thousand orbits.
    """
    cached = lru_cache(maxsize=16)(lambda pickled: function(*pickle.loads(pickled)))

    def call(*arguments: object) -> Result:
        try:
            pickled = pickle.dumps(arguments)
        except (pickle.PicklingError, TypeError, AttributeError):  # the function will say what is wrong with them
            return function(*arguments)
        return cached(pickled)

    return call


def _canonical(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def check_pattern(value: object) -> Pattern:
    """Return a pattern in values that JSON can store."""
    if isinstance(value, str):
        return check_choice("pattern", _canonical(value), NAMES)
    if not isinstance(value, Mapping):
        raise TypeError(f"A pattern is a name such as 'flip', or a dict from fit_pattern, not {show_value(value)}.")
    pattern: dict[str, Any] = {}
    for key, entry in value.items():
        if key == "name":
            if not isinstance(entry, str):
                raise TypeError(f"A pattern's name must be text, not {show_value(entry)}.")
            pattern[key] = _canonical(entry) if _canonical(entry) in NAMES else entry
        elif key == "speed":
            pattern[key] = check_number("The pattern's speed", entry, 1e-6, MAX_SPEED)
        elif key in _KEYS:
            pattern[key] = as_finite_array(f"The pattern's {key}", entry).tolist()
        else:
            raise ValueError(f"Unknown key of a pattern {key!r}. {suggest_names(key, ('name', *_KEYS))}")

    missing = [key for key in ("angles", "positions") if key not in pattern]
    if missing and pattern.get("name") not in NAMES:
        advice = suggest_names(pattern.get("name", ""), NAMES)
        raise ValueError(f"The pattern lacks {' and '.join(missing)}. Add them, or name a built-in pattern. {advice}")
    return pattern


def orbit_of_pattern(parameters: Parameters, pattern: Pattern) -> Orbit:
    given: dict[str, Any] = {"name": pattern} if isinstance(pattern, str) else pattern
    name = given.get("name", "")
    if name in ("back-and-forth", "flip") and parameters.gravity == 0 and "positions" not in given:
        raise ValueError(f"The size of the pattern {name!r} is proportional to gravity. Make gravity more than 0.")
    built_in = built_in_patterns(parameters.gravity)[name] if name in NAMES else {}
    if "flight_times" in given:
        built_in.pop("speed", None)
    arguments = built_in | given
    arguments.pop("name", None)
    return orbit_through(parameters, **arguments)


def _as_list(name: str, value: object, example: str, longest: int) -> list[object]:
    if not isinstance(value, list | tuple | range | np.ndarray) or not np.iterable(value) or len(value[:1]) == 0:
        raise TypeError(f"{name} must be a list that is not empty, such as {example}, not {show_value(value)}.")
    check_length(name, value, longest)
    return list(value)


@cache_by_value
def check_patterns(value: object, goal: str) -> Patterns:
    """Return the name of a set, or a list of patterns."""
    if isinstance(value, str) and _canonical(value) in SETS:
        if goal != "target":
            raise ValueError(f"The set {value!r} has too many patterns for a one-hot goal. Give goal='target' too.")
        return _canonical(value)
    fewest, most, example = 2, MAX_PATTERNS, "['flip', 'propeller']"
    if goal == "target":
        fewest, most, example = 1, MAX_PATTERNS_WITH_TARGET, f"{example}, or one of the sets {', '.join(SETS)}"
    patterns = [check_pattern(each) for each in _as_list("patterns", value, example, most)]
    check_integer("The number of patterns in a routine", len(patterns), fewest, most)
    name, count = Counter(pattern_names(patterns)).most_common(1)[0]
    if count > 1:
        raise ValueError(f"Two patterns are called {name!r}. Leave one out, or give it another name.")
    return patterns


@cache
def _read_set(name: str) -> list[dict[str, Any]]:
    return list(json.loads((SETS_FOLDER / f"{name}.json").read_bytes()))


def orbits_of_patterns(parameters: Parameters, patterns: Patterns) -> list[Orbit]:
    orbits = []
    if isinstance(patterns, str):  # the patterns of a set are known to close
        if parameters.gravity == 0:
            raise ValueError(f"The size of the set {patterns!r} is proportional to gravity. Make gravity more than 0.")
        size = parameters.gravity / Parameters().gravity
        for each in _read_set(patterns):
            angles, positions, times = (np.array(each[key]) for key in ("angles", "positions", "flight_times"))
            orbits.append(timed_orbit(parameters, angles, size * positions, times))
        return orbits
    for name, pattern in zip(pattern_names(patterns), patterns, strict=True):
        try:
            orbits.append(orbit_of_pattern(parameters, pattern))
        except ValueError as error:
            raise ValueError(f"{name!r} in patterns: {error}") from error
    return orbits


def pattern_names(patterns: Patterns) -> tuple[str, ...]:
    """Return the name of each pattern of a routine. Patterns of the same name are told apart by their speed."""
    listed = _read_set(patterns) if isinstance(patterns, str) else patterns
    dicts: list[dict[str, Any]] = [{"name": each} if isinstance(each, str) else each for each in listed]
    names = [each.get("name", f"pattern {index}") for index, each in enumerate(dicts)]
    counts = Counter(names)
    return tuple(
        f"{name} at {each['speed']:g} rad/s" if counts[name] > 1 and "speed" in each else name
        for name, each in zip(names, dicts, strict=True)
    )


def command_index(value: object, names: Sequence[str]) -> int:
    """Return the index of the pattern that a user means by a name or an index."""
    if not isinstance(value, str):
        return check_integer("A command's index", value, 0, len(names) - 1)
    for spelling in (value, _canonical(value)):
        if spelling in names:
            return names.index(spelling)
    advice = suggest_names(value, names) if len(names) <= MAX_PATTERNS else f"Give a name such as {names[0]!r}."
    raise ValueError(f"Unknown command {value!r}. {advice}")


def check_sequence(value: object, patterns: Patterns) -> list[str | int]:
    names = pattern_names(patterns)
    commands = _as_list("sequence", value, "['flip', 'propeller'] or [1, 2]", MAX_SEQUENCE)
    indices = [command_index(command, names) for command in commands]
    return [names[index] if isinstance(given, str) else index for given, index in zip(commands, indices, strict=True)]
