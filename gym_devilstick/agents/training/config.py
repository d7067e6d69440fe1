"""The configuration of a training run, which is stored as config.json."""

from __future__ import annotations

import platform
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path

from gym_devilstick._version import __version__
from gym_devilstick.agents.training.algorithms import (
    ALGORITHMS,
    Algorithm,
    check_algorithm,
    check_hyperparameters,
    check_size,
)
from gym_devilstick.baselines.registry import BASELINES, canonical_name
from gym_devilstick.envs import wrapper_checks
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.env_ids import describe_env, resolve_id, strip_module
from gym_devilstick.envs.factory.make_env import is_plain_id
from gym_devilstick.envs.types import Arguments
from gym_devilstick.policies.input_descriptions import describe_inputs
from gym_devilstick.registration import ROUGH, SHORT_NAMES
from gym_devilstick.utils.file_formats import Document, Format, report_damage, to_json_values
from gym_devilstick.utils.validation import check_choice, check_integer

FORMAT = Format("run", 4, added={"own_env": 2, "by_function": 2, "parent": 2, "parent_digest": 2, "log_std_source": 3})
_VERSION_OF_HYPERPARAMETER = {"observation": 3, "spin_action": 4}


def library_versions(algorithm: Algorithm) -> dict[str, str]:
    versions = {"python": platform.python_version(), "gym-devilstick": __version__}
    for name in ("gymnasium", "numpy", "numba", *algorithm.libraries):
        # The machine that sends a sweep to a cluster may not have the learning libraries.
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def describe_differences(actual: Document, expected: Document) -> str:
    """Return text such as "seed 0, not 1", which is empty if the two agree. A missing key counts as None."""
    names = [name for name in actual | expected if actual.get(name) != expected.get(name)]
    return "; ".join(f"{name} {actual.get(name)!r}, not {expected.get(name)!r}" for name in names)


def check_same_settings(stored: Document, requested: Document, folder: Path) -> None:
    """Refuse to continue the run in `folder` with other settings than its own."""
    if differences := describe_differences(stored, requested):
        raise ValueError(f"The run in '{folder}' has {differences}. Give the same settings, or choose another folder.")


def check_residual(name: object) -> str:
    """Return the canonical name of a baseline that an agent can learn to correct."""
    known = [baseline for baseline in BASELINES if baseline not in ("random", "oracle")]
    return check_choice("residual baseline", canonical_name(str(name)), known)


