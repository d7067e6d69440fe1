"""A Stable-Baselines3 zip as a policy. Loading one runs the pickles in its files."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.save_util import load_from_zip_file

from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs import inspection
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.policies import sb3_guesses
from gym_devilstick.policies.compatibility import check_compatibility
from gym_devilstick.policies.requirements import Requirements, requirements_of
from gym_devilstick.utils.validation import Array, as_finite_array

# Acting needs no schedules, and they are the pickles most likely to fail on another machine.
_UNUSED = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "clip_range_vf"), 0.0)


def _read_zip(path: Path) -> tuple[Any, sb3_guesses.Attributes]:
    """Return the model's network, and its other attributes."""
    try:
        attributes: Any
        attributes, parameters, _ = load_from_zip_file(path, custom_objects=_UNUSED, device="cpu")
        if "policy" in attributes:  # SBX pickles its whole policy, which has no torch weights
            return attributes["policy"], attributes
        options = dict(attributes["policy_kwargs"])
        if attributes.get("use_sde"):
            options["use_sde"] = True
        spaces = attributes["observation_space"], attributes["action_space"]
        network = attributes["policy_class"](*spaces, lambda _: 0.0, **options)
        network.load_state_dict(parameters["policy"])
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"'{path}' is not a Stable-Baselines3 model that this Python can load ({error}). "
            "Install the library that trained it, or save it again under the same library versions."
        ) from error
    return network, attributes


class SB3Policy(Policy):
    """Runs the deterministic policy in a zip of any algorithm of Stable-Baselines3, sb3-contrib or SBX.

    Like a live model, it has `observation_space`, `action_space` and `ep_info_buffer`.
    """

    def __init__(self, env: AnyEnv, path: Path, env_normalizes: bool) -> None:
        self.task = task_of(env)
        self._network, attributes = _read_zip(path)
        self.observation_space = attributes["observation_space"]
        self.action_space = attributes["action_space"]
        self.ep_info_buffer = attributes.get("ep_info_buffer")

        # Wrong spaces are reported before missing statistics, which may not be the real fault.
        label = f"'{path}'"
        check_compatibility(label, requirements_of(self), env)
        self._normalizer = None if env_normalizes else sb3_guesses.normalizer_of_zip(path, attributes)
        if self._normalizer is None and sb3_guesses.saw_changed_observations(attributes):
            check_compatibility(label, Requirements(needs_changed_observations=True), env)
        self._could_normalize_twice = (
            self._normalizer is not None
            and self.observation_space.shape == (7,)
            and inspection.normalizes_observations(env)
        )

    def predict(
        self,
        obs: ArrayLike,
        state: Memory | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Actions, Memory | None]:
        """As `Policy.predict`, but for the model's own spaces and memory."""
        observations = as_finite_array("observation", obs).astype(np.float32)
        if self._could_normalize_twice:
            inspection.check_plain(observations)
        if self._normalizer is not None:
            observations = self._normalizer.normalize_obs(observations)
        starts = None if episode_start is None else np.atleast_1d(episode_start)
        actions, state = self._network.predict(observations, state, starts, deterministic=True)
        return actions, state

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        actions, state = self.predict(observations, memory or None)
        return actions, state or ()
