"""A policy together with the wrappers that it was trained behind."""

from __future__ import annotations

import copy
from collections.abc import Collection
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import FrameStackObservation, TransformObservation

from gym_devilstick.envs.setup import STANDARD_WRAPPERS, Setup, Snapshot, Wrap, check_copy, is_our_class
from gym_devilstick.envs.spaces import WrapperList
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv, Env
from gym_devilstick.envs.unwrapping import get_env_attr, inner_layer, wrapper_chain
from gym_devilstick.envs.wrapper_checks import check_statistics, is_normalizer, spaces_of
from gym_devilstick.transforms.applying import TransformWrapper, add_wrappers, base_policies, transform_of

_INTERFACE_WRAPPERS = (gym.ObservationWrapper, gym.ActionWrapper, FrameStackObservation, TransformWrapper)
"""The wrappers that change what an agent sees, or what its actions mean, even if they keep the spaces."""
# These change neither. They are named, so that we need not import Stable-Baselines3.
_PASSIVE_IN_GYMNASIUM = {"Autoreset", "NormalizeReward", "RecordEpisodeStatistics", "SyncVectorEnv"}
_PASSIVE_IN_SB3 = {"DummyVecEnv", "Monitor", "VecCheckNan", "VecMonitor", "VecNormalize"}
_RENDERERS = {"HumanRendering", "RecordVideo", "RenderCollection", "VecVideoRecorder"}
_GIVE_A_FUNCTION = "Give Wrapped a function that adds the wrappers to a single env, as lambda env: History(env) does."


class Wrapped:
    """A policy that plays behind its own wrappers, on the same episodes and for the same reward as the others.

    It believes you, and checks only that the spaces fit. With only this package's wrappers, it plays in the compiled
    vector env. With any other, it steps one env at a time, which is much slower.

    Args:
        policy: A model, the path of its zip, or anything else that `evaluate` takes.
        env: The env that it was trained in, single or Stable-Baselines3's. It plays behind the same observation and
            action wrappers, with their statistics frozen. Or a function that puts an env in those wrappers. The default
            is a live model's own env. For a `VecFrameStack` of four, the function is
            `lambda env: FlattenObservation(FrameStackObservation(env, 4, padding_type="zero"))`.
    """

    def __init__(self, policy: Any, env: AnyEnv | Wrap | None = None) -> None:
        if env is None:
            env = training_env_of(policy)
        if env is None:
            raise ValueError("Wrapped needs the env that the policy was trained in, or a function that wraps an env.")
        self._parts = (policy, env, None) if callable(env) else (policy, _wrap_like(env), env)


def parts_of(entry: object) -> tuple[Any, Wrap | None, AnyEnv | None]:
    """Return a policy. If it is `Wrapped`, also return the function that adds its wrappers, and its env if known."""
    return entry._parts if isinstance(entry, Wrapped) else (entry, None, None)  # noqa: SLF001


def training_env_of(policy: Any) -> Any:
    """Return the env that a live Stable-Baselines3 model holds, or None."""
    return policy.get_env() if hasattr(policy, "get_env") else None


def wrappers_for(entry: object, env: Env) -> Wrap | None:
    """Return the function that adds a policy's own wrappers to `env`, or None if it needs none.

    A live model brings those that the notes on its spaces cannot replace, unless `env` has wrappers of that kind.
    """
    policy, wrap, _ = parts_of(entry)
    training_env = training_env_of(policy)
    if wrap is not None or training_env is None or our_wrappers(env) or has_foreign_wrappers(env):
        return wrap
    if has_foreign_wrappers(training_env) or base_policies(training_env):
        return _wrap_like(training_env, leave_out={type(layer) for layer in wrapper_chain(env)})
    return None


def our_wrappers(env: AnyEnv) -> WrapperList:
    """Return those of an env's wrappers that are ours, the innermost first."""
    transforms = [transform_of(layer) for layer in wrapper_chain(env)]
    return [(transform.name, transform.arguments) for transform in reversed(transforms) if transform is not None]


def has_foreign_wrappers(env: AnyEnv) -> bool:
    """Whether a wrapper that is neither ours nor a `VecNormalize` is known to change observations or actions."""
    return any(_changes_interface(layer) for layer in wrapper_chain(env) if not is_our_class(layer))


def _changes_interface(layer: Any) -> bool:
    inner = inner_layer(layer)
    if inner is None or is_passive(layer):
        return False
    return isinstance(layer, _INTERFACE_WRAPPERS) or bool(transform_of(layer)) or spaces_of(layer) != spaces_of(inner)


