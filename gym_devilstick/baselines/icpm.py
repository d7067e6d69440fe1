"""The paper's second controller, the impulse controlled Poincaré map (ICPM)."""

from __future__ import annotations

from functools import partial

from numpy.typing import ArrayLike

from gym_devilstick.baselines.dvhc import DVHC
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.model import DVHCSolution, design_icpm
from gym_devilstick.model.icpm import add_icpm_correction
from gym_devilstick.utils.validation import Array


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
