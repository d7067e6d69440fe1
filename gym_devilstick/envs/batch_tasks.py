"""Whether the envs of a batch need the same actions. A policy or a vector wrapper knows only the task of the first."""

from __future__ import annotations

import math

from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.unwrapping import get_env_attrs


def describe_different_tasks(env: AnyEnv) -> str | None:
    """Say how the envs of a batch differ in their orbit, action limits or delay. Return None if they do not."""
    inner = getattr(env, "unwrapped", env)
    if hasattr(inner, "task") or not hasattr(inner, "get_attr"):
        return None
    first, *others = (_what_actions_depend_on(task) for task in get_env_attrs(inner, "task"))
    for other in others:
        for name, value in first.items():
            if not math.isclose(value, other.get(name, math.nan), rel_tol=1e-6, abs_tol=1e-12):
                return (
                    f"The envs of this batch have different tasks: they differ in {name}. "
                    "If only their physics is to vary, give it as world={...}."
                )
    return None


def check_one_task(env: AnyEnv, remedy: str) -> None:
    """Refuse a batch whose envs need different actions."""
    difference = describe_different_tasks(env)
    if difference is not None:
        raise ValueError(f"{difference} Otherwise, {remedy}.")


def _what_actions_depend_on(task: Task) -> dict[str, float]:
    return task.signature | {"gravity": task.parameters.gravity, "observation_delay": task.settings.observation_delay}
