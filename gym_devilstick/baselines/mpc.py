"""Model predictive control (MPC): a planner that maximises the task's own reward, and the policies that use it."""

from __future__ import annotations

import copy
from operator import sub
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.baselines.controllers import LQR, Controller
from gym_devilstick.baselines.estimators import Estimator, KalmanFilter, MassEstimator
from gym_devilstick.baselines.policy import Actions, Memory
from gym_devilstick.baselines.prediction_model import (
    Estimate,
    ModelParams,
    fastest_spin,
    flight_jacobian,
    predict_flight,
)
from gym_devilstick.envs.task import commands_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.unwrapping import get_env_attrs
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.step import REWARD_WIDTH, Flight, distance_squared, reward
from gym_devilstick.mdp.target import crossing_at, lead_over, row_at
from gym_devilstick.model.array_ops import Real, clip, to_index
from gym_devilstick.model.dynamics import offset_for_spin
from gym_devilstick.model.parameters import STATE
from gym_devilstick.utils.validation import Array, check_integer

_DROP_LOSS = 30.0
"""The extra loss of a plan that drops the stick, which also loses the reward beyond the horizon."""
_FIRST_INPUT_GRID = np.reshape(np.meshgrid(np.linspace(-0.8, 1, 7), np.linspace(-0.9, 0.9, 7)), (2, -1))
"""The normalised (I, r) that are tried as the first impulse of a restart."""
_RESTART_COUNT = 4
"""How many of the best points of the grid are optimised further."""
_DAMPINGS = np.array([1e-4, 1e-2, 1e-1, 1.0, 10.0])
"""The Levenberg–Marquardt dampings. Each iteration tries all of them."""
_CHUNK_SIZE = 1024
"""How many envs are planned for at once."""


class _Stage(NamedTuple):
    """What the orbit asks of one impulse of a plan. It does not depend on the plan."""

    row: Array
    cos: Array
    sin: Array
    turn: Array
    flight_time: Array
    fastest_spin: Array  # with the sign of the turn
    slowness_scale: Array


class _Problems(NamedTuple):
    """Planning problems. In these arrays, and in all others of the planner, the last axis is the problem."""

    motion: Array  # the initial `Motion`
    belief: Array  # the `ModelParams`
    stages: Array  # a `_Stage` for each impulse
    targets: Array  # the orbit's `Motion` before each impulse, and after the last flight

    def select(self, chosen: NDArray[np.int64]) -> _Problems:
        return _Problems._make(array.take(chosen, axis=-1) for array in self)


