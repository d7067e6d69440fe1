"""Turning what a user gives to `evaluate` into an env, and labelled policies that are ready to play in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, cast

import gymnasium as gym

from gym_devilstick.baselines import Random
from gym_devilstick.baselines.policy import PolicyLike, inputs_of, privilege_of
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.env_ids import (
    arguments_of,
    default_arguments,
    describe_env,
    name_task,
    short_name,
    spec_id,
    strip_module,
)
from gym_devilstick.envs.factory.make_env import EnvSource, merge_arguments
from gym_devilstick.envs.types import Arguments
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.envs.wrapper_checks import check_statistics
from gym_devilstick.policies.input_descriptions import describe_inputs
from gym_devilstick.policies.load import (
    DesignError,
    NamedTask,
    label_of,
    load_and_check,
    recorded_task,
    training_task,
)
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.policies.wrapped import (
    Wrapped,
    has_interface_wrappers,
    needs_own_wrappers,
    our_wrappers,
    own_wrappers,
    parts_of,
    training_env_of,
    wrapped_factory,
)
from gym_devilstick.registration import PROPELLER, TASKS
from gym_devilstick.transforms import base_policies
from gym_devilstick.utils.files import PathLike

Entry: TypeAlias = PolicyLike | PathLike | Wrapped
Entries: TypeAlias = Entry | Sequence[Entry] | Mapping[str, object]
"""A dict that mixes names and functions is inferred to hold objects, so its values are checked at run time alone."""


def choose_env(entries: Entries, source: EnvSource | None, arguments: Arguments | None) -> EnvFactory:
    """Return the env that the user has given. Without one, return the task that the policies record, or Propeller."""
    if source is not None:
        return EnvFactory(source, arguments)
    tasks = {}
    for label, entry in label_policies(entries).items():
        task = _recorded_task(entry)
        if task is not None:
            env_id, own_arguments = task
            # A file must not choose the module that is imported.
            if strip_module(env_id) not in gym.registry:
                raise ValueError(f"{label} was trained on your own env, {env_id}. Give it with --env, or as env_id.")
            tasks[label] = (strip_module(env_id), merge_arguments(own_arguments, arguments))
    factories = {label: EnvFactory(*task) for label, task in tasks.items()}
    if not factories:
        return EnvFactory(PROPELLER, arguments)
    first, *others = factories.values()
    if any(_what_is_played(other) != _what_is_played(first) for other in others):
        listed = "; ".join(f"{label}: {describe_env(short_name(task[0]), task[1])}" for label, task in tasks.items())
        raise ValueError(f"The policies are for different tasks ({listed}). Choose one with --env, or as env_id.")
    return first


def _recorded_task(entry: Entry) -> NamedTask | None:
    parts = parts_of(entry)
    if parts is not None and parts.env is not None:
        return name_task(arguments_of(parts.env), spec_id(parts.env))
    return recorded_task(_without_wrappers(entry))


def _what_is_played(factory: EnvFactory) -> tuple[object, ...]:
    return factory.task_arguments, factory.arguments.get("world"), factory.horizon, factory.own_env


def resolve_policies(entries: Entries, factory: EnvFactory, seed: int) -> dict[str, PolicyRunner]:
    """Return a runner for each label, from one policy, a list of them or a dict. `seed` is for the random policy."""
    return {label: _make_runner(label, entry, factory, seed) for label, entry in label_policies(entries).items()}


def label_policies(entries: Entries) -> dict[str, Entry]:
    if isinstance(entries, Mapping):
        labelled = {str(label): cast(Entry, entry) for label, entry in entries.items()}
        if len(labelled) < len(entries):
            raise ValueError(f"Two of the labels {list(entries)} read the same. Give each policy its own.")
    else:
        labelled = {}
        for entry in cast("Sequence[Entry]", entries if isinstance(entries, list | tuple) else [entries]):
            label = label_of(_without_wrappers(entry))
            while label in labelled:
                label += f" ({len(labelled) + 1})"
            labelled[label] = entry
    if not labelled:
        raise ValueError("Give at least one policy, such as 'icpm'.")
    return labelled


def _without_wrappers(entry: Entry) -> Any:
    parts = parts_of(entry)
    return entry if parts is None else parts.policy


def _make_runner(label: str, entry: Entry, factory: EnvFactory, seed: int) -> PolicyRunner:
    parts = parts_of(entry)
    source = _without_wrappers(entry)
    wrap = None if parts is None else parts.wrap
    training_env = training_env_of(entry)
    # A live model brings its wrappers, unless the user's env has wrappers of that kind already.
    if training_env is not None and needs_own_wrappers(training_env) and not has_interface_wrappers(factory.single()):
        wrap = own_wrappers(training_env)
    if wrap is not None:
        factory = wrapped_factory(factory, wrap)
    env = factory.single()
    if wrap is not None:
        for layer in wrapper_chain(env):
            check_statistics(layer)

    try:
        policy = load_and_check(source, env, label=label, seed=seed, wrappers_are_given=wrap is not None)
    except DesignError as error:
        return PolicyRunner(Random(env), factory, error=error)

    notes = [inputs_of(policy)]
    if notes == [None] and wrap is not None and our_wrappers(env):
        notes = [describe_inputs(our_wrappers(env))]
    trained_on = training_task(policy)
    if trained_on is not None:
        notes.append(_note_of_other_task(*trained_on, factory))
    privileges = [privilege_of(each) for each in (policy, *base_policies(env))]
    privilege = "truth" if "truth" in privileges else next(filter(None, privileges), None)
    return PolicyRunner(policy, factory, ", ".join(filter(None, notes)) or None, privilege)


def _note_of_other_task(env_id: str, arguments: Arguments, factory: EnvFactory) -> str | None:
    """Say on which task an agent was trained, unless it plays that task."""
    of_task = {name: value for name, value in arguments.items() if name in factory.task_arguments}
    if env_id in TASKS:
        trained = {**default_arguments(env_id), **of_task}
    else:
        trained = {**factory.task_arguments, **of_task} if strip_module(env_id) == strip_module(factory.env_id) else {}
    return None if trained == factory.task_arguments else f"trained on {describe_env(short_name(env_id), of_task)}"