@dataclass
class RunConfig:
    """Everything that is needed to repeat a run. It holds a copy of the recipe, since a later release may change that.

    The names of the fields are the keys of config.json.

    Attributes:
        curriculum: Env arguments that apply in training, but not in evaluation.
        own_env: A description of the user's own env, or None for one of our tasks.
        by_function: Whether the env came from a function or an object, which a file cannot store.
        parent: The agent whose weights the run started from, if any.
        parent_digest: A hash of those weights, which shows whether the parent has been replaced since.
        log_std_source: For a run with a parent and with `log_std_init`: "given" if the user gave that value, and
            "inherited" if the run keeps the value in the parent's checkpoint. A file of version 2 has None.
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
    log_std_source: str | None = None

    def __post_init__(self) -> None:
        self._factory: EnvFactory | None = None
        # An argument that the user gives applies in training too.
        self.curriculum = {name: value for name, value in self.curriculum.items() if name not in self.env_kwargs}
        self.algo = check_algorithm(self.algo)
        if self.residual is not None:
            self.residual = check_residual(self.residual)
            if self.algorithm.uses_env_gradients:
                raise ValueError(
                    f"{self.algo} cannot differentiate through a baseline. Leave out --residual, or use ppo or sac."
                )
        if self.log_std_source is not None:
            self.log_std_source = check_choice("log_std_source", self.log_std_source, ("given", "inherited"))
        self.seed = check_integer("seed", self.seed, 0, 2**32 - 1)
        self.steps = check_integer("steps", self.steps, 1, 10**12)
        self.hyperparameters = check_hyperparameters(self.algo, self.hyperparameters)
        if self.residual is not None and self.observation != "raw":
            raise ValueError(
                f"An agent corrects either {self.residual} or the orbit's own action, and --observation "
                f"{self.observation} means the second. Leave out --residual or --observation."
            )

    def bind_env(self, factory: EnvFactory) -> None:
        """Check that the run can train in the factory's env, and record that env."""
        env = factory.single()
        if wrapper_checks.changes_observations(env) or wrapper_checks.changes_actions(env):
            raise ValueError(
                f"A wrapper in {factory.own_env} changes observations or actions, but a run's policy must use the "
                "task's own. Use --observation, --hyper history=N or --residual, "
                "or train with make_vec_env and your own code."
            )
        if self.algorithm.uses_env_gradients and not is_plain_id(factory.source):
            raise ValueError(
                f"{self.algo} differentiates the task's own step function, and cannot differentiate "
                f"{factory.own_env or 'the collisions of the contact task'}. "
                "Change an ideal task by its arguments and world parameters, or use ppo or sac."
            )
        factory.changed(**self.curriculum)  # raises if the env does not accept the curriculum
        self._factory = factory
        self.env_id = factory.env_id
        self.by_function = not isinstance(factory.source, str)
        self.own_env = describe_env(factory.own_env, {"world": factory.own_world}) if factory.own_env else None
        self.versions = library_versions(self.algorithm)

    def record_log_std_source(self, given_hyperparameters: Arguments | None, parent_is_new: bool) -> None:
        """Record whether the user gave `log_std_init`. Its value alone does not show that."""
        if self.parent is None or "log_std_init" not in self.hyperparameters:
            return
        if any(name.strip().lower() == "log_std_init" for name in given_hyperparameters or {}):
            self.log_std_source = "given"
        elif parent_is_new and self.log_std_source is None:
            self.log_std_source = "inherited"

    def replaces_parent_log_std(self) -> bool:
        """Return whether `log_std_init` replaces the value in the parent's checkpoint."""
        if self.parent is None or "log_std_init" not in self.hyperparameters:
            return False
        if self.log_std_source is not None:
            return self.log_std_source == "given"
        # A file of version 2 means that the value applies if it differs from that of the recipes of release 1.0.
        value_in_release_1 = -2.5 if self.factory().record.id == ROUGH else -2.0
        return bool(self.hyperparameters["log_std_init"] != value_in_release_1)

    def check_new(self, given_hyperparameters: Arguments | None) -> None:
        """Make the checks that apply only to a new run. A stored run can always be resumed."""
        check_size(self.hyperparameters)
        if "residual_scale" in (given_hyperparameters or {}) and self.residual is None:
            warnings.warn("residual_scale has no effect without --residual.", stacklevel=3)
        learning_starts = {**self.algorithm.defaults, **self.hyperparameters}.get("learning_starts", 0)
        if self.steps <= learning_starts:
            warnings.warn(
                f"{self.algo.upper()} learns nothing in its first {learning_starts:,} steps, and this run has "
                f"{self.steps:,}. Raise --steps, or lower --hyper learning_starts.",
                stacklevel=3,
            )

    def factory(self) -> EnvFactory:
        """Return the factory of the env in which the run is evaluated, that is, without the curriculum."""
        if self._factory is not None:
            return self._factory
        if self.by_function:
            raise ValueError(
                f"That run's env, {self.own_env}, came from a function, which a run folder cannot store. "
                "In Python, give it again, as in train(out, make_env, resume=True)."
            )
        try:
            self._factory = EnvFactory(self.env_id, self.env_kwargs)
        except ValueError as error:
            if self.env_id in SHORT_NAMES:
                raise
            raise ValueError(
                f"That run uses your own env, {self.env_id}. Register it first, or give it as "
                f"--env module:{strip_module(self.env_id)}. ({error})"
            ) from error
        return self._factory

    @property
    def algorithm(self) -> Algorithm:
        return ALGORITHMS[self.algo]

    @property
    def observation(self) -> str:
        """What the agent sees: "raw", "error" or "estimate"."""
        if self.algorithm.uses_env_gradients:
            return "error"
        return str(self.hyperparameters.get("observation", "raw"))

    @property
    def spin_action(self) -> bool:
        return bool(self.hyperparameters.get("spin_action"))

    @property
    def inputs(self) -> str:
        """What the agent is given, in words."""
        history = self.hyperparameters.get("history", 0)
        memory = self.hyperparameters.get("memory", 0)
        return describe_inputs(self.observation, history, self.algorithm.uses_env_gradients, self.spin_action, memory)

    @property
    def rollout_size(self) -> int:
        """The number of steps between two updates, summed over the envs."""
        hyperparameters = {**self.algorithm.defaults, **self.hyperparameters}
        return int(hyperparameters["n_envs"] * hyperparameters[self.algorithm.rollout_length])

    @property
    def max_return(self) -> int | None:
        """The highest possible return. It is None if a user's wrapper or subclass may have changed the reward."""
        return self.factory().max_return

    def settings(self) -> Document:
        """Return everything that determines the result, as one flat dict of JSON values. Checkpoints store it."""
        settings = asdict(self) | self.hyperparameters
        settings["env_id"] = strip_module(self.env_id)
        for name in ("versions", "hyperparameters", "own_env", "by_function"):
            del settings[name]
        return to_json_values(settings)

    def check_same(self, requested: RunConfig, folder: Path) -> None:
        """Refuse to resume this run, which is stored in `folder`, with other settings."""
        stored_settings = self.settings()
        requested_settings = requested.settings()
        if self.own_env or self.env_id in SHORT_NAMES:  # a file of version 1 does not describe a user's env
            stored_settings["own_env"] = self.own_env
            requested_settings["own_env"] = requested.own_env
        check_same_settings(stored_settings, requested_settings, folder)

    def save(self, path: Path) -> None:
        FORMAT.write(path, asdict(self))

    @classmethod
    def load(cls, path: Path) -> RunConfig:
        config = FORMAT.read(path, cls)
        needs_no_import = ":" not in config.env_id.removeprefix("gym_devilstick:")
        if config.own_env is None and needs_no_import:
            with suppress(ValueError):  # `factory` reports an unknown id
                config.env_id = resolve_id(config.env_id)  # an edited file may have any name that --env takes
        if config.env_id in SHORT_NAMES and not config.by_function:
            with report_damage(path):
                config.factory().changed(**config.curriculum)  # raises if an env argument is invalid
        return config
