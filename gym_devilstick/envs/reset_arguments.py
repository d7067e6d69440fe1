"""Checking the arguments of `reset`."""

from __future__ import annotations

import numbers
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.types import Flags
from gym_devilstick.mdp.noise import UINT64_MASK
from gym_devilstick.utils.validation import unknown_name_message


def check_seed(seed: object) -> int | None:
    if seed is None:
        return None
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be None or a whole number, 0 or more, not {seed!r}.")
    return int(seed)


def check_seeds(seed: object, num_envs: int) -> tuple[NDArray[np.uint64], Flags]:
    """Return the seed of each env of a batch, and whether it has one."""
    if isinstance(seed, list | tuple | range | np.ndarray):
        if len(seed) != num_envs:
            raise ValueError(f"A list of seeds must have one for each of the {num_envs} envs, not {len(seed)}.")
        seeds = [check_seed(each) for each in seed]
        has_seed = np.array([each is not None for each in seeds])
        return np.array([(each or 0) & UINT64_MASK for each in seeds], np.uint64), has_seed
    first = check_seed(seed)
    consecutive = np.arange(num_envs, dtype=np.uint64) + np.uint64((first or 0) & UINT64_MASK)
    return consecutive, np.full(num_envs, first is not None)


def check_reset_mask(value: object, num_envs: int) -> Flags:
    if value is None:
        return np.ones(num_envs, bool)
    mask = np.array(value)
    if mask.dtype != bool or mask.shape != (num_envs,):
        raise ValueError(f"reset_mask must be {num_envs} booleans, not {mask.dtype} values of shape {mask.shape}.")
    return mask


def check_options(options: object, known: tuple[str, ...]) -> Mapping[str, object]:
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, such as {{'state': [...]}}, not {options!r}.")
    for name in options:
        if name not in known and name != "minari_autoseed":  # Minari's collector passes its own option on
            raise ValueError(unknown_name_message("reset option", name, known))
    return options
