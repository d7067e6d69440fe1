"""Whether a policy suits an env.

It is refused if its inputs or its outputs have another meaning there, by its signature and its spaces. Otherwise it
plays what the user has asked for. A trained agent's actions are converted if only the action limits differ.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from gym_devilstick.baselines.policy import (
    NO_STATE,
    Actions,
    Memory,
    Policy,
    inputs_of,
    privilege_of,
    replace_last_action,
)
from gym_devilstick.envs import wrapper_checks
from gym_devilstick.envs.spaces import CORRECTS, LIMITS, describe_meaning, have_same_limits, notes_of
from gym_devilstick.envs.task import Task, inputs_of_action, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.policies.stored_agent import PRETRAINED
from gym_devilstick.utils.validation import Array

USE_WRAPPED = "To score it behind its own wrappers, give it as gym_devilstick.evaluation.Wrapped(model, training_env)."
Signature = Mapping[str, float]


def signature_difference(signature: Signature, task: Task) -> str | None:
    """Name the first way in which a task gives observations or actions another meaning than `signature` does."""
    for name in ("target in its goal", "length_scale", "spin_scale"):
        if (name in signature) != (name in task.signature):
            return f"only {'it' if name in signature else 'this env'} has a {name}"
    for name, value in task.signature.items():
        if name not in signature:
            return f"only {'it' if 'radius' in task.signature else 'this env'} has a pattern"
        if not math.isclose(value, signature[name], rel_tol=1e-6, abs_tol=1e-12):
            return f"its {name} is {signature[name]:.6g}, and this env's is {value:.6g}"
    return None


def check_signature(label: str, signature: Signature, task: Task) -> None:
    difference = signature_difference(signature, task)
    if difference:
        raise ValueError(
            f"{label} was made for another orbit or other action limits: {difference}. "
            "Give the env the same arguments, or make a policy for this env."
        )


def check_built_for(label: str, built_for: Task, env: AnyEnv) -> None:
    """Refuse a `Policy` that the user has built for a task with other units, another orbit or other limits."""
    wrapper_checks.check_is_plain(env, label)
    task = task_of(env)
    units = built_for.settings.action_units
    if units != task.settings.action_units:
        raise ValueError(f"{label} acts in other units than this env. Add env_kwargs={{'action_units': {units!r}}}.")
    limits_do_not_count = {name: task.signature[name] for name in LIMITS} if units == "si" else {}
    check_signature(label, built_for.signature | limits_do_not_count, task)


def check_action_space(label: str, space: object, env: AnyEnv, *, wrappers_are_given: bool) -> None:
    """Refuse a model whose actions have another meaning in this env. Wrappers that the user gives are believed."""
    _, env_space = wrapper_checks.spaces_of(env)
    base, env_base = notes_of(space).get(CORRECTS), notes_of(env_space).get(CORRECTS)
    # The user cannot know that the agent which a name such as "ppo" means has changed with a release.
    is_believed = wrappers_are_given and _agent_in_note(base) in (None, _agent_in_note(env_base))
    if base is not None and base != env_base and not is_believed:
        raise ValueError(
            f"{label} was trained to correct {base}, but here it would correct {env_base or 'nothing'}. {USE_WRAPPED} "
            f"If its base is a pretrained agent of an earlier release, give Residual that file from '{PRETRAINED}'."
        )
    if not wrapper_checks.changes_actions(env):
        env_space = task_of(env).action_space
    if not _have_same_bounds(space, env_space):
        raise ValueError(
            f"{label} has the action space {space}, and this env has {env_space}. "
            f"Use the env arguments of its training, such as action_units. {USE_WRAPPED}"
        )


def _agent_in_note(note: str | None) -> str | None:
    """Return the trained agent that the note on an action space names, such as "ppo after 4,096 steps"."""
    base_name, _, _ = (note or "").rpartition(" with scale=")
    return base_name if base_name.endswith(" steps") else None


def check_observation_space(label: str, space: Any, env: AnyEnv, *, wrappers_are_given: bool) -> None:
    """Refuse a model whose observations have another meaning in this env."""
    env_space: Any
    env_space, _ = wrapper_checks.spaces_of(env)
    if wrappers_are_given:
        fits = space.shape == env_space.shape
    elif notes_of(space) and notes_of(env_space):  # their bounds may differ, as they do under another gravity
        fits = describe_meaning(space) == describe_meaning(env_space)
    else:
        fits = _have_same_bounds(space, env_space)
    if not fits:
        advice = "Give Wrapped the wrappers of its training." if wrappers_are_given else USE_WRAPPED
        raise ValueError(
            f"{label} was trained on {_describe(space)}, but this env gives {_describe(env_space)}. {advice}"
        )


def _describe(space: Any) -> str:
    return f"observations of shape {space.shape} {describe_meaning(space)}".strip()


def _have_same_bounds(first: object, second: object) -> bool:
    return bool(Box.__eq__(first, second) if isinstance(first, Box) else first == second)


def task_as_trained(label: str, signature: Signature, task: Task) -> Task:
    """Return the task with the action limits of an agent's training. Refuse it if anything else differs.

    A hit acts through I/m and I·r/J, so the limits are scaled to this task's stick.
    """
    check_signature(label, {**signature, **{name: task.signature[name] for name in LIMITS}}, task)
    if have_same_limits(signature, task.signature):
        return task
    stick = task.parameters
    impulse_per_mass, offset_per_gyration = (signature[name] for name in LIMITS)
    max_offset = offset_per_gyration * stick.inertia / stick.mass
    limits = {"max_impulse": impulse_per_mass * stick.mass, "max_offset": max_offset}
    long_enough = {"length": max(stick.length, 2 * max_offset), "inertia": stick.inertia}
    try:
        trained = Task(task.arguments | limits | long_enough)
    except ValueError as error:
        raise ValueError(f"{label} cannot play this orbit within the action limits of its training. {error}") from error
    trained.expected_disturbances = task.expected_disturbances
    trained.is_named = task.is_named
    return trained


def in_limits_of(task: Task, policy: Policy) -> Policy:
    """Return a policy that acts within this task's action limits."""
    return policy if have_same_limits(policy.task.signature, task.signature) else InOtherLimits(task, policy)


