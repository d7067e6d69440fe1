"""Periodic LQR for a stick whose mass and inertia it estimates while it plays."""

from __future__ import annotations

from gym_devilstick.baselines import mass_estimator
from gym_devilstick.baselines.lqr import LQR
from gym_devilstick.baselines.policy import Actions, Memory
from gym_devilstick.envs.task import rows_of
from gym_devilstick.utils.validation import Array


class AdaptiveLQR(LQR):
    """`LQR`, with its inputs rescaled by a running estimate of the stick's mass and inertia.

    The estimate is kept in the state that `predict` returns, so pass that state to the next call. The estimator
    assumes that the policy's actions are the ones applied.
    """

    memory_widths = (mass_estimator.MEMORY_WIDTH,)

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        estimator_memory, *_ = memory
        states = self.task.state_of(observations)
        rows = rows_of(self.task, observations)
        model_params, sums = mass_estimator.estimate(self.task, states, estimator_memory)
        actions = self._lqr_actions(states, rows, model_params)
        return actions, (mass_estimator.make_memory(self.task, states, rows, actions, sums),)

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        estimator_memory, *_ = memory
        return (mass_estimator.replace_last_action(self.task, estimator_memory, actions),)
