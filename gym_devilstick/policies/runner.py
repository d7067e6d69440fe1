"""What counts as a policy, and one way to call any of them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space

from gym_devilstick.baselines.policy import PolicyLike, Predict, bind_to_env, full_predict
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.wrapper_checks import spaces_of
from gym_devilstick.transforms import Batch
from gym_devilstick.utils.validation import as_real_array


class PolicyRunner(NamedTuple):
    """A policy that is ready to play, and the setup of the envs that it plays in.

    Attributes:
        inputs: What it was given, if it is a learned agent and that is known.
        privilege: What it, or a policy that it corrects, had access to that others do not: "truth" or "gradients".
        error: Why it cannot play, if it cannot.
    """

    policy: PolicyLike
    factory: EnvFactory
    inputs: str | None = None
    privilege: str | None = None
    error: Exception | None = None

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
