"""A user's own Stable-Baselines3 model as a policy. Loading one runs the pickles in its files."""

from __future__ import annotations

import pickle
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.save_util import load_from_zip_file

from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs import inspection
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.policies import compatibility
from gym_devilstick.utils.file_formats import Document
from gym_devilstick.utils.validation import Array, as_finite_array

# Acting needs no schedules, and they are the pickles most likely to fail on another machine.
_UNUSED = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "clip_range_vf"), 0.0)


def _read_statistics(path: Path) -> Any:
    try:
        return pickle.loads(path.read_bytes())
    except Exception as error:  # unpickling can raise anything
        raise ValueError(f"'{path}' is damaged ({error}). Save the VecNormalize again.") from error


def _normaliser(path: Path, data: Document) -> Any:
    """Find the `VecNormalize` statistics where users, and RL Zoo, put them, if the model needs any."""
    needed = compatibility.saw_vec_normalize(data)
    # CheckpointCallback pairs model_100_steps.zip with model_vecnormalize_100_steps.pkl.
    own = path.with_name(re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1.pkl", path.stem, count=1))
    shared = [path.with_name("vecnormalize.pkl"), *sorted(path.parent.glob("*-v[0-9]*/vecnormalize.pkl"))]
    for file in (file for file in (own, *shared) if needed is not False and file.is_file()):
        if needed or file == own:
            return _read_statistics(file)
        # Where the zip cannot tell, a file without its name must have seen the same last observation.
        with suppress(ValueError):
            if np.array_equal((statistics := _read_statistics(file)).old_obs, data["_last_original_obs"]):
                return statistics
    if needed:
        raise FileNotFoundError(
            f"'{path}' was trained with VecNormalize, and would score badly without its statistics. "
            f"Save them as '{own}' or '{shared[0]}'."
        )
    return None


class SB3Policy(Policy):
    """Runs the deterministic policy in a zip of any algorithm of Stable-Baselines3 or sb3-contrib.

    It has the spaces, and the record of the last training episodes, under a live model's names.
    """

    def __init__(self, env: AnyEnv, path: Path, normalised: bool) -> None:
        self.task = task_of(env)
        try:
            data: Any
            data, parameters, _ = load_from_zip_file(path, custom_objects=_UNUSED, device="cpu")
            self.observation_space, self.action_space = data["observation_space"], data["action_space"]
            options = {**data["policy_kwargs"], **({"use_sde": True} if data.get("use_sde") else {})}
            self._network = data["policy_class"](self.observation_space, self.action_space, lambda _: 0.0, **options)
            self._network.load_state_dict(parameters["policy"])
        except Exception as error:  # unpickling can raise anything
            raise ValueError(
                f"'{path}' is not a Stable-Baselines3 model that this Python can load ({error}). "
                "Install the library that trained it, or save it again under the same library versions."
            ) from error
        self.ep_info_buffer = data.get("ep_info_buffer")
        compatibility.check_fit(f"'{path}'", self, env)
        self._normaliser = None if normalised else _normaliser(path, data)
        self._expects_plain = (
            self._normaliser is not None
            and self.observation_space.shape == (7,)
            and any(vars(layer).get("norm_obs") for layer in wrapper_chain(env))
        )
        if self._normaliser is None and not normalised:
            compatibility.check_last_observation(f"'{path}'", data, env)

    def predict(
        self,
        obs: ArrayLike,
        state: Memory | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Actions, Memory | None]:
        """As `Policy.predict`, but for the model's own spaces and memory."""
        seen = as_finite_array("observation", obs).astype(np.float32)
        if self._expects_plain:
            inspection.check_plain(seen)
        if self._normaliser is not None:
            seen = self._normaliser.normalize_obs(seen)
        starts = None if episode_start is None else np.atleast_1d(episode_start)
        actions, state = self._network.predict(seen, state, starts, deterministic=True)
        return actions, state

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        actions, state = self.predict(observations, memory or None)
        return actions, state or ()
