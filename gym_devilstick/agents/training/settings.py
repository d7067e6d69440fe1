"""From what a user asks for to the configuration of a run. `make_config` is the one place that merges settings."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

from gym_devilstick.agents.training.algorithms import (
    check_algorithm,
    check_given_hyperparameters,
    check_not_given_to_wrong_option,
)
from gym_devilstick.agents.training.config import RunConfig, check_residual
from gym_devilstick.agents.training.recipes import curriculum, default_observation, recipe
from gym_devilstick.agents.training.warm_start import ParentAgent
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.env_ids import find_task, strip_module
from gym_devilstick.envs.factory.make_env import EnvSource, is_plain_id, merge_arguments
from gym_devilstick.envs.types import Arguments
from gym_devilstick.registration import PROPELLER
from gym_devilstick.utils.file_formats import Document


@dataclass(frozen=True)
class Settings:
    """What the user, a recipe, a parent or a stored run says about a run. None means that it says nothing.

    `source` is the env. The other fields are those of `RunConfig`.
    """

    source: EnvSource | None = None
    algo: str | None = None
    residual: str | None = None
    seed: int | None = None
    steps: int | None = None
    env_kwargs: Arguments | None = None
    hyperparameters: Arguments = field(default_factory=dict)
    curriculum: Document | None = None
    parent: str | None = None
    parent_digest: str | None = None
    log_std_source: str | None = None


_STORED_FIELDS = [each.name for each in fields(Settings) if each.name != "source"]


def make_config(given: Settings, stored: RunConfig | None = None, parent: ParentAgent | None = None) -> RunConfig:
    """Merge a run's settings in this order: the recipe, then the parent or the stored run, then the user.

    A stored run has its own copy of the recipe. If there is a parent too, that gives only its weights.
    """
    check_not_given_to_wrong_option(merge_arguments(given.env_kwargs), given.hyperparameters)
    if stored is not None:
        inherited = _settings_of_run(stored, given)
    elif parent is not None:
        inherited = _settings_of_parent(parent, given)
    else:
        inherited = Settings(algo="ppo")
    algo = check_algorithm(inherited.algo if given.algo is None else given.algo)
    given = replace(given, algo=algo, hyperparameters=check_given_hyperparameters(algo, given.hyperparameters))
    chosen = _merge(inherited, given)
    factory = EnvFactory(PROPELLER if chosen.source is None else chosen.source, chosen.env_kwargs)
    if stored is None:
        if parent is not None:
            residual = chosen.residual and check_residual(chosen.residual)
            parent.check_network({**chosen.hyperparameters, "algo": algo, "residual": residual})
        chosen = _merge(_settings_of_recipe(factory, chosen), chosen)
    if parent is not None:
        chosen = replace(chosen, parent=parent.name, parent_digest=parent.digest)

    values = {name: getattr(chosen, name) for name in _STORED_FIELDS}
    values["env_kwargs"] = factory.given
    config = RunConfig(env_id=factory.env_id, **values)
    config.bind_env(factory)
    return config


def _merge(earlier: Settings, later: Settings) -> Settings:
    changes = {name: value for name, value in vars(later).items() if value is not None}
    changes["env_kwargs"] = merge_arguments(earlier.env_kwargs, later.env_kwargs)
    changes["hyperparameters"] = {**earlier.hyperparameters, **later.hyperparameters}
    return replace(earlier, **changes)


def _settings_of_recipe(factory: EnvFactory, chosen: Settings) -> Settings:
    algo = str(chosen.algo)
    observation = str(chosen.hyperparameters.get("observation") or default_observation(algo, chosen.residual))
    tuned = recipe(find_task(factory.single(), to_train=True).id, algo, observation)
    if history := tuned.hyperparameters.get("history"):
        # The agent must see every action whose effect is not in the delayed observation yet.
        tuned.hyperparameters["history"] = max(history, factory.task.settings.observation_delay + 1)
    # A user's wrappers may depend on the length of an episode, or on its initial state.
    is_our_env = factory.own_env is None or is_plain_id(factory.source)
    easier_env = curriculum(factory, tuned) if is_our_env else {}
    return Settings(seed=0, steps=tuned.steps, hyperparameters=tuned.hyperparameters, curriculum=easier_env)


def _settings_of_run(run: RunConfig, given: Settings) -> Settings:
    same_env = given.source is None or _is_same_env(EnvFactory(given.source, run.env_kwargs), run.env_id)
    same_algorithm = check_algorithm(given.algo or run.algo) == run.algo
    if not (same_env and same_algorithm):
        raise ValueError(
            f"That run is {run.algo} on {run.env_id}, and its settings do not fit another env or algorithm. "
            "Leave out --env and --algo, or start a new run without --resume and --config."
        )
    observation = check_given_hyperparameters(run.algo, given.hyperparameters).get("observation", run.observation)
    if observation != run.observation:
        raise ValueError(
            f"That run has --observation {run.observation}, and its settings do not fit another. "
            "Leave out --observation, or start a new run without --resume and --config."
        )
    stored = {name: getattr(run, name) for name in _STORED_FIELDS}
    return Settings(source=given.source or run.factory().source, **stored)


def _settings_of_parent(parent: ParentAgent, given: Settings) -> Settings:
    """Return the parent's network, and by default its task."""
    description = parent.agent.description
    # The algorithm is compared first, because another one may not accept this agent's hyperparameters.
    parent.check_algorithm(check_algorithm(given.algo or description.algo))
    source = given.source
    if source is None:
        run = parent.run_config()
        source = description.env_id if run is None else run.factory().source
    return Settings(
        source=source,
        algo=description.algo,
        residual=description.residual,
        env_kwargs=description.env_kwargs if _is_same_env(EnvFactory(source), description.env_id) else None,
        hyperparameters=parent.architecture(),
    )


def _is_same_env(factory: EnvFactory, env_id: str) -> bool:
    return strip_module(factory.env_id) == strip_module(env_id)
