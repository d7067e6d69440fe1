"""A policy's episodes as a local Minari dataset."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gym_devilstick._version import __version__
from gym_devilstick.envs.spaces import require_box
from gym_devilstick.evaluation.episodes import episode_seeds, play_batch
from gym_devilstick.factory.env_ids import describe_env
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.files import writable_folder
from gym_devilstick.utils.validation import check_number
from gym_devilstick.wrappers.transform import Batch

_BATCH = 1024


def _episodes(runner: PolicyRunner, seeds: list[int], noise: float) -> Iterator[object]:
    """Yield episodes a batch at a time. The single env replays each from its seed and its actions."""
    from minari.data_collector import EpisodeBuffer

    factory = runner.factory
    space, generator = require_box(factory.single().action_space), np.random.default_rng(seeds[0])

    def disturb(actions: Batch) -> Batch:
        noisy = actions + generator.normal(0, noise * (space.high - space.low) / 2, actions.shape)
        return np.clip(noisy, space.low, space.high).astype(np.float32)

    for at in range(0, len(seeds), _BATCH):
        batch = seeds[at : at + _BATCH]
        env = factory.vector(len(batch))
        first, info = env.reset(seed=batch)  # type: ignore[arg-type]
        live, actions, observations, rewards, terminated, truncated, infos, _ = zip(
            *play_batch(env, runner, first, disturb), strict=True
        )
        seen = np.stack([first, *observations])
        # Minari needs the same keys at every step, which a wrapper's own may not be.
        keys = [key for key in info if key[0] != "_" and all(isinstance(each.get(key), np.ndarray) for each in infos)]
        told = {key: np.stack([each[key] for each in (info, *infos)]) for key in keys}
        done = {"actions": actions, "rewards": rewards, "terminations": terminated, "truncations": truncated}
        columns = {key: np.stack(values) for key, values in done.items()}
        for index, length in enumerate(np.sum(live, axis=0)):
            yield EpisodeBuffer(
                seed=batch[index],
                observations=seen[: length + 1, index],
                infos={key: values[: length + 1, index] for key, values in told.items()},
                **{key: values[:length, index] for key, values in columns.items()},
            )


@contextmanager
def _minari_root(root: Path | None) -> Iterator[None]:
    """Minari takes its folder from the environment alone."""
    name, before = "MINARI_DATASETS_PATH", os.environ.get("MINARI_DATASETS_PATH")
    if root is not None:
        os.environ[name] = str(writable_folder(root).resolve())
    try:
        yield
    finally:
        os.environ.pop(name, None)
        os.environ.update({} if before is None else {name: before})


def write_dataset(
    dataset_id: str,
    runner: PolicyRunner,
    name: str,
    episodes: int,
    noise: float,
    seed: int,
    root: Path | None,
) -> tuple[Path, int]:
    """Write the dataset, with Gaussian `noise` in normalised action units. Return its folder and its steps."""
    require_extra("Writing a dataset", "minari", "h5py")
    import minari
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.namespace import create_namespace, list_local_namespaces
    from minari.storage import get_dataset_path

    noise, seeds = check_number("noise", noise, 0, 10), episode_seeds(seed, episodes)
    try:
        namespace = parse_dataset_id(dataset_id)[0]
    except (ValueError, TypeError):
        raise ValueError(f"{dataset_id!r} is not a Minari id. Use one such as devilstick/expert-v0.") from None
    factory, env = runner.factory, runner.factory.single()
    task = describe_env(factory.env_id, factory.arguments)
    described: dict[str, object] = {"env": env, "eval_env": env}
    try:
        env.spec.to_json()  # type: ignore[union-attr]
    except (ValueError, TypeError):
        described = {"observation_space": env.observation_space, "action_space": env.action_space}
        warnings.warn(
            "The dataset cannot recover this env. For that, register it with a string as its entry point.", stacklevel=2
        )
    with _minari_root(root):
        folder = Path(get_dataset_path(dataset_id))
        if folder.exists():
            raise FileExistsError(f"The dataset {dataset_id} is already in '{folder}'. Choose another --id.")
        # Half a dataset would load as if it were whole, so it is made out of Minari's sight and then moved.
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=get_dataset_path()) as scratch:
            with _minari_root(Path(scratch)), warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"`(code_permalink|author|author_email|eval_env)` is set to None")
                warnings.filterwarnings("ignore", "env_spec is None")
                steps = minari.create_dataset_from_buffers(
                    dataset_id,
                    _episodes(runner, seeds, noise),
                    **described,
                    algorithm_name=name,
                    description=f"{name} on {task}, with action noise {noise:g} and seed {seed}.",
                    data_format="hdf5",
                    requirements=[f"gym-devilstick>={__version__}"],
                ).total_steps
            if namespace is not None and namespace not in list_local_namespaces():
                create_namespace(namespace)
            Path(scratch, dataset_id).rename(folder)
    return folder, int(steps)
