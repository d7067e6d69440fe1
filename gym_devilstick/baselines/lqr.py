"""The periodic linear-quadratic regulator (LQR) about the target orbit: its gains, and the policies that apply them."""

from __future__ import annotations

from collections.abc import Sequence
from operator import mul, sub
from typing import Any

import numpy as np

from gym_devilstick.baselines.estimators import Controller, Estimate, KalmanFilter, MassEstimator
from gym_devilstick.baselines.policy import Memory
from gym_devilstick.baselines.prediction_model import ModelParams, flight_jacobian, predict_flight
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.target import Row, crossing_at, lead_over, row_at
from gym_devilstick.model.array_ops import Index, Real, clip, where
from gym_devilstick.model.linear_control import lqr_gain, transposed
from gym_devilstick.utils.validation import Array, check_number

INPUT_WEIGHT = 0.3

# The LQR's state is the error z − z* in (hx, hy, vx, vy, ω), and then the coefficient of friction μ.
_STATE_SIZE = 6
_ERROR = slice(0, 5)
_FRICTION = 5


class PeriodicLQR:
    """Solves the periodic Riccati equation, with the friction as a sixth state that never changes.

    Attributes:
        gains: For each row of the orbit, the 2×6 matrix from (z − z*, μ) to (ΔI, Δr), in SI units.
    """

    def __init__(self, task: Task, input_weight: float = INPUT_WEIGHT) -> None:
        self._task = task
        a, b = _linearize_with_friction(task)
        # In these units the state cost is the identity, and any stick is as well conditioned as the default one.
        state_scales = np.append(task.error_scales, 1.0)
        input_scales = task.input_scales
        scaled_a = a * state_scales / state_scales[:, None]
        scaled_b = b * input_scales / state_scales[:, None]
        # The orbits that have the same number of hits are solved together.
        periods = np.diff(task.target.first_rows)
        scaled_gains = np.empty((len(a), 2, _STATE_SIZE))
        for period in np.unique(periods):
            rows = np.arange(period)[:, None] + task.target.first_rows[:-1][periods == period]
            angles = np.take(task.target.hits.angle, rows)
            scaled_gains[rows] = _solve_periodic_riccati(scaled_a[rows], scaled_b[rows], input_weight, angles)
        self.gains: Array = scaled_gains * input_scales[:, None] / state_scales

    def inputs(
        self, rows: Index, row: Row, errors: Sequence[Real], belief: ModelParams, slowest_spin: Real | None = None
    ) -> tuple[Real, Real]:
        """Return (I, r) for the errors z − z* at the orbit's `rows`, whose values are `row`.

        The stick responds linearly to I and to the moment I·r, but not to r. So the gain corrects the moment, and r
        follows from the I that the limits allow. To first order this is the same law, and it drops far fewer sticks.

        If `slowest_spin` is given, the inputs leave at least that ω.
        """
        nominal = self._task.parameters
        gains: Any = self.gains[rows]
        gains = gains.tolist() if type(rows) is int else gains.transpose(1, 2, 0).copy()
        state = (*errors, belief.friction)
        extra_impulse, extra_offset = sum(map(mul, gains[0], state)), sum(map(mul, gains[1], state))

        nominal_moment = row.impulse * (row.offset + extra_offset) + extra_impulse * row.offset
        moment = nominal_moment * (belief.inertia / nominal.inertia)
        if slowest_spin is not None:
            slowest_moment = belief.inertia * (slowest_spin - row.spin - Motion(*errors).spin)
            moment = where(row.turn * (moment - slowest_moment) < 0, slowest_moment, moment)

        # I has the sign of the orbit's. It is kept away from zero, because r is the moment divided by I.
        sign = where(row.impulse < 0, -1.0, 1.0)
        max_impulse = self._task.max_impulse
        magnitude = (row.impulse + extra_impulse) * (sign * belief.mass / nominal.mass)
        impulse = sign * clip(magnitude, 1e-6 * max_impulse, max_impulse)
        return impulse, moment / impulse - belief.offset_bias


