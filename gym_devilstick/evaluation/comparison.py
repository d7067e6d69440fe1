"""Comparing policies on the same starts, sticks and noise."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import numpy as np

from gym_devilstick._version import __version__
from gym_devilstick.baselines import ICPM
from gym_devilstick.envs import Failure, inspection
from gym_devilstick.evaluation.episodes import EpisodeResults, episode_seeds, run_episodes
from gym_devilstick.evaluation.report import Report
from gym_devilstick.evaluation.statistics import Estimate, estimate, rate_estimate
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.utils.validation import Array

Given = TypeVar("Given")
Result = TypeVar("Result")


def each_policy(
    policies: Mapping[str, Given], work: Callable[[Given], Result]
) -> tuple[dict[str, Result], dict[str, str]]:
    """Return what `work` gives for each policy, and the errors of those it fails on."""
    results, errors = {}, {}
    for name, policy in policies.items():
        try:
            results[name] = work(policy)
        except Exception as error:  # a user's policy may raise anything, and must not cost the others' results
            errors[name] = f"{type(error).__name__}: {error}{_place(error)}"
    return results, errors


def _place(error: Exception) -> str:
    """Name the last line that ran in the first file outside this package, which is the policy's own."""
    ours = Path(__file__).parents[1]
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if ours not in Path(frame.filename).parents]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f" (at {Path(own[-1].filename).name}:{own[-1].lineno})" if own else ""


def _metrics(played: EpisodeResults, horizon: int, reference: Array | None) -> dict[str, Estimate | None]:
    settled = played.settling[played.successes > 0]
    return {
        "return": estimate(played.returns),
        "lost_reward": estimate(horizon - played.returns),
        "difference_from_icpm": None if reference is None else estimate(played.returns - reference),
        "success_rate": rate_estimate(played.successes),
        "drop_rate": rate_estimate(played.failures != Failure.NONE),
        **{f"{cause.name.lower()}_rate": rate_estimate(played.failures == cause) for cause in Failure if cause},
        "impulses_to_settle": estimate(settled) if len(settled) else None,
        "control_effort": estimate(played.efforts),
        "seconds_per_action": estimate(np.asarray(played.seconds)),
    }


def compare(
    factory: EnvFactory, players: Mapping[str, PolicyRunner], episodes: int, seed: int, reference: str | None = None
) -> Report:
    seeds, env, icpm = episode_seeds(seed, episodes), factory.single(), None
    if not (inspection.changes_observations(env) or inspection.changes_actions(env)):
        with suppress(ValueError):  # a task for which the ICPM has no design has no difference from it
            icpm = run_episodes(PolicyRunner(ICPM(env), factory), seeds).returns
    played, errors = each_policy(players, lambda runner: run_episodes(runner, seeds))
    return Report(
        env_id=factory.env_id,
        env_kwargs=factory.arguments,
        seed=int(seed),
        episode_seeds=seeds,
        metrics={name: _metrics(result, factory.horizon, icpm) for name, result in played.items()},
        returns={name: result.returns for name, result in played.items()},
        errors=errors,
        package_version=__version__,
        own_env=factory.own_env,
        reference=reference,
        privileges={name: kind for name in played if (kind := players[name].privilege)},
    )
