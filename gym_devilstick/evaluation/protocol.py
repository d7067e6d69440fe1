"""What counts as a policy, and one way to call any of them."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_devilstick._checks import Array, real_array


def check_policy(policy: Any) -> None:
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise TypeError(
            f"{policy!r} is not a policy. Give a name, a path, an object with predict, such as ICPM(env), "
            "or a function from one observation to one action."
        )


def predictor(policy: Any) -> Callable[[Any, Any, Any], tuple[Any, Any]]:
    """Give any policy the shape (observations, state, episode_start) -> (answer, state), for batches."""
    if not hasattr(policy, "predict"):
        return lambda observations, *_: ([policy(row) for row in observations], None)
    accepted = inspect.signature(policy.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    # A live Stable-Baselines3 model expects its observations as its VecNormalize gave them.
    normaliser = policy.get_vec_normalize_env() if hasattr(policy, "get_vec_normalize_env") else None

    def predict(observations: Any, state: Any, starts: Any) -> tuple[Any, Any]:
        if normaliser is not None:
            observations = normaliser.normalize_obs(observations)
        offered = {"state": state, "episode_start": starts, "deterministic": True}
        result = policy.predict(observations, **{k: v for k, v in offered.items() if takes_any or k in accepted})
        return (result[0], result[1]) if isinstance(result, tuple) else (result, None)

    return predict


def checked_actions(answer: Any, observations: Any) -> Array:
    """Return a policy's answer as a finite action for each observation."""
    actions, size = real_array("The policy's action", answer), len(observations)
    if actions.shape != (size, 2):
        raise ValueError(f"The policy must return 2 numbers for each of {size} observations, not {actions.shape}.")
    if (bad := ~np.isfinite(actions).all(axis=1)).any():
        raise ValueError(
            f"The policy returned {actions[bad][0].tolist()} for the observation "
            f"{observations[bad][0].round(4).tolist()}. Actions must be finite."
        )
    return actions


def warn_of_memory(policy: Any, observations: Any, actions: Array) -> None:
    """Warn if a plain function no longer gives `actions`: one that remembers has mixed up its episodes."""
    if hasattr(policy, "predict") or len(observations) < 2:
        return
    sample = observations[:16].copy()
    again = checked_actions([policy(row) for row in sample], sample)
    if not np.allclose(again, actions[: len(sample)]):
        warnings.warn(
            f"The function {getattr(policy, '__name__', type(policy).__name__)} gave different actions for the same "
            "observation. Randomness is fine, but if it keeps a memory its results are wrong: it is called for many "
            "episodes in turn. Then write predict(obs, state, episode_start), as in docs/evaluation.md.",
            stacklevel=2,
        )
