"""The hyperparameters that a run may set, checked without torch and before anything is written."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.utils.file_formats import Document
from gym_devilstick.utils.validation import check_choice, check_integer, check_number, show_value
from gym_devilstick.wrappers.history import MAX_HISTORY

OURS = ("n_envs", "history", "net_arch", "activation", "log_std_init", "residual_scale")
"""These shape the envs and the network. The others go to Stable-Baselines3 under their own names."""

_MAX_SAMPLES, MAX_WEIGHTS, MAX_NUMBERS = 10_000_000, 20_000_000, 500_000_000
# A range with whole ends takes whole numbers.
_SHARED: dict[str, Any] = {
    "n_envs": (1, 65_536),
    "history": (0, MAX_HISTORY),
    "net_arch": (1, 8192),
    "activation": ("tanh", "relu"),
    "residual_scale": (1e-6, 2.0),
    "learning_rate": (0.0, 1.0),
    "gamma": (0.0, 1.0),
    "batch_size": (2, 1_000_000),
}
_RANGES: dict[str, dict[str, Any]] = {
    "ppo": {
        **_SHARED,
        "log_std_init": (-10.0, 2.0),
        "n_steps": (2, _MAX_SAMPLES),
        "n_epochs": (1, 1000),
        "gae_lambda": (0.0, 1.0),
        **dict.fromkeys(("clip_range", "ent_coef", "vf_coef", "max_grad_norm", "target_kl"), (0.0, 1000.0)),
    },
    "sac": {
        **_SHARED,
        "buffer_size": (1, _MAX_SAMPLES),
        "learning_starts": (0, _MAX_SAMPLES),
        "gradient_steps": (1, 10_000),
        "train_freq": (1, 10_000),
        "tau": (0.0, 1.0),
        "ent_coef": (0.0, 1000.0),
        "target_entropy": (-1000.0, 1000.0),
    },
    "apg": {
        **{name: _SHARED[name] for name in ("n_envs", "net_arch", "learning_rate")},
        "n_steps": (2, 1000),
        "memory": (0, 8192),
        "max_grad_norm": (1e-9, 1000.0),
    },
}
NAMES = frozenset(name for ranges in _RANGES.values() for name in ranges)


def check_not_swapped(env_kwargs: Iterable[str], hyperparameters: Iterable[str]) -> None:
    for name in env_kwargs:
        if name in NAMES:
            raise ValueError(f"{name} is no env argument. Give it with --hyper (in Python, hyperparameters).")
    for name in hyperparameters:
        if name in (*ARGUMENTS, "max_episode_steps") or str(name).startswith("world"):
            raise ValueError(f"{name} is no hyperparameter. Give it with --set (in Python, env_kwargs).")


def check_hyperparameters(algo: str, hyperparameters: Mapping[str, object]) -> Document:
    """Return the hyperparameters as plain Python values."""
    ranges = _RANGES[algo]

    def check(name: str, value: object) -> object:
        limits = ranges[name]
        if name == "activation":
            return check_choice(name, value, limits)
        if name == "net_arch":
            if not isinstance(value, list | tuple):
                raise ValueError(f"net_arch must be a list of layer widths, such as [64, 64], not {show_value(value)}.")
            return [check_integer("each width in net_arch", width, *limits) for width in value]
        if (algo, name, str(value).lower()) == ("sac", "ent_coef", "auto"):
            return "auto"
        return (check_integer if isinstance(limits[0], int) else check_number)(name, value, *limits)

    named = {check_choice(f"{algo} hyperparameter", name, ranges): value for name, value in hyperparameters.items()}
    result: Document = {name: check(name, value) for name, value in named.items()}
    if missing := [name for name in (ranges if algo == "apg" else _SHARED) if name not in result]:
        raise ValueError(f"The hyperparameter {missing[0]!r} is missing.")
    check_integer("n_envs × n_steps", result["n_envs"] * result.get("n_steps", 1), 1, _MAX_SAMPLES)
    return result


def check_size(h: Document) -> None:
    """Refuse a network, or a store of samples, that would take several GB."""
    inputs, memory = 7 + 9 * h.get("history", 0), h.get("memory", 0)
    widths = [inputs + memory, *h["net_arch"], 2]
    weights = sum(before * after for before, after in pairwise(widths)) + 2 * memory * widths[0]
    if weights > MAX_WEIGHTS:
        raise ValueError(
            f"The network would have {weights:,} weights, and {MAX_WEIGHTS:,} is the limit. Shrink net_arch."
        )
    samples = h.get("buffer_size", h["n_envs"] * h.get("n_steps", 1))
    numbers = samples * (2 * inputs + 5) + 4 * min(h.get("batch_size", samples), _MAX_SAMPLES) * sum(widths)
    if numbers > MAX_NUMBERS:
        raise ValueError(
            f"Training would hold {numbers:,} numbers at once, and {MAX_NUMBERS:,} is the limit. "
            "Lower n_envs, n_steps, buffer_size, batch_size, history or net_arch."
        )
