"""What counts as a policy, and one way to call any of them."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space

from gym_devilstick.baselines.policy import PolicyLike, Predict, bind_to_env, full_predict, inputs_of, privilege_of
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.wrapper_checks import spaces_of
from gym_devilstick.transforms import Batch, base_policies
from gym_devilstick.utils.validation import as_real_array


class PolicyRunner(NamedTuple):
    """A policy that is ready to play, and the setup of the envs that it plays in.

    Attributes:
        note: What tables say after its label, if that is more than the policy's own inputs.
        error: Why it cannot play, if it cannot.
    """

    policy: PolicyLike
    factory: EnvFactory
    note: str | None = None
    error: Exception | None = None

    @property
    def privilege(self) -> str | None:
        """What it, or a policy that it corrects, had access to that others do not: "truth", "gradients" or None."""
        privileges = [privilege_of(policy) for policy in (self.policy, *base_policies(self.factory.single()))]
        return "truth" if "truth" in privileges else next(filter(None, privileges), None)

    @property
    def inputs(self) -> str | None:
        """What it was given, if it is a learned agent and that is known."""
        return self.note or inputs_of(self.policy)

    def predictor(self, env: AnyEnv) -> Predict:
        """Return the policy as a function for batches from `env`."""
        if self.error is not None:
            raise self.error
        space: Any
        space, _ = spaces_of(env)
        if space.shape is None:
            raise ValueError(
                f"This env's observations are a {type(space).__name__}, but policies can be played only on arrays. "
                "Put FlattenObservation around the env, or leave the wrapper out and give a function that builds "
                "what the model needs from a plain observation."
            )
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
            f"The function {policy} gave different actions for the same "
            "observation. Randomness is fine, but if it keeps a memory its results are wrong: it is called for many "
            "episodes in turn. Then write predict(obs, state, episode_start), as in docs/control.md.",
            stacklevel=2,
        )
