"""Recording a policy's episodes as a local Minari dataset."""

from __future__ import annotations

import os
import pickle
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from gym_devilstick._version import __version__
from gym_devilstick.cli.dataset import episode_writer
from gym_devilstick.envs.factory.env_ids import describe_env
from gym_devilstick.envs.spaces import require_box
from gym_devilstick.envs.types import Env, Info
from gym_devilstick.evaluation.episodes import episode_seeds, play_batch
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.utils.files import name_file_in_errors, pipe_into, writable_folder
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import Array, check_number
from gym_devilstick.wrappers.transform import Batch

_BATCH_SIZE = 1024
_ROOT_VARIABLE = "MINARI_DATASETS_PATH"


def write_dataset(
    dataset_id: str,
    runner: PolicyRunner,
    name: str,
    episodes: int,
    noise: float,
    seed: int,
    root: Path | None,
) -> tuple[Path, int]:
    """Write the dataset, with Gaussian `noise` in normalised action units. Return its folder and its step count."""
    require_extra("Writing a dataset", "minari", "h5py")
    import minari
    from minari.storage import get_dataset_path

    noise = check_number("noise", noise, 0, 10)
    seeds = episode_seeds(seed, episodes)
    _check_id(dataset_id)
    env_name = describe_env(runner.factory.env_id, runner.factory.arguments)
    env_metadata = _env_metadata(runner.factory.single())
    with _minari_root(root):
        root = Path(get_dataset_path())
    folder = root / dataset_id
    if folder.exists():
        raise FileExistsError(f"The dataset {dataset_id} is already in '{folder}'. Choose another --id.")
    with _staging_root(root, dataset_id), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"`(code_permalink|author|author_email|eval_env)` is set to None")
        warnings.filterwarnings("ignore", "env_spec is None")
        storage = minari.create_dataset_from_buffers(
            dataset_id,
            [],
            **env_metadata,
            algorithm_name=name,
            description=f"{name} on {env_name}, with action noise {noise:g} and seed {seed}.",
            data_format="hdf5",
            requirements=[f"gym-devilstick>={__version__}"],
        ).storage
        command = [sys.executable, episode_writer.__file__, str(storage.data_path)]
        pipe_into(command, map(pickle.dumps, _record_episodes(runner, seeds, noise)), f"Cannot write '{folder}'")
        return folder, int(storage.total_steps)


@contextmanager
def _staging_root(root: Path, dataset_id: str) -> Iterator[None]:
    """Let Minari write in a hidden folder, and move the dataset into `root` if the block succeeds.

    Minari would load half a dataset as if it were complete.
    """
    folder = root / dataset_id
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=root) as name:
        staging = Path(name)
        with name_file_in_errors(folder, staging / dataset_id), _minari_root(staging):
            yield
        folder.parent.mkdir(parents=True, exist_ok=True)
        (staging / dataset_id).rename(folder)
        for description in list(staging.rglob("*.json")):  # each namespace has one
            target = root / description.relative_to(staging)
            if not target.exists():
                description.rename(target)


def _check_id(dataset_id: str) -> None:
    from minari.dataset.minari_dataset import parse_dataset_id

    try:
        parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise ValueError(f"{dataset_id!r} is not a Minari id. Use one such as devilstick/expert-v0.") from None


def _env_metadata(env: Env) -> dict[str, object]:
    """Return the arguments that describe the env to Minari: the env if its spec can be stored, or else its spaces."""
    try:
        env.spec.to_json()  # type: ignore[union-attr]
    except (ValueError, TypeError):
        warnings.warn(
            "The dataset cannot recover this env. To allow that, register the env with a string as its entry point.",
            stacklevel=3,
        )
        return {"observation_space": env.observation_space, "action_space": env.action_space}
    return {"env": env, "eval_env": env}


@contextmanager
def _minari_root(root: Path | None) -> Iterator[None]:
    """Set the folder of all datasets, which Minari reads only from an environment variable. None keeps the default."""
    old_value = os.environ.get(_ROOT_VARIABLE)
    if root is not None:
        os.environ[_ROOT_VARIABLE] = str(writable_folder(root).resolve())
    try:
        yield
    finally:
        if old_value is None:
            os.environ.pop(_ROOT_VARIABLE, None)
        else:
            os.environ[_ROOT_VARIABLE] = old_value


def _record_episodes(runner: PolicyRunner, seeds: list[int], noise: float) -> Iterator[object]:
    """Yield an `EpisodeBuffer` for each seed. The single env can replay each from its seed and its actions."""
    generator = np.random.default_rng(seeds[0])
    for start in range(0, len(seeds), _BATCH_SIZE):
        yield from _record_batch(runner, seeds[start : start + _BATCH_SIZE], start, noise, generator)


def _record_batch(
    runner: PolicyRunner, seeds: list[int], first_episode: int, noise: float, generator: np.random.Generator
) -> Iterator[object]:
    from minari.data_collector import EpisodeBuffer

    space = require_box(runner.factory.single().action_space)
    standard_deviation = noise * (space.high - space.low) / 2

    def add_noise(actions: Batch) -> Batch:
        noisy_actions = actions + generator.normal(0, standard_deviation, actions.shape)
        return np.clip(noisy_actions, space.low, space.high).astype(np.float32)

    with closing(runner.factory.vector(len(seeds), first_episode=first_episode)) as env:
        first_observations, first_info = env.reset(seed=seeds)  # type: ignore[arg-type]
        steps = list(play_batch(env, runner, first_observations, add_noise))

    # Each array has time on its first axis, and the episodes on its second.
    observations = np.stack([first_observations, *(step.observations for step in steps)])
    infos = _stack_infos(first_info, [step.info for step in steps])
    actions = np.stack([step.actions for step in steps])
    rewards = np.stack([step.rewards for step in steps])
    terminations = np.stack([step.terminated for step in steps])
    truncations = np.stack([step.truncated for step in steps])
    lengths = np.sum([step.live for step in steps], axis=0)
    for index, length in enumerate(lengths):
        yield EpisodeBuffer(
            seed=seeds[index],
            observations=observations[: length + 1, index],
            infos={key: values[: length + 1, index] for key, values in infos.items()},
            actions=actions[:length, index],
            rewards=rewards[:length, index],
            terminations=terminations[:length, index],
            truncations=truncations[:length, index],
        )


def _stack_infos(reset_info: Info, step_infos: list[Info]) -> dict[str, Array]:
    """Stack the arrays that every step has. Minari cannot store a key that a wrapper adds only at some steps."""
    stacked = {}
    for key in reset_info:
        is_mask = key.startswith("_")
        if not is_mask and all(isinstance(info.get(key), np.ndarray) for info in step_infos):
            stacked[key] = np.stack([info[key] for info in (reset_info, *step_infos)])
    return stacked
