"""The package's top-level functions, which take policies by name as well as by object."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from gym_devilstick._checks import Array
from gym_devilstick._files import PathLike
from gym_devilstick.agents.loading import NAMES, load_policy
from gym_devilstick.baselines.registry import canonical
from gym_devilstick.envs.lookup import PROPELLER, Blueprint
from gym_devilstick.evaluation import Estimate, Report, probes
from gym_devilstick.evaluation.comparison import compare
from gym_devilstick.evaluation.episodes import check_policy

__all__ = ["evaluate", "load_policy", "plot_basin", "plot_sensitivity"]


def _label(policy: Any) -> str:
    if isinstance(policy, str) and canonical(policy) in NAMES:
        return canonical(policy)
    if isinstance(policy, str | os.PathLike):
        return str(os.fspath(policy))
    return getattr(policy, "__name__", type(policy).__name__)


def named_policies(policies: Any, blueprint: Blueprint) -> dict[str, Any]:
    """Return ready policies by label, from one policy, a list of them or a dict."""
    if not isinstance(policies, Mapping):
        listed, policies = policies if isinstance(policies, list | tuple) else [policies], {}
        for policy in listed:
            label = _label(policy)
            policies[f"{label} ({len(policies) + 1})" if label in policies else label] = policy
    if not policies:
        raise ValueError("Give at least one policy, such as 'icpm'.")
    env = blueprint.single()
    ready = {
        str(label): load_policy(policy, env) if isinstance(policy, str | os.PathLike) else policy
        for label, policy in policies.items()
    }
    for policy in ready.values():
        check_policy(policy)
    return ready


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
            `load_policy` takes, an object whose `predict` takes a batch of observations, or a function from
            one observation to one action.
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
    return probes.sensitivity(
        blueprint, lambda variant: named_policies(policies, variant), path, argument, values, episodes, seed
    )
