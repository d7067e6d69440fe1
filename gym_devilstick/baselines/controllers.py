"""The feedback controllers: the paper's two, whose mathematics is in `model/`, and the periodic LQR."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from operator import mul, sub
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.baselines import prediction_model
from gym_devilstick.baselines.estimators import Estimator, KalmanFilter, MassEstimator
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.baselines.prediction_model import Estimate, ModelParams, columns, from_columns
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.target import Row, crossing_at, lead_over, row_at
from gym_devilstick.model import design_icpm
from gym_devilstick.model.array_ops import Index, Real, clip, where
from gym_devilstick.model.dvhc import DVHCSolution, check_contraction, solve_dvhc_unchecked
from gym_devilstick.model.icpm import add_icpm_correction
from gym_devilstick.model.linear_control import lqr_gain, transposed
from gym_devilstick.model.orbits import throw_at
from gym_devilstick.model.parameters import THETA
from gym_devilstick.utils.validation import Array, check_number

# The LQR's state is the error z − z* in (hx, hy, vx, vy, ω), and then the friction μ, which never changes.
_STATE_SIZE = 6
_ERROR = slice(0, 5)
_FRICTION = 5


class Controller(Policy):
    """A policy that acts on an estimate. Its memory holds that of its estimator, and then its own."""

    _estimator_class = Estimator

    def __init__(self, env: AnyEnv) -> None:
        super().__init__(env)
        self._limits = prediction_model.limits_of(self.task)
        self._estimator = self._estimator_class(self.task)
        self.memory_widths = self._estimator.memory_widths + self.memory_widths

    @abstractmethod
    def _control(self, estimate: Estimate, memory: Memory) -> tuple[Real, Real, Memory]:
        """Return I and r in SI units, and the new memory."""

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        impulse, offset, memory = self._control(*self._estimator.update(observations, memory))
        actions = from_columns(prediction_model.action_of(self._limits, impulse, offset), np.float32)
        return actions, self._estimator.remember_actions(memory, actions)

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        return self._estimator.remember_actions(memory, actions)


class DVHC(Controller):
    """Enforces the discrete virtual holonomic constraint. It reaches the orbit's positions, but at no particular speed.

    If the constraint cannot be met, it still corrects the position across the stick, with another flight time:

    - If the quadratic has no real root, it takes the vertex, but at most 1.5 times the target orbit's flight time.
    - If the root or vertex is not positive, or so long that the stick would stall, it takes the orbit's flight time.

    I and r are then each clipped to their limits. `gym_devilstick.model.solve_dvhc` tells what was infeasible.

    Args:
        env: A single, vector or Stable-Baselines3 env.
        contraction: λ in [0, 1), or the pair (λx, λy): the factor by which each impulse scales the position error.
    """

    def __init__(self, env: AnyEnv, contraction: ArrayLike = 0.5) -> None:
        super().__init__(env)
        self._contraction = check_contraction(contraction)

    def _control(self, estimate: Estimate, memory: Memory) -> tuple[Real, Real, Memory]:
        (hx, hy, vx, vy, spin), cos, sin, _, rows, _ = estimate
        target = self.task.target
        states = from_columns([hx, hy, np.arctan2(sin, cos), vx, vy, spin])
        if len(target.orbits) == 1:
            return *self._solve(0, states, rows)[:2], memory
        commands = np.atleast_1d(target.command_at(rows))
        rows_in_orbit = rows - target.first_rows[commands]
        impulse, offset = np.empty((2, len(states)))
        for command in np.unique(commands):
            chosen = commands == command
            impulse[chosen], offset[chosen], *_ = self._solve(command, states[chosen], rows_in_orbit[chosen].squeeze())
        return impulse, offset, memory

    def _solve(self, command: int, states: Array, rows: Index) -> DVHCSolution:
        orbit = self.task.orbits[command]
        state = columns(states)
        throw = throw_at(orbit, rows, state[THETA])

        def fallback(flight_time: Real, status: Any) -> Real:
            orbit_flight_time = orbit.flight_times.item(rows) if len(states) == 1 else orbit.flight_times[rows]
            stalls = flight_time > abs(throw.turn) / self.task.params.min_spin
            flight_time = where(status != 0, clip(flight_time, 0.0, 1.5 * orbit_flight_time), flight_time)
            return where(stalls, orbit_flight_time, flight_time)

        return solve_dvhc_unchecked(orbit.parameters, state, throw, self._contraction, fallback)


class ICPM(DVHC):
    """The DVHC, plus a linear correction once a period that steers it to the env's target orbit.

    It is designed for `env` when it is made. The other arguments are those of
    `gym_devilstick.model.design_icpm`; `fd_steps=(1e-3, 2e-3)` gives the paper's matrices.

    Attributes:
        design: The `ICPMDesign` for the task's `orbit`. On a routine, each other pattern has one too.
        A: 𝒜, the linearised Poincaré map, in SI units.
        B: ℬ, its response to (ΔI, Δr).
        K: 𝒦, the gain in u = 𝒦·e.
    """

    def __init__(
        self,
        env: AnyEnv,
        contraction: ArrayLike = 0.5,
        fd_steps: ArrayLike | None = None,
        *,
        section: float | None = None,
        state_weights: ArrayLike = 1.0,
        input_weights: ArrayLike = 2.0,
        dead_zone: float = 1e-3,
    ) -> None:
        super().__init__(env, contraction)
        weights: dict[str, Any] = {"state_weights": state_weights, "input_weights": input_weights}
        self._designs = [
            design_icpm(orbit, contraction, fd_steps, section=section, dead_zone=dead_zone, **weights)
            for orbit in self.task.orbits
        ]
        self.design = self._designs[self.task.first_command]
        self.A = self.design.A
        self.B = self.design.B
        self.K = self.design.K

    def _solve(self, command: int, states: Array, rows: Index) -> DVHCSolution:
        design = self.design if command == self.task.first_command else self._designs[command]  # a user may assign it
        return add_icpm_correction(design, states, rows, super()._solve(command, states, rows))


class LQR(Controller):
    """Corrects the orbit's own input at every impulse, in proportion to the error.

    It minimises the sum of the task's d² and `input_weight` times the squared correction in normalised units.

    Attributes:
        K: The gain for each row of the orbit, with (ΔI, Δr) = K[row]·(z − z*) to first order, in SI units.
    """

    _min_spin_fraction = 0.0

    def __init__(self, env: AnyEnv, input_weight: float = 0.3) -> None:
        super().__init__(env)
        self._gains = _lqr_gains(self.task, check_number("input_weight", input_weight, 1e-6, 1e6))

    @property
    def K(self) -> Array:
        return self._gains[..., _ERROR]

    @K.setter
    def K(self, gains: Array) -> None:
        self._gains[..., _ERROR] = gains

    def _control(self, estimate: Estimate, memory: Memory) -> tuple[Real, Real, Memory]:
        motion, cos, sin, table, rows, belief = estimate
        row = row_at(table, rows)
        _, _, target = crossing_at(row, *lead_over(row, cos, sin))
        errors = tuple(map(sub, motion, target))
        slowest_spin = self._min_spin_fraction * row_at(table, row.next_row).spin if self._min_spin_fraction else None
        return *self._inputs_for(rows, row, errors, belief, slowest_spin), memory

    def _inputs_for(
        self, rows: Index, row: Row, errors: Sequence[Real], belief: ModelParams, slowest_spin: Real | None = None
    ) -> tuple[Real, Real]:
        """Return (I, r) for the errors z − z* at the orbit's `rows`, whose values are `row`.

        The stick responds linearly to I and to the moment I·r, but not to r. So the gain corrects the moment, and r
        follows from the I that the limits allow. To first order this is the same law, and it drops far fewer sticks.

        If `slowest_spin` is given, the inputs leave at least that ω.
        """
        nominal = self.task.parameters
        gains: Any = self._gains[rows]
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
        max_impulse = self.task.max_impulse
        magnitude = (row.impulse + extra_impulse) * (sign * belief.mass / nominal.mass)
        impulse = sign * clip(magnitude, 1e-6 * max_impulse, max_impulse)
        return impulse, moment / impulse - belief.offset_bias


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


def _lqr_gains(task: Task, input_weight: float) -> Array:
    """Return the 2×6 matrix from (z − z*, μ) to (ΔI, Δr) for each row of the orbit, in SI units."""
    a, b = _linearize_with_friction(task)
    # In these units the state cost is the identity, and any stick is as well conditioned as the default one.
    state_scales = np.append(task.error_scales, 1.0)
    scaled_a = a * state_scales / state_scales[:, None]
    scaled_b = b * task.input_scales / state_scales[:, None]
    # The orbits that have the same number of hits are solved together.
    periods = np.diff(task.target.first_rows)
    scaled_gains = np.empty((len(a), 2, _STATE_SIZE))
    for period in np.unique(periods):
        rows = np.arange(period)[:, None] + task.target.first_rows[:-1][periods == period]
        angles = np.take(task.target.hits.angle, rows)
        scaled_gains[rows] = _solve_periodic_riccati(scaled_a[rows], scaled_b[rows], input_weight, angles)
    return np.asarray(scaled_gains * task.input_scales[:, None] / state_scales)


def _linearize_with_friction(task: Task) -> tuple[Array, Array]:
    """Return A and B at each row of the orbit, for the state (z − z*, μ) and the input (ΔI, Δr)."""
    row = task.target.hits
    nominal = prediction_model.nominal_params(task)
    start = (nominal, Motion(row.hx, row.hy, row.vx, row.vy, row.spin), row.cos, row.sin, row.turn)
    flight = prediction_model.predict_flight(task, *start, row.impulse, row.offset)
    jacobian = np.moveaxis(prediction_model.flight_jacobian(*start, flight), -1, 0)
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
