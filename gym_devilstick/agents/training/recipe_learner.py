"""Our own algorithms as learners: they train with their recipe, and yield their latest policy."""

from __future__ import annotations

from collections.abc import Generator

from gym_devilstick.agents.training.config import RunConfig
from gym_devilstick.agents.training.counting import StepCounter
from gym_devilstick.agents.training.settings import Settings, make_config
from gym_devilstick.agents.training.train import make_learner
from gym_devilstick.policies.stored_agent_policy import StoredAgentPolicy
from gym_devilstick.utils.file_formats import Document

_MIN_UPDATES = 20
_MIN_MINIBATCHES = 4
_STAGES_IN_A_DECADE = (100, 150, 200, 300, 500, 700)


def fit_to_budget(config: RunConfig, given_hyperparameters: Document) -> RunConfig:
    """Return the run with a whole number of rollouts. If it would have very few of them, give it fewer envs."""
    budget = config.steps
    rollout_length = config.rollout_size // config.hyperparameters["n_envs"]
    n_envs = max(1, budget // (_MIN_UPDATES * rollout_length))
    if n_envs < config.hyperparameters["n_envs"] and "n_envs" not in given_hyperparameters:
        changes = {"n_envs": n_envs}
        if config.algo == "ppo":
            changes["batch_size"] = max(2, n_envs * rollout_length // _MIN_MINIBATCHES)
        config = make_config(Settings(hyperparameters=changes | given_hyperparameters), stored=config)
    if budget < config.rollout_size:
        raise ValueError(f"{config.algo} needs at least {config.rollout_size} steps for one update. Give more steps.")
    config.steps = budget - budget % config.rollout_size
    return config


def _stage_ends(config: RunConfig) -> list[int]:
    """Return steps that are evenly spaced on a logarithmic axis, and rounded down to whole rollouts."""
    wanted = [first * 10**decade for decade in range(len(str(config.steps))) for first in _STAGES_IN_A_DECADE]
    ends = {steps - steps % config.rollout_size for steps in wanted if steps < config.steps}
    return sorted((ends | {config.steps}) - {0})


def learn_by_recipe(config: RunConfig, counter: StepCounter) -> Generator[StoredAgentPolicy, None, None]:
    """Train for `config.steps`, and yield the policy after each stage."""
    learner = make_learner(config, counter)
    for end in _stage_ends(config):
        learner.learn_until(end, None)
        yield StoredAgentPolicy(config.factory().single(), learner.agent())
