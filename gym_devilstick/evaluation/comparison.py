"""Comparing policies on the same episodes: from what a user gives to `evaluate`, to the report."""

from __future__ import annotations

import os
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import gymnasium as gym
import numpy as np

from gym_devilstick._version import __version__
from gym_devilstick.baselines import BASELINES, ICPM, Random
from gym_devilstick.baselines.policy import PolicyLike, inputs_of, privilege_of
from gym_devilstick.envs import Failure, wrapper_checks
from gym_devilstick.envs.ids import (
    arguments_of,
    default_arguments,
    describe_env,
    name_task,
    short_name,
    spec_id,
    strip_module,
)
from gym_devilstick.envs.making import EnvSource, merge_arguments
from gym_devilstick.envs.setup import Setup
from gym_devilstick.envs.spaces import describe_inputs
from gym_devilstick.envs.types import Arguments
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.envs.wrapper_checks import check_statistics
from gym_devilstick.evaluation.episodes import EpisodeResults, PolicyRunner, episode_seeds, run_episodes
from gym_devilstick.evaluation.report import Report
from gym_devilstick.evaluation.statistics import Estimate, estimate, rate_estimate
from gym_devilstick.evaluation.tables import sort_labels
from gym_devilstick.policies.load import (
    DesignError,
    NamedTask,
    label_of,
    load_and_check,
    recorded_task,
    training_task,
)
from gym_devilstick.policies.wrapped import (
    Wrapped,
    has_interface_wrappers,
    needs_own_wrappers,
    our_wrappers,
    own_wrappers,
    parts_of,
    training_env_of,
    wrapped_setup,
)
from gym_devilstick.registration import PROPELLER, TASKS
from gym_devilstick.transforms import base_policies
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import Array

Entry: TypeAlias = PolicyLike | PathLike | Wrapped
Entries: TypeAlias = Entry | Sequence[Entry] | Mapping[str, object]
"""A dict that mixes names and functions is inferred to hold objects, so its values are checked at run time alone."""


def evaluate(
    policies: Entries,
    env_id: EnvSource | None = None,
    *,
    episodes: int = 1000,
    seed: int = 0,
    env_kwargs: Arguments | None = None,
    reference: str | None = None,
) -> Report:
    """Evaluate policies on the same episodes: the same initial states, physical parameters and noise.

    If a policy raises an error or returns NaN, you get a warning, and the report lists it in `errors`. The results of
    the other policies are kept.

    Args:
        policies: One policy, a list, or a dict from labels to policies. A policy is a name or a path that
            `load_policy` accepts, an object whose `predict` takes a batch of observations, or a stateless function
            from one observation to one action. If a model needs its own wrappers, give it as `Wrapped`.
        env_id: A task's id or short name, your own id (also as `module:Id`), a function that returns an env, or an
            env, which is not changed. The default is the task that the policies record, or else Propeller.
        episodes: The number of episodes for each policy.
        seed: The random seed of the episodes.
        env_kwargs: Further arguments of the env, including `max_episode_steps` and `world`.
        reference: The table gives each policy's paired difference from this one. The default is the ICPM. Give a
            label, or the name or path of another policy, which is then evaluated too.
    """
    setup = choose_env(policies, env_id, env_kwargs)
    report = make_report(policies, setup, episodes, seed, reference)
    for name, error in report.errors.items():
        warnings.warn(f"The policy {name} failed: {error}", stacklevel=2)
    return report


def make_report(policies: Entries, setup: Setup, episodes: int, seed: int, reference: str | None) -> Report:
    """Do the work of `evaluate`, without a warning for a policy that fails."""
    runners = resolve_policies(policies, setup, seed)
    if reference is not None and reference not in runners:
        if not isinstance(reference, str | os.PathLike):
            raise TypeError(f"reference must be a label among {list(runners)}, a name or a path, not {reference!r}.")
        if label_of(reference) not in runners:
            runners |= resolve_policies(reference, setup, seed)
        reference = label_of(reference)
    return compare(setup, runners, episodes, seed, reference)


def choose_env(entries: Entries, source: EnvSource | None, arguments: Arguments | None) -> Setup:
    """Return the env that the user has given. Without one, return the task that the policies record, or Propeller."""
    if source is not None:
        return Setup(source, arguments)
    tasks = {}
    for label, entry in label_policies(entries).items():
        task = _recorded_task(entry)
        if task is not None:
            env_id, own_arguments = task
            # A file must not choose the module that is imported.
            if strip_module(env_id) not in gym.registry:
                raise ValueError(f"{label} was trained on your own env, {env_id}. Give it with --env, or as env_id.")
            tasks[label] = (strip_module(env_id), merge_arguments(own_arguments, arguments))
    setups = {label: Setup(*task) for label, task in tasks.items()}
    if not setups:
        return Setup(PROPELLER, arguments)
    first, *others = setups.values()
    if any(_what_is_played(other) != _what_is_played(first) for other in others):
        listed = "; ".join(f"{label}: {describe_env(short_name(task[0]), task[1])}" for label, task in tasks.items())
        raise ValueError(f"The policies are for different tasks ({listed}). Choose one with --env, or as env_id.")
    return first


