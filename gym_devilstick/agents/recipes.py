"""How each algorithm is trained on each task."""

from __future__ import annotations

from typing import Any

from gym_devilstick.envs.lookup import PROPELLER, ROBUST, SPIN_UP
from gym_devilstick.envs.residual import SCALE

ALGORITHMS = ("ppo", "sac")

# `n_envs`, `history`, `net_arch`, `activation`, `log_std_init` and `residual_scale` shape the envs and the
# network; the rest goes to Stable-Baselines3. The learning rate decays to 0: held constant, PPO collapses late.
_SHARED: dict[str, dict[str, Any]] = {
    "ppo": {
        "n_envs": 64,
        "history": 0,
        "net_arch": [64, 64],
        "activation": "tanh",
        "log_std_init": -2.0,
        "residual_scale": SCALE,
        "learning_rate": 1e-3,
        "n_steps": 32,
        "batch_size": 512,
        "n_epochs": 5,
        "gamma": 0.95,
        "gae_lambda": 0.9,
    },
    "sac": {
        "n_envs": 8,
        "history": 0,
        "net_arch": [64, 64],
        "activation": "relu",
        "residual_scale": SCALE,
        "learning_rate": 2e-3,
        "batch_size": 256,
        "buffer_size": 200_000,
        "learning_starts": 1000,
        "gradient_steps": 2,
        "gamma": 0.95,
        "tau": 0.02,
    },
}

# The steps to train for, and what differs from the shared hyperparameters.
_TUNED: dict[tuple[str, str], tuple[int, dict[str, Any]]] = {
    (PROPELLER, "ppo"): (1_500_000, {}),
    (ROBUST, "ppo"): (6_000_000, {"history": 2}),
    (SPIN_UP, "ppo"): (3_000_000, {}),
    (PROPELLER, "sac"): (100_000, {}),
    (ROBUST, "sac"): (200_000, {"history": 2}),
    (SPIN_UP, "sac"): (100_000, {}),
}

CURRICULA: dict[str, dict[str, Any]] = {SPIN_UP: {"rest_start_probability": 0.5}}
"""Env arguments for training alone. From rest only, PPO learns to stay up and never finds the orbit."""


def recipe(env_id: str, algo: str) -> tuple[int, dict[str, Any]]:
    """Return the steps and the hyperparameters. A task that a user registered gets Propeller's."""
    steps, changes = _TUNED.get((env_id, algo), _TUNED[PROPELLER, algo])
    return steps, {**_SHARED[algo], **changes}
