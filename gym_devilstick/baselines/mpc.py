"""Receding-horizon optimisation of the task's own reward."""

from __future__ import annotations

from gym_devilstick.baselines import mass_estimator
from gym_devilstick.baselines.mpc_planner import GREEDY, MPCPlanner
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.utils.validation import Array


class MPC(Policy):
    """Plans `horizon` impulses that maximise the task's reward within the limits, applies one, and replans.

    It predicts with the task's own rules and `AdaptiveLQR`'s estimate of the stick. Plans start from the LQR's,
    from the last plan and, far from the orbit, from the best of a grid of first impulses. Each is refined by up to
    `iterations` projected Levenberg–Marquardt steps. The estimate and the plan live in `predict`'s state.
    """

    def __init__(self, env: AnyEnv, horizon: int = 6, iterations: int = 20) -> None:
        super().__init__(env)
        self._planner = MPCPlanner(self._definition, horizon, iterations, GREEDY)
        self.memory_widths = (mass_estimator.MEMORY_WIDTH, self._planner.width)

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        states = self.task.state_of(observations)
        belief, sums = mass_estimator.estimate(self._definition, states, memory[0])
        inputs, plans = self._planner(states, belief, memory[1])
        actions = self.task.action_for(*inputs)
        return actions, (mass_estimator.make_memory(self._definition, states, actions, sums), plans)

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        return mass_estimator.replace_last_action(self._definition, memory[0], actions), memory[1]
