"""Recipes: each algorithm's hyperparameters with their ranges and defaults, and the choice of a task's tuned values."""

from itertools import pairwise
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from gym_devilstick import registration as tasks
from gym_devilstick.envs.setup import Setup
from gym_devilstick.transforms import MAX_HISTORY, MAX_SCALE, MIN_SCALE, RESIDUAL_SCALE
from gym_devilstick.utils.file_formats import Document, to_json_values, validate
from gym_devilstick.utils.validation import check_choice

_MAX_WEIGHTS = 20_000_000
_MAX_SAMPLES = 10_000_000
_Share = Annotated[float, Field(ge=0, le=1)]
_Factor = Annotated[float, Field(ge=0, le=1000)]
_Scale = Annotated[float, Field(ge=MIN_SCALE, le=MAX_SCALE)]
_Count = Annotated[int, Field(ge=1, le=65_536)]
_Samples = Annotated[int, Field(ge=2, le=_MAX_SAMPLES)]


class _Common(BaseModel, extra="forbid", allow_inf_nan=False, defer_build=True):
    n_envs: _Count = 256
    net_arch: list[Annotated[int, Field(ge=1, le=8192)]] = [64, 64]
    spin_action: bool = False


class _StableBaselines(_Common):
    observation: Literal["raw", "error", "estimate"] = "error"
    history: int = Field(0, ge=0, le=MAX_HISTORY)
    action_scale: _Scale = 1.0
    residual_scale: _Scale = RESIDUAL_SCALE
    activation: Literal["relu", "tanh"] = "relu"
    gamma: _Share = 0.9


class _PPO(_StableBaselines):
    learning_rate: _Share = 5e-4  # with a rate twice as high, PPO learns and then collapses
    log_std_init: float = Field(-2.0, ge=-10, le=2)  # the orbit uses a small part of the action range
    batch_size: _Samples = 1024
    n_steps: _Samples = 16
    n_epochs: _Count = 5
    gae_lambda: _Share = 0.7
    clip_range: _Factor = 0.2
    ent_coef: _Factor = 0.0
    vf_coef: _Factor = 0.5
    max_grad_norm: _Factor = 0.5
    target_kl: _Factor | None = None


class _SAC(_StableBaselines):
    n_envs: _Count = 8
    learning_rate: _Share = 2e-3
    batch_size: _Samples = 256
    buffer_size: int = Field(50_000, ge=1, le=_MAX_SAMPLES)
    learning_starts: int = Field(1000, ge=0)
    gradient_steps: _Count = 2
    train_freq: _Count = 1
    tau: _Share = 0.02
    ent_coef: _Factor | Literal["auto"] = 0.02  # with automatic tuning, the return fluctuates
    target_entropy: float | Literal["auto"] = "auto"


class _APG(_Common):
    learning_rate: _Share = 1e-2
    n_steps: int = Field(12, ge=2, le=1000)
    memory: int = Field(0, ge=0, le=8192)
    max_grad_norm: float = Field(1.0, gt=0, le=1000)


ALGORITHMS: dict[str, type[_Common]] = {"ppo": _PPO, "sac": _SAC, "apg": _APG}


def name_hyperparameters(algo: str, given: Document, observation: str | None) -> Document:
    """Return the given hyperparameters under their own names. The choice of the observation is one of them."""
    names = list(ALGORITHMS[algo].model_fields) if algo in ALGORITHMS else []
    pairs = [*given.items(), *([] if observation is None else [("observation", observation)])]
    named = {check_choice(f"{algo} hyperparameter", str(name).replace("-", "_"), names): value for name, value in pairs}
    if len(named) < len(pairs):
        raise ValueError(f"A hyperparameter is given twice, in {pairs}. Leave one out.")
    return {name: value.lower() if isinstance(value, str) else value for name, value in named.items()}


