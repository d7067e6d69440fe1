"""The arguments of `reset`, as the single and the vector env both take them."""

from __future__ import annotations

import numbers
from collections.abc import Mapping

from gym_devilstick.utils.validation import unknown_name_message


def check_seed(seed: object) -> int | None:
    if seed is None:
        return None
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be None or a whole number, 0 or more, not {seed!r}.")
    return int(seed)


def check_options(options: object, known: tuple[str, ...]) -> Mapping[str, object]:
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, such as {{'state': [...]}}, not {options!r}.")
    for name in options:
        if name not in known and name != "minari_autoseed":  # Minari's collector passes its own option on
            raise ValueError(unknown_name_message("reset option", name, known))
    return options
