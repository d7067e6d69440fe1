"""Comparing policies on the same starts, sticks and noise. `report.py` chooses which metrics a table shows."""

from __future__ import annotations

import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from gym_devilstick._version import __version__
from gym_devilstick.baselines import BASELINES, ICPM
from gym_devilstick.envs import Failure, wrapper_checks
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.env_ids import describe_env
from gym_devilstick.evaluation.episodes import EpisodeResults, episode_seeds, run_episodes
from gym_devilstick.evaluation.report import Report
from gym_devilstick.evaluation.statistics import Estimate, estimate, rate_estimate
from gym_devilstick.evaluation.tables import sort_labels
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.validation import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Entry = TypeVar("Entry")
Result = TypeVar("Result")
_MOST_PATTERNS_FOR_ICPM = 32
"""The ICPM is designed and applied for one pattern at a time, which takes a minute for a thousand patterns."""


def compare(
    factory: EnvFactory, runners: Mapping[str, PolicyRunner], episodes: int, seed: int, reference: str | None = None
) -> Report:
    """Play every policy on the same episodes, and return the report."""
    seeds = episode_seeds(seed, episodes)
    factory.prepare(len(seeds))
    icpm_returns = _icpm_returns(factory, seeds)
    results, errors = try_each_policy(runners, lambda runner: run_episodes(runner, seeds))
    warn_if_episodes_differ(results)
    played = {label: runners[label] for label in results}
    return Report(
        env_id=factory.env_id,
        env_kwargs=factory.arguments,
        seed=int(seed),
        episode_seeds=seeds,
        metrics={label: compute_metrics(result, factory.max_return, icpm_returns) for label, result in results.items()},
        returns={label: result.returns for label, result in results.items()},
        errors=errors,
        package_version=__version__,
        own_env=factory.own_env,
        reference=reference,
        privileges=privileges_by_label(played),
        inputs=inputs_by_label(played),
    )


def _icpm_is_quick(factory: EnvFactory) -> bool:
    return len(factory.task.orbits) <= _MOST_PATTERNS_FOR_ICPM


def _icpm_returns(factory: EnvFactory, seeds: list[int]) -> Array | None:
    """Return the ICPM's returns, or None if it cannot play in this env, or would take long."""
    env = factory.single()
    if not _icpm_is_quick(factory) or wrapper_checks.changes_observations(env) or wrapper_checks.changes_actions(env):
        return None
    try:
        return run_episodes(PolicyRunner(ICPM(env), factory), seeds).returns
    except ValueError:  # the ICPM has no design for some tasks
        return None


def baseline_returns(factory: EnvFactory, seeds: list[int], *more_names: str) -> dict[str, float]:
    """Return the mean return of the quick controllers that a learner is measured against, and of those named."""
    names = ["icpm", "lqr"] if _icpm_is_quick(factory) else ["lqr"]
    if factory.task.settings.mass_spread or factory.task.settings.inertia_spread:
        names.append("ekf-lqr")
    returns = {}
    for name in dict.fromkeys([*names, *more_names]):
        with suppress(ValueError):  # for an unusual task, the design of a controller may fail
            runner = PolicyRunner(BASELINES[name](factory.single()), factory)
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
    policies: Mapping[str, Entry], play: Callable[[Entry], Result]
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
    places = [
        f" (at {Path(each.filename).name}:{each.lineno})" for each in frames if each.filename == frames[0].filename
    ]
    return f"{type(error).__name__}: {error}{''.join(places[-1:])}"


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


Numbers = TypeVar("Numbers")


class PlotResult(dict[str, Numbers]):
    """The numbers of a plot, for each policy. A notebook shows the plot.

    Attributes:
        figure: The plot, as a matplotlib figure.
        privileges: As in a `Report`.
        inputs: As in a `Report`.
    """

    figure: Figure

    def __init__(self, numbers: Mapping[str, Numbers], runners: Mapping[str, PolicyRunner]) -> None:
        played = {label: runners[label] for label in numbers}
        self.privileges = privileges_by_label(played)
        self.inputs = inputs_by_label(played)
        super().__init__({label: numbers[label] for label in sort_labels(numbers, self.privileges)})

    def _repr_png_(self) -> bytes:
        return bytes(cast(Any, self.figure)._repr_png_())


def raise_policy_errors(errors: Mapping[str, str]) -> None:
    if errors:
        raise ValueError("; ".join(f"{label} failed, and is left out: {error}" for label, error in errors.items()))


def env_title(factory: EnvFactory) -> str:
    return for_plot(describe_env(factory.env_id, factory.arguments, factory.own_env))
