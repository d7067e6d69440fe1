"""The periodic LQR's design and its law, which several controllers share."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.baselines.prediction_model import ModelParams, predict_flight, prediction_jacobians
from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.mdp.state import Motion
from gym_devilstick.model import linearize
from gym_devilstick.model.dynamics import unstack
from gym_devilstick.model.linear_control import lqr_gain
from gym_devilstick.model.parameters import REDUCED
from gym_devilstick.utils.validation import Array

INPUT_WEIGHT = 0.3


class PeriodicLQR:
    """Solves the periodic Riccati equation, with friction as a sixth state that never changes.

    Attributes:
        gains: For each row of the orbit, (ΔI, Δr) by (z − z*, μ), in SI units.
        costs: For each row, the cost to go, by (z − z*, μ) in the units of d.
    """

    def __init__(self, task: TaskDefinition, input_weight: float = INPUT_WEIGHT) -> None:
        self._task, orbit, p = task, task.orbit, task.parameters
        by_state, by_inputs = linearize(p, orbit.states, orbit.impulses, orbit.offsets)
        nominal, (cos, sin, _) = ModelParams(p.mass, p.inertia, p.gravity), unstack(task.orbit_table)
        motion = Motion(*unstack(orbit.states[:, REDUCED]))
        flown = predict_flight(task, nominal, motion, cos, sin, orbit.impulses, orbit.offsets)
        a, b = np.tile(np.eye(6), (len(orbit), 1, 1)), np.zeros((len(orbit), 6, 2))
        a[:, :5, :5], b[:, :5] = by_state[:, np.c_[REDUCED], REDUCED], by_inputs[:, REDUCED]
        a[:, :5, 5] = prediction_jacobians(task, nominal, motion, cos, sin, flown).hidden[..., 2]
        # In these units the state cost is the identity, and any stick is as well conditioned as the default.
        errors, inputs = np.append(task.error_scales, 1.0), task.input_scales
        gains, self.costs = _solve_periodic_riccati(
            a * errors / errors[:, None], b * inputs / errors[:, None], input_weight * np.eye(2)
        )
        self.gains: Array = gains * inputs[:, None] / errors

    def __call__(
        self, rows: NDArray[np.int64], errors: Array, belief: ModelParams, least_spin: float = 0.0
    ) -> tuple[Array, Array]:
        """Return (I, r) for errors z − z* at the orbit's `rows`, which leave ω above `least_spin` times the orbit's.

        The stick responds linearly to I and to the moment I·r, not to r. So the moment is what the gain corrects,
        and r follows from the I that the limits allow. To first order that is the same law, and it drops far fewer
        sticks.
        """
        task, gains = self._task, self.gains[rows]
        p, impulse, offset = task.parameters, task.orbit.impulses[rows], task.orbit.offsets[rows]
        more = np.einsum("...ij,...j->...i", gains[..., :5], errors) + gains[..., 5] * np.expand_dims(
            belief.friction, -1
        )
        moment = (impulse * (offset + more[..., 1]) + more[..., 0] * offset) * belief.inertia / p.inertia
        if least_spin:
            spins = task.orbit_table[:, 2]
            moment = np.maximum(
                moment, belief.inertia * (least_spin * np.roll(spins, -1)[rows] - spins[rows] - errors[..., 4])
            )
        sign, most = np.sign(p.phase), task.max_impulse
        impulse = sign * np.clip(sign * (impulse + more[..., 0]) * belief.mass / p.mass, 1e-6 * most, most)
        return impulse, moment / impulse - belief.offset_bias


def _solve_periodic_riccati(a: Array, b: Array, input_cost: Array) -> tuple[Array, Array]:
    cost, gains, costs = np.eye(6), np.zeros((len(a), 2, 6)), np.zeros((len(a), 6, 6))
    for _ in range(1000):
        before = cost
        for row in reversed(range(len(a))):
            gain = gains[row] = lqr_gain(a[row], b[row], cost, input_cost)
            closed = a[row] + b[row] @ gain
            cost = costs[row] = np.eye(6) + gain.T @ input_cost @ gain + closed.T @ cost @ closed
        if np.abs(cost - before)[:5].max() <= 1e-9 * np.abs(cost[:5]).max():  # friction's own cost grows for ever
            return gains, costs
    raise ValueError("The periodic LQR does not converge for this task. Lower input_weight, or widen the limits.")
