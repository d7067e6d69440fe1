"""Whether a policy suits a task, by its signature. An agent's actions are converted if only the limits differ."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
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
from gym_devilstick.envs.spaces import LIMITS, have_same_limits
from gym_devilstick.envs.task import Task, inputs_of_action, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.utils.validation import Array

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
