"""What counts as a policy, and one way to call any of them."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from gymnasium import Space
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.baselines.policy import bind_to_env, privilege_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import as_real_array
from gym_devilstick.wrappers.residual import Predictor, base_policies

Numbers = NDArray[Any]
"""Observations or actions, of whatever type a wrapper gives them."""
PolicyLike: TypeAlias = Predictor | Callable[[Numbers], ArrayLike]
PolicySource: TypeAlias = PolicyLike | PathLike
Predict = Callable[[Numbers, object, NDArray[np.bool_]], tuple[object, object]]


class PolicyRunner(NamedTuple):
    """A policy that is ready to play, and the env that it plays in.

    Attributes:
        normaliser: The `VecNormalize` whose statistics must be applied to its observations first, if any.
    """

    policy: PolicyLike
    factory: EnvFactory
    normaliser: Any = None

    @property
    def privilege(self) -> str | None:
        """What it, or a policy that it corrects, had that others have not."""
        return max(filter(None, map(privilege_of, [self.policy, *base_policies(self.factory.single())])), default=None)

    def predictor(self, env: AnyEnv) -> Predict:
        """Give the policy the shape (observations, state, episode_start) -> (answer, state), for batches from `env`."""
        policy: Any = bind_to_env(self.policy, env)
        if not hasattr(policy, "predict"):
            return lambda observations, *_: ([policy(row) for row in observations], None)
        accepted = inspect.signature(policy.predict).parameters
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())

        def predict(observations: Numbers, state: object, starts: NDArray[np.bool_]) -> tuple[object, object]:
            if self.normaliser is not None:
                observations = self.normaliser.normalize_obs(observations)
            offered = {"state": state, "episode_start": starts, "deterministic": True}
            result = policy.predict(observations, **{k: v for k, v in offered.items() if takes_any or k in accepted})
            return (result[0], result[1]) if isinstance(result, tuple) else (result, None)

        return predict


def checked_actions(answer: object, observations: Numbers, space: Space[Any]) -> Numbers:
    """Return a policy's answer as a finite action for each observation."""
    actions, size = as_real_array("The policy's action", answer), len(observations)
    if actions.shape != (size, *(space.shape or ())):
        count = int(np.prod(space.shape or ()))
        raise ValueError(
            f"The policy must return {count} numbers for each of {size} observations, not {actions.shape}."
        )
    if (bad := ~np.isfinite(actions).reshape(size, -1).all(axis=1)).any():
        raise ValueError(
            f"The policy returned {actions[bad][0].tolist()} for the observation "
            f"{observations[bad][0].round(4).tolist()}. Actions must be finite."
        )
    return actions if np.issubdtype(space.dtype, np.floating) else np.asarray(answer)


def warn_of_memory(policy: PolicyLike, observations: Numbers, actions: Numbers) -> None:
    """Warn if a plain function no longer gives `actions`: one that remembers has mixed up its episodes."""
    if hasattr(policy, "predict") or len(observations) < 2:
        return
    sample = observations[:16].copy()
    if not np.allclose(as_real_array("The policy's action", [policy(row) for row in sample]), actions[: len(sample)]):
        warnings.warn(
            f"The function {getattr(policy, '__name__', type(policy).__name__)} gave different actions for the same "
            "observation. Randomness is fine, but if it keeps a memory its results are wrong: it is called for many "
            "episodes in turn. Then write predict(obs, state, episode_start), as in docs/evaluation.md.",
            stacklevel=2,
        )