def _recorded_task(entry: Entry) -> NamedTask | None:
    parts = parts_of(entry)
    if parts is not None and parts.env is not None:
        return name_task(arguments_of(parts.env), spec_id(parts.env))
    return recorded_task(_without_wrappers(entry))


def _what_is_played(setup: Setup) -> tuple[object, ...]:
    return setup.task_arguments, setup.arguments.get("world"), setup.horizon, setup.own_env


def resolve_policies(entries: Entries, setup: Setup, seed: int) -> dict[str, PolicyRunner]:
    """Return a runner for each label, from one policy, a list of them or a dict. `seed` is for the random policy."""
    return {label: _make_runner(label, entry, setup, seed) for label, entry in label_policies(entries).items()}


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


def _make_runner(label: str, entry: Entry, setup: Setup, seed: int) -> PolicyRunner:
    parts = parts_of(entry)
    source = _without_wrappers(entry)
    wrap = None if parts is None else parts.wrap
    training_env = training_env_of(entry)
    # A live model brings its wrappers, unless the user's env has wrappers of that kind already.
    if training_env is not None and needs_own_wrappers(training_env) and not has_interface_wrappers(setup.single()):
        wrap = own_wrappers(training_env)
    if wrap is not None:
        setup = wrapped_setup(setup, wrap)
    env = setup.single()
    if wrap is not None:
        for layer in wrapper_chain(env):
            check_statistics(layer)

    try:
        policy = load_and_check(source, env, label=label, seed=seed, wrappers_are_given=wrap is not None)
    except DesignError as error:
        return PolicyRunner(Random(env), setup, error=error)

    notes = [inputs_of(policy)]
    if notes == [None] and wrap is not None and our_wrappers(env):
        notes = [describe_inputs(our_wrappers(env))]
    trained_on = training_task(policy)
    if trained_on is not None:
        notes.append(_note_of_other_task(*trained_on, setup))
    privileges = [privilege_of(each) for each in (policy, *base_policies(env))]
    privilege = "truth" if "truth" in privileges else next(filter(None, privileges), None)
    return PolicyRunner(policy, setup, ", ".join(filter(None, notes)) or None, privilege)


def _note_of_other_task(env_id: str, arguments: Arguments, setup: Setup) -> str | None:
    """Say on which task an agent was trained, unless it plays that task."""
    of_task = {name: value for name, value in arguments.items() if name in setup.task_arguments}
    if env_id in TASKS:
        trained = {**default_arguments(env_id), **of_task}
    else:
        trained = {**setup.task_arguments, **of_task} if strip_module(env_id) == strip_module(setup.env_id) else {}
    return None if trained == setup.task_arguments else f"trained on {describe_env(short_name(env_id), of_task)}"


Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_PATTERNS_FOR_ICPM = 32
"""The ICPM is designed and applied for one pattern at a time, which takes a minute for a thousand patterns."""


def compare(
    setup: Setup, runners: Mapping[str, PolicyRunner], episodes: int, seed: int, reference: str | None = None
) -> Report:
    """Play every policy on the same episodes, and return the report."""
    seeds = episode_seeds(seed, episodes)
    setup.prepare(len(seeds))
    icpm_returns = _icpm_returns(setup, seeds)
    results, errors = try_each_policy(runners, lambda runner: run_episodes(runner, seeds))
    warn_if_episodes_differ(results)
    played = {label: runners[label] for label in results}
    return Report(
        env_id=setup.env_id,
        env_kwargs=setup.arguments,
        seed=int(seed),
        episode_seeds=seeds,
        metrics={label: compute_metrics(result, setup.max_return, icpm_returns) for label, result in results.items()},
        returns={label: result.returns for label, result in results.items()},
        errors=errors,
        package_version=__version__,
        own_env=setup.own_env,
        reference=reference,
        privileges=privileges_by_label(played),
        inputs=inputs_by_label(played),
    )


def _icpm_is_quick(setup: Setup) -> bool:
    return len(setup.task.orbits) <= _MOST_PATTERNS_FOR_ICPM