class InOtherLimits(Policy):
    """Makes the hits that another policy asks for, as far as this task's limits allow.

    If r is beyond its limit, the hit is made harder, so that it still gives the spin that the policy has asked for.
    """

    def __init__(self, task: Task, policy: Policy) -> None:
        super().__init__(task)
        self.policy = policy
        self.memory_widths = policy.memory_widths
        self._inputs = inputs_of(policy)
        self._privilege = privilege_of(policy)

    def predict(
        self,
        obs: ArrayLike,
        state: Memory | None = NO_STATE,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Actions, Memory | None]:
        asked, state = self.policy.predict(obs, state, episode_start)
        impulse, offset = unstack(inputs_of_action(self.policy.task, asked))
        excess = np.maximum(np.abs(offset) / self.task.max_offset, 1)
        actions = self.task.action_for(impulse * excess, offset)
        is_changed = np.reshape((excess > 1) | (np.abs(impulse) > self.task.max_impulse), (-1, 1))
        if state is None or not is_changed.any():
            return actions, state
        corrected = self._replace_last_action(state, actions.reshape(-1, 2))
        count = len(self.memory_widths)
        arrays = (np.where(is_changed, new, old) for new, old in zip(corrected[:count], state, strict=False))
        return actions, (*arrays, *state[count:])

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        actions, state = self.predict(observations, memory or None)
        return actions, state or ()

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        applied = self.policy.task.action_for(*unstack(inputs_of_action(self.task, actions)))
        return replace_last_action(self.policy, memory, applied)
