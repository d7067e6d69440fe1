"""A policy together with the wrappers that it was trained behind."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import FrameStackObservation, TransformObservation

from gym_devilstick.envs.attributes import EnvAttributes
from gym_devilstick.envs.factory.copying import CopyError, copy_envs, refers_to
from gym_devilstick.envs.factory.env_factory import STANDARD_WRAPPERS, EnvFactory, Wrap
from gym_devilstick.envs.factory.make_env import has_compiled_vector_env
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv, Env
from gym_devilstick.envs.unwrapping import get_env_attr, wrapper_chain
from gym_devilstick.envs.wrapper_checks import check_statistics, normalizes_observations, spaces_of
from gym_devilstick.policies.requirements import INTERFACE_WRAPPERS, GivenWrappers, current_spaces, training_env_of
from gym_devilstick.policies.runner import PolicySource
from gym_devilstick.wrappers import History, OrbitRelative, Residual
from gym_devilstick.wrappers.builder import add_wrappers
from gym_devilstick.wrappers.space_notes import WrapperList
from gym_devilstick.wrappers.transform_wrappers import (
    TransformWrapper,
    VectorTransformWrapper,
    transform_of,
)

# These change nothing that an agent sees or does. Other libraries' classes are named, so that we need not import them.
PASSIVE_WRAPPERS = (*STANDARD_WRAPPERS, gym.RewardWrapper, EnvAttributes)
PASSIVE_WRAPPER_NAMES = {
    "Autoreset",
    "DummyVecEnv",
    "HumanRendering",
    "Monitor",
    "NormalizeReward",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "SyncVectorEnv",
    "VecCheckNan",
    "VecMonitor",
    "VecVideoRecorder",
}
_GIVE_A_FUNCTION = (
    "In place of the env, give a function that puts a single env in the wrappers which the policy needs, such as "
    "lambda env: History(env, 2)."
)


class WrappedParts(NamedTuple):
    policy: PolicySource
    wrap: Wrap
    given: GivenWrappers


class Wrapped:
    """A policy that plays behind its own wrappers, on the same episodes and for the same reward as the others.

    It believes you. It checks that the spaces fit, and that a `Residual` of a trained agent has the same agent as in
    training. It does not check your wrappers' other arguments.

    With only this package's wrappers, it plays in the compiled vector env. With any other, or with `VecNormalize`, it
    steps one env at a time, which is much slower.

    Args:
        policy: A model, the path of its zip, or anything else that `evaluate` takes.
        env: The env that it was trained in, single or Stable-Baselines3's. It plays behind the same observation and
            action wrappers, with their statistics frozen. Or a function that puts an env in those wrappers. The default
            is a live model's own env. For a `VecFrameStack` of four, the function is
            `lambda env: FlattenObservation(FrameStackObservation(env, 4, padding_type="zero"))`.
    """

    def __init__(self, policy: PolicySource, env: AnyEnv | Wrap | None = None) -> None:
        if isinstance(policy, Wrapped):
            raise TypeError("This policy is wrapped already. Give all of its wrappers at once.")
        if env is None:
            env = training_env_of(policy)
        if env is None:
            raise ValueError("Wrapped needs the env that the policy was trained in, or a function that wraps an env.")
        if callable(env):
            self._parts = WrappedParts(policy, env, GivenWrappers())
        else:
            wrap = _WrapperStack(env)
            observation_space, _ = current_spaces(env)
            self._parts = WrappedParts(policy, wrap, GivenWrappers(normalizes_observations(env), observation_space))


def parts_of(wrapped: Wrapped) -> WrappedParts:
    return wrapped._parts  # noqa: SLF001


def wrapped_factory(factory: EnvFactory, wrap: Wrap) -> EnvFactory:
    """Return a factory of the same envs behind `wrap`. If that adds only our wrappers, a batch can stay compiled."""
    wrappers = _wrappers_added(factory.single(), wrap) if has_compiled_vector_env(factory.source) else None
    return factory.wrapped(wrap, None if wrappers is None else partial(add_wrappers, wrappers=wrappers))


def _wrappers_added(env: Env, wrap: Wrap) -> WrapperList | None:
    """Return the wrappers that `wrap` adds. Return None if it does anything that the builder cannot repeat."""
    world = get_env_attr(env, "world")
    wrappers: WrapperList = []
    for layer in wrapper_chain(wrap(env)):
        if layer is env:
            return wrappers if get_env_attr(env, "world") == world else None
        if not _has_only_our_code(layer):
            break
        wrappers = _as_list(layer) + wrappers
    return None


def _has_only_our_code(layer: object) -> bool:
    # A subclass may override `step`.
    is_our_class = type(layer) in (OrbitRelative, History, Residual, TransformWrapper)
    return is_our_class and transform_of(layer).suits_any_batch


def _as_list(layer: object) -> WrapperList:
    transform = transform_of(layer)
    return [(transform.name, transform.arguments)]


class _WrapperStack:
    """A function that puts a single env in wrappers like those of a training env."""

    def __init__(self, training_env: AnyEnv) -> None:
        self._action_units = task_of(training_env).arguments["action_units"]
        layers = list(wrapper_chain(training_env))
        wraps = [_wrap_like(layer, layers) for layer in layers if not _is_passive(layer)]
        self._innermost_first = wraps[::-1]

    def __call__(self, env: Env) -> Env:
        units = self._action_units
        if units != task_of(env).arguments["action_units"]:
            raise ValueError(f"Those wrappers are for {units!r} units. Add env_kwargs={{'action_units': {units!r}}}.")
        for wrap in self._innermost_first:
            env = wrap(env)
        return env


def _is_passive(layer: object) -> bool:
    if isinstance(layer, PASSIVE_WRAPPERS) or type(layer).__name__ in PASSIVE_WRAPPER_NAMES:
        return True
    return getattr(type(layer), "is_passive", False)


def _wrap_like(layer: Any, all_layers: Sequence[object]) -> Wrap:
    """Return a function that puts a single env in a wrapper which acts as `layer`, one of `all_layers`, does.

    Our own wrappers are built again. Those of the user are copied.
    """
    if isinstance(layer, VectorTransformWrapper) or _has_only_our_code(layer):
        return partial(add_wrappers, wrappers=_as_list(layer))
    if isinstance(layer, gym.Wrapper):
        changes_spaces = spaces_of(layer) != spaces_of(layer.env)
        if isinstance(layer, INTERFACE_WRAPPERS) or changes_spaces:
            check_statistics(layer)
            # This first copy keeps the statistics as they are now, even if the training goes on.
            snapshot = _copy_around(layer, all_layers, layer.env)
            return partial(_copy_around, snapshot, [snapshot, *wrapper_chain(layer.env)])
    if "norm_obs" in vars(layer):
        check_statistics(layer)
        return partial(_normalize, normalizer=copy.deepcopy(layer))
    name = type(layer).__name__
    if name == "VecFrameStack" and len(layer.observation_space.shape) == 1:
        return partial(_stack_frames, count=layer.stacked_obs.n_stack, space=layer.observation_space)
    raise ValueError(f"Wrapped cannot tell what {name} does to observations and actions. {_GIVE_A_FUNCTION}")


def _copy_around(wrapper: Any, all_layers: Sequence[object], env: Env) -> Any:
    """Return a copy of a wrapper, with frozen statistics, which wraps and reads `env` in place of its own env."""
    name = type(wrapper).__name__
    replacements = [(wrapper.env, env), (wrapper.unwrapped, env.unwrapped)]
    # The wrappers between those two have no counterpart in the new env.
    wrappers_between = list(wrapper_chain(wrapper.env))[1:-1]
    if refers_to(wrapper, wrappers_between, without_entering=[wrapper.env, wrapper.unwrapped]):
        raise ValueError(f"Wrapped cannot copy {name}, which reads a wrapper further inside. {_GIVE_A_FUNCTION}")
    try:
        copied = copy_envs(wrapper, all_layers, replacements)
    except CopyError as error:
        raise ValueError(f"Wrapped cannot copy {name} ({error}). {_GIVE_A_FUNCTION}") from error
    copied.env = env
    if hasattr(copied, "update_running_mean"):
        copied.update_running_mean = False
    return copied


def _normalize(env: Env, normalizer: Any) -> Env:
    # A bound method would be copied together with the normaliser, which fails once that has lost its env.
    return TransformObservation(env, lambda observation: normalizer.normalize_obs(observation), env.observation_space)


def _stack_frames(env: Env, count: int, space: gym.spaces.Box) -> Env:
    zeros = np.zeros(env.observation_space.shape or (), np.float32)
    return TransformObservation(FrameStackObservation(env, count, padding_type=zeros), np.ravel, space)