class MPC(Controller):
    """Plans `horizon` impulses that maximise the task's reward within the limits, applies one, and replans.

    It predicts with the task's own step function and with `AdaptiveLQR`'s estimate of the mass and inertia. The
    initial guesses are the LQR's plan, the last plan and, far from the orbit, the best of a grid of first impulses.
    Each guess is refined by up to `iterations` projected Levenberg–Marquardt steps.

    The defaults are `horizon=6` and `iterations=20`. If the task has a `min_flight_time`, they are 4 and 8.
    """

    _estimator_class: type[Estimator] = MassEstimator
    _default_horizon = 6
    # A plan with a greater loss may lie in a poor local optimum, so the planner also starts from other first impulses.
    _restart_loss = 0.3
    # The optimisation of a plan stops when an iteration lowers its loss by less than this.
    _tolerance = 1e-4
    # A slow stick magnifies every error, and a plan without noise cannot see that. So the loss may include the square
    # of the time by which a flight is longer than the orbit's, in units of Δθ*/ω̂.
    _slow_flight_weight = 0.0
    # By this share, each planned flight is longer than the task's `min_flight_time`.
    _flight_time_margin = 0.01

    def __init__(self, env: AnyEnv, horizon: int | None = None, iterations: int | None = None) -> None:
        super().__init__(env)
        # If the task has a shortest flight, a plan must be ready within that, so the planner searches less.
        defaults = (4, 8) if self.task.params.min_flight_time else (self._default_horizon, 20)
        self._horizon = check_integer("horizon", defaults[0] if horizon is None else horizon, 2, 50)
        self._iterations = check_integer("iterations", defaults[1] if iterations is None else iterations, 0, 1000)
        self._lqr = LQR(self.task)
        self._plan_width = 2 * self._horizon
        self.memory_widths += (self._plan_width,)

    def _control(self, estimate: Estimate, memory: Memory) -> tuple[Real, Real, Memory]:
        """A plan has (I, r) in normalised units. Its axes are the hit, the input, any candidates and the problem."""
        count = len(memory[-1])
        problems = self._problems_of(estimate)
        plans = memory[-1].T.reshape(self._horizon, 2, count).copy()
        for first in range(0, count, _CHUNK_SIZE):
            chunk = np.arange(first, min(first + _CHUNK_SIZE, count))
            plans[..., chunk] = self._best_plans(problems.select(chunk), plans[..., chunk])
        return *self._to_si_units(plans[0]), (*memory[:-1], plans.reshape(self._plan_width, count).T)

    def _problems_of(self, estimate: Estimate) -> _Problems:
        task = self.task
        rows = [np.atleast_1d(estimate.rows)]
        for _ in range(self._horizon):
            rows.append(to_index(task.target.hits.next_row[rows[-1]]))
        hit = row_at(task.table, np.array(rows))
        cos, sin, targets = crossing_at(hit, *lead_over(row_at(task.table, rows[0]), estimate.cos, estimate.sin))
        shortest_flight = (1 + self._flight_time_margin) * task.params.min_flight_time
        fastest = np.copysign(fastest_spin(hit.turn, row_at(task.table, hit.next_row).spin, shortest_flight), hit.turn)
        slowness_scale = self._slow_flight_weight**0.5 * task.params.peak_spin / np.abs(hit.turn)
        stages = np.stack([rows, cos, sin, hit.turn, hit.flight_time, fastest, slowness_scale], axis=1)[:-1]
        *numbers, _ = np.broadcast_arrays(*estimate.motion, *estimate.belief, rows[0])
        motion, belief = np.split(np.array(numbers), [len(Motion._fields)])
        return _Problems(motion, belief, stages, np.stack(targets, axis=1))

    def _to_si_units(self, inputs: Array) -> tuple[Array, Array]:
        scales = self.task.input_scales
        return inputs[0] * scales[0] + self.task.input_centre[0], inputs[1] * scales[1]

    def _best_plans(self, problems: _Problems, previous_plans: Array) -> Array:
        """Optimise some initial guesses, and return the best plan for each problem.

        Every problem gets the better of the LQR's plan and the rest of its previous plan. If both are poor, it also
        gets restarts from the best first impulses of a grid.
        """
        lqr_plans, lqr_loss, _ = self._roll_out(problems, previous_plans[:0])
        warm_plans, warm_loss, _ = self._roll_out(problems, previous_plans[1:])
        guesses = np.where(warm_loss < lqr_loss, warm_plans, lqr_plans)
        loss = np.minimum(lqr_loss, warm_loss)
        problem_indices = np.arange(len(loss))

        restarted = np.flatnonzero(loss > self._restart_loss)
        if len(restarted):
            first_inputs = np.repeat(_FIRST_INPUT_GRID[None, ..., None], len(restarted), axis=-1)
            grid_plans, grid_loss, _ = self._roll_out(problems.select(restarted), first_inputs)
            candidates = np.argsort(grid_loss, axis=0)[:_RESTART_COUNT].ravel()
            owners = np.tile(np.arange(len(restarted)), _RESTART_COUNT)
            guesses = np.concatenate([guesses, grid_plans[:, :, candidates, owners]], axis=-1)
            loss = np.concatenate([loss, grid_loss[candidates, owners]])
            problem_indices = np.concatenate([problem_indices, restarted[owners]])

        self._optimise(problems.select(problem_indices), guesses, loss)
        # Sort by problem and then by loss, so that the first plan of each problem is its best.
        order = np.lexsort((loss, problem_indices))
        first_of_each_problem = np.searchsorted(problem_indices[order], np.arange(previous_plans.shape[-1]))
        return guesses[..., order[first_of_each_problem]]

    def _roll_out(self, problems: _Problems, first_inputs: Array) -> tuple[Array, Array, list[Flight]]:
        """Predict the plans that begin with `first_inputs`, and follow the LQR from there up to the horizon.

        Return the whole plans, their losses and their flights.
        """
        task = self.task
        plans = np.empty((self._horizon, *first_inputs.shape[1:]))
        plans[: len(first_inputs)] = first_inputs
        loss = np.zeros(plans.shape[2:])
        is_up = np.ones(loss.shape, bool)
        motion, belief = Motion(*problems.motion), ModelParams(*problems.belief)
        flights = []
        for step, inputs in enumerate(plans):
            stage = _Stage(*problems.stages[step])
            if step >= len(first_inputs):
                errors = tuple(map(sub, motion, problems.targets[step]))
                rows = to_index(stage.row)
                impulse, offset = self._lqr._inputs_for(rows, row_at(task.table, rows), errors, belief)  # noqa: SLF001
                inputs[0] = clip((impulse - task.input_centre[0]) / task.input_scales[0], -1.0, 1.0)
                inputs[1] = clip(offset / task.input_scales[1], -1.0, 1.0)
            if task.params.min_flight_time:
                inputs[1] = self._offset_for_long_enough_flight(inputs, stage, motion.spin, belief)
            flight = predict_flight(task, belief, motion, stage.cos, stage.sin, stage.turn, *self._to_si_units(inputs))
            flights.append(flight)
            motion = flight.motion
            is_up &= flight.failure == 0
            loss += 1 - reward(distance_squared(task.params, motion, Motion(*problems.targets[step + 1])), is_up)
            if self._slow_flight_weight:
                loss += _slowness(stage, flight.flight_time) ** 2
        return plans, loss + _DROP_LOSS * ~is_up, flights

    def _offset_for_long_enough_flight(self, inputs: Array, stage: _Stage, spin: Real, belief: ModelParams) -> Array:
        """Return the normalised r, which is changed where it would make a flight too short."""
        impulse, offset = self._to_si_units(inputs)
        next_spin = spin + impulse * (offset + belief.offset_bias) / belief.inertia
        slower_offset = offset_for_spin(impulse, spin, stage.fastest_spin, belief.inertia) - belief.offset_bias
        is_too_fast = next_spin / stage.fastest_spin > 1
        return np.where(is_too_fast, clip(slower_offset / self.task.max_offset, -1, 1), inputs[1])

    def _optimise(self, problems: _Problems, plans: Array, loss: Array) -> None:
        """Improve each plan and its loss in place, until it stops improving."""
        active = np.flatnonzero(loss > 1e-6)
        for _ in range(self._iterations):
            if not len(active):
                break
            active_problems = problems.select(active)
            steps = self._levenberg_marquardt_trials(active_problems, plans[..., active])
            trials, trial_loss, _ = self._roll_out(active_problems, steps)
            best_trial = trial_loss.argmin(axis=0)
            improvement = loss[active] - trial_loss.min(axis=0)
            improved = np.flatnonzero(improvement > 0)
            plans[..., active[improved]] = trials[:, :, best_trial[improved], improved]
            loss[active[improved]] -= improvement[improved]
            active = active[improvement > self._tolerance]

    def _least_squares(self, problems: _Problems, plans: Array) -> tuple[Array, Array]:
        """Write the loss near each plan as a sum of squares. Return the residuals, and their Jacobian by the plan."""
        task = self.task
        _, _, flights = self._roll_out(problems, plans)
        # From here on, all flights of a plan are handled at once.
        motions, times, _, impulses, offsets, _ = zip(*flights, strict=True)
        ends = np.array(motions).swapaxes(0, 1)
        starts = np.concatenate([problems.motion[:, None], ends[:, :-1]], axis=1)
        stage = _Stage(*problems.stages.swapaxes(0, 1))
        targets = problems.targets[1:].swapaxes(0, 1)
        flight = Flight(Motion(*ends), np.array(times), 0, np.array(impulses), np.array(offsets), (0.0, 0.0))
        belief = ModelParams(*problems.belief)
        by_step = flight_jacobian(belief, Motion(*starts), stage.cos, stage.sin, stage.turn, flight)
        by_motion, by_inputs = by_step[:, :5], by_step[:, -2:]

        # The axes are the residual of a flight, the flight, and the number of the plan. The sixth residual is slowness.
        jacobian = np.zeros((6, self._horizon, self._plan_width, plans.shape[-1]))
        for step in range(self._horizon):
            earlier = jacobian[:5, step - 1, : 2 * step]
            jacobian[:5, step, : 2 * step] = np.einsum("ikn,kjn->ijn", by_motion[:, :, step], earlier)
            jacobian[:5, step, 2 * step : 2 * step + 2] = by_inputs[:, :, step] * task.input_scales[:, None]
        slowness = _slowness(stage, flight.flight_time)
        jacobian[5] = (-stage.slowness_scale * (slowness > 0) * flight.flight_time**2 / stage.turn)[:, None] * jacobian[
            4
        ]

        # The derivative of the lost reward with respect to d² gives the weights.
        rewards = reward(distance_squared(task.params, Motion(*ends), Motion(*targets)), True)
        weights = rewards / (REWARD_WIDTH * task.error_scales[:, None, None])
        jacobian[:5] *= weights[:, :, None]
        residuals = np.concatenate([weights * (ends - targets), slowness[None]])
        return residuals.reshape(6 * self._horizon, -1), jacobian.reshape(6 * self._horizon, self._plan_width, -1)

    def _levenberg_marquardt_trials(self, problems: _Problems, plans: Array) -> Array:
        """Return the plans after one damped Gauss–Newton step, for each damping, clipped to the limits."""
        residuals, jacobian = self._least_squares(problems, plans)
        gradient = np.einsum("kin,kn->in", jacobian, residuals)

        # An input that is at a limit stays there, unless the descent direction points away from the limit.
        flat_plans = plans.reshape(self._plan_width, -1)
        is_free = (np.abs(flat_plans) < 1) | (flat_plans * gradient > 0)
        jacobian *= is_free

        # One eigendecomposition of JᵀJ serves all the dampings.
        by_problem = jacobian.transpose(2, 0, 1).copy()
        eigenvalues, eigenvectors = np.linalg.eigh(by_problem.transpose(0, 2, 1) @ by_problem)
        rotated_gradient = (gradient * is_free).T[:, None] @ eigenvectors
        damped_eigenvalues = np.abs(eigenvalues[:, None]) + _DAMPINGS[:, None]
        steps = ((rotated_gradient / damped_eigenvalues) @ eigenvectors.transpose(0, 2, 1)).T
        trials: Array = np.clip(flat_plans[:, None] - steps, -1, 1)
        return trials.reshape(self._horizon, 2, len(_DAMPINGS), -1)


