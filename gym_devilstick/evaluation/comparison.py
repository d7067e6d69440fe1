"""Comparing policies on the same episodes: from what a user gives to `evaluate`, to the report."""

from __future__ import annotations

import os
import traceback
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn, TypeAlias, TypeVar

import gymnasium as gym
import numpy as np

from gym_devilstick._version import __version__
from gym_devilstick.baselines.policy import PolicyLike, inputs_of, privilege_of
from gym_devilstick.envs import Failure
from gym_devilstick.envs.making import (
    EnvSource,
    default_arguments,
    describe_env,
    merge_arguments,
    name_task_of,
    short_name,
    strip_module,
)
from gym_devilstick.envs.setup import Setup
from gym_devilstick.envs.spaces import describe_inputs
from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation.episodes import EpisodeResults, PolicyRunner, episode_seeds, run_episodes
from gym_devilstick.evaluation.report import Report
from gym_devilstick.evaluation.statistics import Estimate, estimate, rate_estimate
from gym_devilstick.evaluation.tables import sort_labels
from gym_devilstick.policies.load import DesignError, label_of, load_and_check, recorded_task, training_task
from gym_devilstick.policies.wrapped import Wrapped, our_wrappers, parts_of, wrapped_setup, wrappers_for
from gym_devilstick.registration import PROPELLER, TASKS
from gym_devilstick.transforms.applying import base_policies
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import Array

Entry: TypeAlias = PolicyLike | PathLike | Wrapped
Entries: TypeAlias = Entry | Sequence[Entry] | Mapping[str, object]
"""A dict that mixes names and functions is inferred to hold objects, so its values are checked at run time alone."""
Result = TypeVar("Result")
_MOST_PATTERNS_FOR_ICPM = 32
"""The ICPM is designed and applied for one pattern at a time, which takes a minute for a thousand patterns."""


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
    runners = resolve_policies(policies, setup, seed)
    if not isinstance(reference, str | os.PathLike | None):
        raise TypeError(f"reference must be a label among {list(runners)}, a name or a path, not {reference!r}.")
    if reference is not None and reference not in runners:
        if label_of(reference) not in runners:
            runners |= resolve_policies(reference, setup, seed)
        reference = label_of(reference)

    seeds = episode_seeds(seed, episodes)
    results, errors = play_policies(setup, runners, seeds)
    for label, error in errors.items():
        warnings.warn(f"The policy {label} failed: {error}", stacklevel=2)
    icpm_returns = _controller_returns("icpm", setup, seeds) if _icpm_is_quick(setup) else None
    played = {label: runners[label] for label in results}
    return Report(
        env_id=setup.env_id,
        env_kwargs=setup.arguments,
        seed=int(seed),
        episode_seeds=seeds,
        metrics={label: _metrics(result, setup.max_return, icpm_returns) for label, result in results.items()},
        returns={label: result.returns for label, result in results.items()},
        errors=errors,
        package_version=__version__,
        own_env=setup.own_env,
        reference=reference,
        privileges=privileges_by_label(played),
        inputs=inputs_by_label(played),
    )


def choose_env(entries: Entries, source: EnvSource | None, arguments: Arguments | None) -> Setup:
    """Return the env that the user has given. Without one, return the task that the policies record, or Propeller."""
    if source is not None:
        return Setup(source, arguments)
    setups = {}
    for label, entry in label_policies(entries).items():
        policy, _, training_env = parts_of(entry)
        task = recorded_task(policy) if training_env is None else name_task_of(training_env)
        if task is not None:
            env_id, own_arguments = task
            if strip_module(env_id) not in gym.registry:  # a file must not choose the module that is imported
                raise ValueError(f"{label} was trained on your own env, {env_id}. Give it with --env, or as env_id.")
            setups[label] = Setup(strip_module(env_id), merge_arguments(own_arguments, arguments))
    envs = [(each.task_arguments, each.arguments.get("world"), each.horizon, each.own_env) for each in setups.values()]
    if any(other != envs[0] for other in envs):
        tasks = [f"{label}: {describe_env(short_name(each.env_id), each.arguments)}" for label, each in setups.items()]
        raise ValueError(f"The policies are for different tasks ({'; '.join(tasks)}). Choose one with --env or env_id.")
    return next(iter(setups.values())) if setups else Setup(PROPELLER, arguments)


def label_policies(entries: Entries) -> dict[str, Any]:
    """Return each policy by its label, from one policy, a list of them or a dict."""
    if isinstance(entries, Mapping):
        pairs = [(str(label), entry) for label, entry in entries.items()]
    else:
        listed = entries if isinstance(entries, list | tuple) else [entries]
        pairs = [(label_of(parts_of(entry)[0]), entry) for entry in listed]
    if not pairs:
        raise ValueError("Give at least one policy, such as 'icpm'.")
    labelled: dict[str, Any] = {}
    for label, entry in pairs:
        while label in labelled:
            label += f" ({len(labelled) + 1})"
        labelled[label] = entry
    return labelled


def resolve_policies(entries: Entries, setup: Setup, seed: int) -> dict[str, PolicyRunner]:
    """Load each policy, with the setup of the envs that it plays in. `seed` is for the random policy."""
    return {label: _make_runner(label, entry, setup, seed) for label, entry in label_policies(entries).items()}


