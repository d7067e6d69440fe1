"""Periodic LQR for a stick that it has to identify."""

from __future__ import annotations

from gym_devilstick.baselines import mass_estimator
from gym_devilstick.baselines.lqr import LQR
from gym_devilstick.baselines.policy import Actions, Memory
from gym_devilstick.utils.validation import Array


class AdaptiveLQR(LQR):
    """`LQR`, with its inputs rescaled by a running estimate of the stick's mass and inertia.

    The estimate lives in `predict`'s state, so pass that on. It assumes that its actions are the ones applied.
    """

    memory_widths = (mass_estimator.MEMORY_WIDTH,)

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        task, states = self._definition, self.task.state_of(observations)
        belief, sums = mass_estimator.estimate(task, states, memory[0])
        actions = self._lqr_actions(states, belief)
        return actions, (mass_estimator.make_memory(task, states, actions, sums),)

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        return (mass_estimator.replace_last_action(self._definition, memory[0], actions),)
