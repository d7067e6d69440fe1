"""One way to call a policy, whether it is a function or has `predict`, and whichever arguments that takes."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

from gym_devilstick.envs.types import Flags
from gym_devilstick.wrappers.transform import Batch


class Predictor(Protocol):
    """Anything with Stable-Baselines3's `predict`, or with one that takes fewer of its arguments."""

    @property
    def predict(self) -> Callable[..., Any]: ...


PolicyLike: TypeAlias = Predictor | Callable[[Batch], ArrayLike]
Predict = Callable[[Batch, object, Flags], tuple[Any, Any]]
"""(observations, state, episode_start) -> (actions, state)"""


def full_predict(policy: PolicyLike) -> Predict:
    """Return a policy's deterministic `predict`, with all of its arguments and both of its results."""
    if not hasattr(policy, "predict"):
        return partial(_call_for_each, policy)
    parameters = inspect.signature(policy.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    accepted = [name for name in ("state", "episode_start", "deterministic") if takes_any or name in parameters]
    return partial(_predict, policy, accepted)


def _call_for_each(function: Callable[[Batch], ArrayLike], observations: Batch, *_: object) -> tuple[Any, Any]:
    return [function(observation) for observation in observations], None


def _predict(
    policy: Any, accepted: list[str], observations: Batch, state: object, episode_start: Flags
) -> tuple[Any, Any]:
    offered = {"state": state, "episode_start": episode_start, "deterministic": True}
    result = policy.predict(observations, **{name: offered[name] for name in accepted})
    if isinstance(result, tuple):
        return result[0], result[1]
    return result, None
