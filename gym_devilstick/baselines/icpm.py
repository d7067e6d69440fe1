"""The paper's second controller, the impulse controlled Poincaré map (ICPM)."""

from __future__ import annotations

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
        design: The `ICPMDesign`.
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
        self.design = design_icpm(
            self.task.orbit,
            contraction,
            fd_steps,
            section=section,
            state_weights=state_weights,
            input_weights=input_weights,
            dead_zone=dead_zone,
        )
        self.A = self.design.A
        self.B = self.design.B
        self.K = self.design.K

    def _solve(self, states: Array) -> DVHCSolution:
        return add_icpm_correction(self.design, states, super()._solve(states))
