"""The tasks: their Gymnasium ids, their short names, and the arguments that make each what it is."""

from __future__ import annotations

PROPELLER = "DevilStickPropeller-v0"
ROBUST = "DevilStickPropellerRobust-v0"
SPIN_UP = "DevilStickSpinUp-v0"
ROUGH = "DevilStickPropellerRough-v0"
CONTACT = "DevilStickPropellerContact-v0"
SHORT_NAMES = {PROPELLER: "propeller", ROBUST: "robust", SPIN_UP: "spinup", ROUGH: "rough", CONTACT: "contact"}
IDEAL_TASKS = (PROPELLER, ROBUST, SPIN_UP, ROUGH)
"""The tasks with the paper's ideal impulse. Only they have a compiled vector env, a JAX env, recipes and agents."""

MAX_EPISODE_STEPS = 120
ENTRY_POINT = "gym_devilstick.envs:DevilStickEnv"
VECTOR_ENTRY_POINT = "gym_devilstick.envs:DevilStickVectorEnv"
CONTACT_ENTRY_POINT = "gym_devilstick.contact:DevilStickContactEnv"

_ROBUST_ARGUMENTS = {
    "mass_spread": 0.15,
    "inertia_spread": 0.15,
    "impulse_noise": 0.01,
    "offset_noise": 0.00025,
    "position_noise": 0.005,
    "velocity_noise": 0.05,
    "spin_noise": 0.05,
}
TASK_ARGUMENTS: dict[str, dict[str, float]] = {
    PROPELLER: {},
    ROBUST: _ROBUST_ARGUMENTS,
    SPIN_UP: {"rest_start_probability": 1.0},
    ROUGH: {
        **_ROBUST_ARGUMENTS,
        "max_friction": 0.1,
        "offset_bias": 0.003,
        "push_probability": 0.03,
        "observation_delay": 1,
        "success_distance": 0.25,
    },
    CONTACT: {},
}

CONTACT_DISTURBANCES = {
    "max_friction": 0.15,
    "offset_bias": 0.002,
    "impulse_noise": 0.015,
    "velocity_noise": 0.2,
    "spin_noise": 0.1,
}
"""What a Kalman filter is told to expect on the contact task. The values were tuned for `ekf-mpc`'s return.

Friction acts on the stick's surface, so it also has a torque. The bias of r stands for that torque, and friction
without it is worse than no advice. The noise stands for what the filter's model still lacks.
"""


def register_envs() -> None:
    import gymnasium

    for env_id, arguments in TASK_ARGUMENTS.items():
        is_ideal = env_id in IDEAL_TASKS
        gymnasium.register(
            env_id,
            entry_point=ENTRY_POINT if is_ideal else CONTACT_ENTRY_POINT,
            vector_entry_point=VECTOR_ENTRY_POINT if is_ideal else None,
            max_episode_steps=MAX_EPISODE_STEPS,
            # Its wrapper breaks for good if the first reset is refused. The tests run the full checker.
            disable_env_checker=True,
            order_enforce=False,  # the env does that itself
            kwargs=arguments,
        )
