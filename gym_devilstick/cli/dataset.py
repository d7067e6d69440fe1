"""devilstick dataset, which records a policy's episodes as a local Minari dataset for offline RL."""

from __future__ import annotations

import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any
from unittest import mock

import numpy as np
from typer import Option

from gym_devilstick._version import __version__
from gym_devilstick.cli import options
from gym_devilstick.envs.making import describe_env, short_name
from gym_devilstick.envs.spaces import require_box
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.types import Env
from gym_devilstick.envs.wrapper_checks import changes_actions
from gym_devilstick.evaluation.comparison import choose_env, resolve_policies
from gym_devilstick.evaluation.episodes import PolicyRunner, episode_seeds, play_batch
from gym_devilstick.model import linearize
from gym_devilstick.model.parameters import REDUCED
from gym_devilstick.transforms import Batch
from gym_devilstick.utils.files import writable_folder
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import Array, check_number

_BATCH_SIZE = 1024
_NOISE_HELP = (
    "Add Gaussian noise to the actions. On propeller, this is its standard deviation in normalised units. "
    "On any other task, the noise disturbs the stick about as much."
)
_ID_HELP = "The Minari id of the dataset.  [default: devilstick/ENV/POLICY-v0]"
_OUT_HELP = "The folder that holds your datasets. The default is MINARI_DATASETS_PATH, or ~/.minari/datasets."


