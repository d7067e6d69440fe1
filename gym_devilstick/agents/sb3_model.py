"""A user's own Stable-Baselines3 model as a policy. Loading one runs the pickles in its files."""

from __future__ import annotations

import pickle
import re
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.save_util import load_from_zip_file

from gym_devilstick._checks import Array
from gym_devilstick.baselines.policy import Actions, Memory, Policy

# Acting needs no schedules, and they are the pickles most likely to fail on another machine.
_UNUSED = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "clip_range_vf"), 0.0)


def _normaliser(path: Path) -> Any:
    """Find the `VecNormalize` statistics where users, and RL Zoo, put them."""
    # CheckpointCallback pairs model_100_steps.zip with model_vecnormalize_100_steps.pkl.
    own = re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1.pkl", path.stem, count=1)
    beside = [path.with_name(own), path.with_name("vecnormalize.pkl")]
    for candidate in [*beside, *sorted(path.parent.glob("DevilStick*/vecnormalize.pkl"))]:
        if candidate.is_file():
            try:
                return pickle.loads(candidate.read_bytes())
            except Exception as error:
                raise ValueError(f"'{candidate}' is damaged ({error}). Save the VecNormalize again.") from error
    raise FileNotFoundError(
        f"'{path}' was trained with VecNormalize, and would score badly without its statistics. "
        f"Save them as '{beside[0]}' or '{beside[1]}'."
    )


def _saw_normalised(data: dict[str, Any]) -> bool:
    """A zip does not say whether it was trained with `VecNormalize`, but its last observation shows it."""
    last = data.get("_last_obs")
    if last is None:
        return data.get("_last_original_obs") is not None
    return not np.allclose(last[:, 2] ** 2 + last[:, 3] ** 2, 1, atol=1e-5)


class SB3Model(Policy):
    """Runs the deterministic policy in a zip of any of Stable-Baselines3's algorithms."""

    def __init__(self, env: Any, path: Path) -> None:
        super().__init__(env)
        try:
            data: Any
            data, parameters, _ = load_from_zip_file(path, custom_objects=_UNUSED, device="cpu")
            spaces = data["observation_space"], data["action_space"]
            options = {**data["policy_kwargs"], **({"use_sde": True} if data["use_sde"] else {})}
            self._network = data["policy_class"](*spaces, lambda _: 0.0, **options)
            self._network.load_state_dict(parameters["policy"])
        except Exception as error:  # unpickling can raise anything
            raise ValueError(
                f"'{path}' is not a Stable-Baselines3 model that this Python can load ({error}). "
                "Save it again with model.save, under the same library versions."
            ) from error
        wanted = self.task._observation_space(), self.task._action_space()
        for kind, own, here in zip(("observations", "actions"), spaces, wanted, strict=True):
            if own != here:
                difference = "other bounds" if own.shape == here.shape else f"shape {own.shape}, not {here.shape}"
                raise ValueError(
                    f"'{path}' was trained for other spaces than this env's: its {kind} have {difference}. Use the env "
                    "arguments it was trained with. For wrappers, evaluate an object whose predict applies them."
                )
        self._normaliser = _normaliser(path) if _saw_normalised(data) else None

    def _act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        seen = observations.astype(np.float32)
        if self._normaliser is not None:
            seen = self._normaliser.normalize_obs(seen)
        return self._network.predict(seen, deterministic=True)[0], memory
