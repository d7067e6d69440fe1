"""A Gymnasium vector env as a Stable-Baselines3 `VecEnv`."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import compress
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from gym_devilstick.envs.attributes import ASSIGNABLE
from gym_devilstick.envs.reset_arguments import check_options
from gym_devilstick.envs.task import definition_of, task_of
from gym_devilstick.envs.types import Env, Info, VectorEnv
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.utils.validation import as_real_array, unknown_name_message


def _rows(info: Info, which: NDArray[np.intp] | slice = slice(None)) -> list[Info]:
    """Turn a vector env's info into a dict for each chosen env, with the keys whose masks hold for it."""
    rows: list[Info] = []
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


class VecEnvAdapter(VecEnv):
    """Serves a same-step vector env, wrapped or not, to Stable-Baselines3."""

    is_passive = True  # `Wrapped` need not copy it

    def __init__(self, env: VectorEnv) -> None:
        if env.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            raise ValueError("Stable-Baselines3 resets in the same step. Use autoreset_mode='SameStep'.")
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self.metadata["render_fps"] = env.metadata["render_fps"]

    def reset(self) -> VecEnvObs:
        if len(self._options) != self.num_envs:
            raise ValueError(f"set_options needs one dict, or one for each of the {self.num_envs} envs.")
        starts = [check_options(options, ("state",)).get("state") for options in self._options]
        chosen = np.array([start is not None for start in starts])
        options = None
        if chosen.any():
            task = definition_of(task_of(self.env))
            states = np.zeros((self.num_envs, 6))
            states[chosen] = [task.check_states(start) for start in starts if start is not None]
            options = {"state": states, "reset_mask": chosen}
        seeds: Any = self._seeds
        if not chosen.all():
            observations, info = self.env.reset(seed=seeds)
            self.reset_infos = _rows(info)
        if options:
            observations, info = self.env.reset(seed=seeds, options=options)
            self._note_resets(info, chosen.nonzero()[0])
        self._reset_seeds()
        self._reset_options()
        return np.asarray(observations)

    def _note_resets(self, info: Info, which: NDArray[np.intp]) -> None:
        for index, row in zip(which.tolist(), _rows(info, which), strict=True):
            self.reset_infos[index] = row

    def step_async(self, actions: NDArray[np.floating]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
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
        self.env.close()

    def get_images(self) -> Sequence[NDArray[np.uint8] | None]:
        frames: Any = self.env.render() if self.render_mode == "rgb_array" else None
        return frames or [None] * self.num_envs

    def _singles(self, indices: VecEnvIndices) -> list[Env] | None:
        """Return the chosen envs if they are a user's own, which are objects of their own too."""
        inner = self.env.unwrapped
        return [inner.envs[index] for index in self._get_indices(indices)] if isinstance(inner, SyncVectorEnv) else None

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("observation_space", "action_space"):
            return [getattr(self, attr_name) for _ in self._get_indices(indices)]
        values = self.env.unwrapped.get_attr(attr_name)  # type: ignore[attr-defined]
        return [values[index] for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Assign `state` or a world parameter in the chosen envs: one value for all of them, or one for each."""
        chosen, singles = list(self._get_indices(indices)), self._singles(indices)
        if not all(-self.num_envs <= index < self.num_envs for index in chosen):
            raise ValueError(f"indices must be from 0 to {self.num_envs - 1}, not {indices}.")
        values = [value] * len(chosen)
        if attr_name in ASSIGNABLE and as_real_array(attr_name, value).ndim > (attr_name == "state"):
            values = list(as_real_array(attr_name, value))
            if len(values) != len(chosen):
                raise ValueError(
                    f"{attr_name} takes one value, or one for each of the {len(chosen)} envs, not {len(values)}."
                )
        if singles is not None:
            return _assign_each(singles, attr_name, values)
        inner: Any = self.env.unwrapped
        if indices is None or attr_name not in ASSIGNABLE:
            return inner.set_attr(attr_name, value)  # type: ignore[no-any-return]
        given = dict(zip(np.mod(chosen, self.num_envs).tolist(), values, strict=True))
        inner.set_attr(attr_name, [given.get(index, own) for index, own in enumerate(inner.get_attr(attr_name))])
        return None

    def env_method(self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **options: Any) -> list[Any]:
        chosen = list(self._get_indices(indices))
        given = dict(zip(("name", "value"), arguments, strict=False)) | options
        if method_name == "set_wrapper_attr":
            self.set_attr(given["name"], given["value"], indices)
            return [True] * len(chosen)
        if (singles := self._singles(indices)) is not None:
            return [env.get_wrapper_attr(method_name)(*arguments, **options) for env in singles]
        if method_name == "get_wrapper_attr":
            return self.get_attr(given["name"], indices)
        if method_name != "render":
            raise AttributeError(f"These envs share one engine, so {method_name!r} cannot be called on each.")
        frames = self.env.render()
        return [frames and frames[index] for index in chosen]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        singles: Sequence[object] = self._singles(indices) or [None for _ in self._get_indices(indices)]
        return [any(isinstance(layer, wrapper_class) for layer in wrapper_chain(env)) for env in singles]


def _assign_each(envs: list[Env], name: str, values: list[object]) -> None:
    """If one env refuses its value, all keep what they had."""
    if not all(env.has_wrapper_attr(name) for env in envs):
        raise AttributeError(unknown_name_message("attribute", name, ASSIGNABLE))
    with ExitStack() as undo:
        for env, value in zip(envs, values, strict=True):
            before = env.get_wrapper_attr(name)
            env.set_wrapper_attr(name, value)
            undo.callback(env.set_wrapper_attr, name, before)
        undo.pop_all()
