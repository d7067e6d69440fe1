"""The record of a run, which is stored as config.json, and how it follows from a recipe, a stored run and the user."""

from __future__ import annotations

import hashlib
import platform
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from gym_devilstick._version import __version__
from gym_devilstick.agents.recipes import ALGORITHMS, check_hyperparameters, name_hyperparameters, recipe_settings
from gym_devilstick.baselines import BASELINES, canonical_name
from gym_devilstick.envs import wrapper_checks
from gym_devilstick.envs.making import EnvSource, describe_env, is_plain_id, merge_arguments, resolve_id, strip_module
from gym_devilstick.envs.setup import Setup
from gym_devilstick.envs.spaces import WrapperList
from gym_devilstick.evaluation.episodes import episode_seeds
from gym_devilstick.policies.compatibility import signature_difference
from gym_devilstick.policies.load import agent_file, label_of, parse_name
from gym_devilstick.policies.stored_agent import PRETRAINED, AgentDescription, StoredAgent, describe_agent
from gym_devilstick.registration import PROPELLER
from gym_devilstick.utils.file_formats import CHECKPOINT, CONFIG, POLICY, Document, Format, to_json_values
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import check_choice, check_integer

FORMAT = Format("run", 5)
HELD_OUT_SETS = ("test", "long", "classic")
_LIBRARIES = ("gymnasium", "numpy", "numba", "stable-baselines3", "torch", "jax", "optax")
_MIN_UPDATES = 20
_MIN_MINIBATCHES = 4


@dataclass
class RunConfig:
    """Everything that is needed to repeat a run. It holds a copy of the recipe, since a later release may change that.

    Attributes:
        algo: One of our algorithms, or a user's learner as MODULE:FUNCTION.
        curriculum: Env arguments that apply only in training.
        own_env: A description of the user's own env, or None for one of our tasks.
        by_function: Whether the env came from a function or an object, which a file cannot store.
        parent: The agent whose weights the run started from, if any.
        parent_digest: A hash of those weights, which shows whether the parent has been replaced since.
        resets_log_std: Whether `log_std_init` replaces the parent's exploration noise.
        budget: In a comparison of learners, the most steps that it may take. Its learning curve then has the name
            `label`, and is scored on so many `episodes` with `eval_seed`.
    """

    env_id: str
    algo: str
    steps: int
    seed: int = 0
    env_kwargs: Document = field(default_factory=dict)
    curriculum: Document = field(default_factory=dict)
    residual: str | None = None
    hyperparameters: Document = field(default_factory=dict)
    own_env: str | None = None
    by_function: bool = False
    parent: str | None = None
    parent_digest: str | None = None
    resets_log_std: bool = False
    budget: int | None = None
    label: str | None = None
    episodes: int = 1000
    eval_seed: int = 0
    versions: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.seed = check_integer("seed", self.seed, 0, 2**32 - 1)
        self.steps = check_integer("steps", self.steps, 1, 10**12)
        if self.budget is not None:
            self.budget = check_integer("steps", self.budget, 1, 10**12)
        self.episodes = len(episode_seeds(self.eval_seed, self.episodes))  # that checks both
        self.eval_seed = int(self.eval_seed)
        self.algo = _check_algorithm(self.algo)
        if self.algo in ALGORITHMS:
            self.hyperparameters = check_hyperparameters(self.algo, self.hyperparameters)
        if self.residual is not None:
            correctable = [name for name in BASELINES if name not in ("random", "oracle")]
            self.residual = check_choice("residual baseline", canonical_name(str(self.residual)), correctable)

    @cached_property
    def setup(self) -> Setup:
        """The envs of the task, without the curriculum."""
        return Setup(self.env_id, self.env_kwargs)

    @property
    def is_of_this_release(self) -> bool:
        return self.versions.get("gym-devilstick") == __version__

    @property
    def training_patterns(self) -> Document:
        """The env argument that replaces a held-out set of patterns, if there is one."""
        return {name: value for name, value in self.curriculum.items() if name == "patterns"}

    @cached_property
    def shared_settings(self) -> Document:
        """What the seeds of one row in a sweep have in common. A trained agent can be scored on any episodes."""
        return self.settings("seed", "own_env", *(() if self.budget else ("episodes", "eval_seed")))

    @property
    def observation(self) -> str:
        return str(self.hyperparameters.get("observation", "error"))

    @property
    def wrappers(self) -> WrapperList:
        """The wrappers between the env and the agent, in training and in play."""
        values = self.hyperparameters
        wrappers: WrapperList = []
        if self.residual:
            wrappers.append(("Residual", {"policy": self.residual, "scale": values["residual_scale"]}))
        if values.get("observation", "raw") != "raw":
            actions = {"action_scale": values["action_scale"], "spin_action": values["spin_action"]}
            wrappers.append(("OrbitRelative", {**actions, "estimate": self.observation == "estimate"}))
        if values.get("history"):
            wrappers.append(("History", {"length": values["history"]}))
        return wrappers

    @property
    def feedback(self) -> Document | None:
        """For apg, which has no wrappers, the arguments of its `ErrorFeedback`."""
        if self.algo != "apg":
            return None
        return {name: self.hyperparameters[name] for name in ("memory", "spin_action")}

    @property
    def inputs(self) -> str:
        return describe_agent(self.wrappers, self.feedback)

    @property
    def name(self) -> str:
        """Such as ppo, ekf-ppo for an agent with a filter, or ppo+lqr for one that corrects a baseline."""
        prefix = "ekf-" if self.observation == "estimate" else ""
        suffix = f"+{self.residual}" if self.residual else ""
        return self.label or prefix + self.algo + suffix

    @property
    def rollout_size(self) -> int:
        """The number of steps between two updates, summed over the envs."""
        length = self.hyperparameters["train_freq" if self.algo == "sac" else "n_steps"]
        return int(self.hyperparameters["n_envs"] * length)

    def settings(self, *left_out: str) -> Document:
        """Return what determines the result, as one flat dict."""
        settings = asdict(self) | self.hyperparameters | {"env_id": strip_module(self.env_id)}
        left_out += ("hyperparameters", "versions", "by_function")
        return to_json_values({name: value for name, value in settings.items() if name not in left_out})

    def describe(self, steps: int, activation: Any, output: Any, observation_clip: float) -> AgentDescription:
        """Return the part of this record that the run's agent needs to play."""
        task = (self.env_id, self.setup.arguments | self.training_patterns, self.setup.task.signature)
        network = (activation, output, observation_clip)
        return AgentDescription(*task, self.algo, steps, *network, self.wrappers, self.feedback)

    def check_task(self, agent: StoredAgent, name: PathLike) -> None:
        if difference := signature_difference(agent.description.signature, self.setup.task):
            raise ValueError(
                f"'{name}' was trained for another orbit or other action limits: {difference}. "
                "Give the env the same ones, or train a new agent."
            )

    def save(self, folder: Path) -> None:
        FORMAT.write(folder / CONFIG, asdict(self))

    @classmethod
    def load(cls, path: Path) -> RunConfig:
        return FORMAT.read(path, cls)


