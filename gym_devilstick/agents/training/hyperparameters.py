"""Checks of a run's hyperparameters. They need no torch, and run before any file is written."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import pairwise

from gym_devilstick.agents.training.algorithms import ALGORITHMS, MAX_SAMPLES, Choice, Domain, Integer, LayerWidths
from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.policies.stored_agent import input_size
from gym_devilstick.utils.file_formats import Document
from gym_devilstick.utils.validation import check_choice, check_flag, check_integer, check_number, show_value

NAMES = frozenset(name for algorithm in ALGORITHMS.values() for name in algorithm.hyperparameters)
MAX_WEIGHTS = 20_000_000
MAX_NUMBERS_IN_MEMORY = 500_000_000
_ACTION_SIZE = 2


def check_not_given_to_wrong_option(env_kwargs: Iterable[str], hyperparameters: Iterable[str]) -> None:
    """Refuse a hyperparameter that was given as an env argument, and the reverse."""
    for name in env_kwargs:
        if name in NAMES:
            raise ValueError(f"{name} is not an env argument. Give it with --hyper (in Python, hyperparameters).")
    for name in hyperparameters:
        if name in (*ARGUMENTS, "max_episode_steps") or str(name).startswith("world"):
            raise ValueError(f"{name} is not a hyperparameter. Give it with --set (in Python, env_kwargs).")


def check_given_hyperparameters(algo: str, hyperparameters: Mapping[str, object]) -> Document:
    """Like `check_hyperparameters`, for only some of them."""
    domains = ALGORITHMS[algo].hyperparameters
    if "observation" in hyperparameters and "observation" not in domains:
        raise ValueError(f"{algo} always sees the error from the orbit. Leave out --observation, or use ppo or sac.")
    checked = {}
    for given_name, value in hyperparameters.items():
        name = check_choice(f"{algo} hyperparameter", given_name, domains)
        checked[name] = _check_value(name, value, domains[name])
    return checked


def add_observation_choice(hyperparameters: Mapping[str, object] | None, observation: str | None) -> Document:
    """Add the choice of --observation, which is stored among the hyperparameters."""
    given = dict(hyperparameters or {})
    if observation is not None and given.setdefault("observation", observation) != observation:
        raise ValueError(f"The observation is given twice, as {observation} and {given['observation']}. Leave one out.")
    return given


def check_hyperparameters(algo: str, hyperparameters: Mapping[str, object]) -> Document:
    """Return the hyperparameters as plain Python values, under their canonical names."""
    algorithm = ALGORITHMS[algo]
    checked = check_given_hyperparameters(algo, hyperparameters)
    if not checked.get("spin_action"):
        checked.pop("spin_action", None)  # so a run without it is stored as it always was
    if checked.get("observation", "raw") == "raw":
        checked.pop("observation", None)  # so a run on raw observations is stored as it always was
        for name in ("action_scale", "spin_action"):
            if name in checked and not algorithm.uses_env_gradients:
                raise ValueError(f"{name} has no effect on raw observations. Leave it out, or use --observation error.")
    elif "action_scale" not in checked:
        raise ValueError("The hyperparameter 'action_scale' is missing.")
    for name in algorithm.required:
        if name not in checked:
            raise ValueError(f"The hyperparameter {name!r} is missing.")
    check_integer("n_envs × n_steps", checked["n_envs"] * checked.get("n_steps", 1), 1, MAX_SAMPLES)
    return checked


def _check_value(name: str, value: object, domain: Domain) -> object:
    if isinstance(domain, type):
        return check_flag(name, value)
    if isinstance(domain, Choice):
        return check_choice(name, value, domain.options)
    if isinstance(domain, Integer):
        return check_integer(name, value, domain.low, domain.high)
    if isinstance(domain, LayerWidths):
        if not isinstance(value, list | tuple):
            raise ValueError(f"{name} must be a list of layer widths, such as [64, 64], not {show_value(value)}.")
        return [check_integer(f"each width in {name}", width, domain.low, domain.high) for width in value]
    if domain.allows_auto and str(value).lower() == "auto":
        return "auto"
    return check_number(name, value, domain.low, domain.high)


def check_size(hyperparameters: Document) -> None:
    """Refuse a network or a buffer that would take several GB. The sizes are estimates."""
    inputs = input_size(hyperparameters.get("observation", "raw"), hyperparameters.get("history", 0))
    memory = hyperparameters.get("memory", 0)
    widths = [inputs + memory, *hyperparameters["net_arch"], _ACTION_SIZE]
    weights = sum(fan_in * fan_out for fan_in, fan_out in pairwise(widths)) + 2 * memory * widths[0]
    if weights > MAX_WEIGHTS:
        raise ValueError(
            f"The network would have {weights:,} weights, and {MAX_WEIGHTS:,} is the limit. Make net_arch smaller."
        )

    rollout_size = hyperparameters["n_envs"] * hyperparameters.get("n_steps", 1)
    buffer_size = hyperparameters.get("buffer_size", rollout_size)
    batch_size = min(hyperparameters.get("batch_size", buffer_size), MAX_SAMPLES)
    numbers_in_buffer = buffer_size * (2 * inputs + 5)
    numbers_in_backpropagation = 4 * batch_size * sum(widths)
    numbers = numbers_in_buffer + numbers_in_backpropagation
    if numbers > MAX_NUMBERS_IN_MEMORY:
        raise ValueError(
            f"Training would hold {numbers:,} numbers in memory, and {MAX_NUMBERS_IN_MEMORY:,} is the limit. "
            "Lower n_envs, n_steps, buffer_size, batch_size, history or net_arch."
        )