def dataset(
    policy: options.Policy = "ekf-mpc",
    episodes: Annotated[int, options.integer_option("The number of episodes to record.")] = 1000,
    noise: Annotated[float, Option(metavar="STD", parser=str, help=_NOISE_HELP)] = 0.0,
    dataset_id: Annotated[str | None, Option("--id", metavar="ID", help=_ID_HELP)] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help=_OUT_HELP)] = None,
    env: options.Env = None,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Record a Minari dataset for offline RL.

    The dataset holds the episodes of one policy, and is saved on this computer. An existing dataset is never replaced.
    """
    require_extra("Writing a dataset", "minari", "h5py")
    import minari

    setup = choose_env(policy, env, options.parse_assignments(settings))
    [(label, runner)] = resolve_policies(policy, setup, seed).items()
    noise = check_number("noise", options.parse_value(noise), 0, 10)
    seeds = episode_seeds(seed, episodes)
    name = re.sub(r"[^\w-]+", "-", Path(label).stem).strip("-") or "agent"  # the label may be a path
    dataset_id = dataset_id or f"devilstick/{short_name(setup.env_id)}/{name}-v0"
    try:
        minari.dataset.minari_dataset.parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise ValueError(f"{dataset_id!r} is not a Minari id. Use one such as devilstick/expert-v0.") from None
    root = writable_folder(minari.storage.get_dataset_path() if out is None else out)
    if (root / dataset_id).exists():
        raise FileExistsError(f"The dataset {dataset_id} is already in '{root / dataset_id}'. Choose another --id.")

    description = f"{name} on {describe_env(setup.env_id, setup.arguments)}, with action noise {noise:g}"
    single: Any = setup.single()
    add_noise = _noise_adder(single, noise, seeds[0])
    try:
        single.spec.to_json()
        env_metadata = {"env": single, "eval_env": single}
    except (ValueError, TypeError):  # Minari itself then warns that it cannot recover the env
        env_metadata = {"observation_space": single.observation_space, "action_space": single.action_space}
    drops = 0
    with _staged(root, dataset_id), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"`(code_permalink|author|author_email|eval_env)` is set to None")
        storage = minari.create_dataset_from_buffers(
            dataset_id,
            [],
            **env_metadata,
            algorithm_name=name,
            description=f"{description} and seed {seed}.",
            data_format="hdf5",
            requirements=[f"gym-devilstick>={__version__}"],
        ).storage
        for first in range(0, len(seeds), _BATCH_SIZE):
            buffers = list(_record_batch(runner, seeds[first : first + _BATCH_SIZE], first, add_noise))
            drops += sum(buffer.terminations[-1] for buffer in buffers)
            storage.update_episodes(buffers)
        steps = storage.total_steps
    print(f"Wrote {episodes} episodes ({steps} steps, {100 * drops / episodes:.1f} % dropped) to {root / dataset_id}")
    advice = f"Load it with minari.load_dataset({dataset_id!r})"
    print(advice if out is None else f"{advice}, after setting MINARI_DATASETS_PATH={out}")


@contextmanager
def _staged(root: Path, dataset_id: str) -> Iterator[None]:
    """Let Minari write in a hidden folder, and move the dataset into `root` if the block succeeds.

    Minari would load half a dataset as if it were complete. It reads its folder only from an environment variable.
    """
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=root.resolve()) as name:
        with mock.patch.dict(os.environ, MINARI_DATASETS_PATH=name):
            yield
        (root / dataset_id).parent.mkdir(parents=True, exist_ok=True)
        Path(name, dataset_id).rename(root / dataset_id)
        for description in list(Path(name).rglob("*.json")):  # each namespace has one
            target = root / description.relative_to(name)
            if not target.exists():
                description.rename(target)


def _sensitivity(task: Task) -> Array:
    """Return how far a normalised error of I, and one of r, moves the stick in a flight: the root mean square of d."""
    effects = []
    for orbit in task.orbits:
        _, b = linearize(task.parameters, orbit.states, orbit.impulses, orbit.offsets, orbit.step_angles)
        effects.extend(np.sum((b[:, REDUCED] / task.error_scales[:, None]) ** 2, axis=1))
    return np.asarray(np.sqrt(np.mean(effects, axis=0)) * task.input_scales)


def _noise_adder(env: Env, noise: float, seed: int) -> Callable[[Batch], Batch]:
    space = require_box(env.action_space)
    deviation = noise * (space.high - space.low) / 2
    if not changes_actions(env):
        deviation *= _sensitivity(Task({})) / _sensitivity(task_of(env))
    generator = np.random.default_rng(seed)

    def add_noise(actions: Batch) -> Batch:
        noisy_actions = actions + generator.normal(0, deviation, actions.shape)
        return np.clip(noisy_actions, space.low, space.high).astype(np.float32)

    return add_noise


def _record_batch(
    runner: PolicyRunner, seeds: list[int], first_episode: int, add_noise: Callable[[Batch], Batch]
) -> Iterator[Any]:
    """Yield an `EpisodeBuffer` for each seed. The single env can replay each from its seed and its actions."""
    from minari.data_collector import EpisodeBuffer

    env = runner.setup.vector(len(seeds), first_episode)
    first_observations, first_info = env.reset(seed=seeds)  # type: ignore[arg-type]
    steps = list(play_batch(env, runner, first_observations, add_noise))

    # Each array has time on its first axis, and the episodes on its second.
    observations = np.stack([first_observations, *(step.observations for step in steps)])
    actions = np.stack([step.actions for step in steps])
    rewards = np.stack([step.rewards for step in steps])
    terminations = np.stack([step.terminated for step in steps])
    truncations = np.stack([step.truncated for step in steps])
    infos = {}
    for key in first_info:
        values: list[Any] = [first_info[key], *(step.info.get(key) for step in steps)]
        # Minari cannot store a key that a wrapper adds only at some steps.
        if not key.startswith("_") and all(isinstance(value, np.ndarray) for value in values):
            infos[key] = np.stack(values)
    for index, length in enumerate(np.sum([step.live for step in steps], axis=0)):
        yield EpisodeBuffer(
            seed=seeds[index],
            observations=observations[: length + 1, index],
            infos={key: values[: length + 1, index] for key, values in infos.items()},
            actions=actions[:length, index],
            rewards=rewards[:length, index],
            terminations=terminations[:length, index],
            truncations=truncations[:length, index],
        )
