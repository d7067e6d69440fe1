"""What a training run is asked to do."""

from __future__ import annotations

import json
import platform
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from importlib import metadata
from pathlib import Path

from gym_devilstick._version import __version__
from gym_devilstick.baselines.registry import BASELINES, canonical_name
from gym_devilstick.envs import inspection
from gym_devilstick.envs.types import Arguments
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.factory.env_ids import describe_env, strip_module
from gym_devilstick.factory.make_env import EnvSource, is_plain_id, merge_arguments
from gym_devilstick.policies.load import ALGORITHMS
from gym_devilstick.registration import PROPELLER, SHORT_NAMES
from gym_devilstick.training.hyperparameters import check_hyperparameters, check_not_swapped, check_size
from gym_devilstick.training.recipes import curriculum, recipe
from gym_devilstick.utils.file_formats import Document, Format, report_damage
from gym_devilstick.utils.validation import check_choice, check_integer

FORMAT = Format("run", 2, added=("own_env", "by_function", "parent", "parent_digest"))


def library_versions(algo: str) -> dict[str, str]:
    versions = {"python": platform.python_version(), "gym-devilstick": __version__}
    learners = ("jax", "optax") if algo == "apg" else ("stable-baselines3", "torch")
    for name in ("gymnasium", "numpy", "numba", *learners):
        with suppress(metadata.PackageNotFoundError):  # a sweep's client needs no learner
            versions[name] = metadata.version(name)
    return versions


def check_algorithm(name: object) -> str:
    return check_choice("algo", canonical_name(str(name)), ALGORITHMS)


def describe_differences(mine: Document, theirs: Document) -> str:
    names = [name for name in {**mine, **theirs} if mine.get(name) != theirs.get(name)]
    return "; ".join(f"{name} {mine.get(name)!r}, not {theirs.get(name)!r}" for name in names)


