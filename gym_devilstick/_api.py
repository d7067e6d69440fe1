"""The package's top-level functions, which accept a policy as a name, a path or an object."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike, NDArray

from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.make_env import EnvSource
from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation import Estimate, Report, basin, floquet, rollouts, sensitivity
from gym_devilstick.evaluation.comparison import PlotResult, compare
from gym_devilstick.model import Trajectory
from gym_devilstick.policies.load import label_of, load_policy
from gym_devilstick.policies.resolve import Entries, Entry, choose_env, resolve_policies
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import Array

__all__ = ["evaluate", "floquet_multipliers", "load_policy", "plot_basin", "plot_sensitivity", "rollout"]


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
    factory = choose_env(policies, env_id, env_kwargs)
    report = make_report(policies, factory, episodes, seed, reference)
    for name, error in report.errors.items():
        warnings.warn(f"The policy {name} failed: {error}", stacklevel=2)
    return report


def make_report(policies: Entries, factory: EnvFactory, episodes: int, seed: int, reference: str | None) -> Report:
    """Do the work of `evaluate`, without a warning for a policy that fails."""
    runners = resolve_policies(policies, factory, seed)
    if reference is not None and reference not in runners:
        if not isinstance(reference, str | os.PathLike):
            raise TypeError(f"reference must be a label among {list(runners)}, a name or a path, not {reference!r}.")
        if label_of(reference) not in runners:
            runners |= resolve_policies(reference, factory, seed)
        reference = label_of(reference)
    return compare(factory, runners, episodes, seed, reference)


def rollout(
    policy: Entry,
    env_id: EnvSource | None = None,
    *,
    seed: int = 0,
    start: ArrayLike | None = None,
    env_kwargs: Arguments | None = None,
) -> Trajectory:
    """Run one episode and return its trajectory, which `gym_devilstick.rendering` can show, plot or save as a video.

    `seed` is given to `env.reset`. To replay an episode of a report, use one of its `episode_seeds`. `start` is the
    initial state (hx, hy, θ, vx, vy, ω). The other arguments are as in `evaluate`.

    A wrapper that resets its env during the episode, or that continues in another env, is refused.
    """
    factory = choose_env([policy], env_id, env_kwargs)
    (runner,) = resolve_policies([policy], factory, seed).values()
    return rollouts.rollout(runner, seed, start).trajectory


def floquet_multipliers(
    policy: Entry, env_id: EnvSource | None = None, *, env_kwargs: Arguments | None = None
) -> NDArray[Any]:
    """Return the five Floquet multipliers of the closed loop over one cycle, with the largest magnitude first.

    They are the factors by which small errors in (hx, hy, vx, vy, ω) change in each cycle, and they may be complex. The
    loop is stable if all have a magnitude below 1. It is linearised about the motion into which the policy settles,
    without any disturbance. The arguments are as in `evaluate`.

    Raises:
        ValueError: The policy has a memory or does not settle, or the task has a delay.
    """
    factory = floquet.without_noise(choose_env([policy], env_id, env_kwargs))
    ((label, runner),) = resolve_policies([policy], factory, seed=0).items()
    return floquet.compute_multipliers(label, runner)


def plot_basin(
    policies: Entries,
    path: PathLike | None = None,
    env_id: EnvSource | None = None,
    *,
    x: str = "hx",
    y: str = "vx",
    resolution: int = 61,
    seed: int = 0,
    env_kwargs: Arguments | None = None,
) -> PlotResult[Array]:
    """Plot each policy's basin of attraction: the initial states from which it reaches the orbit.

    Two state variables, `x` and `y`, vary on a grid. Choose them from hx, hy, theta, vx, vy and omega. The others have
    the orbit's values at its first hit. The other arguments are as in `evaluate`. If a policy fails, the others are
    plotted, and then a ValueError names it.

    Returns:
        A dict with a grid for each policy, which has a row for each y. A positive entry is the number of impulses
        until the stick settles. 0 means that the stick stays up but off the orbit, −1 that it is dropped, and −2 that
        the initial state is outside the task's limits. The dict's attribute `figure` is the plot.
    """
    factory = choose_env(policies, env_id, env_kwargs)
    runners = resolve_policies(policies, factory, seed)
    return basin.compute_basins(factory, runners, path, x, y, resolution, seed)


def plot_sensitivity(
    policies: Entries,
    path: PathLike | None = None,
    env_id: EnvSource | None = None,
    *,
    argument: str,
    values: Sequence[float],
    episodes: int = 1000,
    seed: int = 0,
    env_kwargs: Arguments | None = None,
) -> PlotResult[list[Estimate]]:
    """Plot each policy's return against an env `argument`, such as `mass_spread` or `world.gravity`.

    A policy that you give by name is built again for each value. The other arguments are as in `plot_basin`.

    Returns:
        A dict with each policy's return at each value. Its attribute `figure` is the plot.
    """
    factory = choose_env(policies, env_id, env_kwargs)
    return sensitivity.compute_sensitivity(factory, policies, path, argument, values, episodes, seed)
