"""The paper's two controllers as policies. Their mathematics is in `model/dvhc.py` and `model/icpm.py`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.baselines.estimators import Controller, Estimate
from gym_devilstick.baselines.policy import Memory
from gym_devilstick.baselines.prediction_model import columns, from_columns
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.model import design_icpm
from gym_devilstick.model.array_ops import Index, Real, clip, where
from gym_devilstick.model.dvhc import DVHCSolution, check_contraction, solve_dvhc_unchecked
from gym_devilstick.model.icpm import add_icpm_correction
from gym_devilstick.model.orbits import throw_at
from gym_devilstick.model.parameters import THETA
from gym_devilstick.utils.validation import Array


class DVHC(Controller):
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

    def _control(self, estimate: Estimate, memory: Memory) -> tuple[Real, Real, Memory]:
        (hx, hy, vx, vy, spin), cos, sin, _, rows, _ = estimate
        target = self.task.target
        states = from_columns([hx, hy, np.arctan2(sin, cos), vx, vy, spin])
        if len(target.orbits) == 1:
            return *self._solve(0, states, rows)[:2], memory
        commands = np.atleast_1d(target.command_at(rows))
        rows_in_orbit = rows - target.first_rows[commands]
        impulse, offset = np.empty((2, len(states)))
        for command in np.unique(commands):
            chosen = commands == command
            impulse[chosen], offset[chosen], *_ = self._solve(command, states[chosen], rows_in_orbit[chosen].squeeze())
        return impulse, offset, memory

    def _solve(self, command: int, states: Array, rows: Index) -> DVHCSolution:
        orbit = self.task.orbits[command]
        state = columns(states)
        throw = throw_at(orbit, rows, state[THETA])

        def fallback(flight_time: Real, status: Any) -> Real:
            orbit_flight_time = orbit.flight_times.item(rows) if len(states) == 1 else orbit.flight_times[rows]
            stalls = flight_time > abs(throw.turn) / self.task.params.min_spin
            flight_time = where(status != 0, clip(flight_time, 0.0, 1.5 * orbit_flight_time), flight_time)
            return where(stalls, orbit_flight_time, flight_time)

        return solve_dvhc_unchecked(orbit.parameters, state, throw, self._contraction, fallback)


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

    def _solve(self, command: int, states: Array, rows: Index) -> DVHCSolution:
        design = self.design if command == self.task.first_command else self._designs[command]  # a user may assign it
        return add_icpm_correction(design, states, rows, super()._solve(command, states, rows))
