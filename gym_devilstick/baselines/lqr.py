"""The periodic linear-quadratic regulator (LQR) about the target orbit: its gains, and the policies that apply them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.baselines import mass_estimator
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.baselines.prediction_model import ModelParams, predict_flight, prediction_jacobians
from gym_devilstick.envs.task import Task, rows_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.target import crossing_at, row_at
from gym_devilstick.model.array_ops import Index
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.linear_control import lqr_gain, transposed
from gym_devilstick.model.parameters import REDUCED, THETA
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
            solution = _solve_periodic_riccati(scaled_a[rows], scaled_b[rows], input_weight * np.eye(2))
            if solution is None:
                raise ValueError(_explain_divergence(task.target.hits.angle[rows]))
            scaled_gains[rows] = solution
        self.gains: Array = scaled_gains * input_scales[:, None] / state_scales

    @property
    def error_gains(self) -> Array:
        """A view of the columns of `gains` that multiply z − z*."""
        return self.gains[..., _ERROR]

    def inputs(
        self, rows: NDArray[np.int64], errors: Array, model_params: ModelParams, min_spin_fraction: float = 0.0
    ) -> tuple[Array, Array]:
        """Return (I, r) for the errors z − z* at the orbit's `rows`.

        The stick responds linearly to I and to the moment I·r, but not to r. So the gain corrects the moment, and r
        follows from the I that the limits allow. To first order this is the same law, and it drops far fewer sticks.

        If `min_spin_fraction` is not zero, the inputs leave at least that fraction of the orbit's next ω.
        """
        row = row_at(self._task.table, rows)
        nominal = self._task.parameters

        gains = self.gains[rows]
        feedback = np.einsum("...ij,...j->...i", gains[..., _ERROR], errors)
        feedforward = gains[..., _FRICTION] * np.expand_dims(model_params.friction, -1)
        extra_impulse, extra_offset = unstack(feedback + feedforward)

        nominal_moment = row.impulse * (row.offset + extra_offset) + extra_impulse * row.offset
        moment = nominal_moment * model_params.inertia / nominal.inertia
        if min_spin_fraction:
            slowest_next_spin = min_spin_fraction * row_at(self._task.table, row.next_row).spin
            spin = row.spin + Motion(*unstack(errors)).spin
            slowest_moment = model_params.inertia * (slowest_next_spin - spin)
            moment = np.where(row.turn * (moment - slowest_moment) < 0, slowest_moment, moment)

        # I has the sign of the orbit's. It is kept away from zero, because r is the moment divided by I.
        sign = np.copysign(1.0, row.impulse)
        max_impulse = self._task.max_impulse
        magnitude = sign * (row.impulse + extra_impulse) * model_params.mass / nominal.mass
        impulse = sign * np.clip(magnitude, 1e-6 * max_impulse, max_impulse)
        return impulse, moment / impulse - model_params.offset_bias


def _explain_divergence(angles: Array) -> str:
    """Say why the Riccati equation has no solution for some orbits. `angles` has a column for each orbit."""
    if np.all(np.abs(np.sin(angles - angles[0])) < 0.02, axis=0).any():
        return (
            "All hits of a pattern are parallel, so none can correct a drift along the stick. "
            "Add a hit at another angle."
        )
    return "The periodic LQR does not converge for this task. Lower input_weight, or widen the limits."


def _linearize_with_friction(task: Task) -> tuple[Array, Array]:
    """Return A and B at each row of the orbit, for the state (z − z*, μ) and the input (ΔI, Δr)."""
    row = task.target.hits
    motion = Motion(row.hx, row.hy, row.vx, row.vy, row.spin)
    nominal = ModelParams.nominal(task.parameters)
    flight = predict_flight(task, nominal, motion, row.cos, row.sin, row.turn, row.impulse, row.offset)
    jacobians = prediction_jacobians(nominal, motion, row.cos, row.sin, row.turn, flight)
    _, _, by_friction, _ = unstack(jacobians.hidden)

    a = np.tile(np.eye(_STATE_SIZE), (len(task.table), 1, 1))
    a[:, _ERROR, _ERROR] = jacobians.state
    a[:, _ERROR, _FRICTION] = by_friction
    b = np.zeros((len(task.table), _STATE_SIZE, 2))
    b[:, _ERROR] = jacobians.inputs
    return a, b


def _solve_periodic_riccati(a: Array, b: Array, input_cost: Array) -> Array | None:
    """Return the gain at each row, by iterating backwards through the period until the cost to go settles.

    The first axis of the arrays is the row, and the second is the orbit. Return None if it does not settle.
    """
    state_cost = np.eye(_STATE_SIZE)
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
    return None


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


class AdaptiveLQR(LQR):
    """`LQR`, with its inputs rescaled by a running estimate of the stick's mass and inertia.

    The estimate is a least-squares fit of the observed jumps in v and ω to the jumps that it asked for.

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
