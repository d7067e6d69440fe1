"""What a policy needs of an env, as one description for every kind of policy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
from gymnasium.wrappers import FrameStackObservation

from gym_devilstick.baselines.policy import assumptions_of
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.policies.stored_agent import AgentDescription
from gym_devilstick.policies.stored_agent_policy import StoredAgentPolicy
from gym_devilstick.registration import TASKS
from gym_devilstick.wrappers.space_notes import read_note
from gym_devilstick.wrappers.transform_wrappers import TransformWrapper

INTERFACE_WRAPPERS = (gym.ObservationWrapper, gym.ActionWrapper, FrameStackObservation, TransformWrapper)
"""The wrappers that change what an agent sees, or what its actions mean."""


@dataclass(frozen=True)
class Requirements:
    """What is known of a policy's needs. A field that is left at its default requires nothing.

    Attributes:
        task: The task that the policy was built for. It takes that task's plain observations, and acts in its units.
        assumptions: The arguments of that task on which its design relies, besides the orbit and the limits.
        trained_on: The id and the arguments of the env that a stored agent was trained on.
        signature: What gives that agent's observations and actions their meaning: `Task.signature`.
        observation_delay: The delay that it was trained with.
        observation_space: The space that a model was trained on.
        action_space: The same for its actions.
        wrappers: The classes of the observation and action wrappers that it was trained behind.
        needs_changed_observations: Whether it was trained on observations that a wrapper had changed, although their
            space was the plain one.
    """

    task: Task | None = None
    assumptions: tuple[str, ...] = ()
    trained_on: tuple[str, Mapping[str, object]] | None = None
    signature: Mapping[str, float] | None = None
    observation_delay: object | None = None
    observation_space: gym.Space[Any] | None = None
    action_space: gym.Space[Any] | None = None
    wrappers: tuple[type, ...] = ()
    needs_changed_observations: bool = False


def requirements_of_agent(description: AgentDescription) -> Requirements:
    """Return what a stored agent's file requires of the env that it is loaded for."""
    delay = None
    if description.env_id in TASKS:  # of a user's own env, the file does not tell the delay
        arguments = {**TASKS[description.env_id].arguments, **description.env_kwargs}
        delay = arguments.get("observation_delay", 0)
    trained_on = (description.env_id, description.env_kwargs)
    return Requirements(trained_on=trained_on, signature=description.signature, observation_delay=delay)


def requirements_of(policy: object) -> Requirements:
    """Return what a policy object requires. It tells by its spaces, as Stable-Baselines3's do, or by its `task`."""
    task = getattr(policy, "task", None)
    if isinstance(task, Task) and task.is_named:  # the user has chosen the task that it was made for
        return Requirements(task=task)
    if isinstance(task, Task) and not hasattr(policy, "observation_space"):
        trained_on = None
        if isinstance(policy, StoredAgentPolicy):
            trained_on = (policy.agent.description.env_id, policy.agent.description.env_kwargs)
        return Requirements(task=task, assumptions=assumptions_of(policy), trained_on=trained_on)
    layers = wrapper_chain(training_env_of(policy))
    observation_space = _space_of(policy, "observation_space")
    note = read_note(observation_space)
    return Requirements(
        observation_delay=None if note is None else note.observation_delay,
        observation_space=observation_space,
        action_space=_space_of(policy, "action_space"),
        wrappers=tuple(type(layer) for layer in layers if isinstance(layer, INTERFACE_WRAPPERS)),
    )


def training_env_of(policy: object) -> Any:
    """Return the env that a live Stable-Baselines3 model holds, or None."""
    return policy.get_env() if hasattr(policy, "get_env") else None


def _space_of(policy: object, name: str) -> Any:
    space = getattr(policy, name, None)
    return space if hasattr(space, "contains") else None