def _slowness(stage: _Stage, flight_time: Real) -> Array:
    return stage.slowness_scale * np.maximum(flight_time - stage.flight_time, 0)


class EKFMPC(MPC):
    """`MPC` on the same estimate as `EKFLQR`.

    Its model includes the friction and the bias, and its loss has a small penalty on slow flights. The default
    `horizon` is 5, or 4 if the task has a `min_flight_time`.
    """

    _estimator_class: type[Estimator] = KalmanFilter
    _default_horizon = 5
    _restart_loss = 3.0
    _tolerance = 1e-3
    _slow_flight_weight = 0.2
    _flight_time_margin = 0.05


class Oracle(EKFMPC):
    """`EKFMPC`'s planner with access to the true state, hidden parameters and gravity, but not to future noise.

    It is a reference for the other policies, and does not compete with them. It reads the true values from `env`, so
    it can play only in that env. `evaluate` and `rollout` connect it to the envs that they make.
    """

    _privilege = "truth"
    _estimator_class = Estimator

    def __init__(self, env: AnyEnv, horizon: int | None = None, iterations: int | None = None) -> None:
        super().__init__(env, horizon, iterations)
        self._env = env
        self.memory_widths = (len(self.task.observation_names), len(STATE), self._plan_width)

    def _bind_to_env(self, env: AnyEnv) -> Oracle:
        bound = copy.copy(self)
        bound._env = env  # noqa: SLF001 (the copy is of this class)
        return bound

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        last_observations, last_states, plans = memory
        states, hidden, gravity = (get_env_attrs(self._env, name) for name in ("state", "hidden", "gravity"))
        # If the observations have changed and the env's state has not, they come from another env.
        stood_still = np.array_equal(states, last_states) and not np.array_equal(observations, last_observations)
        if states[0] is None or len(states) != len(observations) or stood_still:
            raise ValueError(
                "The oracle reads the env that it was made for, but these observations come from another env. "
                "Make an oracle for that env."
            )
        hx, hy, theta, vx, vy, spin = np.array(states).T
        rows = self.task.target.nearest_rows(theta, commands_of(self.task, observations))
        values = {name: np.array([each[name] for each in hidden]) for name in hidden[0] if name in ModelParams._fields}
        belief = ModelParams(gravity=np.array(gravity), **values)
        truth = Estimate(Motion(hx, hy, vx, vy, spin), np.cos(theta), np.sin(theta), self.task.table, rows, belief)
        impulse, offset, memory = self._control(truth, (observations.copy(), np.array(states), plans))
        return self.task.action_for(impulse, offset), memory