def is_passive(layer: object) -> bool:
    """Whether a layer is known to leave observations and actions alone, apart from a `VecNormalize`'s statistics."""
    is_bare_env = isinstance(layer, gym.Env) and not isinstance(layer, gym.Wrapper)
    is_named = type(layer).__name__ in _PASSIVE_IN_GYMNASIUM | _PASSIVE_IN_SB3 | _RENDERERS
    is_listed = is_named or isinstance(layer, (*STANDARD_WRAPPERS, gym.RewardWrapper))
    return is_bare_env or is_listed or (is_our_class(layer) and transform_of(layer) is None)


def wrapped_setup(setup: Setup, wrap: Wrap) -> Setup:
    """Return a setup of the same envs behind `wrap`. If that adds only our wrappers, a batch can stay compiled."""
    slow_setup = setup.wrapped(wrap, None)
    env = slow_setup.single()
    world = get_env_attr(env, "world")
    layers = list(wrapper_chain(env))
    for layer in layers:
        check_statistics(layer)
    plain_env = setup.single()
    _, *added, _ = layers[: -len(list(wrapper_chain(plain_env)))]  # the two at the ends keep the reward
    transforms = [transform_of(layer) if is_our_class(layer) else None for layer in added]
    suit_batch = all(transform and transform.suits_any_batch for transform in transforms)
    if not suit_batch or world != get_env_attr(plain_env, "world"):
        return slow_setup
    return setup.wrapped(wrap, partial(add_wrappers, wrappers=our_wrappers(env)))


def _wrap_like(training_env: AnyEnv, leave_out: Collection[type] = ()) -> Wrap:
    """Return a function that puts a single env in the observation and action wrappers of a training env."""
    units = task_of(training_env).settings.action_units
    chain = list(wrapper_chain(training_env))
    layers = [layer for layer in chain if is_normalizer(layer) or not (is_passive(layer) or type(layer) in leave_out)]
    wraps = [_wrap_like_layer(layer) for layer in reversed(layers)]

    def wrap(env: Env) -> Env:
        if units != task_of(env).settings.action_units:
            raise ValueError(f"Those wrappers are for {units!r} units. Add env_kwargs={{'action_units': {units!r}}}.")
        for wrap_once in wraps:
            env = wrap_once(env)
        return env

    if any(isinstance(layer, gym.Wrapper) and not is_our_class(layer) for layer in layers):
        check_copy(wrap(Snapshot(chain[-1], _GIVE_A_FUNCTION).copy()), chain[-1], _GIVE_A_FUNCTION)
    return wrap


def _wrap_like_layer(layer: Any) -> Wrap:
    """Our own wrappers are built again. Those of the user are copied, with their statistics as they are now."""
    if is_our_class(layer):
        return partial(add_wrappers, wrappers=our_wrappers(layer)[-1:])
    check_statistics(layer)
    if is_normalizer(layer):
        return partial(_Normalized, normalizer=copy.deepcopy(layer))
    name = type(layer).__name__
    if name == "VecFrameStack" and len(layer.observation_space.shape) == 1:
        return partial(_stacked, count=layer.stacked_obs.n_stack, space=layer.observation_space)
    if not (isinstance(layer, gym.Wrapper) and _changes_interface(layer)):
        raise ValueError(f"We cannot tell what {name} does to observations and actions. {_GIVE_A_FUNCTION}")

    inner_layers = list(wrapper_chain(layer.env))
    snapshot = Snapshot(layer, _GIVE_A_FUNCTION, gaps=inner_layers)

    def copy_around(env: Env) -> Any:
        # The wrappers between those two have no counterpart in the new env. `check_copy` notices if they are read.
        between = [None] * (len(inner_layers) - 2)
        copied = snapshot.copy([env, *between, env.unwrapped][: len(inner_layers)])
        if isinstance(copied, gym.wrappers.NormalizeObservation):
            copied.update_running_mean = False
        return copied

    return copy_around


class _Normalized(gym.ObservationWrapper[Any, Any, Any]):
    """Applies the statistics of a `VecNormalize` to a single env."""

    def __init__(self, env: Env, normalizer: Any) -> None:
        super().__init__(env)
        self.norm_obs = True
        self._normalizer = normalizer

    def observation(self, observation: Any) -> Any:
        return self._normalizer.normalize_obs(observation)


def _stacked(env: Env, count: int, space: gym.Space[Any]) -> Env:
    zeros = np.zeros(env.observation_space.shape or (), np.float32)
    return TransformObservation(FrameStackObservation(env, count, padding_type=zeros), np.ravel, space)
