"""From what a user enters in a comparison to labelled policies that suit its task."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from gym_devilstick.agents.loading import NAMES, load_policy
from gym_devilstick.agents.portable import PortablePolicy
from gym_devilstick.baselines.registry import canonical
from gym_devilstick.envs import Task
from gym_devilstick.envs.lookup import PROPELLER, Blueprint, describe
from gym_devilstick.envs.settings import Settings
from gym_devilstick.evaluation.protocol import check_policy

_ORBIT = ("radius", "phase", "impulses_per_cycle", "turns_per_cycle", "target_speed", "gravity")


def named_policies(policies: Any, blueprint: Blueprint) -> dict[str, Any]:
    """Return ready policies by label, from one policy, a list of them or a dict."""
    ready = loaded(labelled(policies, blueprint), blueprint)
    for label, policy in ready.items():
        _warn_of_default_task(label, policy, blueprint)
    return ready


def labelled(policies: Any, blueprint: Blueprint) -> dict[str, Any]:
    """Return the policies by label, with objects checked against the task, and names and paths as they are."""
    if not isinstance(policies, Mapping):
        listed, policies = policies if isinstance(policies, list | tuple) else [policies], {}
        for policy in listed:
            label = _label(policy)
            policies[f"{label} ({len(policies) + 1})" if label in policies else label] = policy
    if not policies:
        raise ValueError("Give at least one policy, such as 'icpm'.")
    for label, policy in policies.items():
        if not isinstance(policy, str | os.PathLike):
            check_policy(policy)
            _check_units(label, policy, blueprint.task)
            _warn_of_other_orbit(label, policy, blueprint.task)
    return {str(label): policy for label, policy in policies.items()}


def loaded(policies: Mapping[str, Any], blueprint: Blueprint) -> dict[str, Any]:
    env = blueprint.single()
    return {
        label: load_policy(policy, env) if isinstance(policy, str | os.PathLike) else policy
        for label, policy in policies.items()
    }


def _label(policy: Any) -> str:
    if isinstance(policy, str) and canonical(policy) in NAMES:
        return canonical(policy)
    if isinstance(policy, str | os.PathLike):
        return str(os.fspath(policy))
    return getattr(policy, "__name__", type(policy).__name__)


def _check_units(label: str, policy: Any, task: Task) -> None:
    own, space = getattr(policy, "task", None), getattr(policy, "action_space", None)
    if isinstance(own, Task):
        units = own.arguments["action_units"]
    elif isinstance(space, Box):
        units = "normalized" if np.all(space.low == -1) and np.all(space.high == 1) else "si"
    else:
        return
    if units != task.arguments["action_units"]:
        raise ValueError(
            f"{label} acts in {units!r} units, and the env here in {task.arguments['action_units']!r} ones. "
            f"Add env_kwargs={{'action_units': {units!r}}}."
        )


def _warn_of_other_orbit(label: str, policy: Any, task: Task) -> None:
    """A mismatch may be the experiment, so it is not refused."""
    if isinstance(own := getattr(policy, "task", None), Task):
        made, played = own.arguments, task.arguments
        if other := {name: made[name] for name in _ORBIT if not math.isclose(made[name], played[name])}:
            warnings.warn(
                f"{label} was made for another orbit than the one it plays on. If that is not meant, "
                f"add env_kwargs={other}.",
                stacklevel=2,
            )


def _warn_of_default_task(label: str, policy: Any, blueprint: Blueprint) -> None:
    """Only the default task can be played by oversight."""
    if isinstance(policy, PortablePolicy) and _same_episodes(blueprint, asdict(Settings())):
        d = policy._agent.description
        if d.env_id != PROPELLER or not _same_episodes(blueprint, d.env_kwargs):
            warnings.warn(
                f"{label} was trained on {describe(d.env_id, d.env_kwargs)}, but plays the default task, "
                f"{PROPELLER}. For its own, give --env and --set (in Python, env_id and env_kwargs).",
                stacklevel=2,
            )


def _same_episodes(blueprint: Blueprint, arguments: Mapping[str, Any]) -> bool:
    played = blueprint.task.arguments
    return all(played.get(name, value) == value for name, value in arguments.items() if name != "action_units")