@dataclass
class RunConfig:
    """All that is needed to repeat a run. It holds the recipe itself, which a later release may retune.

    Attributes:
        own_env: None for one of our tasks, or else a description of the user's env.
        by_function: Whether the env came from a function, which a file cannot hold.
        parent: The agent whose weights the run started from, if any.
        parent_digest: Tells whether that is still the same agent.
    """

    env_id: str
    env_kwargs: Document
    curriculum: Document
    algo: str
    residual: str | None
    seed: int
    steps: int
    hyperparameters: Document
    versions: dict[str, str] = field(default_factory=dict, compare=False)
    own_env: str | None = None
    by_function: bool = False
    parent: str | None = None
    parent_digest: str | None = None

    def __post_init__(self) -> None:
        self._factory: EnvFactory | None = None
        # What the user sets holds in training too.
        self.curriculum = {name: value for name, value in self.curriculum.items() if name not in self.env_kwargs}
        self.algo = check_algorithm(self.algo)
        if self.residual is not None:
            known = [name for name in BASELINES if name not in ("random", "oracle")]
            self.residual = check_choice("residual baseline", canonical_name(str(self.residual)), known)
            if self.algo == "apg":
                raise ValueError(
                    "apg cannot differentiate through a baseline. Leave out --residual, or use ppo or sac."
                )
        self.seed = check_integer("seed", self.seed, 0, 2**32 - 1)
        self.steps = check_integer("steps", self.steps, 1, 10**12)
        self.hyperparameters = check_hyperparameters(self.algo, self.hyperparameters)

    @classmethod
    def from_recipe(
        cls,
        source: EnvSource,
        algo: str,
        *,
        seed: int = 0,
        steps: int | None = None,
        residual: str | None = None,
        env_kwargs: Arguments | None = None,
        hyperparameters: Arguments | None = None,
    ) -> RunConfig:
        check_not_swapped(merge_arguments(env_kwargs), hyperparameters or {})
        factory, algo = EnvFactory(source, env_kwargs), check_algorithm(algo)
        # Stored sweeps of a user's presets expect the recipe that they began with.
        preset = factory.own_env and is_plain_id(factory.source) and algo != "apg"
        task = PROPELLER if preset else factory.nearest_task_id
        tuned_steps, tuned = recipe(task, algo)
        steps = tuned_steps if steps is None else steps
        # What a user's wrappers do may depend on the length of an episode, or on its start.
        lessons = curriculum(task, algo) if is_plain_id(factory.source) else {}
        given = {**tuned, **(hyperparameters or {})}
        config = cls(factory.env_id, factory.given, lessons, algo, residual, seed, steps, given)
        return config.bind_env(factory)

    def with_changes(
        self, source: EnvSource | None, env_kwargs: Arguments | None, hyperparameters: Arguments | None, given: Document
    ) -> RunConfig:
        """Return this run with what is given in place of its own."""
        check_not_swapped(merge_arguments(env_kwargs), hyperparameters or {})
        factory = self.factory() if source is None else EnvFactory(source, self.env_kwargs)
        if (strip_module(factory.env_id), check_algorithm(given.get("algo", self.algo))) != (
            strip_module(self.env_id),
            self.algo,
        ):
            raise ValueError(
                f"That run is {self.algo} on {self.env_id}, and its recipe fits no other. "
                "Leave out --env and --algo, or start a new run without --resume and --config."
            )
        factory = factory.changed(**merge_arguments(env_kwargs))
        tuned = {**self.hyperparameters, **(hyperparameters or {})}
        return replace(self, **given, env_kwargs=factory.given, hyperparameters=tuned).bind_env(factory)

    def bind_env(self, factory: EnvFactory) -> RunConfig:
        """Tie this run to the env that it trains in, unless that cannot be done."""
        env = factory.single()
        if inspection.changes_observations(env) or inspection.changes_actions(env):
            raise ValueError(
                f"A wrapper in {factory.own_env} changes observations or actions, and a run's policy takes the "
                "task's own. Use --hyper history=N or --residual, or train with make_vec_env and your own code."
            )
        if self.algo == "apg" and not is_plain_id(factory.source):
            raise ValueError(
                f"apg differentiates the task's own rules, and cannot see into {factory.own_env}. "
                "Change the task by its arguments and its world, or use ppo or sac."
            )
        factory.changed(**self.curriculum)
        self.env_id, self.by_function = factory.env_id, not isinstance(factory.source, str)
        self.own_env = factory.own_env and describe_env(factory.own_env, {"world": factory.own_world})
        self.versions, self._factory = library_versions(self.algo), factory
        return self

    def check_new(self, hyperparameters: Arguments | None) -> None:
        """Object to what a run that is yet to start should not ask for."""
        h = self.hyperparameters
        check_size(h)
        if "residual_scale" in (hyperparameters or {}) and self.residual is None:
            warnings.warn("residual_scale has no effect without --residual.", stacklevel=3)
        if self.algo == "sac" and self.steps <= (first := h.get("learning_starts", 100)):
            warnings.warn(
                f"SAC learns nothing in its first {first:,} steps, and this run has {self.steps:,}. "
                "Raise --steps, or lower --hyper learning_starts.",
                stacklevel=3,
            )

    def factory(self) -> EnvFactory:
        """Return the task as it is evaluated, or say what is needed to make it."""
        if self._factory is not None:
            return self._factory
        if self.by_function:
            raise ValueError(
                f"That run's env, {self.own_env}, came from a function, which a folder cannot hold. "
                "In Python, give it again, as in train(out, make_env, resume=True)."
            )
        try:
            self._factory = EnvFactory(self.env_id, self.env_kwargs)
        except ValueError as error:
            if self.env_id in SHORT_NAMES:
                raise
            raise ValueError(
                f"That run's env is your own, {self.env_id}. Register it first, or give it as "
                f"--env module:{strip_module(self.env_id)}. ({error})"
            ) from error
        return self._factory

    @property
    def rollout_size(self) -> int:
        """The env steps between two updates."""
        h = self.hyperparameters
        usual = 2048 if self.algo == "ppo" else 1
        return int(h["n_envs"] * h.get("n_steps", h.get("train_freq", usual)))

    def settings(self) -> Document:
        """Return all that decides the result, as JSON gives it back."""
        parts = asdict(self) | self.hyperparameters | {"env_id": strip_module(self.env_id)}
        aside = ("versions", "hyperparameters", "own_env", "by_function")
        return dict(json.loads(json.dumps({name: value for name, value in parts.items() if name not in aside})))

    def check_same(self, other: RunConfig, folder: Path) -> None:
        """Refuse to carry on this run, which is in `folder`, as a different one."""
        mine, theirs = self.settings(), other.settings()
        if self.own_env or self.env_id in SHORT_NAMES:  # version 1 does not describe a user's env
            mine["own_env"], theirs["own_env"] = self.own_env, other.own_env
        if changed := describe_differences(mine, theirs):
            raise ValueError(f"The run in '{folder}' has {changed}. Ask for the same, or choose another folder.")

    def save(self, path: Path) -> None:
        FORMAT.write(path, asdict(self))

    @classmethod
    def load(cls, path: Path) -> RunConfig:
        config = FORMAT.read(path, cls)
        if config.env_id in SHORT_NAMES and not config.by_function:
            with report_damage(path):
                config.factory().changed(**config.curriculum)
        return config
