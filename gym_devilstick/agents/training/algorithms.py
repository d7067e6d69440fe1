"""The table of learning algorithms, and the checks of their hyperparameters.

The table holds everything in which they differ, except their tuned recipes. The checks need no torch.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from gym_devilstick.baselines.registry import canonical_name
from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.policies.stored_agent import OBSERVATION_SIZES, input_size
from gym_devilstick.utils.file_formats import Document
from gym_devilstick.utils.run_files import CHECKPOINT, JAX_CHECKPOINT
from gym_devilstick.utils.validation import check_choice, check_flag, check_integer, check_number, show_value
from gym_devilstick.wrappers.history import MAX_HISTORY
from gym_devilstick.wrappers.transform import MAX_SCALE, MIN_SCALE

MAX_SAMPLES = 10_000_000


class Integer(NamedTuple):
    low: int
    high: int


class Number(NamedTuple):
    low: float
    high: float
    allows_auto: bool = False


class LayerWidths(NamedTuple):
    low: int
    high: int


class Choice(NamedTuple):
    options: tuple[str, ...]


Domain: TypeAlias = Integer | Number | LayerWidths | Choice | type[bool]
"""The values that a hyperparameter may take."""


@dataclass(frozen=True)
class SB3Settings:
    """How to build and read a Stable-Baselines3 model.

    Attributes:
        class_name: The model's class in `stable_baselines3`.
        normalize_reward: Whether `VecNormalize` scales the rewards.
        adam_epsilon: The `eps` of the optimiser.
        log_interval: The argument of `model.learn`.
        actor_modules: The submodules of `model.policy` that compute the mean action, in order.
        output: How the actor's output is brought into [-1, 1]: "clip" or "tanh".
        off_policy: Whether the model has a replay buffer and an entropy coefficient, which checkpoints must hold.
    """

    class_name: str
    normalize_reward: bool
    adam_epsilon: float
    log_interval: int
    actor_modules: tuple[str, ...]
    output: str
    off_policy: bool


@dataclass(frozen=True)
class Algorithm:
    """One row of the table.

    Attributes:
        checkpoint: The name of its checkpoint in a run folder.
        extra: The extra of this package that installs its libraries.
        libraries: The distributions that it needs. Their versions are stored with each run.
        hyperparameters: The domain of each hyperparameter that a run may set.
        required: The hyperparameters that every run must have.
        defaults: The library's defaults for optional hyperparameters, where this package needs to know them.
        rollout_length: The hyperparameter that gives the steps of each env between two updates.
        architecture: The hyperparameters that a trained network fixes.
        uses_env_gradients: Whether it backpropagates through the env's step function.
        sb3: None if it is not from Stable-Baselines3.
    """

    checkpoint: str
    extra: str
    libraries: tuple[str, ...]
    hyperparameters: Mapping[str, Domain]
    required: tuple[str, ...]
    defaults: Mapping[str, int]
    rollout_length: str
    architecture: tuple[str, ...]
    uses_env_gradients: bool = False
    sb3: SB3Settings | None = None


_COMMON: dict[str, Domain] = {
    "n_envs": Integer(1, 65_536),
    "net_arch": LayerWidths(1, 8192),
    "learning_rate": Number(0, 1),
}
_SB3_COMMON: dict[str, Domain] = {
    **_COMMON,
    "history": Integer(0, MAX_HISTORY),
    "activation": Choice(("tanh", "relu")),
    "residual_scale": Number(MIN_SCALE, MAX_SCALE),
    "gamma": Number(0, 1),
    "batch_size": Integer(2, 1_000_000),
}
# A run with raw observations has none of these.
_ORBIT_RELATIVE: dict[str, Domain] = {
    "observation": Choice(tuple(OBSERVATION_SIZES)),
    "action_scale": Number(MIN_SCALE, MAX_SCALE),
    "spin_action": bool,
}
_APG_HYPERPARAMETERS: dict[str, Domain] = {
    **_COMMON,
    "n_steps": Integer(2, 1000),
    "memory": Integer(0, 8192),
    "max_grad_norm": Number(1e-9, 1000),
}

ALGORITHMS = {
    "ppo": Algorithm(
        checkpoint=CHECKPOINT,
        extra="train",
        libraries=("stable-baselines3", "torch"),
        hyperparameters={
            **_SB3_COMMON,
            **_ORBIT_RELATIVE,
            "log_std_init": Number(-10, 2),
            "n_steps": Integer(2, MAX_SAMPLES),
            "n_epochs": Integer(1, 1000),
            "gae_lambda": Number(0, 1),
            "clip_range": Number(0, 1000),
            "ent_coef": Number(0, 1000),
            "vf_coef": Number(0, 1000),
            "max_grad_norm": Number(0, 1000),
            "target_kl": Number(0, 1000),
        },
        required=tuple(_SB3_COMMON),
        defaults={"n_steps": 2048},
        rollout_length="n_steps",
        architecture=("net_arch", "activation", "history", "observation"),
        sb3=SB3Settings(
            class_name="PPO",
            normalize_reward=True,
            adam_epsilon=1e-5,
            log_interval=10,
            actor_modules=("mlp_extractor.policy_net", "action_net"),
            output="clip",
            off_policy=False,
        ),
    ),
    "sac": Algorithm(
        checkpoint=CHECKPOINT,
        extra="train",
        libraries=("stable-baselines3", "torch"),
        hyperparameters={
            **_SB3_COMMON,
            **_ORBIT_RELATIVE,
            "buffer_size": Integer(1, MAX_SAMPLES),
            "learning_starts": Integer(0, MAX_SAMPLES),
            "gradient_steps": Integer(1, 10_000),
            "train_freq": Integer(1, 10_000),
            "tau": Number(0, 1),
            "ent_coef": Number(0, 1000, allows_auto=True),
            "target_entropy": Number(-1000, 1000),
        },
        required=tuple(_SB3_COMMON),
        defaults={"train_freq": 1, "learning_starts": 100},
        rollout_length="train_freq",
        architecture=("net_arch", "activation", "history", "observation"),
        sb3=SB3Settings(
            class_name="SAC",
            normalize_reward=False,
            adam_epsilon=1e-8,
            log_interval=50,
            actor_modules=("actor.latent_pi", "actor.mu"),
            output="tanh",
            off_policy=True,
        ),
    ),
    "apg": Algorithm(
        checkpoint=JAX_CHECKPOINT,
        extra="jax",
        libraries=("jax", "optax"),
        hyperparameters={**_APG_HYPERPARAMETERS, "spin_action": bool},
        required=tuple(_APG_HYPERPARAMETERS),
        defaults={},
        rollout_length="n_steps",
        architecture=("net_arch", "memory"),
        uses_env_gradients=True,
    ),
}


def check_algorithm(name: object) -> str:
    """Return the key in `ALGORITHMS` for a name in any letter case."""
    return check_choice("algo", canonical_name(str(name)), ALGORITHMS)


NAMES = frozenset(name for algorithm in ALGORITHMS.values() for name in algorithm.hyperparameters)
MAX_WEIGHTS = 20_000_000
MAX_NUMBERS_IN_MEMORY = 500_000_000
_ACTION_SIZE = 2


def check_not_given_to_wrong_option(env_kwargs: Iterable[str], hyperparameters: Iterable[str]) -> None:
    """Refuse a hyperparameter that was given as an env argument, and the reverse."""
    for name in env_kwargs:
        if name in NAMES:
            raise ValueError(f"{name} is not an env argument. Give it with --hyper (in Python, hyperparameters).")
    for name in hyperparameters:
        if name in (*ARGUMENTS, "max_episode_steps") or str(name).startswith("world"):
            raise ValueError(f"{name} is not a hyperparameter. Give it with --set (in Python, env_kwargs).")


def check_given_hyperparameters(algo: str, hyperparameters: Mapping[str, object]) -> Document:
    """Like `check_hyperparameters`, for only some of them."""
    domains = ALGORITHMS[algo].hyperparameters
    if "observation" in hyperparameters and "observation" not in domains:
        raise ValueError(f"{algo} always sees the error from the orbit. Leave out --observation, or use ppo or sac.")
    checked = {}
    for given_name, value in hyperparameters.items():
        name = check_choice(f"{algo} hyperparameter", given_name, domains)
        checked[name] = _check_value(name, value, domains[name])
    return checked


def add_observation_choice(hyperparameters: Mapping[str, object] | None, observation: str | None) -> Document:
    """Add the choice of --observation, which is stored among the hyperparameters."""
    given = dict(hyperparameters or {})
    if observation is not None and given.setdefault("observation", observation) != observation:
        raise ValueError(f"The observation is given twice, as {observation} and {given['observation']}. Leave one out.")
    return given


def check_hyperparameters(algo: str, hyperparameters: Mapping[str, object]) -> Document:
    """Return the hyperparameters as plain Python values, under their canonical names."""
    algorithm = ALGORITHMS[algo]
    checked = check_given_hyperparameters(algo, hyperparameters)
    if not checked.get("spin_action"):
        checked.pop("spin_action", None)  # so a run without it is stored as it always was
    if checked.get("observation", "raw") == "raw":
        checked.pop("observation", None)  # so a run on raw observations is stored as it always was
        for name in ("action_scale", "spin_action"):
            if name in checked and not algorithm.uses_env_gradients:
                raise ValueError(f"{name} has no effect on raw observations. Leave it out, or use --observation error.")
    elif "action_scale" not in checked:
        raise ValueError("The hyperparameter 'action_scale' is missing.")
    for name in algorithm.required:
        if name not in checked:
            raise ValueError(f"The hyperparameter {name!r} is missing.")
    check_integer("n_envs × n_steps", checked["n_envs"] * checked.get("n_steps", 1), 1, MAX_SAMPLES)
    return checked


def _check_value(name: str, value: object, domain: Domain) -> object:
    if isinstance(domain, type):
        return check_flag(name, value)
    if isinstance(domain, Choice):
        return check_choice(name, value, domain.options)
    if isinstance(domain, Integer):
        return check_integer(name, value, domain.low, domain.high)
    if isinstance(domain, LayerWidths):
        if not isinstance(value, list | tuple):
            raise ValueError(f"{name} must be a list of layer widths, such as [64, 64], not {show_value(value)}.")
        return [check_integer(f"each width in {name}", width, domain.low, domain.high) for width in value]
    if domain.allows_auto and str(value).lower() == "auto":
        return "auto"
    return check_number(name, value, domain.low, domain.high)


def check_size(hyperparameters: Document) -> None:
    """Refuse a network or a buffer that would take several GB. The sizes are estimates."""
    inputs = input_size(hyperparameters.get("observation", "raw"), hyperparameters.get("history", 0))
    memory = hyperparameters.get("memory", 0)
    widths = [inputs + memory, *hyperparameters["net_arch"], _ACTION_SIZE]
    weights = sum(fan_in * fan_out for fan_in, fan_out in pairwise(widths)) + 2 * memory * widths[0]
    if weights > MAX_WEIGHTS:
        raise ValueError(
            f"The network would have {weights:,} weights, and {MAX_WEIGHTS:,} is the limit. Make net_arch smaller."
        )

    rollout_size = hyperparameters["n_envs"] * hyperparameters.get("n_steps", 1)
    buffer_size = hyperparameters.get("buffer_size", rollout_size)
    batch_size = min(hyperparameters.get("batch_size", buffer_size), MAX_SAMPLES)
    numbers_in_buffer = buffer_size * (2 * inputs + 5)
    numbers_in_backpropagation = 4 * batch_size * sum(widths)
    numbers = numbers_in_buffer + numbers_in_backpropagation
    if numbers > MAX_NUMBERS_IN_MEMORY:
        raise ValueError(
            f"Training would hold {numbers:,} numbers in memory, and {MAX_NUMBERS_IN_MEMORY:,} is the limit. "
            "Lower n_envs, n_steps, buffer_size, batch_size, history or net_arch."
        )