def _icpm_returns(setup: Setup, seeds: list[int]) -> Array | None:
    """Return the ICPM's returns, or None if it cannot play in this env, or would take long."""
    env = setup.single()
    if not _icpm_is_quick(setup) or wrapper_checks.changes_observations(env) or wrapper_checks.changes_actions(env):
        return None
    try:
        return run_episodes(PolicyRunner(ICPM(env), setup), seeds).returns
    except ValueError:  # the ICPM has no design for some tasks
        return None


def baseline_returns(setup: Setup, seeds: list[int], *more_names: str) -> dict[str, float]:
    """Return the mean return of the quick controllers that a learner is measured against, and of those named."""
    names = ["icpm", "lqr"] if _icpm_is_quick(setup) else ["lqr"]
    if setup.task.settings.mass_spread or setup.task.settings.inertia_spread:
        names.append("ekf-lqr")
    returns = {}
    for name in dict.fromkeys([*names, *more_names]):
        with suppress(ValueError):  # for an unusual task, the design of a controller may fail
            runner = PolicyRunner(BASELINES[name](setup.single()), setup)
            returns[name] = float(run_episodes(runner, seeds).returns.mean())
    return returns


def privileges_by_label(runners: Mapping[str, PolicyRunner]) -> dict[str, str]:
    """Return the privilege of each policy that has one."""
    privileges = {label: runner.privilege for label, runner in runners.items()}
    return {label: privilege for label, privilege in privileges.items() if privilege}


def inputs_by_label(runners: Mapping[str, PolicyRunner]) -> dict[str, str]:
    """Return what each learned agent was given."""
    return {label: runner.inputs for label, runner in runners.items() if runner.inputs}


def warn_if_episodes_differ(results: Mapping[str, EpisodeResults]) -> None:
    """Warn if the same seeds gave two policies different starts, worlds or hidden values."""
    for (label, result), (next_label, next_result) in pairwise(results.items()):
        if not np.allclose(result.initial_conditions, next_result.initial_conditions, rtol=1e-6, atol=1e-6):
            warnings.warn(
                f"{label} and {next_label} did not meet the same episodes, so their scores differ by chance too. "
                "Your env draws random numbers that the seed does not control. Draw them in a wrapper's reset, "
                "from self.np_random, after the inner env's reset.",
                stacklevel=2,
            )
            return


def try_each_policy(
    policies: Mapping[str, Item], play: Callable[[Item], Result]
) -> tuple[dict[str, Result], dict[str, str]]:
    """Return the result of `play` for each policy, and the error message for each policy on which it fails."""
    results = {}
    errors = {}
    for label, policy in policies.items():
        try:
            results[label] = play(policy)
        except Exception as error:  # a user's policy may raise anything, and the others must still play
            errors[label] = describe_error(error)
    return results, errors


def describe_error(error: Exception) -> str:
    """Give the error, and the last line that ran in the user's file, which is the first outside this package."""
    package = Path(__file__).parents[1]
    frames = [each for each in traceback.extract_tb(error.__traceback__) if package not in Path(each.filename).parents]
    lines = [each.lineno for each in frames if each.filename == frames[0].filename]
    place = f" (at {Path(frames[0].filename).name}:{lines[-1]})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


def compute_metrics(
    results: EpisodeResults, max_return: int | None, icpm_returns: Array | None
) -> dict[str, Estimate | None]:
    metrics: dict[str, Estimate | None] = {
        "return": estimate(results.returns),
        "lost_reward": None if max_return is None else estimate(max_return - results.returns),
        "difference_from_icpm": None if icpm_returns is None else estimate(results.returns - icpm_returns),
        "success_rate": rate_estimate(results.successes),
        "drop_rate": rate_estimate(results.failures != Failure.NONE),
    }
    for cause in Failure:
        if cause != Failure.NONE:
            metrics[f"{cause.name.lower()}_rate"] = rate_estimate(results.failures == cause)
    settling = results.settling[results.successes > 0]
    metrics["impulses_to_settle"] = estimate(settling) if len(settling) else None
    metrics["control_effort"] = estimate(results.efforts)
    metrics["seconds_per_action"] = estimate(results.seconds)
    return metrics


class PlotResult(dict[str, Result]):
    """The numbers of a plot, for each policy. A notebook shows the plot. Pickles name this class in this module.

    Attributes:
        figure: The plot, as a matplotlib figure.
        privileges: As in a `Report`.
        inputs: As in a `Report`.
    """

    figure: Any

    def __init__(self, numbers: Mapping[str, Result], runners: Mapping[str, PolicyRunner]) -> None:
        played = {label: runners[label] for label in numbers}
        self.privileges = privileges_by_label(played)
        self.inputs = inputs_by_label(played)
        super().__init__({label: numbers[label] for label in sort_labels(numbers, self.privileges)})

    def _repr_png_(self) -> bytes:
        return bytes(self.figure._repr_png_())
