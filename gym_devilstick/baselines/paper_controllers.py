"""The paper's two controllers as policies. Their mathematics is in `model/dvhc.py` and `model/icpm.py`."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs.task import commands_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.model import design_icpm
from gym_devilstick.model.dvhc import DVHCSolution, check_contraction, solve_dvhc_unchecked
from gym_devilstick.model.icpm import add_icpm_correction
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
        if len(states) == 1:  # NumPy is quicker on scalars than on arrays
            solution = self._solve(states[0], np.ravel(commands_of(self.task, observations))[0])
            return self.task.action_for(solution.impulse, solution.offset)[None], memory
        commands = np.broadcast_to(commands_of(self.task, observations), len(states))
        actions = np.empty((len(states), 2), np.float32)
        for command in np.unique(commands):
            chosen = commands == command
            solution = self._solve(states[chosen], command)
            actions[chosen] = self.task.action_for(solution.impulse, solution.offset)
        return actions, memory

    def _solve(self, states: Array, command: int) -> DVHCSolution:
        orbit = self.task.orbits[command]
        throw = throw_at(orbit, states[..., THETA])

        def fallback(flight_time: Array, status: NDArray[np.int64]) -> Array:
            stalls = flight_time > np.abs(throw.turn) / self.task.params.min_spin
            infeasible = status != 0
            if not (stalls.any() or infeasible.any()):
                return flight_time
            orbit_flight_time = orbit.flight_times[orbit.nearest(states[..., THETA])]
            flight_time = np.where(infeasible, np.minimum(flight_time, 1.5 * orbit_flight_time), flight_time)
            return np.where(stalls, orbit_flight_time, flight_time)

        return solve_dvhc_unchecked(orbit.parameters, states, throw, self._contraction, fallback)


class ICPM(DVHC):
    """The DVHC, plus a linear correction once a period that steers it to the env's target orbit.

    It is designed for `env` when it is made. The other arguments are those of
    `gym_devilstick.model.design_icpm`; `fd_steps=(1e-3, 2e-3)` gives the paper's matrices.

    Attributes:
        design: The `ICPMDesign` for the task's `orbit`. On a routine, each other pattern has one too.
        A: 𝒜, the linearised Poincaré map, in SI units.
        B: ℬ, its response to (ΔI, Δr).
        K: 𝒦, the gain in u = 𝒦·e.
    """

    def __init__(
        self,
        env: AnyEnv,
        contraction: ArrayLike = 0.5,
        fd_steps: ArrayLike | None = None,
        *,
        section: float | None = None,
        state_weights: ArrayLike = 1.0,
        input_weights: ArrayLike = 2.0,
        dead_zone: float = 1e-3,
    ) -> None:
        super().__init__(env, contraction)
        design_for = partial(
            design_icpm,
            contraction=contraction,
            fd_steps=fd_steps,
            section=section,
            state_weights=state_weights,
            input_weights=input_weights,
            dead_zone=dead_zone,
        )
        self._designs = [design_for(orbit) for orbit in self.task.orbits]
        self.design = self._designs[self.task.first_command]
        self.A = self.design.A
        self.B = self.design.B
        self.K = self.design.K

    def _solve(self, states: Array, command: int) -> DVHCSolution:
        design = self.design if command == self.task.first_command else self._designs[command]  # a user may assign it
        return add_icpm_correction(design, states, super()._solve(states, command))
