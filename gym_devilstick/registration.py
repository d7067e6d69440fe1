"""The tasks. Each is one `TaskRecord`, and every tool reads this table: to add a task, add a record to `TASKS`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

PROPELLER = "DevilStickPropeller-v0"
ROBUST = "DevilStickPropellerRobust-v0"
SPIN_UP = "DevilStickSpinUp-v0"
ROUGH = "DevilStickPropellerRough-v0"
CONTACT = "DevilStickPropellerContact-v0"
BACK_AND_FORTH = "DevilStickBackAndForth-v0"
ROUTINE = "DevilStickRoutine-v0"
FREESTYLE = "DevilStickFreestyle-v0"
FREESTYLE_ROBUST = "DevilStickFreestyleRobust-v0"

MAX_EPISODE_STEPS = 120
ENTRY_POINT = "gym_devilstick.envs:DevilStickEnv"
VECTOR_ENTRY_POINT = "gym_devilstick.envs:DevilStickVectorEnv"


class Recipe(NamedTuple):
    """How to train one algorithm on one task, with one kind of observation.

    Attributes:
        steps: The number of env steps.
        episode_steps: The length of a training episode. Most reward is lost, and most sticks are dropped, in the first
            few steps, so short episodes teach more. None keeps the task's own length.
        hyperparameters: Those that differ from the algorithm's defaults, which are in `agents/recipes.py`.
        easier_starts: Whether at most half of the training episodes start from rest. Without that, most agents learn to
            keep the stick up, but find the orbit late or never.
        hits_per_command: On a routine, the length of a command in training. Short ones give more changes to learn from.
    """

    steps: int
    episode_steps: int | None
    hyperparameters: dict[str, Any]
    easier_starts: bool = True
    hits_per_command: int | None = None


@dataclass(frozen=True)
class TaskRecord:
    """All that the package knows of one task.

    Attributes:
        id: The Gymnasium id.
        short_name: The name on the command line, and at the start of its pretrained agents' file names.
        arguments: The env's arguments that differ from their defaults.
        recipes: By algorithm and observation ("error", "estimate" or "raw"). Where one is missing, `recipe` in
            `agents/recipes.py` finds the nearest.
        agents_of: The short name of the task whose pretrained agents play this one, if it has none of its own.
        expected_disturbances: What a Kalman filter is told to expect, besides the disturbances in the arguments.
        entry_point: The single env's class.
    """

    id: str
    short_name: str
    arguments: Mapping[str, Any] = field(default_factory=dict)
    recipes: Mapping[tuple[str, str], Recipe] = field(default_factory=dict)
    agents_of: str | None = None
    expected_disturbances: Mapping[str, float] = field(default_factory=dict)
    entry_point: str = ENTRY_POINT

    @property
    def is_ideal(self) -> bool:
        """Whether it has the paper's ideal impulse. Only then does it have a compiled vector env and a JAX env."""
        return self.entry_point == ENTRY_POINT


# Without noise, an agent learns faster if it asks for the spin.
_SPIN_ACTION = {"spin_action": True, "action_scale": 0.65}
# With noise in the task, PPO's exploration shrinks too early. It then never learns to recover from rare large errors,
# and drops more sticks. An entropy bonus prevents that.
_PPO_ON_NOISY_TASKS = {"n_epochs": 3, "log_std_init": -2.5, "learning_rate": 1.5e-3}
_PPO_ON_ROBUST = _PPO_ON_NOISY_TASKS | {"gamma": 0.85, "gae_lambda": 0.5, "ent_coef": 0.05}
_PPO_ON_ROUGH = _PPO_ON_NOISY_TASKS | {"gamma": 0.95, "gae_lambda": 0.6, "ent_coef": 0.12}
_SAC_ON_NOISY_TASKS = {"history": 4, "n_envs": 16, "ent_coef": 0.01}

_PROPELLER = TaskRecord(
    PROPELLER,
    "propeller",
    recipes={
        ("ppo", "error"): Recipe(
            1_000_000, 12, _SPIN_ACTION | {"gamma": 0.8, "gae_lambda": 0.5, "learning_rate": 2e-3}
        ),
        ("ppo", "raw"): Recipe(4_000_000, 30, {}),
        ("sac", "error"): Recipe(100_000, 30, _SPIN_ACTION),
        ("sac", "raw"): Recipe(100_000, 30, {}),
        ("apg", "error"): Recipe(3_000_000, None, {}),
    },
)

