"""From what a user enters in a comparison to labelled players that suit its env."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TypeAlias, cast

from gym_devilstick.baselines.registry import canonical_name
from gym_devilstick.envs.inspection import check_statistics
from gym_devilstick.envs.types import Arguments
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.factory.env_ids import describe_env
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.policies import compatibility
from gym_devilstick.policies.load import NAMES, load
from gym_devilstick.policies.runner import PolicyRunner, PolicySource
from gym_devilstick.policies.stored_agent import StoredAgentPolicy
from gym_devilstick.policies.wrapped import Wrapped, parts_of
from gym_devilstick.registration import PROPELLER
from gym_devilstick.wrappers.residual import base_policies

Entry: TypeAlias = PolicySource | Wrapped
Entries: TypeAlias = Entry | Sequence[Entry] | Mapping[str, object]
"""A dict that mixes names and functions is inferred to hold objects, so its values are checked at run time alone."""


def resolve_policies(entries: Entries, factory: EnvFactory, seed: int) -> dict[str, PolicyRunner]:
    """Return the players by label, from one policy, a list of them or a dict."""
    ready = make_runners(label_policies(entries, factory), factory, seed)
    for label, runner in ready.items():
        _warn_of_default_task(label, runner.policy, factory)
    return ready


def label_policies(entries: Entries, factory: EnvFactory) -> dict[str, Entry]:
    if isinstance(entries, Mapping):
        named = {str(label): cast(Entry, entry) for label, entry in entries.items()}
        if len(named) < len(entries):
            raise ValueError(f"Two of the labels {list(entries)} read the same. Give each policy its own.")
    else:
        named = {}
        for entry in cast("Sequence[Entry]", entries if isinstance(entries, list | tuple) else [entries]):
            label = label_of(entry)
            while label in named:
                label += f" ({len(named) + 1})"
            named[label] = entry
    if not named:
        raise ValueError("Give at least one policy, such as 'icpm'.")
    for label, entry in named.items():
        compatibility.warn_of_other_task(label, entry, factory.task)
    return named


def make_runners(entries: Mapping[str, Entry], factory: EnvFactory, seed: int) -> dict[str, PolicyRunner]:
    """Load what is given by name or path, with `seed` for its own chance, and check that each suits the env."""
    return {label: _player(label, entry, factory, seed) for label, entry in entries.items()}


def _player(label: str, entry: Entry, factory: EnvFactory, seed: int) -> PolicyRunner:
    normalised = False
    if isinstance(entry, Wrapped):
        entry, wrap, normalised = parts_of(entry)
        factory = factory.wrapped(wrap)
    env = factory.single()
    for base in base_policies(env):
        compatibility.warn_of_other_task(f"The base policy of {label}", base, factory.task)
    if isinstance(entry, str | os.PathLike):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "A wrapper changes")  # it is refused next
            policy = load(entry, env, seed=seed, normalised=normalised)
        if not hasattr(policy, "observation_space"):  # a zip has been checked
            compatibility.check_fit(label, policy, env)
        return PolicyRunner(policy, factory)
    if isinstance(entry, type) or not (hasattr(entry, "predict") or callable(entry)):
        raise TypeError(
            f"{entry!r} is not a policy. Give a name, a path, an object with predict, such as ICPM(env), "
            "or a function from one observation to one action."
        )
    compatibility.check_fit(label, entry, env)
    find_normaliser = getattr(entry, "get_vec_normalize_env", None)
    if normalised or find_normaliser is None:
        return PolicyRunner(entry, factory)
    if (normaliser := find_normaliser()) is not None:
        if getattr(entry, "num_timesteps", 0) >= 10:
            check_statistics(normaliser)
        return PolicyRunner(entry, factory, normaliser)
    if compatibility.saw_vec_normalize(vars(entry)) and vars(entry).get("_last_obs") is None:
        warnings.warn(
            f"{label} was trained with VecNormalize, and has lost it. Its score is wrong unless that had "
            "norm_obs=False. To be sure, give the path of its zip.",
            stacklevel=2,
        )
    elif compatibility.saw_vec_normalize(vars(entry)):
        raise ValueError(
            f"{label} was trained with VecNormalize, and this object has lost the statistics. Give the path of its "
            "zip instead, with the statistics saved beside it as vecnormalize.pkl."
        )
    compatibility.check_last_observation(label, vars(entry), env)
    return PolicyRunner(entry, factory)


def label_of(entry: object) -> str:
    entry = parts_of(entry)[0] if isinstance(entry, Wrapped) else entry
    if isinstance(entry, str) and canonical_name(entry) in NAMES:
        return canonical_name(entry)
    if isinstance(entry, str | os.PathLike):
        return str(os.fspath(entry))
    return getattr(entry, "__name__", type(entry).__name__)


def _warn_of_default_task(label: str, policy: object, factory: EnvFactory) -> None:
    """Only the default task can be played by oversight."""
    plays_default = not (factory.own_env or "world" in factory.arguments) and _agrees(factory, asdict(TaskArguments()))
    if isinstance(policy, StoredAgentPolicy) and plays_default:
        d = policy.agent.description
        if d.env_id != PROPELLER or not _agrees(factory, d.env_kwargs):
            warnings.warn(
                f"{label} was trained on {describe_env(d.env_id, d.env_kwargs)}, but plays the default task, "
                f"{PROPELLER}. For its own, give --env and --set (in Python, env_id and env_kwargs).",
                stacklevel=2,
            )


def _agrees(factory: EnvFactory, arguments: Arguments) -> bool:
    played = {**factory.task.arguments, "world": {}}
    return all(played.get(name, value) == value for name, value in arguments.items() if name != "action_units")
