"""`make_vec_env`, which gives our vector env the interface of a Stable-Baselines3 `VecEnv`."""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, cast

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from gym_devilstick.envs.attributes import ASSIGNABLE
from gym_devilstick.envs.input_checks import check_seed
from gym_devilstick.envs.making import FOR_EACH_ENV, EnvMaker, SingleEnvs, make_batch, values_of_envs
from gym_devilstick.envs.types import Arguments, Info, VectorEnv
from gym_devilstick.envs.unwrapping import has_wrapper
from gym_devilstick.envs.vector import assign_to_some
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import unknown_name_message

require_extra("make_vec_env", "stable_baselines3")
from stable_baselines3.common.vec_env import VecEnv, VecMonitor  # noqa: E402
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn  # noqa: E402

_FINAL_KEYS = ("final_obs", "_final_obs", "final_info", "_final_info")


def make_vec_env(
    env_id: EnvMaker,
    n_envs: int = 1,
    seed: int | None = None,
    *,
    env_kwargs: Arguments | None = None,
    wrapper: Callable[[VectorEnv], VectorEnv] | None = None,
) -> VecEnv:
    """Return the compiled vector env as a `VecEnv`. Like SB3's `make_vec_env`, it records episode returns.

    Args:
        env_id: A task's id. Your own id, or a function that returns an env, runs in Gymnasium's `SyncVectorEnv`.
        n_envs: The number of envs.
        seed: The seed of the first reset. Env i gets seed + i.
        env_kwargs: Arguments of the vector env, such as `mass` or `render_mode`.
        wrapper: A wrapper for the Gymnasium vector env, such as `VectorHistory`.
    """
    env = make_batch(env_id, n_envs, env_kwargs, AutoresetMode.SAME_STEP)
    adapter = VecEnvAdapter(env if wrapper is None else wrapper(env))
    if seed is not None:
        adapter.seed(check_seed(seed))
    monitor = VecMonitor(adapter)
    monitor.metadata = adapter.metadata  # `VecVideoRecorder` reads the innermost env's
    return monitor


def _split_info(info: Info, indices: NDArray[np.intp]) -> list[Info]:
    """Split a vector env's info into one dict for each chosen env. An env gets a key only where its mask is true."""
    infos: list[Info] = [{} for _ in range(len(indices))]
    mask_keys = {f"_{key}" for key in info}
    for key, column in info.items():
        if key in mask_keys:
            continue
        values = _split_info(column, indices) if isinstance(column, dict) else values_of_envs(column[indices])
        pairs: Iterable[tuple[Info, Any]] = zip(infos, values, strict=True)
        mask = info.get(f"_{key}")
        if mask is not None:
            pairs = compress(pairs, mask[indices].tolist())
        for env_info, value in pairs:
            env_info[key] = value
    return infos


class VecEnvAdapter(VecEnv):
    """The `VecEnv` interface for a Gymnasium vector env that resets in the same step. That env may have wrappers."""

    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        self._inner: Any = env.unwrapped
        self._is_compiled = not isinstance(self._inner, SingleEnvs)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self.metadata["render_fps"] = env.metadata["render_fps"]

    def reset(self) -> VecEnvObs:
        names = {name for options in self._options for name in options}
        if self._is_compiled and "state" in names and not all("state" in options for options in self._options):
            raise ValueError("These envs share one engine. Give the option 'state' to all of them, or to none.")
        columns = {name: [options.get(name) for options in self._options] for name in names}
        options = columns if self._is_compiled or not names else {FOR_EACH_ENV: self._options}
        seeds: Any = self._seeds
        observations, info = self.env.reset(seed=seeds, options=options or None)
        self.reset_infos = _split_info(info, np.arange(self.num_envs))
        self._reset_seeds()
        self._reset_options()
        return cast(VecEnvObs, observations)

    def step_async(self, actions: NDArray[np.floating]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        dones = terminated | truncated
        latest = {key: column for key, column in info.items() if key not in _FINAL_KEYS}
        latest["TimeLimit.truncated"] = truncated & ~terminated
        infos = _split_info(latest, np.arange(self.num_envs))
        if "final_obs" in info:
            # For an env that has ended, its own keys describe the reset. Those of vector wrappers describe the step.
            own_keys = info["final_info"] if self._is_compiled else self._inner.info_keys
            ended = np.flatnonzero(dones)
            final_infos = _split_info({**info["final_info"], "terminal_observation": info["final_obs"]}, ended)
            for index, final_info in zip(ended.tolist(), final_infos, strict=True):
                env_info = infos[index]
                self.reset_infos[index] = {key: env_info.pop(key) for key in list(env_info) if key in own_keys}
                env_info.update(final_info)
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[NDArray[np.uint8] | None]:
        frames: Any = self.env.render() if self.render_mode == "rgb_array" else None
        return frames or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        chosen = self._get_indices(indices)
        if attr_name in ("observation_space", "action_space"):  # a wrapper may have changed these
            return [getattr(self, attr_name) for _ in chosen]
        if self._is_compiled:
            values = self._inner.get_attr(attr_name)
            return [values[index] for index in chosen]
        return [self._inner.envs[index].get_wrapper_attr(attr_name) for index in chosen]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Assign `state`, `command` or a world parameter in the chosen envs: one value for all, or one for each."""
        if self._is_compiled and indices is None:
            self._inner.set_attr(attr_name, value)
            return
        chosen = list(self._get_indices(indices))
        is_one_for_each = attr_name in ASSIGNABLE and np.ndim(value) == (2 if attr_name == "state" else 1)
        values = list(value) if is_one_for_each else [value] * len(chosen)
        if len(values) != len(chosen):
            raise ValueError(f"{attr_name} takes one value, or one for each of {len(chosen)} envs, not {len(values)}.")
        if self._is_compiled:
            assign_to_some(self._inner, attr_name, chosen, values)
            return
        for index, each in zip(chosen, values, strict=True):
            if not self._inner.envs[index].has_wrapper_attr(attr_name):
                raise AttributeError(unknown_name_message("attribute", attr_name, ASSIGNABLE))
            self._inner.envs[index].set_wrapper_attr(attr_name, each)

    def env_method(self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **options: Any) -> list[Any]:
        if method_name == "set_wrapper_attr":
            self.set_attr(arguments[0], arguments[1], indices)
            return [True for _ in self._get_indices(indices)]
        if method_name == "get_wrapper_attr":
            return self.get_attr(arguments[0], indices)
        if self._is_compiled:
            raise AttributeError(f"These envs share one engine, so {method_name!r} cannot be called on each.")
        return [method(*arguments, **options) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        chosen = self._get_indices(indices)
        return [not self._is_compiled and has_wrapper(self._inner.envs[index], wrapper_class) for index in chosen]
