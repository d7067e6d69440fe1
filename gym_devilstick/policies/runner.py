"""What counts as a policy, and one way to call any of them."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from gymnasium import Space

from gym_devilstick.baselines.policy import bind_to_env, inputs_of, privilege_of
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.wrapper_checks import describe_different_tasks, spaces_of
from gym_devilstick.policies.compatibility import reads_task
from gym_devilstick.policies.input_descriptions import inputs_of_model
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import as_real_array
from gym_devilstick.wrappers.predictors import PolicyLike, Predict, full_predict
from gym_devilstick.wrappers.residual import base_policies
from gym_devilstick.wrappers.transform import Batch

PolicySource: TypeAlias = PolicyLike | PathLike


class PolicyRunner(NamedTuple):
    """A policy that is ready to play, and the factory of the envs that it plays in.

    If a bare name such as "ppo" has chosen an agent of another task, `trained_on` is the short name of that task.
    """

    policy: PolicyLike
    factory: EnvFactory
    trained_on: str | None = None

    @property
    def privilege(self) -> str | None:
        """What it, or a policy that it corrects, had access to that others do not: "truth", "gradients" or None."""
        policies = [self.policy, *base_policies(self.factory.single())]
        privileges = {privilege_of(policy) for policy in policies}
        for privilege in ("truth", "gradients"):
            if privilege in privileges:
                return privilege
        return None

    @property
    def inputs(self) -> str | None:
        """What it was given, if it is a learned agent and that is known."""
        inputs = inputs_of(self.policy) or inputs_of_model(self.policy)
        return f"{inputs}, trained on {self.trained_on}" if self.trained_on else inputs

    def predictor(self, env: AnyEnv) -> Predict:
        """Return the policy as a function for batches from `env`."""
        space, _ = spaces_of(env)
        if getattr(space, "shape", None) is None:
            raise ValueError(
                f"This env's observations are a {type(space).__name__}, but policies can be played only on arrays. "
                "Put FlattenObservation around the env, or leave the wrapper out and give a function that builds "
                "what the model needs from a plain observation."
            )
        difference = describe_different_tasks(env) if reads_task(self.policy) else None
        if difference is not None:
            warnings.warn(f"{difference} The policy knows only one task, and plays all of them as that.", stacklevel=2)
        policy: Any = bind_to_env(self.policy, env)
        return full_predict(policy)


def check_actions(answer: object, observations: Batch, space: Space[Any]) -> Batch:
    """Return a policy's answer as a finite action for each observation."""
    actions = as_real_array("The policy's action", answer)
    count = len(observations)
    shape = space.shape or ()
    if actions.shape != (count, *shape):
        raise ValueError(
            f"The policy must return {math.prod(shape)} numbers for each of {count} observations, not {actions.shape}."
        )
    is_bad = ~np.isfinite(actions).reshape(count, -1).all(axis=1)
    if is_bad.any():
        raise ValueError(
            f"The policy returned {actions[is_bad][0].tolist()} for the observation "
            f"{observations[is_bad][0].round(4).tolist()}. Actions must be finite."
        )
    return actions if np.issubdtype(space.dtype, np.floating) else np.asarray(answer)


def warn_if_stateful(policy: PolicyLike, observations: Batch, actions: Batch) -> None:
    """Warn if a plain function no longer gives `actions`: one that keeps a state has mixed up its episodes."""
    if hasattr(policy, "predict") or len(observations) < 2:
        return
    sample = observations[:16].copy()
    repeated = as_real_array("The policy's action", [policy(row) for row in sample])
    if not np.allclose(repeated, actions[: len(sample)]):
        warnings.warn(
            f"The function {getattr(policy, '__name__', type(policy).__name__)} gave different actions for the same "
            "observation. Randomness is fine, but if it keeps a memory its results are wrong: it is called for many "
            "episodes in turn. Then write predict(obs, state, episode_start), as in docs/control.md.",
            stacklevel=2,
        )
