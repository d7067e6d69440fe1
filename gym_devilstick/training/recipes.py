"""Recipes: the tuned number of steps and hyperparameters for each task and algorithm."""

from __future__ import annotations

from typing import NamedTuple

from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.registration import MAX_EPISODE_STEPS, PROPELLER, ROBUST, ROUGH, SPIN_UP
from gym_devilstick.training.algorithms import ALGORITHMS
from gym_devilstick.utils.file_formats import Document
from gym_devilstick.wrappers.residual import SCALE


class Recipe(NamedTuple):
    """How to train one algorithm on one task, with one kind of observation.

    Attributes:
        episode_steps: The length of a training episode. Most reward is lost, and most sticks are dropped, in the first
            few steps, so short episodes teach more. None keeps the task's own length.
        easier_starts: Whether at most half of the training episodes start from rest. Without that, most agents learn to
            keep the stick up, but find the orbit late or never.
    """

    steps: int
    episode_steps: int | None
    hyperparameters: Document
    easier_starts: bool = True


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

# With noise in the task, PPO's exploration shrinks too early. It then never learns to recover from rare large errors,
# and drops more sticks. An entropy bonus prevents that.
_PPO_ON_NOISY_TASKS = {"n_epochs": 3, "log_std_init": -2.5, "learning_rate": 1.5e-3}
_PPO_ON_ROBUST = _PPO_ON_NOISY_TASKS | {"gamma": 0.85, "gae_lambda": 0.5, "ent_coef": 0.05}
_PPO_ON_ROUGH = _PPO_ON_NOISY_TASKS | {"gamma": 0.95, "gae_lambda": 0.6, "ent_coef": 0.12}

# The hyperparameters here are those that differ from the shared ones.
_RAW: dict[tuple[str, str], Recipe] = {
    (PROPELLER, "ppo"): Recipe(4_000_000, 30, {}),
    (ROBUST, "ppo"): Recipe(10_000_000, 30, {"history": 3}),
    (SPIN_UP, "ppo"): Recipe(4_000_000, 30, {"gamma": 0.95}),
    (ROUGH, "ppo"): Recipe(
        8_000_000, 60, _PPO_ON_ROUGH | {"history": 10, "net_arch": [128, 128], "learning_rate": 1e-3}
    ),
    (PROPELLER, "sac"): Recipe(100_000, 30, {}),
    (ROBUST, "sac"): Recipe(400_000, 30, {"history": 4, "n_envs": 16, "buffer_size": 100_000, "ent_coef": 0.01}),
    (SPIN_UP, "sac"): Recipe(100_000, 30, {"gamma": 0.95}),
    (ROUGH, "sac"): Recipe(500_000, 30, {"history": 4, "n_envs": 16, "buffer_size": 200_000, "ent_coef": 0.01}),
}
_ERROR: dict[tuple[str, str], Recipe] = {
    (PROPELLER, "ppo"): Recipe(1_000_000, 12, {"gamma": 0.8, "gae_lambda": 0.5, "learning_rate": 2e-3}),
    (ROBUST, "ppo"): Recipe(4_000_000, 30, _PPO_ON_ROBUST | {"history": 8}),
    (SPIN_UP, "ppo"): Recipe(1_500_000, 16, {"learning_rate": 1e-3, "log_std_init": -1.5}, easier_starts=False),
    (ROUGH, "ppo"): Recipe(8_000_000, 60, _PPO_ON_ROUGH | {"history": 10, "net_arch": [128, 128]}),
    (PROPELLER, "sac"): Recipe(100_000, 30, {}),
    (ROBUST, "sac"): Recipe(400_000, 30, {"history": 4, "n_envs": 16, "buffer_size": 100_000, "ent_coef": 0.01}),
    (SPIN_UP, "sac"): Recipe(100_000, 30, {"gamma": 0.95}),
    (ROUGH, "sac"): Recipe(500_000, 30, {"history": 4, "n_envs": 16, "buffer_size": 200_000, "ent_coef": 0.01}),
    (PROPELLER, "apg"): Recipe(3_000_000, None, {}),
    (ROBUST, "apg"): Recipe(25_000_000, None, {"net_arch": [96, 96], "memory": 32, "n_steps": 60, "n_envs": 64}),
    (SPIN_UP, "apg"): Recipe(25_000_000, None, {"net_arch": [64, 64, 64]}),
    (ROUGH, "apg"): Recipe(
        40_000_000, None, {"net_arch": [96, 96], "memory": 32, "n_steps": MAX_EPISODE_STEPS, "n_envs": 48}
    ),
}
# Where this table has no recipe, that for the error applies, without its history: the filter is the memory.
_ESTIMATE: dict[tuple[str, str], Recipe] = {
    (ROBUST, "ppo"): Recipe(4_000_000, 30, _PPO_ON_ROBUST),
    (ROUGH, "ppo"): Recipe(
        8_000_000, 60, _PPO_ON_ROUGH | {"gamma": 0.97, "ent_coef": 0.15, "batch_size": 2048, "n_steps": 32}
    ),
}
_TUNED = {"raw": _RAW, "error": _ERROR, "estimate": _ESTIMATE}


def recipe_task_id(factory: EnvFactory) -> str:
    """Return the task whose recipe suits this env. A delay or a randomised stick needs a recipe with memory."""
    task = factory.task
    if task.settings.observation_delay:
        return ROUGH
    if factory.nearest_task_id != PROPELLER:
        return factory.nearest_task_id
    if task.settings.rest_start_probability:
        return SPIN_UP
    return ROBUST if task.varies_stick else PROPELLER


def recipe(env_id: str, algo: str, observation: str) -> Recipe:
    """Return the recipe for one of the tasks, with all of its hyperparameters."""
    tuned = _TUNED[observation].get((env_id, algo))
    if tuned is None:
        tuned = _TUNED["error"][env_id, algo]
        tuned = tuned._replace(hyperparameters=tuned.hyperparameters | {"history": 0})
    hyperparameters = dict(_SHARED[algo])
    if observation != "raw" and "observation" in ALGORITHMS[algo].hyperparameters:
        hyperparameters |= {"observation": observation, "action_scale": 1.0}
    return tuned._replace(hyperparameters=hyperparameters | tuned.hyperparameters)


def default_observation(algo: str, residual: str | None) -> str:
    """Return what the agent sees, unless the user chooses. A baseline that it corrects needs raw observations."""
    return "raw" if residual and not ALGORITHMS[algo].uses_env_gradients else "error"


def curriculum(factory: EnvFactory, tuned: Recipe) -> Document:
    """Return the env arguments that apply in training, but not in evaluation."""
    if tuned.episode_steps is None:
        return {}
    arguments: Document = {"max_episode_steps": tuned.episode_steps}
    if tuned.easier_starts and factory.task.settings.rest_start_probability > 0.5:
        arguments["rest_start_probability"] = 0.5
    return arguments
