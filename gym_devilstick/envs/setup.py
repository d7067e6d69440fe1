"""A setup: an env's source and its arguments. It gives every policy the same envs, and the same reward."""

from __future__ import annotations

import copy
import io
import pickle
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, SupportsFloat

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.vector import AutoresetMode

from gym_devilstick.envs import making
from gym_devilstick.envs.making import arguments_of, merge_arguments, name_task_of, time_limit
from gym_devilstick.envs.single import DevilStickEnv, recorders_of
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.types import Arguments, Env, VectorEnv
from gym_devilstick.envs.unwrapping import get_env_attr, has_wrapper, wrapper_chain
from gym_devilstick.envs.wrapper_checks import check_same_task
from gym_devilstick.registration import MAX_EPISODE_STEPS, PROPELLER, TASKS
from gym_devilstick.utils.validation import check_integer

STANDARD_WRAPPERS = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
"""The wrappers that `gym.make` adds."""
_WORLD_SAMPLES = 16
"""How many of a function's envs show which world parameters it always changes in the same way."""
_GIVE_A_FUNCTION = "In place of the env, give a function that makes it."
Wrap = Callable[[Env], Env]
WrapBatch = Callable[[VectorEnv], VectorEnv]


class _Episode(NamedTuple):
    """An env as it was made. It is not kept if it is our plain env of the setup's task, in whatever world."""

    world: Mapping[str, float]
    env: Env | None


