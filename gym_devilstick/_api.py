"""The package's top-level functions, which take policies by name as well as by object."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from functools import partial

from numpy.typing import ArrayLike

from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation import Estimate, Report, basin, rollouts, sensitivity
from gym_devilstick.evaluation.comparison import compare
from gym_devilstick.evaluation.plot_result import PlotResult
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.factory.make_env import EnvSource
from gym_devilstick.model import Trajectory
from gym_devilstick.policies import sb3_guesses
from gym_devilstick.policies.load import load_policy
from gym_devilstick.policies.resolve import (
    Entries,
    Entry,
    check_designs,
    label_of,
    label_policies,
    make_runners,
    resolve_policies,
)
from gym_devilstick.registration import PROPELLER
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import Array

__all__ = ["evaluate", "load_policy", "plot_basin", "plot_sensitivity", "rollout"]


def evaluate(
    policies: Entries,
    env_id: EnvSource = PROPELLER,
    *,
    episodes: int = 1000,
    seed: int = 0,
    env_kwargs: Arguments | None = None,
    reference: str | None = None,
) -> Report:
    """Play every policy on the same starts, sticks and noise.

    A policy that raises, or returns NaN, is named in a warning and in the report's `errors`; the others'
    results are kept.

    Args:
        policies: One policy, a list, or a dict from labels to policies. Each is a name or path that
            `load_policy` takes, an object whose `predict` takes a batch of observations, or a function, without
            memory, from one observation to one action. A model that needs wrappers of its own goes in `Wrapped`.
        env_id: A task's id or short name; your own id, also as `module:Id`; a function that returns an env; or an
            env, which is copied and left untouched.
        episodes: How many episodes each policy plays.
        seed: Chooses the episodes.
        env_kwargs: Arguments of the env, `max_episode_steps` and `world` included.
        reference: The policy from which the table gives each one's paired difference, in place of the ICPM: a label,
            or a name or path, which then plays too.
    """
    factory = EnvFactory(env_id, env_kwargs)
    report = make_report(policies, factory, episodes, seed, reference)
    for name, error in report.errors.items():
        warnings.warn(f"The policy {name} failed: {error}", stacklevel=2)
    return report


def make_report(policies: Entries, factory: EnvFactory, episodes: int, seed: int, reference: str | None) -> Report:
    runners = resolve_policies(policies, factory, seed)
    if reference is not None and reference not in runners:
        if not isinstance(reference, str | os.PathLike):
            raise TypeError(f"reference must be a label among {list(runners)}, a name or a path, not {reference!r}.")
        if label_of(reference) not in runners:
            runners |= resolve_policies(reference, factory, seed)
        reference = label_of(reference)
    report = compare(factory, runners, episodes, seed, reference)
    for label, returns in report.returns.items():
        sb3_guesses.warn_of_collapse(label, runners[label].policy, returns.mean() / factory.horizon)
    return report


def rollout(
    policy: Entry,
    env_id: EnvSource = PROPELLER,
    *,
    seed: int = 0,
    start: ArrayLike | None = None,
    env_kwargs: Arguments | None = None,
) -> Trajectory:
    """Play one episode, and return it for `gym_devilstick.rendering` to film, show or plot.

    `seed` is that of `env.reset`, such as one of a report's `episode_seeds`, and `start` is (hx, hy, θ, vx, vy, ω).
    The rest is as in `evaluate`.
    """
    factory = EnvFactory(env_id, env_kwargs)
    (runner,) = resolve_policies([policy], factory, seed).values()
    return rollouts.rollout(runner, seed, start).trajectory


def plot_basin(
    policies: Entries,
    path: PathLike | None = None,
    env_id: EnvSource = PROPELLER,
    *,
    x: str = "hx",
    y: str = "vx",
    resolution: int = 61,
    seed: int = 0,
    env_kwargs: Arguments | None = None,
) -> PlotResult[Array]:
    """Draw from which starts each policy reaches the orbit, over two state components.

    The other components are those of the orbit at θ = 0. `x` and `y` are among hx, hy, theta, vx, vy and omega;
    the rest is as in `evaluate`. If a policy fails, the others are drawn before a ValueError names it.

    Returns:
        For each policy, a grid with a row for each y: the impulses to settle, or 0 if the stick stays up off the
        orbit, −1 if it is dropped, and −2 if the start is outside the task's limits. Its `figure` is the picture.
    """
    factory = EnvFactory(env_id, env_kwargs)
    return basin.compute_basins(factory, resolve_policies(policies, factory, seed), path, x, y, resolution, seed)


def plot_sensitivity(
    policies: Entries,
    path: PathLike | None = None,
    env_id: EnvSource = PROPELLER,
    *,
    argument: str,
    values: Sequence[float],
    episodes: int = 1000,
    seed: int = 0,
    env_kwargs: Arguments | None = None,
) -> PlotResult[list[Estimate]]:
    """Draw each policy's return against an env `argument`, such as `mass_spread` or `world.gravity`.

    A policy given by name is made anew for each value. The rest is as in `plot_basin`.

    Returns:
        For each policy, its return at each value. The dict's `figure` is the picture.
    """
    factory = EnvFactory(env_id, env_kwargs)
    labelled = label_policies(policies)
    check_designs(labelled, factory)
    runners_for = partial(make_runners, labelled, seed=seed, warn_of_task=False)
    return sensitivity.compute_sensitivity(factory, runners_for, path, argument, values, episodes, seed)