_ROBUST = TaskRecord(
    ROBUST,
    "robust",
    arguments={
        "mass_spread": 0.15,
        "inertia_spread": 0.15,
        "impulse_noise": 0.01,
        "offset_noise": 0.00025,
        "position_noise": 0.005,
        "velocity_noise": 0.05,
        "spin_noise": 0.05,
    },
    recipes={
        ("ppo", "error"): Recipe(4_000_000, 30, _PPO_ON_ROBUST | {"history": 8}),
        ("ppo", "estimate"): Recipe(4_000_000, 30, _PPO_ON_ROBUST),
        ("ppo", "raw"): Recipe(10_000_000, 30, {"history": 3}),
        ("sac", "error"): Recipe(400_000, 30, _SAC_ON_NOISY_TASKS | {"buffer_size": 100_000}),
        ("sac", "raw"): Recipe(400_000, 30, _SAC_ON_NOISY_TASKS | {"buffer_size": 100_000}),
        ("apg", "error"): Recipe(25_000_000, None, {"net_arch": [96, 96], "memory": 32, "n_steps": 60, "n_envs": 64}),
    },
)

_SPIN_UP = TaskRecord(
    SPIN_UP,
    "spinup",
    arguments={"rest_start_probability": 1.0},
    recipes={
        ("ppo", "error"): Recipe(
            1_500_000, 16, {"spin_action": True, "learning_rate": 1e-3, "log_std_init": -1.5}, easier_starts=False
        ),
        ("ppo", "raw"): Recipe(4_000_000, 30, {"gamma": 0.95}),
        ("sac", "error"): Recipe(100_000, 30, _SPIN_ACTION | {"gamma": 0.95}),
        ("sac", "raw"): Recipe(100_000, 30, {"gamma": 0.95}),
        ("apg", "error"): Recipe(25_000_000, None, {"net_arch": [64, 64, 64]}),
    },
)

_ROUGH = TaskRecord(
    ROUGH,
    "rough",
    arguments={
        **_ROBUST.arguments,
        "max_friction": 0.1,
        "offset_bias": 0.003,
        "push_probability": 0.03,
        "observation_delay": 1,
        "success_distance": 0.25,
    },
    recipes={
        ("ppo", "error"): Recipe(8_000_000, 60, _PPO_ON_ROUGH | {"history": 10, "net_arch": [128, 128]}),
        ("ppo", "estimate"): Recipe(
            8_000_000, 60, _PPO_ON_ROUGH | {"gamma": 0.97, "ent_coef": 0.15, "batch_size": 2048, "n_steps": 32}
        ),
        ("ppo", "raw"): Recipe(
            8_000_000, 60, _PPO_ON_ROUGH | {"history": 10, "net_arch": [128, 128], "learning_rate": 1e-3}
        ),
        ("sac", "error"): Recipe(500_000, 30, _SAC_ON_NOISY_TASKS | {"buffer_size": 200_000}),
        ("sac", "raw"): Recipe(500_000, 30, _SAC_ON_NOISY_TASKS | {"buffer_size": 200_000}),
        ("apg", "error"): Recipe(
            40_000_000, None, {"net_arch": [96, 96], "memory": 32, "n_steps": MAX_EPISODE_STEPS, "n_envs": 48}
        ),
    },
)

_CONTACT = TaskRecord(
    CONTACT,
    "contact",
    # Agents that are trained with domain randomisation transfer best.
    recipes=_ROBUST.recipes,
    agents_of=_ROBUST.short_name,
    # These were tuned for `ekf-mpc`'s return. Friction acts on the stick's surface, so it also has a torque. The bias
    # of r stands for that torque, and friction without it is worse than no advice. The noise stands for what the
    # filter's model still lacks.
    expected_disturbances={
        "max_friction": 0.15,
        "offset_bias": 0.002,
        "impulse_noise": 0.015,
        "velocity_noise": 0.2,
        "spin_noise": 0.1,
    },
    entry_point="gym_devilstick.contact:DevilStickContactEnv",
)

# These serve every pattern. Its limit on r may be far above what a correction needs, so the agent asks for the spin.
_ON_PATTERNS = {"spin_action": True, "action_scale": 0.4}
_PPO_ON_PATTERNS = _ON_PATTERNS | {"gamma": 0.8, "gae_lambda": 0.5, "learning_rate": 2e-3, "log_std_init": -1.5}
_BACK_AND_FORTH = TaskRecord(
    BACK_AND_FORTH,
    "back-and-forth",
    arguments={"pattern": "back-and-forth"},
    recipes={
        ("ppo", "error"): Recipe(500_000, 12, _PPO_ON_PATTERNS),
        ("sac", "error"): Recipe(40_000, 12, _ON_PATTERNS | {"gamma": 0.8, "ent_coef": 0.01}),
    },
)

