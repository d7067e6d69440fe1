"""A batch of single envs, for a source that has no compiled vector env."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from gym_devilstick.envs.types import Env, Info

FOR_EACH_ENV = "for_each_env"
"""A reset option that holds a list with the options of each env."""


class SingleEnvs(SyncVectorEnv):  # type: ignore[type-arg,unused-ignore]
    """A `SyncVectorEnv` that loses nothing that `DummyVecEnv` passes on.

    Attributes:
        info_keys: The keys of the last step's info, before a vector wrapper added its own.
    """

    is_passive = True  # `Wrapped` need not copy it

    def __init__(self, envs: Sequence[Env], mode: AutoresetMode) -> None:
        if len({id(env.unwrapped) for env in envs}) < len(envs):
            raise ValueError("The function returns the same env each time. Let it make a new one.")
        # Gymnasium 1.2 writes the mode into the first env's metadata, which is shared by the whole class.
        envs[0].metadata = dict(envs[0].metadata)
        super().__init__([lambda env=env: env for env in envs], autoreset_mode=mode)
        self.info_keys: set[str] = set()

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        if options is None or FOR_EACH_ENV not in options:
            return super().reset(seed=seed, options=options)
        info: Info = {}
        for index, (env, env_seed, env_options) in enumerate(zip(self.envs, seed, options[FOR_EACH_ENV], strict=True)):
            self._env_obs[index], env_info = env.reset(seed=env_seed, options=env_options or None)
            info = self._add_info(info, env_info, index)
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


def _can_hold(column: np.ndarray[Any, Any], value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return bool(column.dtype == value.dtype and column.shape[1:] == value.shape)
    return column.ndim == 1 and type(column.item(0)) is type(value)


def rows_of(column: np.ndarray[Any, Any]) -> list[Any]:
    """Return the value of each env. Numbers become Python's, as a single env gives them."""
    return list(column.tolist() if column.ndim == 1 else column)
