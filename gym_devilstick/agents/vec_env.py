"""`make_vec_env`, which gives our vector env the interface of a Stable-Baselines3 `VecEnv`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from itertools import compress
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from gym_devilstick.envs.attributes import ASSIGNABLE
from gym_devilstick.envs.input_checks import check_options, check_seed
from gym_devilstick.envs.making import FOR_EACH_ENV, EnvMaker, SingleEnvs, make_batch, values_of_envs
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import Arguments, Env, Info, VectorEnv
from gym_devilstick.envs.unwrapping import has_wrapper
from gym_devilstick.envs.vector import assign_to_some
from gym_devilstick.mdp.patterns import command_index
from gym_devilstick.model.parameters import STATE
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import as_real_array, as_vectors, holds_many, unknown_name_message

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


def _value_for_each_env(name: str, value: Any, count: int) -> list[object]:
    """Return `count` values of an attribute, from one value for all envs or from one for each."""
    if name not in ASSIGNABLE:
        return [value] * count
    values = as_real_array(name, value) if name == "state" else value
    is_one_value = values.ndim <= 1 if name == "state" else not holds_many(value)
    if is_one_value:
        return [value] * count
    if len(values) != count:
        raise ValueError(f"{name} takes one value, or one for each of the {count} envs, not {len(values)}.")
    return list(values)


class VecEnvAdapter(VecEnv):
    """The `VecEnv` interface for a Gymnasium vector env that resets in the same step. That env may have wrappers."""

    def __init__(self, env: VectorEnv) -> None:
        if env.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            raise ValueError("Stable-Baselines3 resets in the same step. Use autoreset_mode='SameStep'.")
        self.env = env
        self._has_started = False
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self.metadata["render_fps"] = env.metadata["render_fps"]

    def reset(self) -> VecEnvObs:
        if len(self._options) != self.num_envs:
            raise ValueError(f"set_options needs one dict, or one for each of the {self.num_envs} envs.")
        seeds: Any = self._seeds
        for options in self._options_of_resets():
            indices = np.flatnonzero((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
            observations: VecEnvObs
            observations, info = self.env.reset(seed=seeds, options=options)
            for index, env_info in zip(indices.tolist(), _split_info(info, indices), strict=True):
                self.reset_infos[index] = env_info
        self._has_started = True
        self._reset_seeds()
        self._reset_options()
        return observations

    def _options_of_resets(self) -> list[Info | None]:
        """Return the options for each call of the vector env's `reset`. Together, the calls reset every env."""
        if not any(self._options):
            return [None]
        if isinstance(self.env.unwrapped, SingleEnvs):
            return [{FOR_EACH_ENV: self._options}]
        checked = [check_options(options, ("state", "command")) for options in self._options]
        commands = [options.get("command") for options in checked]
        shared: Info = {"command": commands} if any(command is not None for command in commands) else {}
        has_state = np.array([options.get("state") is not None for options in checked])
        if not has_state.any():
            return [shared]
        states = np.zeros((self.num_envs, len(STATE)))
        for index in np.flatnonzero(has_state):
            states[index] = as_vectors("The start state", checked[index]["state"], STATE, batch=False)
        with_state = shared | {"state": states, "reset_mask": has_state}
        if has_state.all():
            return [with_state]
        others = {"reset_mask": ~has_state} if self._has_started else {}  # a first reset takes no mask
        return [shared | others, with_state]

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
            unwrapped = self.env.unwrapped
            own_keys = unwrapped.info_keys if isinstance(unwrapped, SingleEnvs) else info["final_info"].keys()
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

    def _get_indices(self, indices: VecEnvIndices) -> Iterable[int]:
        if isinstance(indices, np.integer):  # Stable-Baselines3 accepts only Python's int
            return [int(indices)]
        return super()._get_indices(indices)

    def _single_envs(self, indices: VecEnvIndices) -> list[Env] | None:
        """Return the chosen single envs. The compiled vector env has none, and gives None."""
        unwrapped = self.env.unwrapped
        if not isinstance(unwrapped, SingleEnvs):
            return None
        return [unwrapped.envs[index] for index in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("observation_space", "action_space"):
            return [getattr(self, attr_name) for _ in self._get_indices(indices)]
        single_envs = self._single_envs(indices)
        if single_envs is not None:  # Gymnasium's own `get_attr` would call a method
            return [env.get_wrapper_attr(attr_name) for env in single_envs]
        values = self.env.unwrapped.get_attr(attr_name)  # type: ignore[attr-defined]
        return [values[index] for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Assign `state`, `command` or a world parameter in the chosen envs: one value for all, or one for each."""
        chosen = list(self._get_indices(indices))
        if not all(-self.num_envs <= index < self.num_envs for index in chosen):
            raise ValueError(f"indices must be from 0 to {self.num_envs - 1}, not {indices}.")
        values = _value_for_each_env(attr_name, value, len(chosen))
        single_envs = self._single_envs(chosen)
        unwrapped: Any = self.env.unwrapped
        if single_envs is not None:
            _set_in_each_env(single_envs, attr_name, values)
        elif indices is None or attr_name not in ASSIGNABLE:
            unwrapped.set_attr(attr_name, value)
        else:
            assign_to_some(unwrapped, attr_name, chosen, values)

    def env_method(self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **options: Any) -> list[Any]:
        chosen = list(self._get_indices(indices))
        # The arguments of get_wrapper_attr and set_wrapper_attr may be given by position or by name.
        named_arguments = dict(zip(("name", "value"), arguments, strict=False)) | options
        if method_name == "set_wrapper_attr":
            self.set_attr(named_arguments["name"], named_arguments["value"], indices)
            return [True] * len(chosen)
        single_envs = self._single_envs(chosen)
        if single_envs is not None:
            return [env.get_wrapper_attr(method_name)(*arguments, **options) for env in single_envs]
        if method_name == "get_wrapper_attr":
            return self.get_attr(named_arguments["name"], chosen)
        if method_name == "has_wrapper_attr":
            return [self.has_attr(named_arguments["name"])] * len(chosen)
        if method_name != "render":
            raise AttributeError(f"These envs share one engine, so {method_name!r} cannot be called on each.")
        frames = self.env.render()
        if not frames:
            return [None] * len(chosen)
        return [frames[index] for index in chosen]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        single_envs = self._single_envs(indices)
        if single_envs is None:
            return [False for _ in self._get_indices(indices)]
        return [has_wrapper(env, wrapper_class) for env in single_envs]


def _set_in_each_env(envs: list[Env], name: str, values: list[object]) -> None:
    """Set an attribute. If one env refuses its value, all envs keep their old values."""
    if not all(env.has_wrapper_attr(name) for env in envs):
        raise AttributeError(unknown_name_message("attribute", name, ASSIGNABLE))
    if name == "command":  # a request cannot be undone, so all are checked first
        for env, value in zip(envs, values, strict=True):
            if command_names := task_of(env).command_names:
                command_index(value, command_names)
    with ExitStack() as undo:
        for env, value in zip(envs, values, strict=True):
            old_value = env.get_wrapper_attr(name)
            env.set_wrapper_attr(name, value)
            undo.callback(env.set_wrapper_attr, name, old_value)
        undo.pop_all()
