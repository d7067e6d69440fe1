"""Model predictive control (MPC) that maximises the task's own reward."""

from __future__ import annotations

from gym_devilstick.baselines import mass_estimator
from gym_devilstick.baselines.mpc_planner import GREEDY, MPCPlanner
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs.task import rows_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.utils.validation import Array


class MPC(Policy):
    """Plans `horizon` impulses that maximise the task's reward within the limits, applies one, and replans.

    It predicts with the task's own step function and with `AdaptiveLQR`'s estimate of the mass and inertia. The
    initial guesses are the LQR's plan, the last plan and, far from the orbit, the best of a grid of first impulses.
    Each guess is refined by up to `iterations` projected Levenberg–Marquardt steps. The estimate and the plan are
    kept in the state that `predict` returns.
    """

    def __init__(self, env: AnyEnv, horizon: int = 6, iterations: int = 20) -> None:
        super().__init__(env)
        self._planner = MPCPlanner(self.task, horizon, iterations, GREEDY)
        self.memory_widths = (mass_estimator.MEMORY_WIDTH, self._planner.plan_width)

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        estimator_memory, previous_plans, *_ = memory
        states = self.task.state_of(observations)
        rows = rows_of(self.task, observations)
        model_params, sums = mass_estimator.estimate(self.task, states, estimator_memory)
        impulse, offset, plans = self._planner.plan(states, rows, model_params, previous_plans)
        actions = self.task.action_for(impulse, offset)
        return actions, (mass_estimator.make_memory(self.task, states, rows, actions, sums), plans)

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        estimator_memory, plans, *_ = memory
        return mass_estimator.replace_last_action(self.task, estimator_memory, actions), plans
