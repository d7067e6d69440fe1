"""The LQR and the MPC on a Kalman filter's estimate."""

from __future__ import annotations

from gym_devilstick.baselines.kalman_filter import KalmanFilter
from gym_devilstick.baselines.lqr import LQR
from gym_devilstick.baselines.mpc_planner import CAUTIOUS, MPCPlanner
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.mdp.params import DISTURBANCES
from gym_devilstick.utils.validation import Array

LEAST_SPIN = 0.85
"""Of the orbit's. A slow stick magnifies every error, which a linear law cannot see."""


class EKFLQR(LQR):
    """`LQR` on an extended Kalman filter's estimate of the state, the mass, the inertia, the friction and the bias.

    It predicts across the task's delay, feeds the friction forward, and never asks for much less spin than the
    orbit's. The estimate lives in `predict`'s state, so pass that on. It assumes that its actions are the ones applied.
    """

    _assumptions = ("observation_delay", *DISTURBANCES)

    def __init__(self, env: AnyEnv, input_weight: float = 0.05) -> None:
        super().__init__(env, input_weight)
        self._filter = KalmanFilter(self._definition)
        self.memory_widths = self._filter.memory_widths

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        seen = self.task.state_of(observations)
        estimate = self._filter.update(seen, memory)
        actions = self._lqr_actions(
            self._filter.present(estimate, seen, memory), self._filter.belief(estimate.mean), LEAST_SPIN
        )
        return actions, self._filter.remember(estimate, actions, memory)

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        return self._filter.replace_last_action(memory, actions)


class EKFMPC(Policy):
    """`MPC` on `EKFLQR`'s estimate, with the friction and the bias in its model, and a small price on slow flights."""

    _assumptions = ("observation_delay", *DISTURBANCES)

    def __init__(self, env: AnyEnv, horizon: int = 5, iterations: int = 20) -> None:
        super().__init__(env)
        self._filter, self._planner = (
            KalmanFilter(self._definition),
            MPCPlanner(self._definition, horizon, iterations, CAUTIOUS),
        )
        self.memory_widths = (*self._filter.memory_widths, self._planner.width)

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        seen = self.task.state_of(observations)
        estimate = self._filter.update(seen, memory)
        states = self._filter.present(estimate, seen, memory)
        inputs, plans = self._planner(states, self._filter.belief(estimate.mean), memory[-1])
        actions = self.task.action_for(*inputs)
        return actions, (*self._filter.remember(estimate, actions, memory), plans)

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        return self._filter.replace_last_action(memory, actions)
