"""Recipes: the hyperparameters that all tasks share, joined with those in a task's own record."""

from __future__ import annotations

from gym_devilstick.agents.training.algorithms import ALGORITHMS
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.registration import BACK_AND_FORTH, PROPELLER, TASKS, Recipe, TaskRecord
from gym_devilstick.utils.file_formats import Document
from gym_devilstick.wrappers.residual import SCALE

_NETWORK = {"history": 0, "net_arch": [64, 64], "activation": "relu", "residual_scale": SCALE}
# The learning rate decays to 0. With a constant rate, or one twice as high, PPO learns and then collapses.
_SHARED: dict[str, Document] = {
    "ppo": {
        **_NETWORK,
        "n_envs": 256,
        "learning_rate": 5e-4,
        "gamma": 0.9,
        "batch_size": 1024,
        "n_steps": 16,
        "n_epochs": 5,
        "gae_lambda": 0.7,
        "log_std_init": -2.0,  # the orbit uses a small part of the action range
    },
    "sac": {
        **_NETWORK,
        "n_envs": 8,
        "learning_rate": 2e-3,
        "gamma": 0.9,
        "batch_size": 256,
        "buffer_size": 50_000,
        "learning_starts": 1000,
        "gradient_steps": 2,
        "tau": 0.02,
        "ent_coef": 0.02,  # with automatic tuning, the return fluctuates
    },
    "apg": {
        "n_envs": 256,
        "n_steps": 12,
        "net_arch": [64, 64],
        "memory": 0,
        "learning_rate": 1e-2,
        "max_grad_norm": 1.0,
    },
}


def _tuned(record: TaskRecord, algo: str, observation: str) -> Recipe:
    if (algo, observation) in record.recipes:
        return record.recipes[algo, observation]
    if observation == "estimate":  # the filter is the memory
        tuned = _tuned(record, algo, "error")
        return tuned._replace(hyperparameters=tuned.hyperparameters | {"history": 0})
    if "pattern" in record.arguments and record.id != BACK_AND_FORTH:
        return _tuned(TASKS[BACK_AND_FORTH], algo, observation)
    return TASKS[PROPELLER].recipes[algo, observation]


def recipe(env_id: str, algo: str, observation: str) -> Recipe:
    """Return the recipe for one of the tasks, with all of its hyperparameters."""
    tuned = _tuned(TASKS[env_id], algo, observation)
    hyperparameters = dict(_SHARED[algo])
    if observation != "raw" and "observation" in ALGORITHMS[algo].hyperparameters:
        hyperparameters |= {"observation": observation, "action_scale": 1.0}
    return tuned._replace(hyperparameters=hyperparameters | tuned.hyperparameters)


def default_observation(algo: str, residual: str | None) -> str:
    """Return what the agent sees, unless the user chooses. A baseline that it corrects needs raw observations."""
    return "raw" if residual and not ALGORITHMS[algo].uses_env_gradients else "error"


def curriculum(factory: EnvFactory, tuned: Recipe) -> Document:
    """Return the env arguments that apply in training, but not in evaluation."""
    arguments: Document = {}
    if tuned.hits_per_command is not None:
        arguments["hits_per_command"] = tuned.hits_per_command
    if tuned.episode_steps is None:
        return arguments
    arguments["max_episode_steps"] = tuned.episode_steps
    if tuned.easier_starts and factory.task.settings.rest_start_probability > 0.5:
        arguments["rest_start_probability"] = 0.5
    return arguments
