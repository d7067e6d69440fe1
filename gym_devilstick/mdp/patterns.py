"""The argument `pattern`: a name, or a dict of the arguments of `orbit_through`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

from gym_devilstick.model.orbits import MAX_SPEED, Orbit
from gym_devilstick.model.parameters import Parameters
from gym_devilstick.model.patterns import built_in_patterns, orbit_through
from gym_devilstick.utils.validation import (
    as_finite_array,
    check_choice,
    check_number,
    show_value,
    suggest_names,
    unknown_name_message,
)

Pattern: TypeAlias = str | dict[str, Any]
NAMES = tuple(built_in_patterns(gravity=0.0))
_KEYS = ("angles", "positions", "speed")


def _canonical(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def check_pattern(value: object) -> Pattern:
    """Return a pattern in values that JSON can store."""
    if isinstance(value, str):
        return check_choice("pattern", _canonical(value), NAMES)
    if not isinstance(value, Mapping):
        raise TypeError(
            f"A pattern is a name such as 'flip', or a dict with angles, positions and speed, not {show_value(value)}."
        )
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
            raise ValueError(unknown_name_message("key of a pattern", key, ("name", *_KEYS)))

    missing = [key for key in _KEYS if key not in pattern]
    if missing and pattern.get("name") not in NAMES:
        raise ValueError(
            f"The pattern lacks {' and '.join(missing)}. Add that, or take it from a built-in pattern by giving its "
            f"name. {suggest_names(pattern.get('name', ''), NAMES)}"
        )
    return pattern


def orbit_of_pattern(parameters: Parameters, pattern: Pattern) -> Orbit:
    given: dict[str, Any] = {"name": pattern} if isinstance(pattern, str) else pattern
    name = given.get("name", "")
    if name in ("back-and-forth", "flip") and parameters.gravity == 0 and "positions" not in given:
        raise ValueError(f"The size of the pattern {name!r} is proportional to gravity. Make gravity more than 0.")
    arguments = built_in_patterns(parameters.gravity).get(name, {}) | given
    return orbit_through(parameters, arguments["angles"], arguments["positions"], arguments["speed"])
