"""What a policy needs of an env, as one description for every kind of policy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.wrappers import FrameStackObservation

from gym_devilstick.baselines.policy import assumptions_of
from gym_devilstick.envs.spaces import CORRECTS, SIGNATURE
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.envs.wrapper_checks import spaces_of
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.policies.stored_agent import AgentDescription, StoredAgentPolicy
from gym_devilstick.registration import TASKS
from gym_devilstick.wrappers.space_notes import read_note
from gym_devilstick.wrappers.transform import TransformChain
from gym_devilstick.wrappers.transform_wrappers import TransformWrapper

INTERFACE_WRAPPERS = (gym.ObservationWrapper, gym.ActionWrapper, FrameStackObservation, TransformWrapper)
"""The wrappers that change what an agent sees, or what its actions mean."""


class GivenWrappers(NamedTuple):
    """What the user has said by `Wrapped`: that the env's wrappers are the policy's own.

    Attributes:
        normalize: Whether `VecNormalize` is among them.
        observation_space: That of the training env, if the user has given that env.
    """

    normalize: bool = False
    observation_space: object = None


@dataclass(frozen=True)
class Requirements:
    """What is known of a policy's needs. A field that is left at its default requires nothing.

    Attributes:
        task: The task that the policy was built for. It takes that task's plain observations, and acts in its units.
        assumptions: The arguments of that task on which its design relies, besides the orbit and the limits.
        trained_on: The id and the arguments of the env that a stored agent was trained on.
        signature: What gives that agent's observations and actions their meaning: `Task.signature`.
        observation_delay: The delay that it was trained with, or that the task in its name has.
        gravity: The gravity that it was trained with, if it cannot follow the orbit to another.
        observation_space: The space that a model was trained on.
        action_space: The same for its actions.
        wrappers: The classes of the observation and action wrappers that it was trained behind.
        needs_changed_observations: Whether it was trained on observations that a wrapper had changed, although their
            space was the plain one.
        missing_statistics: The error that says which statistics of `VecNormalize` it needs, if they were not found.
        wrappers_are_given: Whether the user has named its wrappers. That counts for more than notes and guesses.
    """

    task: Task | None = None
    assumptions: tuple[str, ...] = ()
    trained_on: tuple[str, Mapping[str, object]] | None = None
    signature: Mapping[str, float] | None = None
    observation_delay: object | None = None
    gravity: object | None = None
    observation_space: gym.Space[Any] | None = None
    action_space: gym.Space[Any] | None = None
    wrappers: tuple[type, ...] = ()
    needs_changed_observations: bool = False
    missing_statistics: Exception | None = None
    wrappers_are_given: bool = False


class LoadedPolicy(NamedTuple):
    """What a loader returns. Nothing has been checked yet: `check_compatibility` does that.

    Attributes:
        label: How messages call it.
        is_new: Whether the loader has made it for the env, from a name, a file or a model.
        rebuilt_wrappers: The wrappers that it puts around the env for its model. `needs` then applies to those.
    """

    policy: Any
    label: str
    needs: Requirements
    is_new: bool = True
    rebuilt_wrappers: TransformChain | None = None


def requirements_of_agent(policy: StoredAgentPolicy) -> Requirements:
    """Return what a stored agent requires of the env that it has just been loaded for. Its file tells most of it."""
    description = policy.agent.description
    delay = gravity = None
    if description.env_id in TASKS:  # of a user's own env, the file does not tell these
        arguments = {**TASKS[description.env_id].arguments, **description.env_kwargs}
        delay = arguments.get("observation_delay", 0)
        if _gives_whole_action(description):
            gravity = arguments.get("gravity", TaskArguments.gravity)
    if policy.task.is_named:
        delay = policy.task.settings.observation_delay
    return replace(
        requirements_of(policy),
        trained_on=(description.env_id, description.env_kwargs),
        signature=description.signature,
        observation_delay=delay,
        gravity=gravity,
    )


def _gives_whole_action(description: AgentDescription) -> bool:
    """Whether the network has had to learn the orbit's own actions, which depend on gravity. Others correct them."""
    is_apg_on_pattern = description.errors and "radius" not in description.signature
    return description.action_scale is None and description.residual is None and not is_apg_on_pattern


def requirements_of(policy: object, given: GivenWrappers | None = None) -> Requirements:
    """Return what a policy object requires. It tells by its spaces, as Stable-Baselines3's do, or by its `task`."""
    task = getattr(policy, "task", None)
    if isinstance(task, Task) and task.is_named:  # the user has chosen the disturbances that it was made for
        expects_delay = isinstance(policy, StoredAgentPolicy) or "observation_delay" in assumptions_of(policy)
        return Requirements(task=task, observation_delay=task.settings.observation_delay if expects_delay else None)
    if isinstance(task, Task) and not hasattr(policy, "observation_space"):
        trained_on = None
        if isinstance(policy, StoredAgentPolicy):
            trained_on = (policy.agent.description.env_id, policy.agent.description.env_kwargs)
        return Requirements(task=task, assumptions=assumptions_of(policy), trained_on=trained_on)

    observation_space = _space_of(policy, "observation_space")
    action_space = _space_of(policy, "action_space")
    wrappers: tuple[type, ...] = ()
    env = training_env_of(policy)
    if env is not None:
        env_observation_space, env_action_space = current_spaces(env)
        observation_space = _with_newer_note(observation_space, env_observation_space, SIGNATURE)
        action_space = _with_newer_note(action_space, env_action_space, CORRECTS)
        wrappers = tuple(type(layer) for layer in wrapper_chain(env) if isinstance(layer, INTERFACE_WRAPPERS))
    if given is not None:
        observation_space = _with_newer_note(observation_space, given.observation_space, SIGNATURE)
    note = read_note(observation_space)
    return Requirements(
        observation_delay=None if note is None else note.observation_delay,
        observation_space=observation_space,
        action_space=action_space,
        wrappers=wrappers,
        wrappers_are_given=given is not None,
    )


def _with_newer_note(space: object, env_space: object, note: str) -> Any:
    """A model that gets another env keeps its old spaces. Return the env's space, if that is equal and has a note."""
    return env_space if hasattr(env_space, note) and env_space == space else space


def current_spaces(env: Any) -> tuple[object, object]:
    """Return an env's spaces from as far inside Stable-Baselines3's wrappers as they are equal.

    A `VecNormalize` that was loaded from a file has the spaces, and so the notes, of its earlier env.
    """
    while "venv" in vars(env) and spaces_of(env.venv) == spaces_of(env):
        env = env.venv
    return spaces_of(env)


def training_env_of(policy: object) -> Any:
    """Return the env that a live Stable-Baselines3 model holds, or None."""
    return policy.get_env() if hasattr(policy, "get_env") else None


def _space_of(policy: object, name: str) -> Any:
    space = getattr(policy, name, None)
    return space if hasattr(space, "contains") else None