def _make_runner(label: str, entry: Entry, setup: Setup, seed: int) -> PolicyRunner:
    env = setup.single()
    wrap = wrappers_for(entry, env)
    if wrap is not None:
        setup = wrapped_setup(setup, wrap)
        env = setup.single()
    try:
        policy = load_and_check(parts_of(entry)[0], env, label, seed, is_wrapped=wrap is not None)
    except DesignError as error:
        return PolicyRunner(partial(_fail, error), setup)

    inputs = inputs_of(policy)
    if inputs is None and wrap is not None and our_wrappers(env):
        inputs = describe_inputs(our_wrappers(env))
    notes = filter(None, [inputs, _note_of_other_task(policy, setup)])
    privileges = [privilege_of(each) for each in (policy, *base_policies(env))]
    privilege = "truth" if "truth" in privileges else next(filter(None, privileges), None)
    return PolicyRunner(policy, setup, ", ".join(notes) or None, privilege)


def _fail(error: Exception, _observation: object) -> NoReturn:
    raise error


def _note_of_other_task(policy: object, setup: Setup) -> str | None:
    """Say on which task an agent was trained, unless it plays that task."""
    trained_on = training_task(policy)
    if trained_on is None:
        return None
    env_id, arguments = trained_on
    of_task = {name: value for name, value in arguments.items() if name in setup.task_arguments}
    if env_id in TASKS:
        trained = {**default_arguments(env_id), **of_task}
    else:
        trained = {**setup.task_arguments, **of_task} if strip_module(env_id) == strip_module(setup.env_id) else {}
    return None if trained == setup.task_arguments else f"trained on {describe_env(short_name(env_id), of_task)}"


def play_policies(
    setup: Setup, runners: Mapping[str, PolicyRunner], seeds: list[int], starts: Array | None = None
) -> tuple[dict[str, EpisodeResults], dict[str, str]]:
    """Play the same episodes with each policy. Return their results, and the error of each policy that fails."""
    setup.prepare(len(seeds))
    results = {}
    errors = {}
    for label, runner in runners.items():
        try:
            results[label] = run_episodes(runner, seeds, starts)
        except Exception as error:  # a user's policy may raise anything, and the others must still play
            errors[label] = describe_error(error)
    for first, second in pairwise(results):
        if not np.allclose(results[first].initial_conditions, results[second].initial_conditions, 1e-6, 1e-6):
            warnings.warn(
                f"{first} and {second} did not meet the same episodes, so their scores differ by chance too. "
                "Your env draws random numbers that the seed does not control. Draw them in a wrapper's reset, "
                "from self.np_random, after the inner env's reset.",
                stacklevel=3,
            )
            break
    return results, errors


def _icpm_is_quick(setup: Setup) -> bool:
    return len(setup.task.orbits) <= _MOST_PATTERNS_FOR_ICPM


def _controller_returns(name: str, setup: Setup, seeds: list[int]) -> Array | None:
    try:
        return run_episodes(_make_runner(name, name, setup, 0), seeds).returns
    except ValueError:  # it has no design for this task, or the env's wrappers do not suit it
        return None


def baseline_returns(setup: Setup, seeds: list[int], *more_names: str) -> dict[str, float]:
    """Return the mean return of the quick controllers that a learner is measured against, and of those named."""
    names = ["icpm", "lqr"] if _icpm_is_quick(setup) else ["lqr"]
    if setup.task.settings.mass_spread or setup.task.settings.inertia_spread:
        names.append("ekf-lqr")
    returns = {name: _controller_returns(name, setup, seeds) for name in dict.fromkeys([*names, *more_names])}
    return {name: float(each.mean()) for name, each in returns.items() if each is not None}


def privileges_by_label(runners: Mapping[str, PolicyRunner]) -> dict[str, str]:
    return {label: runner.privilege for label, runner in runners.items() if runner.privilege}


def inputs_by_label(runners: Mapping[str, PolicyRunner]) -> dict[str, str]:
    return {label: runner.inputs for label, runner in runners.items() if runner.inputs}


def describe_error(error: Exception) -> str:
    """Give the error, and the last line that ran in the user's file, which is the first outside this package."""
    package = Path(__file__).parents[1]
    frames = [each for each in traceback.extract_tb(error.__traceback__) if package not in Path(each.filename).parents]
    lines = [each.lineno for each in frames if each.filename == frames[0].filename]
    place = f" (at {Path(frames[0].filename).name}:{lines[-1]})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


def _metrics(results: EpisodeResults, max_return: int | None, icpm_returns: Array | None) -> dict[str, Estimate | None]:
    causes = [cause for cause in Failure if cause != Failure.NONE]
    settling = results.settling[results.successes > 0]
    return {
        "return": estimate(results.returns),
        "lost_reward": None if max_return is None else estimate(max_return - results.returns),
        "difference_from_icpm": None if icpm_returns is None else estimate(results.returns - icpm_returns),
        "success_rate": rate_estimate(results.successes),
        "drop_rate": rate_estimate(results.failures != Failure.NONE),
        **{f"{cause.name.lower()}_rate": rate_estimate(results.failures == cause) for cause in causes},
        "impulses_to_settle": estimate(settling) if len(settling) else None,
        "control_effort": estimate(results.efforts),
        "seconds_per_action": estimate(results.seconds),
    }


class PlotResult(dict[str, Result]):
    """The numbers of a plot for each policy, with its `figure`, and with `privileges` and `inputs` as in a `Report`.

    Pickles name this class in this module.
    """

    figure: Any

    def __init__(self, numbers: Mapping[str, Result], runners: Mapping[str, PolicyRunner]) -> None:
        played = {label: runners[label] for label in numbers}
        self.privileges = privileges_by_label(played)
        self.inputs = inputs_by_label(played)
        super().__init__({label: numbers[label] for label in sort_labels(numbers, self.privileges)})

    def _repr_png_(self) -> bytes:
        return bytes(self.figure._repr_png_())
