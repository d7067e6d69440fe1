"""Making envs from an id and arguments as the command and the evaluation take them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from gym_devilstick._checks import integer, unknown
from gym_devilstick.envs.task import Task

PROPELLER, ROBUST, SPIN_UP = "DevilStickPropeller-v0", "DevilStickPropellerRobust-v0", "DevilStickSpinUp-v0"
SHORT_NAMES = {PROPELLER: "propeller", ROBUST: "robust", SPIN_UP: "spinup"}


def short_name(env_id: str) -> str:
    return SHORT_NAMES.get(env_id, env_id)


def describe(env_id: str, arguments: Mapping[str, Any]) -> str:
    return env_id + "".join(f", {name}={value}" for name, value in arguments.items())


def resolve_id(name: str) -> str:
    """Return the registered id for an id in any letter case, with or without its module, or a short name."""
    if not isinstance(name, str):
        raise TypeError(
            f"env_id must be an id such as {PROPELLER!r}, not {type(name).__name__}. "
            "The envs are made for you: give the id, and any arguments as env_kwargs={...}."
        )
    known = {short: env_id for env_id, short in SHORT_NAMES.items()} | {
        env_id.lower(): env_id
        for env_id, spec in gym.registry.items()
        if spec.entry_point == gym.spec(PROPELLER).entry_point
    }
    found = known.get(name.strip().lower().removeprefix("gym_devilstick:"))
    if found is None:
        raise ValueError(unknown("env", name, [*dict.fromkeys(known.values()), *SHORT_NAMES.values()]))
    return found


@dataclass(frozen=True, init=False)
class Blueprint:
    """A checked env id with the arguments that change it, among which `max_episode_steps` may be."""

    env_id: str
    arguments: dict[str, Any]
    horizon: int
    task: Task

    def __init__(self, env_id: str, arguments: Mapping[str, Any] | None = None) -> None:
        spec = gym.spec(resolve_id(env_id))
        merged = {**spec.kwargs, **(arguments or {})}
        horizon = integer("max_episode_steps", merged.pop("max_episode_steps", spec.max_episode_steps), 1, 10**7)
        task = Task(merged)
        # The task's copies are plain Python numbers, which JSON takes.
        plain = {**task.arguments, "max_episode_steps": horizon}
        vars(self).update(
            env_id=spec.id, arguments={name: plain[name] for name in arguments or {}}, horizon=horizon, task=task
        )

    def changed(self, **arguments: Any) -> Blueprint:
        return Blueprint(self.env_id, {**self.arguments, **arguments})

    def single(self, **options: Any) -> gym.Env[Any, Any]:
        return gym.make(self.env_id, **self.arguments, **options)

    def vector(self, num_envs: int, **options: Any) -> VectorEnv[Any, Any, Any]:
        return gym.make_vec(self.env_id, num_envs, **self.arguments, **options)