def _check_algorithm(name: object) -> str:
    return str(name) if ":" in str(name) else check_choice("algo", canonical_name(str(name)), ALGORITHMS)


def check_same(stored: Document, requested: Document, owner: str, advice: str) -> None:
    """Refuse a request that changes one of the stored settings."""
    changed = [name for name in stored if stored[name] != requested.get(name)]
    if changed:
        differences = "; ".join(f"{name} {stored[name]!r}, not {requested.get(name)!r}" for name in changed)
        raise ValueError(f"{owner} has {differences}. Leave out that setting, or {advice}.")


def make_config(given: Document, stored: Document | None = None) -> RunConfig:
    """Return the union of the recipe, the `stored` settings of a run or of a parent, and those that the user has given.

    The keys are the fields of `RunConfig`, but `env_id` may be any source of envs. None means that nothing is given.
    """
    given = {name: value for name, value in given.items() if value is not None}
    stored = stored or {}
    if stored.get("by_function") and "env_id" not in given:
        raise ValueError(
            f"That run's env, {stored['own_env']}, came from a function, which a run folder cannot store. "
            "In Python, give it again, as in train(out, make_env, resume=True)."
        )
    settings: Document = {"env_id": PROPELLER, "algo": "ppo"} | stored | given
    algo = _check_algorithm(settings["algo"])
    check_same({"algo": _check_algorithm(stored.get("algo", algo))}, {"algo": algo}, "That agent", "start a new run")
    setup = Setup(settings["env_id"], merge_arguments(stored.get("env_kwargs"), given.get("env_kwargs")))
    changes = name_hyperparameters(algo, given.get("hyperparameters", {}), settings.pop("observation", None))
    chosen = stored.get("hyperparameters", {}) | changes

    tuned: Document = {"hyperparameters": {}, "curriculum": {}}
    if "steps" in stored:  # a run has its own copy of the recipe, which suits only its task and its observation
        _check_same_task(stored, setup, chosen)
    elif algo in ALGORITHMS:
        default = "raw" if settings.get("residual") and algo != "apg" else "error"
        tuned = recipe_settings(setup, algo, chosen.get("observation", default))
    settings = tuned | settings

    # An argument that the user gives applies in training too.
    curriculum = {name: value for name, value in settings["curriculum"].items() if name not in setup.given}
    by_function = not isinstance(setup.source, str)
    own_env = describe_env(setup.own_env or setup.env_id, setup.arguments)
    settings |= {
        "env_id": setup.env_id,
        "env_kwargs": setup.given,
        "hyperparameters": tuned["hyperparameters"] | chosen,
        "curriculum": curriculum | _without_held_out_set(setup),
        "own_env": own_env if setup.own_env or by_function else None,
        "by_function": by_function,
        "versions": _versions(),
    }
    if settings.get("parent") and "log_std_init" in changes:
        settings["resets_log_std"] = True
    config = RunConfig(**settings)
    config.setup = setup
    if algo in ALGORITHMS:
        _check_can_train(config, changes)
        if config.budget is not None:
            _fit_to_budget(config, chosen)
    return config


