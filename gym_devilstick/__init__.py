"""Keep a devil-stick spinning by impulses alone. Importing this package registers its Gymnasium ids."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING

from gym_devilstick._version import __version__
from gym_devilstick.registration import register_envs
from gym_devilstick.utils.imports import lazy_attributes

if TYPE_CHECKING:
    from gym_devilstick.agents.learners import compare_learners
    from gym_devilstick.evaluation.comparison import evaluate
    from gym_devilstick.evaluation.rollouts import rollout
    from gym_devilstick.evaluation.studies import floquet_multipliers, plot_basin, plot_sensitivity
    from gym_devilstick.policies.load import load_policy

__all__ = [
    "__version__",
    "compare_learners",
    "evaluate",
    "floquet_multipliers",
    "load_policy",
    "plot_basin",
    "plot_sensitivity",
    "rollout",
]

if find_spec("gymnasium"):  # gym_devilstick.model works without it
    register_envs()

if not TYPE_CHECKING:
    _NAMES_IN_MODULES = {
        "agents.learners": ("compare_learners",),
        "evaluation.comparison": ("evaluate",),
        "evaluation.studies": ("floquet_multipliers", "plot_basin", "plot_sensitivity"),
        "evaluation.rollouts": ("rollout",),
        "policies.load": ("load_policy",),
    }
    __getattr__, __dir__ = lazy_attributes(__name__, **_NAMES_IN_MODULES)
