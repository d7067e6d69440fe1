"""A Gymnasium vector env as a Stable-Baselines3 `VecEnv`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from gym_devilstick.envs.resets import check_options


def _rows(info: dict[str, Any], which: Any = slice(None)) -> list[dict[str, Any]]:
    """Turn a vector env's info into a dict for each chosen env, with the keys whose masks hold for it."""
    rows: list[dict[str, Any]] = []
    for key, column in info.items():
        if key.startswith(("_", "final_")):
            continue
        if isinstance(column, dict):
            values = _rows(column, which)
        else:
            values = column[which].tolist() if column.ndim == 1 else list(column[which])
        rows = rows or [{} for _ in values]
        mask = info.get(f"_{key}")
        pairs = zip(rows, values, strict=True)
        for row, value in pairs if mask is None else compress(pairs, mask[which].tolist()):
            row[key] = value
    return rows


class Adapter(VecEnv):
    """Serves a same-step vector env, wrapped or not, to Stable-Baselines3."""

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        if env.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            raise ValueError("Stable-Baselines3 resets in the same step. Use autoreset_mode='SameStep'.")
        self._env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self.metadata["render_fps"] = env.metadata["render_fps"]

    def reset(self) -> Any:
        if len(self._options) != self.num_envs:
            raise ValueError(f"set_options needs one dict, or one for each of the {self.num_envs} envs.")
        starts = [check_options(options, ("state",)).get("state") for options in self._options]
        chosen = np.array([start is not None for start in starts])
        options = None
        if chosen.any():
            task = self.get_attr("task")[0]
            states = np.zeros((self.num_envs, 6))
            states[chosen] = [task._check_starts(start, batch=False) for start in starts if start is not None]
            options = {"state": states, "reset_mask": chosen}
        seeds: Any = self._seeds
        if not chosen.all():
            observations, info = self._env.reset(seed=seeds)
            self.reset_infos = _rows(info)
        if options:
            observations, info = self._env.reset(seed=seeds, options=options)
            self._note_resets(info, chosen.nonzero()[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def _note_resets(self, info: dict[str, Any], which: Any) -> None:
        for index, row in zip(which.tolist(), _rows(info, which), strict=True):
            self.reset_infos[index] = row

    def step_async(self, actions: np.ndarray[Any, Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self._env.step(self._actions)
        dones = terminated | truncated
        infos = _rows({**info, "TimeLimit.truncated": truncated & ~terminated})
        if "final_obs" in info:
            ended = dones.nonzero()[0]
            self._note_resets(info, ended)
            finals = _rows({**info["final_info"], "terminal_observation": info["final_obs"]}, ended)
            for index, final in zip(ended.tolist(), finals, strict=True):
                infos[index].update(final)
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self._env.close()

    def get_images(self) -> Sequence[Any]:
        frames = self._env.render() if self.render_mode == "rgb_array" else None
        return frames or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return an attribute of the one engine that all envs share, once for each of them."""
        if attr_name in ("observation_space", "action_space"):
            value = getattr(self, attr_name)
        else:
            value = getattr(self._env.unwrapped, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"Cannot set {attr_name!r} on a running task. Make a new env with env_kwargs.")

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        if method_name != "render":
            raise AttributeError(f"These envs share one engine, so {method_name!r} cannot be called on each.")
        frames = self._env.render()
        return [frames and frames[index] for index in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
