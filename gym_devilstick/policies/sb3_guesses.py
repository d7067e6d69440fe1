"""What must be guessed about a Stable-Baselines3 model, because neither it nor its zip records it.

`attributes` are those of a live model, or the data in its zip. This module does not import Stable-Baselines3.
"""

from __future__ import annotations

import pickle
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gym_devilstick.envs import wrapper_checks
from gym_devilstick.envs.task import Task
from gym_devilstick.policies.compatibility import USE_WRAPPED
from gym_devilstick.utils.validation import Array
from gym_devilstick.wrappers.orbit_relative import ANGLE_COLUMNS
from gym_devilstick.wrappers.space_notes import shows_orbit_error
from gym_devilstick.wrappers.transform import Batch

Attributes = Mapping[str, Any]
NEEDS_STATISTICS = "devilstick_needs_statistics"
"""An attribute that `load_model` gives to a model, which its zip keeps: whether it takes normalised observations."""


def used_vec_normalize(attributes: Attributes, task: Task) -> bool | None:
    """Whether a model was trained on observations from `VecNormalize`; None if that cannot be known.

    A model keeps its last observation, and with `VecNormalize` the original one too. But off-policy algorithms keep an
    "original" in any case, and loading a model with an env forgets the last.
    """
    last = attributes.get("_last_obs")
    original = attributes.get("_last_original_obs")
    if last is None and original is None:  # it has never learnt
        marked: bool | None = attributes.get(NEEDS_STATISTICS)
        return marked
    if not isinstance(original, np.ndarray):
        return False
    if last is not None and _looks_unnormalized(original, task):
        return not _looks_unnormalized(last, task)
    is_off_policy = "learning_starts" in attributes
    return None if is_off_policy else True


def _looks_unnormalized(observations: Array, task: Task) -> bool:
    size = len(task.observation_names)
    rows = observations.reshape(len(observations), -1)
    # A history has its newest observation first, and a frame stack has it last.
    candidates = [_plain_angle(rows[:, :size]), _plain_angle(rows[:, -size:]), rows[:, ANGLE_COLUMNS]]
    return any(_is_cos_and_sin(pairs, tolerance=1e-4) for pairs in candidates)


def _plain_angle(observations: Batch) -> Batch:
    return observations[..., 2:4]


def _is_cos_and_sin(pairs: Batch, tolerance: float) -> bool:
    return pairs.shape[-1] == 2 and np.allclose(np.linalg.norm(pairs, axis=-1), 1, atol=tolerance)


def observations_look_changed(observations: Batch, space: object, task: Task, tolerance: float = 0.01) -> bool:
    """Whether observations lack the cosine and the sine that their space should have, as far as that is known."""
    if shows_orbit_error(space):
        return not _is_cos_and_sin(observations[..., ANGLE_COLUMNS], tolerance)
    has_plain_size = observations.shape[-1:] == task.observation_space.shape
    return has_plain_size and not _is_cos_and_sin(_plain_angle(observations), tolerance)


def saw_changed_observations(attributes: Attributes, task: Task) -> bool:
    """Whether a wrapper changed the observations and kept their space. The model's last observation shows it."""
    last = attributes.get("_last_obs")
    if not isinstance(last, np.ndarray) or last.ndim != 2:
        return False
    return observations_look_changed(last, attributes.get("observation_space"), task, tolerance=0.2)


def normalizer_of_model(label: str, model: Any, task: Task) -> Any:
    """Return the `VecNormalize` that a live model needs, or None if it needs none."""
    if not hasattr(model, "get_vec_normalize_env"):
        return None
    normalizer = model.get_vec_normalize_env()
    if normalizer is not None:
        if getattr(model, "num_timesteps", 0) >= wrapper_checks.MIN_SAMPLES:
            wrapper_checks.check_statistics(normalizer)
        return normalizer
    attributes = vars(model)
    if not used_vec_normalize(attributes, task):
        return None
    if attributes.get("_last_obs") is not None or attributes.get(NEEDS_STATISTICS):
        raise ValueError(
            f"{label} was trained with VecNormalize, and this object has lost the statistics. Give the path of its "
            "zip instead, with the statistics saved beside it as vecnormalize.pkl."
        )
    warnings.warn(
        f"{label} was trained with VecNormalize, and has lost it. Its score is wrong unless that had "
        "norm_obs=False. To be sure, give the path of its zip.",
        stacklevel=2,
    )
    return None


def normalizer_of_zip(path: Path, attributes: Attributes, task: Task) -> Any:
    """Return the `VecNormalize` that a zip needs, or None if it needs none. Warn of statistics that are left unused."""
    is_needed = used_vec_normalize(attributes, task)
    # CheckpointCallback pairs model_100_steps.zip with model_vecnormalize_100_steps.pkl.
    own_file = path.with_name(re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1.pkl", path.stem, count=1))
    hub_file = path.with_name("vec_normalize.pkl")  # a folder of the Hugging Face Hub holds one model
    shared_files = [path.with_name("vecnormalize.pkl"), *sorted(path.parent.glob("*-v[0-9]*/vecnormalize.pkl"))]
    files = [file for file in (own_file, hub_file, *shared_files) if file.is_file()]
    if is_needed and not files:
        raise FileNotFoundError(
            f"'{path}' was trained with VecNormalize, and would score badly without its statistics. "
            f"Save them as '{own_file}' or '{shared_files[0]}'."
        )

    unused = []
    for file in files:
        if is_needed or (is_needed is None and file in (own_file, hub_file)):
            return _read_normalizer(file)
        with suppress(ValueError):
            normalizer = _read_normalizer(file)
            if not getattr(normalizer, "norm_obs", False):
                continue
            # The file may be another model's. It is this model's if both saw the same last observation.
            if is_needed is None and np.array_equal(normalizer.old_obs, attributes.get("_last_original_obs", ())):
                return normalizer
        unused.append(file)
    if unused:
        if is_needed is None:
            reason = f"does not show whether they are its own. If they are, save them as '{own_file}'"
        else:
            reason = "was trained without them. If it does need them, give Wrapped(model, training_env)"
        warnings.warn(
            f"'{path}' plays without the statistics in '{unused[0]}', because it {reason}. "
            "If they are those of another model, OTHER.zip, rename them to OTHER_vecnormalize.pkl.",
            stacklevel=2,
        )
    return None


def _read_normalizer(path: Path) -> Any:
    try:
        return pickle.loads(path.read_bytes())
    except Exception as error:  # unpickling can raise anything
        raise ValueError(f"'{path}' is damaged ({error}). Save the VecNormalize again.") from error


def warn_of_collapse(label: str, model: object, reward_per_step: float) -> None:
    """Warn if a model did well in training and earns almost nothing here. This catches what no other check can."""
    episodes = getattr(model, "ep_info_buffer", None)
    if not episodes:
        return
    mean_return = float(np.mean([episode["r"] for episode in episodes]))
    mean_length = float(np.mean([episode["l"] for episode in episodes]))
    did_well = mean_length > 15 and mean_return > 0.2 * mean_length
    if did_well and reward_per_step < 0.1 * mean_return / mean_length:
        warnings.warn(
            f"{label} earned {mean_return:.3g} in {mean_length:.0f} steps in its last training episodes, and earns "
            "next to nothing here. Unless this task is far harder, it lacks a wrapper or its VecNormalize statistics. "
            f"{USE_WRAPPED}",
            stacklevel=3,
        )
