"""Run folders: what a training run is asked to do, and where it keeps what it has done."""

from __future__ import annotations

import platform
import shutil
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from gym_devilstick._checks import choice, integer
from gym_devilstick._files import damage_reported, read_json, write_json
from gym_devilstick._version import __version__
from gym_devilstick.agents.hyperparameters import check_not_swapped, checked
from gym_devilstick.agents.recipes import ALGORITHMS, curriculum, recipe
from gym_devilstick.baselines.registry import BASELINES, canonical
from gym_devilstick.envs.lookup import Blueprint

CONFIG_FORMAT, PROGRESS_FORMAT = ("run", 1), ("progress", 1)
CONFIG, PROGRESS, POLICY, CHECKPOINT = "config.json", "progress.json", "policy.npz", "checkpoint.pt"
CURVE, TENSORBOARD = "curve.png", "tensorboard"
FILES = (TENSORBOARD, CURVE, CHECKPOINT, POLICY, CONFIG, PROGRESS)
"""In an order in which to copy them: the progress, which says that a run is finished, comes last."""


def library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "gym-devilstick": __version__}
    for name in ("gymnasium", "numpy", "numba", "stable-baselines3", "torch"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # a sweep's client needs no torch
            continue
    return versions


@dataclass
class RunConfig:
    """All that is needed to repeat a run. It holds the recipe itself, which a later release may retune."""

    env_id: str
    env_kwargs: dict[str, Any]
    curriculum: dict[str, Any]
    algo: str
    residual: str | None
    seed: int
    steps: int
    hyperparameters: dict[str, Any]
    versions: dict[str, str] = field(default_factory=library_versions, compare=False)

    def __post_init__(self) -> None:
        blueprint = self.blueprint()
        # What the user sets holds in training too.
        self.curriculum = {name: value for name, value in self.curriculum.items() if name not in self.env_kwargs}
        blueprint.changed(**self.curriculum)
        self.env_id, self.env_kwargs = blueprint.env_id, blueprint.arguments
        self.algo = choice("algo", canonical(str(self.algo)), ALGORITHMS)
        if self.residual is not None:
            known = [name for name in BASELINES if name != "random"]
            self.residual = choice("residual baseline", canonical(str(self.residual)), known)
        self.seed = integer("seed", self.seed, 0, 2**32 - 1)
        self.steps = integer("steps", self.steps, 1, 10**12)
        self.hyperparameters = checked(self.algo, self.hyperparameters)

    @classmethod
    def from_recipe(
        cls,
        env_id: str,
        algo: str,
        *,
        seed: int = 0,
        steps: int | None = None,
        residual: str | None = None,
        env_kwargs: Mapping[str, Any] | None = None,
        hyperparameters: Mapping[str, Any] | None = None,
    ) -> RunConfig:
        check_not_swapped(env_kwargs or {}, hyperparameters or {})
        blueprint = Blueprint(env_id, env_kwargs)
        tuned_steps, tuned = recipe(blueprint.env_id, choice("algo", canonical(str(algo)), ALGORITHMS))
        return cls(
            env_id=blueprint.env_id,
            env_kwargs=blueprint.arguments,
            curriculum=curriculum(blueprint.env_id),
            algo=algo,
            residual=residual,
            seed=seed,
            steps=tuned_steps if steps is None else steps,
            hyperparameters={**tuned, **(hyperparameters or {})},
        )

    def blueprint(self) -> Blueprint:
        """Return the task as it is evaluated."""
        return Blueprint(self.env_id, self.env_kwargs)

    def check_same(self, other: RunConfig, folder: Path) -> None:
        """Refuse to carry on this run, which is in `folder`, as a different one."""
        mine, theirs = ({**asdict(each), **each.hyperparameters} for each in (self, other))
        names = [name for name in {**mine, **theirs} if name not in ("versions", "hyperparameters")]
        if changed := [name for name in names if mine.get(name) != theirs.get(name)]:
            listed = "; ".join(f"{name} {mine.get(name)!r}, not {theirs.get(name)!r}" for name in changed)
            raise ValueError(f"The run in '{folder}' has {listed}. Ask for the same, or choose another folder.")

    def save(self, path: Path) -> None:
        write_json(path, *CONFIG_FORMAT, asdict(self))

    @classmethod
    def load(cls, path: Path) -> RunConfig:
        content = read_json(path, *CONFIG_FORMAT)
        with damage_reported(path):
            return cls(**content)


@dataclass
class Progress:
    """The validation scores so far: the baselines' returns, and a record for each checkpoint."""

    baselines: dict[str, float]
    evaluations: list[dict[str, float]] = field(default_factory=list)
    finished: bool = False

    @property
    def best(self) -> dict[str, float]:
        """The evaluation of the policy that is kept. The later of two equals wins."""
        return max(reversed(self.evaluations), key=lambda evaluation: evaluation["return"])

    def save(self, folder: Path) -> None:
        write_json(folder / PROGRESS, *PROGRESS_FORMAT, asdict(self))

    @classmethod
    def load(cls, folder: Path) -> Progress:
        content = read_json(folder / PROGRESS, *PROGRESS_FORMAT)
        with damage_reported(folder / PROGRESS):
            return cls(**content)


def is_finished(folder: Path) -> bool:
    return (folder / PROGRESS).exists() and (folder / POLICY).exists() and Progress.load(folder).finished


def holds_run(folder: Path) -> bool:
    """Whether `folder` holds a run. Files that only have a run's names are refused, never replaced."""
    present = [name for name in FILES if (folder / name).exists()]
    try:
        if present:
            read_json(folder / CONFIG, *CONFIG_FORMAT)
    except (OSError, ValueError) as error:
        raise FileExistsError(
            f"'{folder}' holds {', '.join(present)}, but no readable {CONFIG} of a run. Choose another folder."
        ) from error
    return bool(present)


def clear(folder: Path) -> None:
    """Delete a run's own files, and nothing else in its folder."""
    for name in reversed(FILES):
        if (folder / name).is_dir():
            shutil.rmtree(folder / name)
        else:
            (folder / name).unlink(missing_ok=True)