_PPO_ON_ROUTINE = {"net_arch": [128, 128], "gamma": 0.9, "learning_rate": 1.5e-3, "log_std_init": -1.5, "n_epochs": 4}
# Without noise, PPO's exploration shrinks to almost nothing. An ordinary step of the optimiser then changes the policy
# by many standard deviations, and what it loses it cannot find again. So limit each update, and slow the shrinking.
_STEADY_PPO = {"ent_coef": 0.01, "target_kl": 0.05}
_SAC_ON_ROUTINE = {"net_arch": [128, 128], "n_envs": 16, "buffer_size": 200_000}
_ROUTINE = TaskRecord(
    ROUTINE,
    "routine",
    arguments={"patterns": ["back-and-forth", "flip", "propeller", "fast-propeller", "reverse-propeller"]},
    recipes={
        ("ppo", "error"): Recipe(3_000_000, 30, _PPO_ON_ROUTINE | _STEADY_PPO | _SPIN_ACTION, hits_per_command=6),
        ("ppo", "raw"): Recipe(3_000_000, 30, _PPO_ON_ROUTINE, hits_per_command=6),
        ("sac", "error"): Recipe(300_000, 30, _SAC_ON_ROUTINE | _SPIN_ACTION, hits_per_command=6),
        ("apg", "error"): Recipe(3_000_000, None, {"net_arch": [96, 96], "spin_action": True}, hits_per_command=4),
    },
)

# A longer horizon makes a drop cost more.
_PPO_ON_FREESTYLE = (
    _PPO_ON_ROUTINE | _STEADY_PPO | {"gamma": 0.96, "gae_lambda": 0.6, "n_envs": 512, "batch_size": 2048, "n_epochs": 3}
)
_SAC_ON_FREESTYLE = _SAC_ON_ROUTINE | {
    "n_envs": 64,
    "gamma": 0.95,
    "learning_rate": 3e-3,
    "buffer_size": 400_000,
    "learning_starts": 5000,
}
_APG_ON_FREESTYLE = {"net_arch": [128, 128, 128], "n_steps": 6, "learning_rate": 7e-3, "spin_action": True}
_FREESTYLE = TaskRecord(
    FREESTYLE,
    "freestyle",
    arguments={
        "patterns": "train",
        "goal": "target",
        "length_scale": 0.4,
        "spin_scale": 10.0,
        "min_flight_time": 0.12,
        "max_impulse_per_mass": 15.0,
        "hits_per_command": 12,
        "start_spread": 0.5,
        "success_distance": 0.1,
    },
    recipes={
        ("ppo", "error"): Recipe(7_000_000, 30, _PPO_ON_FREESTYLE | _SPIN_ACTION, hits_per_command=4),
        ("ppo", "raw"): Recipe(7_000_000, 30, _PPO_ON_FREESTYLE, hits_per_command=4),
        ("sac", "error"): Recipe(700_000, 30, _SAC_ON_FREESTYLE | _SPIN_ACTION, hits_per_command=4),
        ("apg", "error"): Recipe(18_000_000, None, _APG_ON_FREESTYLE, hits_per_command=4),
    },
)

_PPO_ON_FREESTYLE_ROBUST = _PPO_ON_ROUTINE | {"gamma": 0.85, "gae_lambda": 0.5, "ent_coef": 0.01, "history": 3}
_APG_ON_FREESTYLE_ROBUST = _APG_ON_FREESTYLE | {"net_arch": [160, 160, 160], "memory": 24, "n_steps": 24, "n_envs": 64}
_FREESTYLE_ROBUST = TaskRecord(
    FREESTYLE_ROBUST,
    "freestyle-robust",
    arguments={**_FREESTYLE.arguments, **_ROBUST.arguments, "success_distance": 0.25},
    recipes={
        ("ppo", "error"): Recipe(6_000_000, 40, _PPO_ON_FREESTYLE_ROBUST | _SPIN_ACTION, hits_per_command=8),
        ("apg", "error"): Recipe(70_000_000, None, _APG_ON_FREESTYLE_ROBUST, hits_per_command=8),
    },
)

_RECORDS = (_PROPELLER, _ROBUST, _SPIN_UP, _ROUGH, _CONTACT, _BACK_AND_FORTH, _ROUTINE, _FREESTYLE, _FREESTYLE_ROBUST)
TASKS = {record.id: record for record in _RECORDS}
SHORT_NAMES = {record.id: record.short_name for record in TASKS.values()}


def register_envs() -> None:
    import gymnasium

    for record in TASKS.values():
        gymnasium.register(
            record.id,
            entry_point=record.entry_point,
            vector_entry_point=VECTOR_ENTRY_POINT if record.is_ideal else None,
            max_episode_steps=MAX_EPISODE_STEPS,
            # Its wrapper breaks for good if the first reset is refused. The tests run the full checker.
            disable_env_checker=True,
            order_enforce=False,  # the env does that itself
            # A stored spec that does not name max_offset is from version 1, and gets that version's default.
            kwargs={"max_offset": None, **record.arguments},
        )