def _check_same_task(run: Document, setup: Setup, hyperparameters: Document) -> None:
    fixed = {"observation": run["hyperparameters"].get("observation")}
    if not run["by_function"] and setup.source != run["env_id"]:
        fixed["env"] = resolve_id(strip_module(run["env_id"]))  # an edited file may have any name that --env takes
    check_same(fixed, hyperparameters | {"env": strip_module(setup.env_id)}, "That run", "start a new run")


def _without_held_out_set(setup: Setup) -> Document:
    """Return the argument that keeps a held-out set of patterns out of training, if the env has such a set."""
    patterns = setup.task.settings.patterns
    if patterns not in HELD_OUT_SETS:
        return {}
    if not isinstance(setup.source, str) and "patterns" not in setup.given:
        raise ValueError(
            f"The set {patterns!r} is held out, so nothing may train on it. Give it as env_kwargs, with an id or with "
            "a function that takes `patterns`. Training then uses the set 'train'."
        )
    return {"patterns": "train"}


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "gym-devilstick": __version__}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):  # each algorithm needs only some
            versions[library] = metadata.version(library)
    return versions


def _check_can_train(config: RunConfig, given_hyperparameters: Document) -> None:
    """Refuse settings that do not go together, or that do not suit the env."""
    setup = config.setup
    if config.residual and config.observation != "raw":
        raise ValueError("--residual is for ppo and sac on raw observations. Leave out --residual or --observation.")
    if "residual_scale" in given_hyperparameters and not config.residual:
        raise ValueError("residual_scale has no effect without --residual. Add that, or leave it out.")
    for name in ("action_scale", "spin_action"):
        if given_hyperparameters.get(name) and config.observation == "raw":
            raise ValueError(f"{name} has no effect on raw observations. Leave it out, or use --observation error.")
    env = setup.changed(**config.curriculum).single()
    if wrapper_checks.changes_observations(env) or wrapper_checks.changes_actions(env):
        raise ValueError(
            f"A wrapper in {setup.own_env} changes observations or actions, but a run's policy must use the task's "
            "own. Use --observation, --hyper history=N or --residual, or train with make_vec_env and your own code."
        )
    if config.algo == "apg" and not is_plain_id(setup.source):
        raise ValueError(
            f"apg differentiates the task's own step function, and cannot differentiate "
            f"{setup.own_env or 'the collisions of the contact task'}. "
            "Change an ideal task by its arguments and world parameters, or use ppo or sac."
        )


