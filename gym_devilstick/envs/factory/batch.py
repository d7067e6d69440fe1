"""Making a batch of envs, for training and for evaluation: the compiled vector env, or else single envs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from gym_devilstick.envs.factory.env_ids import strip_module
from gym_devilstick.envs.factory.make_env import (
    EnvSource,
    has_compiled_vector_env,
    make_single_env,
    merge_arguments,
    resolve_source,
)
from gym_devilstick.envs.types import Arguments, Env, Info, VectorEnv
from gym_devilstick.envs.vector import MAX_ENVS
from gym_devilstick.utils.validation import check_integer

FOR_EACH_ENV = "for_each_env"
"""A reset option that holds a list with the options of each env."""


def make_batch(source: EnvSource, num_envs: int, arguments: Arguments | None, mode: AutoresetMode) -> VectorEnv:
    """Return the compiled vector env if the source has one, and else a batch of its single envs."""
    source = resolve_source(source)
    if isinstance(source, str) and has_compiled_vector_env(source):
        env_id = strip_module(source)
        return gym.make_vec(
            env_id, num_envs, autoreset_mode=mode, **merge_arguments(gym.spec(env_id).kwargs, arguments)
        )
    arguments = merge_arguments(arguments)
    arguments.pop("full_info", None)  # a single env always gives the full info
    num_envs = check_integer("n_envs", num_envs, 1, MAX_ENVS)
    return SingleEnvs([make_single_env(source, arguments) for _ in range(num_envs)], mode)


class SingleEnvs(SyncVectorEnv):  # type: ignore[type-arg,unused-ignore]
    """A `SyncVectorEnv` that loses nothing that `DummyVecEnv` passes on.

    As in the compiled vector env, the reset option `state` may be an array with a row for each env.

    Attributes:
        info_keys: The keys of the last step's info, before a vector wrapper added its own.
    """

    is_passive = True  # `Wrapped` need not copy it

    def __init__(self, envs: Sequence[Env], mode: AutoresetMode) -> None:
        if len({id(env.unwrapped) for env in envs}) < len(envs):
            raise ValueError(
                "The function returns the same env each time. Let it make a new one, or give the env itself."
            )
        # Gymnasium 1.2 writes the mode into the first env's metadata, which is shared by the whole class.
        envs[0].metadata = dict(envs[0].metadata)
        super().__init__([lambda env=env: env for env in envs], autoreset_mode=mode)
        self.info_keys: set[str] = set()

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        options_of_envs = _options_of_each_env(options or {})
        if options_of_envs is None:
            return super().reset(seed=seed, options=options)
        seeds = seed
        if not isinstance(seed, Sequence):
            seeds = [None if seed is None else seed + index for index in range(self.num_envs)]
        info: Info = {}
        for index, (env, env_seed, env_options) in enumerate(zip(self.envs, seeds, options_of_envs, strict=True)):
            self._env_obs[index], env_info = env.reset(seed=env_seed, options=env_options or None)
            info = self._add_info(info, env_info, index)
        self._autoreset_envs[:] = False
        space = self.single_observation_space
        batch: Any = create_empty_array(space, self.num_envs)
        return concatenate(space, self._env_obs, batch), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        result = super().step(actions)
        self.info_keys = set(result[-1])
        return result

    def _add_info(self, vector_infos: Info, env_info: Info, env_num: int) -> Info:
        """Gymnasium casts each value to the type of the first, so 0.5 after 0 becomes 0. Keep such values apart."""
        for key, value in env_info.items():
            column = vector_infos.get(key)
            if isinstance(column, np.ndarray) and not _can_hold(column, value):
                vector_infos[key] = np.fromiter(rows_of(column), object)
        return super()._add_info(vector_infos, env_info, env_num)


def _options_of_each_env(options: Info) -> list[Info] | None:
    """Return None if all envs get the same options."""
    if getattr(options.get("state"), "ndim", 0) == 2:
        return [{**options, "state": state} for state in options["state"]]
    return options.get(FOR_EACH_ENV)


def _can_hold(column: np.ndarray[Any, Any], value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return bool(column.dtype == value.dtype and column.shape[1:] == value.shape)
    return column.ndim == 1 and type(column.item(0)) is type(value)


def rows_of(column: np.ndarray[Any, Any]) -> list[Any]:
    """Return the value of each env. Numbers become Python's, as a single env gives them."""
    return list(column.tolist() if column.ndim == 1 else column)
