"""A policy together with the wrappers that it was trained behind."""

from __future__ import annotations

import copy
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.wrappers import FrameStackObservation, TransformObservation

from gym_devilstick.envs.copying import Snapshot, check_copy
from gym_devilstick.envs.setup import STANDARD_WRAPPERS, Setup, Wrap, is_our_class
from gym_devilstick.envs.spaces import WrapperList
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv, Env
from gym_devilstick.envs.unwrapping import get_env_attr, has_wrapper, wrapper_chain
from gym_devilstick.envs.wrapper_checks import check_statistics, is_normalizer, spaces_of
from gym_devilstick.transforms import ResidualTransform, TransformWrapper, add_wrappers, transform_of

_INTERFACE_WRAPPERS = (gym.ObservationWrapper, gym.ActionWrapper, FrameStackObservation, TransformWrapper)
"""The wrappers that change what an agent sees, or what its actions mean, even if they keep the spaces."""
# These change neither. Other libraries' classes are named, so that we need not import them.
_PASSIVE_WRAPPERS = (*STANDARD_WRAPPERS, gym.RewardWrapper)
_PASSIVE_NAMES = {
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
    "VecNormalize",  # unless it normalises observations
    "VecVideoRecorder",
}
_GIVE_A_FUNCTION = (
    "Give Wrapped a function that puts a single env in the wrappers which the policy needs, such as "
    "lambda env: History(env, 2)."
)


class WrappedParts(NamedTuple):
    """A policy, the function that adds its wrappers, and its training env if that is known."""

    policy: Any
    wrap: Wrap
    env: AnyEnv | None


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
        if isinstance(policy, Wrapped):
            raise TypeError("This policy is wrapped already. Give all of its wrappers at once.")
        if env is None:
            env = training_env_of(policy)
        if env is None:
            raise ValueError("Wrapped needs the env that the policy was trained in, or a function that wraps an env.")
        if callable(env):
            self._parts = WrappedParts(policy, env, None)
        else:
            layers = [layer for layer in wrapper_chain(env) if not _is_passive(layer)]
            self._parts = WrappedParts(policy, _wrap_like(layers, env), env)


def parts_of(entry: object) -> WrappedParts | None:
    return entry._parts if isinstance(entry, Wrapped) else None  # noqa: SLF001


def training_env_of(policy: Any) -> Any:
    """Return the env that a live Stable-Baselines3 model holds, or None."""
    return policy.get_env() if hasattr(policy, "get_env") else None


def current_spaces(env: Any) -> tuple[Any, Any]:
    """Return an env's spaces from inside those of Stable-Baselines3's wrappers that keep them.

    A `VecNormalize` that was loaded from a file has the spaces, and so the notes, of its earlier env.
    """
    while "venv" in env.__dict__ and type(env).__name__ in _PASSIVE_NAMES:
        env = env.venv
    return spaces_of(env)


def has_interface_wrappers(env: AnyEnv) -> bool:
    return has_wrapper(env, _INTERFACE_WRAPPERS)


def _interface_layers(env: AnyEnv) -> list[Any]:
    """Return the wrappers that are known to change observations or actions, the outermost first."""
    layers = []
    for layer, inner in pairwise(wrapper_chain(env)):
        changes_spaces = not _is_passive(layer) and spaces_of(layer) != spaces_of(inner)
        if changes_spaces or is_normalizer(layer) or transform_of(layer) or isinstance(layer, _INTERFACE_WRAPPERS):
            layers.append(layer)
    return layers


def needs_own_wrappers(training_env: AnyEnv) -> bool:
    """Whether a live model's env has more than its notes and an outermost `VecNormalize` can replace."""
    layers = _interface_layers(training_env)
    if layers and is_normalizer(layers[0]):
        del layers[0]
    return any(not _is_our_wrapper(layer) or isinstance(transform_of(layer), ResidualTransform) for layer in layers)


def own_wrappers(training_env: AnyEnv) -> Wrap:
    """Return the function that adds the wrappers of a live model. Those that keep the spaces belong to the env."""
    return _wrap_like(_interface_layers(training_env), training_env)


def _is_passive(layer: object) -> bool:
    if is_normalizer(layer) or transform_of(layer) is not None:
        return False
    is_bare_env = isinstance(layer, gym.Env) and not isinstance(layer, gym.Wrapper)
    is_listed = isinstance(layer, _PASSIVE_WRAPPERS) or type(layer).__name__ in _PASSIVE_NAMES
    return is_bare_env or is_listed or is_our_class(layer)


