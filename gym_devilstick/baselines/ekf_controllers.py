"""The LQR and the MPC, acting on the estimate of an extended Kalman filter (EKF)."""

from __future__ import annotations

from gym_devilstick.baselines.kalman_filter import FILTER_ASSUMPTIONS, KalmanFilter
from gym_devilstick.baselines.lqr import LQR
from gym_devilstick.baselines.mpc import CAUTIOUS, MPCPlanner
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.utils.validation import Array

MIN_SPIN_FRACTION = 0.85
"""`EKFLQR` never asks for less than this fraction of the orbit's ω.

A slow stick magnifies every error, and a linear control law cannot see that.
"""


class EKFLQR(LQR):
    """`LQR` on an extended Kalman filter's estimate of the state, the mass, the inertia, the friction and the bias.

    It predicts across the task's observation delay, and compensates for the friction by feedforward. A slow stick flies
    for longer, which magnifies every error. So it never asks for less than 85 % of the orbit's ω.

    The estimate is kept in the state that `predict` returns, so pass that state to the next call. The filter assumes
    that the policy's actions are the ones applied.
    """

    _assumptions = FILTER_ASSUMPTIONS

    def __init__(self, env: AnyEnv, input_weight: float = 0.05) -> None:
        super().__init__(env, input_weight)
        self._filter = KalmanFilter(self.task)
        self.memory_widths = self._filter.memory_widths

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        estimate = self._filter.update(observations, memory)
        states, rows = self._filter.present(estimate, memory)
        model_params = self._filter.belief(estimate.mean)
        actions = self._lqr_actions(states, rows, model_params, MIN_SPIN_FRACTION)
        return actions, self._filter.remember(estimate, actions, memory)

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        return self._filter.replace_last_action(memory, actions)


class EKFMPC(Policy):
    """`MPC` on the same estimate as `EKFLQR`.

    Its model includes the friction and the bias, and its loss has a small penalty on slow flights. The default
    `horizon` is 5, or 4 if the task has a `min_flight_time`.
    """

    _assumptions = (*FILTER_ASSUMPTIONS, "min_flight_time")

    def __init__(self, env: AnyEnv, horizon: int | None = None, iterations: int | None = None) -> None:
        super().__init__(env)
        self._filter = KalmanFilter(self.task)
        self._planner = MPCPlanner(self.task, horizon, iterations, CAUTIOUS)
        self.memory_widths = (*self._filter.memory_widths, self._planner.plan_width)

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        *_, previous_plans = memory
        estimate = self._filter.update(observations, memory)
        states, rows = self._filter.present(estimate, memory)
        model_params = self._filter.belief(estimate.mean)
        impulse, offset, plans = self._planner.plan(states, rows, model_params, previous_plans)
        actions = self.task.action_for(impulse, offset)
        filter_memory = self._filter.remember(estimate, actions, memory)
        return actions, (*filter_memory, plans)

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        return self._filter.replace_last_action(memory, actions)