class Setup:
    """Makes envs from a source and from arguments, which may include `max_episode_steps` and `world`.

    There are three kinds of source:

    - An id, or an env with only our code, is made again from its arguments and its world.
    - A function, or the id of a user's class or wrapper, is called once for each episode. Every policy plays in those
      envs, or in a compiled batch with their worlds if nothing else differs.
    - Any other env is copied.

    Attributes:
        env_id: The id. For a function or an env, it is that of the most similar task.
        task_arguments: Every argument of the task, with those of the contact task.
        horizon: The time limit.
        max_return: The highest possible return, or None if a user's wrapper or subclass may change the reward.
        own_env: The user's class and wrappers, or None if the env has only our code.
        given: The arguments that were given, as JSON values.
    """

    def __init__(self, source: making.EnvSource, arguments: Arguments | None = None) -> None:
        source = making.resolve_source(source)
        arguments = merge_arguments(arguments)
        if "max_episode_steps" in arguments:
            check_integer("max_episode_steps", arguments["max_episode_steps"], 1, making.MAX_TIME_LIMIT)
        if "render_mode" in arguments:
            raise ValueError("Leave render_mode out. If a wrapper needs frames, give a function that makes the env.")
        if isinstance(source, gym.Env) and not _own_code(making.check_env(source)):
            world = _common_changes([get_env_attr(source, "world")], source)
            arguments = merge_arguments(_arguments_beyond_id(source), world, arguments)
            source, _ = name_task_of(source)
        maker = _copier(source, arguments) if isinstance(source, gym.Env) else source
        self._make = partial(making.make_single_env, maker, arguments)
        self._first = first = self._make()
        self._keeps_envs = not (isinstance(source, gym.Env) or making.is_plain_id(source) or source in TASKS)
        self._wrap: Wrap | None = None
        self._wrap_batch: WrapBatch | None = None

        self.source = source
        self.env_id = source if isinstance(source, str) else name_task_of(first)[0]
        self.task = task_of(first)
        self.task_arguments = arguments_of(first)
        self.horizon = time_limit(first) or 0
        self.own_env = _own_code(first)
        self.max_return = None if self.own_env else self.horizon
        self._episodes = [self._episode_of(first)]
        self._given = arguments
        checked = self.task_arguments | {"max_episode_steps": self.horizon}
        checked["world"] = {name: self._episodes[0].world[name] for name in arguments.get("world") or ()}
        as_lists = {name: value.tolist() for name, value in arguments.items() if isinstance(value, np.ndarray)}
        self.given = {name: checked.get(name, value) for name, value in (arguments | as_lists).items()}

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """All arguments that `env_id` does not tell: the given ones, and those that the source itself chooses."""
        self.prepare(_WORLD_SAMPLES)
        own_arguments = {} if isinstance(self.source, str) else _arguments_beyond_id(self._first)
        world = _common_changes([episode.world for episode in self._episodes], self._first)
        return merge_arguments(own_arguments, world, self.given)

    def changed(self, **arguments: object) -> Setup:
        """Return a setup with the same source, and with these arguments added or replaced."""
        return Setup(self.source, merge_arguments(self._given, arguments))

    def wrapped(self, wrap: Wrap, wrap_batch: WrapBatch | None) -> Setup:
        """Return a setup of the same envs behind one policy's own wrappers, which cannot change the reward.

        `wrap_batch` does to the compiled vector env what `wrap` does to a single env. Without it, batches are slow.
        """
        other = copy.copy(self)
        other._wrap, other._wrap_batch = wrap, wrap_batch  # noqa: SLF001 (the copy is of this class)
        return other

    def prepare(self, episodes: int) -> None:
        """Make a function's envs now, so that an error about them does not count as a fault of a policy."""
        while self._keeps_envs and len(self._episodes) < episodes:
            episode = self._episode_of(self._make())
            if episode.env is not None:
                making.check_same_spaces([self._first, episode.env])
                check_same_task([self.task, task_of(episode.env)], "evaluate each task separately")
            self._episodes.append(episode)

    def single(self, episode: int = 0) -> Env:
        """Return the env of an episode."""
        self.prepare(episode + 1)
        env = self._kept_env(episode) if self._keeps_envs else self._make()
        return _without_window(env if self._wrap is None else _wrap_keeping_reward(env, self._wrap))

    def vector(self, num_envs: int, first_episode: int = 0) -> VectorEnv:
        """Return a vector env with next-step autoreset and full info, for the episodes from `first_episode` on."""
        end = first_episode + num_envs
        self.prepare(end)
        episodes = self._episodes[first_episode:end] if self._keeps_envs else self._episodes
        can_compile = making.has_compiled_vector_env(PROPELLER) and (self._wrap is None or self._wrap_batch is not None)
        if not (can_compile and all(episode.env is None for episode in episodes)):
            if has_wrapper(self._first, (wrappers.RenderCollection, wrappers.RecordVideo)):
                raise ValueError("This env keeps its frames, and a batch has no room for them. Leave that wrapper out.")
            singles = [_KeptOpen(self.single(number)) for number in range(first_episode, end)]
            return making.SingleEnvs(singles, AutoresetMode.NEXT_STEP)

        arguments = {**self.task_arguments, "max_episode_steps": self.horizon, "full_info": True}
        for name in episodes[0].world:
            values = [episode.world[name] for episode in episodes]
            arguments[f"world.{name}"] = values if len(set(values)) > 1 else values[0]
        envs = making.make_batch(PROPELLER, num_envs, arguments, AutoresetMode.NEXT_STEP)
        return envs if self._wrap_batch is None else self._wrap_batch(envs)

    def _episode_of(self, env: Env) -> _Episode:
        inner: Any = env.unwrapped
        has_same_task = inner.task.settings is self.task.settings  # equal tasks share their settings
        is_plain = type(inner) is DevilStickEnv and not (self.own_env or _own_code(env))
        return _Episode(inner.world, None if is_plain and has_same_task and time_limit(env) == self.horizon else env)

    def _kept_env(self, episode: int) -> Env:
        world, env = self._episodes[episode]
        if env is None:
            env_id, arguments = name_task_of(self._first)
            return making.make_single_env(env_id, {**arguments, "max_episode_steps": self.horizon, "world": world})
        for name, value in world.items() - get_env_attr(env, "world").items():
            setattr(env.unwrapped, name, value)  # the last policy's wrappers have changed it
        return env


def is_our_class(layer: object) -> bool:
    return type(layer).__module__.startswith("gym_devilstick.")


def _own_code(env: Env) -> str | None:
    """Return text such as "Gentle(DevilStickEnv)", or None for one of our classes as `gym.make` wraps it."""
    names = []
    while isinstance(env, gym.Wrapper):
        if type(env) not in STANDARD_WRAPPERS:
            names.append(type(env).__name__)
        env = env.env
    if not names and is_our_class(env):
        return None
    return "(".join([*names, type(env).__name__]) + ")" * len(names)