def _fit_to_budget(config: RunConfig, chosen: Document) -> None:
    """Round a run down to whole rollouts. If it would have very few of them, give it fewer envs, unless `chosen`."""
    rollout_length = config.rollout_size // config.hyperparameters["n_envs"]
    n_envs = max(1, config.steps // (_MIN_UPDATES * rollout_length))
    if n_envs < config.hyperparameters["n_envs"] and "n_envs" not in chosen:
        config.hyperparameters["n_envs"] = n_envs
        if config.algo == "ppo" and "batch_size" not in chosen:
            config.hyperparameters["batch_size"] = max(2, config.rollout_size // _MIN_MINIBATCHES)
    if config.steps < config.rollout_size:
        raise ValueError(f"{config.algo} needs at least {config.rollout_size} steps for one update. Give more steps.")
    config.steps -= config.steps % config.rollout_size


class Parent(NamedTuple):
    """A trained agent that a run can start from. It has a `run` if its file is in a run folder."""

    name: str
    path: Path
    agent: StoredAgent
    run: RunConfig | None

    @classmethod
    def load(cls, name_or_path: PathLike, source: EnvSource | None) -> Parent:
        """Load an agent. For a name such as "ppo", the env `source` selects among the pretrained agents."""
        parsed = parse_name(name_or_path)
        if parsed is not None and parsed[0] in BASELINES:
            raise ValueError(f"{name_or_path} is a controller, and has no weights. To correct it, use --residual.")
        path = agent_file(name_or_path, Setup(source or PROPELLER).single()).resolve()
        is_in_run = path.name == POLICY and path.with_name(CONFIG).exists()
        run = RunConfig.load(path.with_name(CONFIG)) if is_in_run else None
        return cls(label_of(name_or_path if parsed else path), path, StoredAgent.load(path), run)

    @classmethod
    def of(cls, config: RunConfig, folder: Path) -> Parent:
        """Return the agent that the run in `folder` starts from. It may be a pretrained one of an earlier release."""
        named = cls.load(str(config.parent), config.setup.source)
        if named.path.parent == folder.resolve():
            raise ValueError(f"A run cannot replace the one that it starts from, '{folder}'. Choose another --out.")
        earlier = [cls.load(path, None) for path in sorted(PRETRAINED.glob(f"*/{named.path.name}"))]
        for parent in [named, *earlier]:
            if config.parent_digest in (None, parent.digest):
                parent.check_fits(config)
                return parent
        raise ValueError(f"'{config.parent}' is no longer the agent that this run started from. Name one with --from.")

    def check_fits(self, config: RunConfig) -> None:
        network = {name: self.settings(None)[name] for name in ("algo", "residual")} | self.network()
        check_same(network, config.settings(), f"The networks do not fit: '{self.name}'", "start without --from")
        config.check_task(self.agent, self.name)

    @property
    def checkpoint(self) -> Path | None:
        """The file that holds the critic of a PPO or SAC run."""
        path = self.path.with_name(CHECKPOINT)
        return path if self.path.name == POLICY and path.exists() else None

    @property
    def digest(self) -> str:
        weights = b"".join(array.tobytes() for layer in self.agent.layers for array in layer)
        return hashlib.sha256(weights).hexdigest()[:16]

    def network(self) -> Document:
        """Return the hyperparameters that the trained network fixes. This undoes `RunConfig.wrappers`."""
        description = self.agent.description
        network: Document = {"net_arch": [len(bias) for _, bias in self.agent.layers[:-1]]}
        if description.feedback is not None:
            return network | description.feedback
        network |= {"activation": description.activation, "observation": "raw", "history": 0}
        for name, arguments in description.wrappers:
            if name == "Residual":
                network["residual_scale"] = arguments["scale"]
            elif name == "History":
                network["history"] = arguments["length"]
            else:
                network["observation"] = "estimate" if arguments["estimate"] else "error"
                network |= {"action_scale": arguments["action_scale"], "spin_action": arguments["spin_action"]}
        return network

    def settings(self, source: EnvSource | None) -> Document:
        """Return what a new run inherits: the network, and the task unless `source` is another."""
        description = self.agent.description
        residual = dict(description.wrappers).get("Residual", {}).get("policy")
        settings: Document = {"algo": description.algo, "residual": residual, "hyperparameters": self.network()}
        task = asdict(self.run or description)
        is_same_env = source is None or task.get("by_function")
        if isinstance(source, str):
            is_same_env = strip_module(resolve_id(source)) == strip_module(description.env_id)
        if is_same_env:
            settings |= {name: task.get(name) for name in ("env_id", "env_kwargs", "own_env", "by_function")}
        return settings
