"""The periodic linear-quadratic regulator (LQR) about the target orbit, as a policy."""

from __future__ import annotations

import numpy as np

from gym_devilstick.baselines.lqr_design import INPUT_WEIGHT, PeriodicLQR
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.baselines.prediction_model import ModelParams
from gym_devilstick.envs.task import rows_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.mdp.target import crossing_at, row_at
from gym_devilstick.model.array_ops import Index
from gym_devilstick.model.dynamics import stack
from gym_devilstick.model.parameters import REDUCED, THETA
from gym_devilstick.utils.validation import Array, check_number


class LQR(Policy):
    """Corrects the orbit's own input at every impulse, in proportion to the error.

    It minimises the sum of the task's d² and `input_weight` times the squared correction in normalised units.

    Attributes:
        K: The gain for each row of the orbit, with (ΔI, Δr) = K[row]·(z − z*) to first order, in SI units.
    """

    def __init__(self, env: AnyEnv, input_weight: float = INPUT_WEIGHT) -> None:
        super().__init__(env)
        self._lqr = PeriodicLQR(self.task, check_number("input_weight", input_weight, 1e-6, 1e6))

    @property
    def K(self) -> Array:
        return self._lqr.error_gains

    @K.setter
    def K(self, gains: Array) -> None:
        self._lqr.error_gains[...] = gains

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        nominal = ModelParams.nominal(self.task.parameters)
        return self._lqr_actions(self.task.state_of(observations), rows_of(self.task, observations), nominal), memory

    def _lqr_actions(
        self, states: Array, rows: Index, model_params: ModelParams, min_spin_fraction: float = 0.0
    ) -> Actions:
        row = row_at(self.task.table, rows)
        lead = states[:, THETA] - row.angle
        _, _, target = crossing_at(row, np.cos(lead), np.sin(lead))
        errors = states[:, REDUCED] - stack(*target)
        impulse, offset = self._lqr.inputs(rows, errors, model_params, min_spin_fraction)
        return self.task.action_for(impulse, offset)