def check_hyperparameters(algo: str, hyperparameters: Document) -> Document:
    """Return all hyperparameters of an algorithm, with the defaults for those that are left out."""
    values = to_json_values(hyperparameters)
    for name, value in values.items():
        if isinstance(value, bool) and name != "spin_action":  # pydantic would take it for 0 or 1
            raise ValueError(f"The hyperparameter {name} cannot be {value}. Give a number.")
    checked = validate(ALGORITHMS[algo], values).model_dump()
    if sum(inputs * outputs for inputs, outputs in pairwise(checked["net_arch"])) > _MAX_WEIGHTS:
        raise ValueError(f"The hidden layers may have at most {_MAX_WEIGHTS:,} weights. Make net_arch smaller.")
    if checked["n_envs"] * checked.get("n_steps", 1) > _MAX_SAMPLES:
        raise ValueError(f"n_envs × n_steps may be at most {_MAX_SAMPLES:,}. Lower one of them.")
    return checked


def task_of_recipe(setup: Setup) -> str:
    """Return the id of the task whose recipes suit an env. docs/training.md lists the same rules."""
    settings = setup.task.settings
    varies_stick = settings.mass_spread or settings.inertia_spread
    if settings.observation_delay:
        return tasks.ROUGH
    if setup.env_id in tasks.TASKS and setup.env_id not in (tasks.PROPELLER, tasks.BACK_AND_FORTH):
        return setup.env_id
    if settings.shows_target:
        return tasks.FREESTYLE_ROBUST if varies_stick else tasks.FREESTYLE
    if settings.patterns:
        return tasks.ROUTINE
    if settings.rest_start_probability:
        return tasks.SPIN_UP
    if varies_stick:
        return tasks.ROBUST
    return tasks.BACK_AND_FORTH if settings.pattern else tasks.PROPELLER


def recipe(task_id: str, algo: str, observation: str) -> tasks.Recipe:
    """Return a task's own recipe, or else the nearest one. It has the hyperparameters that differ from the defaults."""
    record = tasks.TASKS[task_id]
    if (algo, observation) in record.recipes:
        return record.recipes[algo, observation]
    if observation == "estimate":  # the filter is the memory
        tuned = recipe(task_id, algo, "error")
        return tuned._replace(hyperparameters=tuned.hyperparameters | {"history": 0})
    if task_id == tasks.FREESTYLE_ROBUST:
        return recipe(tasks.FREESTYLE, algo, observation)
    if "pattern" in record.arguments and task_id != tasks.BACK_AND_FORTH:
        return recipe(tasks.BACK_AND_FORTH, algo, observation)
    return tasks.TASKS[tasks.PROPELLER].recipes[algo, observation]


def recipe_settings(setup: Setup, algo: str, observation: str) -> Document:
    """Return the steps, the hyperparameters and the curriculum that are tuned for an env."""
    observation = check_choice("observation", observation, ("raw", "error", "estimate"))
    tuned = recipe(task_of_recipe(setup), algo, observation)
    settings = setup.task.settings
    hyperparameters = dict(tuned.hyperparameters)
    if algo != "apg":
        hyperparameters["observation"] = observation
    if hyperparameters.get("history"):
        # The agent must see every action whose effect is not in the delayed observation yet.
        hyperparameters["history"] = max(hyperparameters["history"], settings.observation_delay + 1)

    curriculum: Document = {}
    if tuned.hits_per_command is not None:
        curriculum["hits_per_command"] = tuned.hits_per_command
    if tuned.episode_steps is not None:
        curriculum["max_episode_steps"] = tuned.episode_steps
        if tuned.easier_starts and settings.rest_start_probability > 0.5:
            curriculum["rest_start_probability"] = 0.5
    if setup.own_env or callable(setup.source):
        curriculum = {}  # a user's code may depend on an episode's length or start, and a function fixes them
    return {"steps": tuned.steps, "hyperparameters": hyperparameters, "curriculum": curriculum}
