"""Recipes: the tuned number of steps and hyperparameters for each task and algorithm."""

from __future__ import annotations

from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.registration import MAX_EPISODE_STEPS, PROPELLER, ROBUST, ROUGH, SPIN_UP
from gym_devilstick.training.algorithms import ALGORITHMS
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

# The number of steps, and the hyperparameters that differ from the shared ones.
_TUNED: dict[tuple[str, str], tuple[int, Document]] = {
    (PROPELLER, "ppo"): (4_000_000, {}),
    (ROBUST, "ppo"): (10_000_000, {"history": 3}),
    (SPIN_UP, "ppo"): (4_000_000, {"gamma": 0.95}),
    (PROPELLER, "sac"): (100_000, {}),
    (ROBUST, "sac"): (400_000, {"history": 4, "n_envs": 16, "buffer_size": 100_000, "ent_coef": 0.01}),
    (SPIN_UP, "sac"): (100_000, {"gamma": 0.95}),
    (ROUGH, "ppo"): (
        8_000_000,
        {"history": 4, "net_arch": [128, 128], "gamma": 0.95, "gae_lambda": 0.8, "log_std_init": -2.5},
    ),
    (ROUGH, "sac"): (500_000, {"history": 4, "n_envs": 16, "buffer_size": 200_000, "ent_coef": 0.01}),
    (PROPELLER, "apg"): (3_000_000, {}),
    (SPIN_UP, "apg"): (25_000_000, {"net_arch": [64, 64, 64]}),
    (ROBUST, "apg"): (25_000_000, {"net_arch": [96, 96], "memory": 32, "n_steps": 60, "n_envs": 64}),
    (ROUGH, "apg"): (40_000_000, {"net_arch": [96, 96], "memory": 32, "n_steps": MAX_EPISODE_STEPS, "n_envs": 48}),
}


def recipe_task_id(factory: EnvFactory) -> str:
    """Return the task whose recipe suits this env. A delay or a randomised stick needs a recipe with memory."""
    definition = factory.definition
    if definition.arguments.observation_delay:
        return ROUGH
    if factory.nearest_task_id != PROPELLER:
        return factory.nearest_task_id
    if definition.arguments.rest_start_probability:
        return SPIN_UP
    return ROBUST if definition.varies_stick else PROPELLER


def recipe(env_id: str, algo: str) -> tuple[int, Document]:
    """Return the number of steps and the hyperparameters."""
    steps, changes = _TUNED[env_id, algo]
    return steps, {**_SHARED[algo], **changes}


def curriculum(factory: EnvFactory, algo: str) -> Document:
    """Return the env arguments that apply in training, but not in evaluation.

    Most reward is lost, and most sticks are dropped, in the first few steps, so short episodes teach more. An agent
    that always starts from rest learns to keep the stick up, but never finds the orbit. An algorithm that has the
    env's gradients has neither problem.
    """
    if ALGORITHMS[algo].uses_env_gradients:
        return {}
    arguments: Document = {"max_episode_steps": 30}
    if factory.definition.arguments.rest_start_probability > 0.5:
        arguments["rest_start_probability"] = 0.5
    return arguments
