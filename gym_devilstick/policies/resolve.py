"""Turning what a user gives to `evaluate` into labelled policies that are ready to play, and suit the env."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TypeAlias, cast

from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.envs.wrapper_checks import check_statistics
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.policies.compatibility import check_compatibility, has_arguments
from gym_devilstick.policies.load import AGENTS, known_name, load
from gym_devilstick.policies.requirements import LoadedPolicy, requirements_of
from gym_devilstick.policies.runner import PolicyRunner, PolicySource
from gym_devilstick.policies.stored_agent import StoredAgentPolicy
from gym_devilstick.policies.wrapped import Wrapped, parts_of, wrapped_factory
from gym_devilstick.registration import PROPELLER, TASKS
from gym_devilstick.wrappers.residual import base_policies

Entry: TypeAlias = PolicySource | Wrapped
Entries: TypeAlias = Entry | Sequence[Entry] | Mapping[str, object]
"""A dict that mixes names and functions is inferred to hold objects, so its values are checked at run time alone."""


def resolve_policies(entries: Entries, factory: EnvFactory, seed: int) -> dict[str, PolicyRunner]:
    """Return a runner for each label, from one policy, a list of them or a dict."""
    return make_runners(label_policies(entries), factory, seed)


def label_policies(entries: Entries) -> dict[str, Entry]:
    if isinstance(entries, Mapping):
        labelled = {str(label): cast(Entry, entry) for label, entry in entries.items()}
        if len(labelled) < len(entries):
            raise ValueError(f"Two of the labels {list(entries)} read the same. Give each policy its own.")
    else:
        labelled = {}
        for entry in cast("Sequence[Entry]", entries if isinstance(entries, list | tuple) else [entries]):
            label = label_of(entry)
            while label in labelled:
                label += f" ({len(labelled) + 1})"
            labelled[label] = entry
    if not labelled:
        raise ValueError("Give at least one policy, such as 'icpm'.")
    return labelled


def label_of(entry: object) -> str:
    if isinstance(entry, Wrapped):
        entry = parts_of(entry).policy
    if isinstance(entry, str | os.PathLike):
        return known_name(entry) or str(os.fspath(entry))
    return getattr(entry, "__name__", type(entry).__name__)


def make_runners(
    entries: Mapping[str, Entry], factory: EnvFactory, seed: int, *, warn_of_task: bool = True
) -> dict[str, PolicyRunner]:
    """Load what is given by name or path, and check that each policy suits the env. `seed` is for the random one."""
    return {label: _make_runner(label, entry, factory, seed, warn_of_task) for label, entry in entries.items()}


def check_designs(entries: Mapping[str, object], factory: EnvFactory) -> None:
    """Check the policy objects that were built for a task against the factory's task, whatever its wrappers do."""
    for label, policy in entries.items():
        needs = requirements_of(policy)
        if needs.task is not None:
            check_compatibility(LoadedPolicy(policy, label, needs, is_new=False), factory.task)


def _make_runner(label: str, entry: Entry, factory: EnvFactory, seed: int, warn_of_task: bool) -> PolicyRunner:
    given = None
    if isinstance(entry, Wrapped):
        entry, wrap, given = parts_of(entry)
        factory = wrapped_factory(factory, wrap)
        for layer in wrapper_chain(factory.single()):
            check_statistics(layer)
    env = factory.single()
    for base in base_policies(env):
        check_designs({f"The base policy of {label}": base}, factory)

    loaded = load(entry, env, label=label, seed=seed, given=given)
    env_is_default = not factory.own_env and "world" not in factory.arguments and _is_task(factory, PROPELLER)
    check_compatibility(loaded, env, warn_of_task=warn_of_task, env_is_default=env_is_default)
    return PolicyRunner(loaded.policy, factory, _task_of_chosen_agent(entry, loaded.policy, factory))


def _task_of_chosen_agent(entry: object, policy: object, factory: EnvFactory) -> str | None:
    """Name the task of the agent that a bare name has chosen, unless it plays exactly that task."""
    if not (isinstance(entry, str) and known_name(entry) in AGENTS and isinstance(policy, StoredAgentPolicy)):
        return None
    record = TASKS[policy.agent.description.env_id]
    return None if factory.record is record and _is_task(factory, record.id) else record.short_name


def _is_task(factory: EnvFactory, task_id: str) -> bool:
    """Whether the factory's env has the arguments of this task, and the ideal impact."""
    arguments = asdict(TaskArguments.from_mapping(TASKS[task_id].arguments))
    return factory.record.is_ideal and has_arguments(factory.task, arguments)
