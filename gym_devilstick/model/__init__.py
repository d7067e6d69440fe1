"""The mathematics of Khandelwal and Mukherjee (arXiv:2508.15040), for any parameters and without Gymnasium.

A state is (hx, hy, θ, vx, vy, ω) in SI units, taken just before an impulse. See docs/model.md.
"""

from typing import TYPE_CHECKING

from gym_devilstick.model.constraint import (
    ZeroDynamics,
    approximate_invariant,
    constraint_errors,
    constraint_state,
    continuous_invariant,
    continuous_zero_dynamics,
    simulate_zero_dynamics,
    zero_dynamics_step,
)
from gym_devilstick.model.dvhc import DVHCSolution, Feasibility, solve_dvhc
from gym_devilstick.model.dynamics import hybrid_map, linearize
from gym_devilstick.model.orbits import Orbit, periodic_orbit, slowest_orbit
from gym_devilstick.model.parameters import Parameters
from gym_devilstick.model.patterns import orbit_through
from gym_devilstick.utils.imports import lazy_attributes

if TYPE_CHECKING:
    from gym_devilstick.model.hands import HandPlan, plan_hands
    from gym_devilstick.model.icpm import ICPMDesign, design_icpm
    from gym_devilstick.model.linear_control import controllability_matrix, is_controllable, is_stabilisable
    from gym_devilstick.model.sketches import fit_pattern, random_patterns
    from gym_devilstick.model.trajectory import Trajectory, simulate
else:
    __getattr__, __dir__ = lazy_attributes(
        __name__,
        hands=("HandPlan", "plan_hands"),
        icpm=("ICPMDesign", "design_icpm"),
        linear_control=("controllability_matrix", "is_controllable", "is_stabilisable"),
        sketches=("fit_pattern", "random_patterns"),
        trajectory=("Trajectory", "simulate"),
    )

__all__ = [
    "DVHCSolution",
    "Feasibility",
    "HandPlan",
    "ICPMDesign",
    "Orbit",
    "Parameters",
    "Trajectory",
    "ZeroDynamics",
    "approximate_invariant",
    "constraint_errors",
    "constraint_state",
    "continuous_invariant",
    "continuous_zero_dynamics",
    "controllability_matrix",
    "design_icpm",
    "fit_pattern",
    "hybrid_map",
    "is_controllable",
    "is_stabilisable",
    "linearize",
    "orbit_through",
    "periodic_orbit",
    "plan_hands",
    "random_patterns",
    "simulate",
    "simulate_zero_dynamics",
    "slowest_orbit",
    "solve_dvhc",
    "zero_dynamics_step",
]
