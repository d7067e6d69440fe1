"""Keep a devil-stick spinning by impulses alone. Importing this package registers its Gymnasium ids."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING

from gym_devilstick._version import __version__
from gym_devilstick.utils.lazy_import import on_first_use

if TYPE_CHECKING:
    from gym_devilstick._api import evaluate, plot_basin, plot_sensitivity, rollout
    from gym_devilstick.policies.load import load_policy

__all__ = ["__version__", "evaluate", "load_policy", "plot_basin", "plot_sensitivity", "rollout"]

_ROBUST = {
    "mass_spread": 0.15,
    "inertia_spread": 0.15,
    "impulse_noise": 0.01,
    "offset_noise": 0.00025,
    "position_noise": 0.005,
    "velocity_noise": 0.05,
    "spin_noise": 0.05,
}
_TASKS: dict[str, dict[str, float]] = {
    "DevilStickPropeller-v0": {},
    "DevilStickPropellerRobust-v0": _ROBUST,
    "DevilStickSpinUp-v0": {"rest_start_probability": 1.0},
    "DevilStickPropellerRough-v0": {
        **_ROBUST,
        "max_friction": 0.1,
        "offset_bias": 0.003,
        "push_probability": 0.03,
        "observation_delay": 1,
        "success_distance": 0.25,
    },
}


def _register() -> None:
    import gymnasium

    for env_id, arguments in _TASKS.items():
        gymnasium.register(
            env_id,
            entry_point="gym_devilstick.envs:DevilStickEnv",
            vector_entry_point="gym_devilstick.envs:DevilStickVectorEnv",
            max_episode_steps=120,
            # Its wrapper breaks for good if the first reset is refused. The tests run the full checker.
            disable_env_checker=True,
            order_enforce=False,  # the env does that itself
            kwargs=arguments,
        )


if find_spec("gymnasium"):  # gym_devilstick.model works without it
    _register()

if not TYPE_CHECKING:
    __getattr__, __dir__ = on_first_use(__name__, _api=tuple(__all__[1:]))
