"""The paper's first controller, which enforces the discrete virtual holonomic constraint (DVHC)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs.task import commands_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.model.dvhc import DVHCSolution, check_contraction, solve_dvhc_unchecked
from gym_devilstick.model.orbits import throw_at
from gym_devilstick.model.parameters import THETA
from gym_devilstick.utils.validation import Array


class DVHC(Policy):
    """Enforces the discrete virtual holonomic constraint. It reaches the orbit's positions, but at no particular speed.

    If the constraint cannot be met, it still corrects the position across the stick, with another flight time:

    - If the quadratic has no real root, it takes the vertex, but at most 1.5 times the target orbit's flight time.
    - If the root or vertex is not positive, or so long that the stick would stall, it takes the orbit's flight time.

    I and r are then each clipped to their limits. `gym_devilstick.model.solve_dvhc` tells what was infeasible.

    Args:
        env: A single, vector or Stable-Baselines3 env.
        contraction: λ in [0, 1), or the pair (λx, λy): the factor by which each impulse scales the position error.
    """

    def __init__(self, env: AnyEnv, contraction: ArrayLike = 0.5) -> None:
        super().__init__(env)
        self._contraction = check_contraction(contraction)

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        states = self.task.state_of(observations)
        commands = np.broadcast_to(commands_of(self.task, observations), len(states))
        actions = np.empty((len(states), 2), np.float32)
        for command in np.unique(commands):
            chosen = commands == command
            solution = self._solve(states[chosen], command)
            actions[chosen] = self.task.action_for(solution.impulse, solution.offset)
        return actions, memory

    def _solve(self, states: Array, command: int) -> DVHCSolution:
        orbit = self.task.orbits[command]
        throw = throw_at(orbit, states[:, THETA])

        def fallback(flight_time: Array, status: NDArray[np.int64]) -> Array:
            stalls = flight_time > np.abs(throw.turn) / self.task.params.min_spin
            infeasible = status != 0
            if not (stalls.any() or infeasible.any()):
                return flight_time
            orbit_flight_time = orbit.flight_times[orbit.nearest(states[:, THETA])]
            flight_time = np.where(infeasible, np.minimum(flight_time, 1.5 * orbit_flight_time), flight_time)
            return np.where(stalls, orbit_flight_time, flight_time)

        return solve_dvhc_unchecked(orbit.parameters, states, throw, self._contraction, fallback)