def _common_changes(worlds: list[Mapping[str, float]], env: Env) -> dict[str, float]:
    """Return each parameter that all of the worlds change in the same way from that of the env's task."""
    shared = set(worlds[0].items()).intersection(*(world.items() for world in worlds))
    changed = shared - set(task_of(env).world._asdict().items())
    return {f"world.{name}": value for name, value in worlds[0].items() if (name, value) in changed}


def _arguments_beyond_id(env: Env) -> dict[str, Any]:
    _, arguments = name_task_of(env)
    limit = time_limit(env)
    return arguments if limit in (None, MAX_EPISODE_STEPS) else arguments | {"max_episode_steps": limit}


def _copier(env: Env, arguments: Arguments) -> Callable[[], Env]:
    """Return a function that makes a copy of the env as it is now."""
    others = [name for name in arguments if name not in ("world", "max_episode_steps")]
    if others:
        raise TypeError(f"An env with your own code cannot be given {', '.join(others)}. {_GIVE_A_FUNCTION}")
    make_copy = Snapshot(env, _GIVE_A_FUNCTION).copy
    check_copy(_without_window(make_copy()), env, _GIVE_A_FUNCTION)
    return make_copy


def _without_window(env: Env) -> Env:
    """Stop an env from opening a window, since there may be a thousand of it. It can still render frames."""
    if has_wrapper(env, wrappers.HumanRendering):
        raise ValueError("HumanRendering would open a window for each episode. Leave that wrapper out.")
    if env.unwrapped.render_mode == "human":
        recorders_of(env).clear()
    return env


class _KeptOpen(gym.Wrapper[Any, Any, Any, Any]):
    def close(self) -> None:
        """A batch closes its envs, but the next policy may play in them too."""


def _wrap_keeping_reward(env: Env, wrap: Wrap) -> Env:
    """Return `wrap(env)`, but with the reward of `env`. One step of the wrappers may be several of the env's."""
    rewards: list[float] = []

    def record(reward: SupportsFloat) -> SupportsFloat:
        rewards.append(float(reward))
        return reward

    def restore(_: SupportsFloat) -> float:
        total = sum(rewards)
        rewards.clear()
        return total

    wrapped = wrap(wrappers.TransformReward(env, record))
    if not isinstance(wrapped, gym.Env) or env not in wrapper_chain(wrapped):
        raise TypeError(f"The function must return the env that it is given, in wrappers, not {wrapped!r}.")
    return wrappers.TransformReward(wrapped, restore)


class Snapshot:
    """An object as it is now, of which any number of copies can be made. Its `gaps` are not copied.

    `copy.deepcopy` does not copy functions, so its copy of `lambda _: env.state` would go on reading the original env.
    """

    def __init__(self, original: object, remedy: str, gaps: Sequence[object] = ()) -> None:
        self._references = references = list(gaps)
        gap_indices = {id(gap): index for index, gap in enumerate(gaps)}

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, part: object) -> int | None:
                # A task never changes, and may be large. cloudpickle would change a script's classes in place.
                if isinstance(part, Task | type):
                    references.append(part)
                    return len(references) - 1
                return gap_indices.get(id(part))

        file = io.BytesIO()
        try:
            Pickler(file).dump(original)
        except Exception as error:  # a wrapper may hold anything, such as an open file
            raise ValueError(f"{type(original).__name__} cannot be copied ({error}). {remedy}") from error
        self._pickle = file.getvalue()

    def copy(self, fillers: Sequence[object] = ()) -> Any:
        """Return a new copy, with one of the fillers in the place of each gap."""
        references = [*fillers, *self._references[len(fillers) :]]

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, index: int) -> object:
                return references[index]

        return Unpickler(io.BytesIO(self._pickle)).load()


def check_copy(copy: Env, original: Env, remedy: str) -> None:
    """Refuse a copy that still reads the original env, as a function in a module can through a global variable.

    To find that out, the copy plays one step while the original has no attributes.
    """
    attributes = original.unwrapped.__dict__
    saved = dict(attributes)
    attributes.clear()
    try:
        copy.reset(seed=0)
        copy.step(copy.action_space.sample())
    except Exception as error:
        raise ValueError(f"A copy of this env does not work without the original ({error}). {remedy}") from error
    finally:
        attributes.update(saved)