def _linearize_with_friction(task: Task) -> tuple[Array, Array]:
    """Return A and B at each row of the orbit, for the state (z − z*, μ) and the input (ΔI, Δr)."""
    row = task.target.hits
    motion = Motion(row.hx, row.hy, row.vx, row.vy, row.spin)
    nominal = ModelParams.nominal(task.parameters)
    flight = predict_flight(task, nominal, motion, row.cos, row.sin, row.turn, row.impulse, row.offset)
    jacobian = np.moveaxis(flight_jacobian(nominal, motion, row.cos, row.sin, row.turn, flight), -1, 0)
    by_motion, by_hidden, by_inputs = np.split(jacobian, [5, 9], axis=-1)

    a = np.tile(np.eye(_STATE_SIZE), (len(task.table), 1, 1))
    a[:, _ERROR, _ERROR] = by_motion
    a[:, _ERROR, _FRICTION] = by_hidden[..., 2]
    b = np.zeros((len(task.table), _STATE_SIZE, 2))
    b[:, _ERROR] = by_inputs
    return a, b


def _solve_periodic_riccati(a: Array, b: Array, input_weight: float, angles: Array) -> Array:
    """Return the gain at each row, by iterating backwards through the period until the cost to go settles.

    The first axis of the arrays is the row, and the second is the orbit.
    """
    state_cost, input_cost = np.eye(_STATE_SIZE), input_weight * np.eye(2)
    gains = np.zeros((*a.shape[:2], 2, _STATE_SIZE))
    cost = state_cost
    for _ in range(1000):
        previous_cost = cost
        for row in reversed(range(len(a))):
            gain = lqr_gain(a[row], b[row], cost, input_cost)
            closed_loop = a[row] + b[row] @ gain
            cost = state_cost + transposed(gain) @ input_cost @ gain + transposed(closed_loop) @ cost @ closed_loop
            gains[row] = gain
        # The friction never decays, so its own cost grows without limit. The test leaves it out.
        change = np.abs(cost - previous_cost)[:, _ERROR].max(axis=(1, 2))
        if np.all(change <= 1e-9 * np.abs(cost[:, _ERROR]).max(axis=(1, 2))):
            return gains
    if np.all(np.abs(np.sin(angles - angles[0])) < 0.02, axis=0).any():
        raise ValueError("All hits of a pattern are parallel, so none can correct a drift along the stick. Tilt one.")
    raise ValueError("The periodic LQR does not converge for this task. Lower input_weight, or widen the limits.")


class LQR(Controller):
    """Corrects the orbit's own input at every impulse, in proportion to the error.

    It minimises the sum of the task's d² and `input_weight` times the squared correction in normalised units.

    Attributes:
        K: The gain for each row of the orbit, with (ΔI, Δr) = K[row]·(z − z*) to first order, in SI units.
    """

    _min_spin_fraction = 0.0

    def __init__(self, env: AnyEnv, input_weight: float = INPUT_WEIGHT) -> None:
        super().__init__(env)
        self._lqr = PeriodicLQR(self.task, check_number("input_weight", input_weight, 1e-6, 1e6))

    @property
    def K(self) -> Array:
        return self._lqr.gains[..., _ERROR]

    @K.setter
    def K(self, gains: Array) -> None:
        self._lqr.gains[..., _ERROR] = gains

    def _control(self, estimate: Estimate, memory: Memory) -> tuple[Real, Real, Memory]:
        motion, cos, sin, table, rows, belief = estimate
        row = row_at(table, rows)
        _, _, target = crossing_at(row, *lead_over(row, cos, sin))
        errors = tuple(map(sub, motion, target))
        slowest_spin = self._min_spin_fraction * row_at(table, row.next_row).spin if self._min_spin_fraction else None
        return *self._lqr.inputs(rows, row, errors, belief, slowest_spin), memory


class AdaptiveLQR(LQR):
    """`LQR`, with its inputs rescaled by a running estimate of the stick's mass and inertia.

    The estimate is a least-squares fit of the observed jumps in v and ω to the jumps that it asked for.
    """

    _estimator_class = MassEstimator


class EKFLQR(LQR):
    """`LQR` on an extended Kalman filter's estimate of the state, the mass, the inertia, the friction and the bias.

    It predicts across the task's observation delay, and compensates for the friction by feedforward. A slow stick flies
    for longer, which magnifies every error. So it never asks for less than 85 % of the orbit's ω.
    """

    _min_spin_fraction = 0.85
    _estimator_class = KalmanFilter

    def __init__(self, env: AnyEnv, input_weight: float = 0.05) -> None:
        super().__init__(env, input_weight)