def _is_our_wrapper(layer: object) -> bool:
    return is_our_class(layer) and transform_of(layer) is not None  # a subclass may override `step`


def our_wrappers(env: AnyEnv) -> WrapperList:
    """Return those of an env's wrappers that are ours, the innermost first."""
    transforms = [transform_of(layer) for layer in wrapper_chain(env)]
    return [(transform.name, transform.arguments) for transform in reversed(transforms) if transform is not None]


def wrapped_setup(setup: Setup, wrap: Wrap) -> Setup:
    """Return a setup of the same envs behind `wrap`. If that adds only our wrappers, a batch can stay compiled."""
    if setup.own_env:
        return setup.wrapped(wrap, None)
    env = setup.single()
    world = get_env_attr(env, "world")
    wrapped = wrap(env)
    layers = list(wrapper_chain(wrapped))
    added = layers[: layers.index(env)] if env in layers else layers
    suits_batch = all(_is_our_wrapper(layer) and transform_of(layer).suits_any_batch for layer in added)
    if not suits_batch or get_env_attr(env, "world") != world:
        return setup.wrapped(wrap, None)
    return setup.wrapped(wrap, partial(add_wrappers, wrappers=our_wrappers(wrapped)))


def _wrap_like(layers: list[Any], training_env: AnyEnv) -> Wrap:
    """Return a function that puts a single env in wrappers like these layers of a training env."""
    units = task_of(training_env).settings.action_units
    wraps = [_wrap_like_layer(layer) for layer in reversed(layers)]

    def wrap(env: Env) -> Env:
        if units != task_of(env).settings.action_units:
            raise ValueError(f"Those wrappers are for {units!r} units. Add env_kwargs={{'action_units': {units!r}}}.")
        for wrap_once in wraps:
            env = wrap_once(env)
        return env

    if any(isinstance(layer, gym.Wrapper) and not _is_our_wrapper(layer) for layer in layers):
        *_, original = wrapper_chain(training_env)
        check_copy(lambda: wrap(Snapshot(original, _GIVE_A_FUNCTION).copy()), original, _GIVE_A_FUNCTION)
    return wrap


def _wrap_like_layer(layer: Any) -> Wrap:
    """Our own wrappers are built again. Those of the user are copied, with their statistics as they are now."""
    if _is_our_wrapper(layer):
        transform = transform_of(layer)
        return partial(add_wrappers, wrappers=[(transform.name, transform.arguments)])
    check_statistics(layer)
    if is_normalizer(layer):
        return partial(_Normalized, normalizer=copy.deepcopy(layer))
    name = type(layer).__name__
    if name == "VecFrameStack" and len(layer.observation_space.shape) == 1:
        return partial(_stack_frames, count=layer.stacked_obs.n_stack, space=layer.observation_space)
    if not (isinstance(layer, gym.Wrapper) and layer in _interface_layers(layer)):
        raise ValueError(f"We cannot tell what {name} does to observations and actions. {_GIVE_A_FUNCTION}")

    inner_layers = list(wrapper_chain(layer.env))
    snapshot = Snapshot(layer, _GIVE_A_FUNCTION, gaps=inner_layers)

    def copy_around(env: Env) -> Env:
        # The wrappers between those two have no counterpart in the new env. `check_copy` notices if they are read.
        between = [None] * (len(inner_layers) - 2)
        fillers = [env, *between, env.unwrapped][: len(inner_layers)]
        copied = snapshot.copy(*fillers)
        if isinstance(copied, gym.wrappers.NormalizeObservation):
            copied.update_running_mean = False
        wrapper: Env = copied
        return wrapper

    return copy_around


class _Normalized(gym.ObservationWrapper[Any, Any, Any]):
    """Applies the statistics of a `VecNormalize` to a single env."""

    def __init__(self, env: Env, normalizer: Any) -> None:
        super().__init__(env)
        self.norm_obs = True
        self._normalizer = normalizer

    def observation(self, observation: Any) -> Any:
        return self._normalizer.normalize_obs(observation)


def _stack_frames(env: Env, count: int, space: Box) -> Env:
    zeros = np.zeros(env.observation_space.shape or (), np.float32)
    return TransformObservation(FrameStackObservation(env, count, padding_type=zeros), np.ravel, space)
