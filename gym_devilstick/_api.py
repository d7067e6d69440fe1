"""The package's top-level functions, which take policies by name as well as by object."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from gym_devilstick._checks import Array
from gym_devilstick._files import PathLike
from gym_devilstick.agents.lineup import labelled, loaded, named_policies
from gym_devilstick.agents.loading import load_policy
from gym_devilstick.envs.lookup import PROPELLER, Blueprint
from gym_devilstick.evaluation import Estimate, Report, probes, rollouts
from gym_devilstick.evaluation.comparison import compare
from gym_devilstick.model import Trajectory

__all__ = ["evaluate", "load_policy", "plot_basin", "plot_sensitivity", "rollout"]


def evaluate(
    policies: Any,
    env_id: str = PROPELLER,
    *,
    episodes: int = 1000,
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
) -> Report:
    """Play every policy on the same starts, sticks and noise.

    A policy that raises, or returns NaN, is named in a warning and in the report's `errors`; the others'
    results are kept.

    Args:
        policies: One policy, a list, or a dict from labels to policies. Each is a name or path that
            `load_policy` takes, an object whose `predict` takes a batch of observations, or a function, without
            memory, from one observation to one action.
        env_id: The task.
        episodes: How many episodes each policy plays.
        seed: Chooses the episodes.
        env_kwargs: Arguments of the env, `max_episode_steps` included.
    """
    blueprint = Blueprint(env_id, env_kwargs)
    report = compare(blueprint, named_policies(policies, blueprint), episodes, seed)
    for name, error in report.errors.items():
        warnings.warn(f"The policy {name} failed: {error}", stacklevel=2)
    return report


def rollout(
    policy: Any,
    env_id: str = PROPELLER,
    *,
    seed: int = 0,
    start: ArrayLike | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
) -> Trajectory:
    """Play one episode, and return it for `gym_devilstick.rendering` to film, show or plot.

    `seed` is that of `env.reset`, such as one of a report's `episode_seeds`, and `start` is (hx, hy, θ, vx, vy, ω).
    The rest is as in `evaluate`.
    """
    blueprint = Blueprint(env_id, env_kwargs)
    (player,) = named_policies([policy], blueprint).values()
    return rollouts.rollout(blueprint.single(), player, seed, start).trajectory


def plot_basin(
    policies: Any,
    path: PathLike,
    env_id: str = PROPELLER,
    *,
    x: str = "hx",
    y: str = "vx",
    resolution: int = 61,
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
) -> dict[str, Array]:
    """Draw from which starts each policy reaches the orbit, over two state components.

    The other components are those of the orbit at θ = 0. `x` and `y` are among hx, hy, theta, vx, vy and omega;
    the rest is as in `evaluate`. If a policy fails, the others are drawn before a ValueError names it.

    Returns:
        For each policy, a grid with a row for each y: the impulses to settle, or 0 if the stick stays up off the
        orbit, −1 if it is dropped, and −2 if the start is outside the task's limits.
    """
    blueprint = Blueprint(env_id, env_kwargs)
    return probes.basin(blueprint, named_policies(policies, blueprint), path, x, y, resolution, seed)


def plot_sensitivity(
    policies: Any,
    path: PathLike,
    env_id: str = PROPELLER,
    *,
    argument: str,
    values: Sequence[float],
    episodes: int = 1000,
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
) -> dict[str, list[Estimate]]:
    """Draw each policy's return against an env `argument`, such as `mass_spread`, and return it for each value.

    A policy given by name is made anew for each value. The rest is as in `plot_basin`.
    """
    blueprint = Blueprint(env_id, env_kwargs)
    entered = labelled(policies, blueprint)
    return probes.sensitivity(blueprint, partial(loaded, entered), path, argument, values, episodes, seed)
