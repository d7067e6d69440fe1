"""Model predictive control (MPC): a planner that maximises the task's own reward, and the policies that use it."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.baselines import mass_estimator
from gym_devilstick.baselines.lqr import PeriodicLQR
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.baselines.prediction_model import ModelParams, predict_flight, prediction_jacobians
from gym_devilstick.envs.task import Task, commands_of, fastest_spin, nearest_rows, rows_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.unwrapping import get_env_attrs
from gym_devilstick.mdp.state_access import to_stick_state
from gym_devilstick.mdp.step import REWARD_WIDTH, distance_squared, reward
from gym_devilstick.mdp.target import crossing_at, row_at
from gym_devilstick.model.array_ops import Index, Real, to_index
from gym_devilstick.model.dynamics import offset_for_spin, stack, unstack
from gym_devilstick.model.parameters import STATE, THETA
from gym_devilstick.utils.validation import Array, check_integer

_DROP_LOSS = 30.0
"""The extra loss of a plan that drops the stick, which also loses the reward beyond the horizon."""
_FIRST_INPUT_GRID = stack(*np.meshgrid(np.linspace(-0.8, 1, 7), np.linspace(-0.9, 0.9, 7))).reshape(-1, 2)
"""The normalised (I, r) that are tried as the first impulse of a restart."""
_RESTART_COUNT = 4
"""How many of the best points of the grid are optimised further."""
_DAMPINGS = np.array([1e-4, 1e-2, 1e-1, 1.0, 10.0])
"""The Levenberg–Marquardt dampings. Each iteration tries all of them."""
_CHUNK_SIZE = 512
"""How many envs are planned for at once."""


class PlannerSettings(NamedTuple):
    """How a planner searches.

    Attributes:
        horizon: The default number of impulses in a plan.
        restart_loss: A plan whose loss is above this may lie in a poor local optimum, so the planner also starts from
            other first impulses.
        tolerance: The optimisation of a plan stops when an iteration lowers its loss by less than this.
        slow_flight_weight: The weight of a penalty on flights that last longer than the orbit's. The penalty is the
            square of the extra time, in units of Δθ*/ω̂. A slow stick magnifies every error, and a plan without
            noise cannot see that.
        flight_time_margin: By this share, each planned flight is longer than the task's `min_flight_time`.
    """

    horizon: int
    restart_loss: float
    tolerance: float
    slow_flight_weight: float
    flight_time_margin: float


GREEDY = PlannerSettings(horizon=6, restart_loss=0.3, tolerance=1e-4, slow_flight_weight=0.0, flight_time_margin=0.01)
CAUTIOUS = PlannerSettings(horizon=5, restart_loss=3.0, tolerance=1e-3, slow_flight_weight=0.2, flight_time_margin=0.05)


class _PlanningProblems(NamedTuple):
    """The initial state, its row of the orbit's table, and the stacked `ModelParams` of each problem."""

    states: Array
    rows: Index
    model_params: Array

    def select(self, chosen: NDArray[np.int64] | slice) -> _PlanningProblems:
        return _PlanningProblems(self.states[chosen], self.rows[chosen], self.model_params[chosen])


class _PlanRollout(NamedTuple):
    """The predicted result of some plans. The first two axes of each array are the problem and the candidate plan.

    `residuals` and `jacobians` are empty unless they were asked for. They write the loss near each plan as a
    least-squares problem, with the Jacobians taken with respect to the flattened plan.
    """

    plans: Array
    loss: Array
    residuals: list[Array]
    jacobians: list[Array]


class MPCPlanner:
    """Optimises a plan for each env. A plan is `horizon` pairs (I, r), in normalised units whatever the env's are.

    Attributes:
        plan_width: How many numbers a flattened plan has.
    """

    def __init__(self, task: Task, horizon: int | None, iterations: int | None, settings: PlannerSettings) -> None:
        # If the task has a shortest flight, a plan must be ready within that, so the planner searches less.
        default_horizon, default_iterations = (4, 8) if task.params.min_flight_time else (settings.horizon, 20)
        self._task = task
        self._lqr = PeriodicLQR(task)
        self._settings = settings
        self._horizon = check_integer("horizon", default_horizon if horizon is None else horizon, 2, 50)
        self._iterations = check_integer(
            "iterations", default_iterations if iterations is None else iterations, 0, 1000
        )
        self._input_scales = task.input_scales
        self._input_centre = task.input_centre
        hits = task.target.hits
        next_spins = row_at(task.table, hits.next_row).spin
        self._fastest_spins = np.asarray(fastest_spin(task, hits.turn, next_spins, settings.flight_time_margin))
        self.plan_width = 2 * self._horizon

    def plan(
        self, states: Array, rows: Index, model_params: ModelParams, previous_plans: Array
    ) -> tuple[Array, Array, Array]:
        """Return the first I and r of each plan in SI units, and the flattened plans to pass to the next call."""
        stacked_params = np.broadcast_to(stack(*model_params), (len(states), len(model_params)))
        problems = _PlanningProblems(states, rows, stacked_params)
        previous = previous_plans.reshape(-1, self._horizon, 2)
        plans = np.empty_like(previous)
        for first in range(0, len(states), _CHUNK_SIZE):
            chunk = slice(first, first + _CHUNK_SIZE)
            plans[chunk] = self._best_plans(problems.select(chunk), previous[chunk])
        impulse, offset = self._to_si_units(plans[:, 0])
        return impulse, offset, plans.reshape(previous_plans.shape)

    def _to_si_units(self, normalised_inputs: Array) -> tuple[Array, ...]:
        return unstack(normalised_inputs * self._input_scales + self._input_centre)

    def _best_plans(self, problems: _PlanningProblems, previous_plans: Array) -> Array:
        """Optimise every initial guess, and return the best plan for each problem."""
        guesses, problem_indices = self._initial_guesses(problems, previous_plans)
        plans, loss = self._optimise(problems.select(problem_indices), guesses)
        # Sort by problem and then by loss, so that the first plan of each problem is its best.
        order = np.lexsort((loss, problem_indices))
        first_of_each_problem = np.searchsorted(problem_indices[order], np.arange(len(previous_plans)))
        return plans[order[first_of_each_problem]]

    def _initial_guesses(self, problems: _PlanningProblems, previous_plans: Array) -> tuple[Array, NDArray[np.int64]]:
        """Return the plans to start from, and the index of the problem that each belongs to.

        Every problem gets the better of the LQR's plan and the rest of its previous plan. If both are poor, it also
        gets restarts from the best first impulses of a grid.
        """
        count = len(previous_plans)
        lqr = self._roll_out(problems, np.empty((count, 1, 0, 2)))
        warm_start = self._roll_out(problems, previous_plans[:, None, 1:])
        warm_start_is_better = warm_start.loss < lqr.loss
        guesses = np.where(warm_start_is_better[..., None], warm_start.plans[:, 0], lqr.plans[:, 0])
        problem_indices = np.arange(count)

        best_loss = np.minimum(lqr.loss, warm_start.loss)[:, 0]
        restarted = np.flatnonzero(best_loss > self._settings.restart_loss)
        if len(restarted):
            first_inputs = np.tile(_FIRST_INPUT_GRID[:, None], (len(restarted), 1, 1, 1))
            grid = self._roll_out(problems.select(restarted), first_inputs)
            best_candidates = np.argsort(grid.loss)[:, :_RESTART_COUNT]
            restarts = np.take_along_axis(grid.plans, best_candidates[..., None, None], axis=1)
            guesses = np.concatenate([guesses, *restarts])
            problem_indices = np.concatenate([problem_indices, np.repeat(restarted, _RESTART_COUNT)])
        return guesses, problem_indices

    def _roll_out(
        self, problems: _PlanningProblems, first_inputs: Array, *, with_jacobians: bool = False
    ) -> _PlanRollout:
        """Predict the plans that begin with `first_inputs`, and follow the LQR from there up to the horizon.

        The axes of `first_inputs` are the problem, the candidate plan, the step and the input.
        """
        task = self._task
        params = task.params
        batch_shape = first_inputs.shape[:2]
        given_steps = first_inputs.shape[2]
        model_params = ModelParams(*unstack(problems.model_params[:, None]))

        plans = np.empty((*batch_shape, self._horizon, 2))
        loss = np.zeros(batch_shape)
        dropped = np.zeros(batch_shape, bool)
        residuals = []
        jacobians = []
        motion_by_plan = np.zeros((*batch_shape, 5, self.plan_width if with_jacobians else 0))

        motion, rows, origin = to_stick_state(task.table, problems.rows[:, None], problems.states[:, None])
        row = row_at(task.table, rows)
        cos, sin, target = crossing_at(row, origin.lead_cos, origin.lead_sin)
        for step in range(self._horizon):
            if step < given_steps:
                plans[:, :, step] = first_inputs[:, :, step]
            else:
                plans[:, :, step] = self._normalised_lqr_inputs(rows, stack(*motion) - stack(*target), model_params)
            if params.min_flight_time:
                plans[:, :, step] = self._with_long_enough_flight(plans[:, :, step], rows, motion.spin, model_params)
            impulse, offset = self._to_si_units(plans[:, :, step])
            turn = row.turn
            flight = predict_flight(task, model_params, motion, cos, sin, turn, impulse, offset)
            if with_jacobians:
                step_jacobians = prediction_jacobians(model_params, motion, cos, sin, turn, flight)
                motion_by_plan = step_jacobians.state @ motion_by_plan
                motion_by_plan[..., 2 * step : 2 * step + 2] = step_jacobians.inputs * self._input_scales
            slowness_scale = self._settings.slow_flight_weight**0.5 * params.peak_spin / np.abs(turn)
            slowness = slowness_scale * np.maximum(flight.flight_time - row.flight_time, 0)

            motion = flight.motion
            rows = to_index(row.next_row)
            row = row_at(task.table, rows)
            cos, sin, target = crossing_at(row, origin.lead_cos, origin.lead_sin)
            dropped |= flight.failure != 0
            squared_distance = distance_squared(params, motion, target)
            loss += 1 - reward(squared_distance, ~dropped) + slowness**2

            if with_jacobians:
                # The derivative of the lost reward with respect to d² gives the weights of a least-squares problem.
                weights = stack(reward(squared_distance, True)) / (REWARD_WIDTH * task.error_scales)
                residuals.append(weights * (stack(*motion) - stack(*target)))
                jacobians.append(weights[..., None] * motion_by_plan)

                slowness_by_spin = stack(-slowness_scale * (slowness > 0) * flight.flight_time**2 / turn)
                spin_by_plan = motion_by_plan[..., -1:, :]
                residuals.append(slowness[..., None])
                jacobians.append(slowness_by_spin[..., None] * spin_by_plan)
        loss += _DROP_LOSS * dropped
        return _PlanRollout(plans, loss, residuals, jacobians)

    def _with_long_enough_flight(self, inputs: Array, rows: Index, spin: Real, model_params: ModelParams) -> Array:
        """Return normalised inputs in which r is changed, where it would make a flight too short."""
        impulse, offset = self._to_si_units(inputs)
        next_spin = spin + impulse * (offset + model_params.offset_bias) / model_params.inertia
        fastest = np.copysign(self._fastest_spins[rows], row_at(self._task.table, rows).turn)
        slower_offset = offset_for_spin(impulse, spin, fastest, model_params.inertia) - model_params.offset_bias
        normalised_offset = np.clip(slower_offset / self._task.max_offset, -1, 1)
        return stack(inputs[..., 0], np.where(next_spin / fastest > 1, normalised_offset, inputs[..., 1]))

    def _normalised_lqr_inputs(self, rows: NDArray[np.int64], errors: Array, model_params: ModelParams) -> Array:
        inputs = stack(*self._lqr.inputs(rows, errors, model_params))
        return np.asarray(np.clip((inputs - self._input_centre) / self._input_scales, -1, 1))

    def _optimise(self, problems: _PlanningProblems, plans: Array) -> tuple[Array, Array]:
        """Improve each plan in place until it stops improving. Return the plans and their losses."""
        loss = self._roll_out(problems, plans[:, None]).loss[:, 0]
        active = np.flatnonzero(loss > 1e-6)
        for _ in range(self._iterations):
            if not len(active):
                break
            active_problems = problems.select(active)
            trials = self._roll_out(active_problems, self._levenberg_marquardt_trials(active_problems, plans[active]))
            best_trial = trials.loss.argmin(axis=1)
            improvement = loss[active] - trials.loss.min(axis=1)
            improved = improvement > 0
            plans[active[improved]] = trials.plans[improved, best_trial[improved]]
            loss[active[improved]] -= improvement[improved]
            active = active[improvement > self._settings.tolerance]
        return plans, loss

    def _levenberg_marquardt_trials(self, problems: _PlanningProblems, plans: Array) -> Array:
        """Return the plans after one damped Gauss–Newton step, for each damping, clipped to the limits."""
        rollout = self._roll_out(problems, plans[:, None], with_jacobians=True)
        residuals = np.concatenate(rollout.residuals, axis=2)[:, 0]
        jacobian = np.concatenate(rollout.jacobians, axis=2)[:, 0]
        gradient = np.einsum("nki,nk->ni", jacobian, residuals)

        # An input that is at a limit stays there, unless the descent direction points away from the limit.
        flat_plans = plans.reshape(len(plans), -1)
        is_free = (np.abs(flat_plans) < 1) | (flat_plans * gradient > 0)
        jacobian *= is_free[:, None]

        # One eigendecomposition of JᵀJ serves all the dampings.
        eigenvalues, eigenvectors = np.linalg.eigh(jacobian.transpose(0, 2, 1) @ jacobian)
        rotated_gradient = np.einsum("nij,ni->nj", eigenvectors, gradient * is_free)[:, None]
        damped_eigenvalues = np.abs(eigenvalues[:, None]) + _DAMPINGS[:, None]
        steps = (rotated_gradient / damped_eigenvalues) @ eigenvectors.transpose(0, 2, 1)
        trials = np.asarray(np.clip(flat_plans[:, None] - steps, -1, 1))
        return trials.reshape(len(plans), -1, self._horizon, 2)


class MPC(Policy):
    """Plans `horizon` impulses that maximise the task's reward within the limits, applies one, and replans.

    It predicts with the task's own step function and with `AdaptiveLQR`'s estimate of the mass and inertia. The
    initial guesses are the LQR's plan, the last plan and, far from the orbit, the best of a grid of first impulses.
    Each guess is refined by up to `iterations` projected Levenberg–Marquardt steps. The estimate and the plan are
    kept in the state that `predict` returns.

    The defaults are `horizon=6` and `iterations=20`. If the task has a `min_flight_time`, they are 4 and 8.
    """

    _assumptions = ("min_flight_time",)

    def __init__(self, env: AnyEnv, horizon: int | None = None, iterations: int | None = None) -> None:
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


class Oracle(Policy):
    """`EKFMPC`'s planner with access to the true state, hidden parameters and gravity, but not to future noise.

    It is a reference for the other policies, and does not compete with them. It reads the true values from `env`, so
    it can play only in that env. `evaluate` and `rollout` connect it to the envs that they make.
    """

    _privilege = "truth"

    def __init__(self, env: AnyEnv, horizon: int | None = None, iterations: int | None = None) -> None:
        super().__init__(env)
        self._env = env
        self._planner = MPCPlanner(self.task, horizon, iterations, CAUTIOUS)
        self.memory_widths = (self._planner.plan_width, len(self.task.observation_names), len(STATE))

    def _bind_to_env(self, env: AnyEnv) -> Oracle:
        bound = copy.copy(self)
        bound._env = env  # noqa: SLF001 (the copy is of this class)
        return bound

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        previous_plans, last_observations, last_states, *_ = memory
        env_states = get_env_attrs(self._env, "state")
        env_was_reset = env_states[0] is not None
        same_batch_size = len(env_states) == len(observations)
        # If the observations have changed and the env's state has not, they come from another env.
        env_stood_still = np.array_equal(env_states, last_states)
        observations_changed = not np.array_equal(observations, last_observations)
        if not env_was_reset or not same_batch_size or (env_stood_still and observations_changed):
            raise ValueError(
                "The oracle reads the env that it was made for, but these observations come from another env. "
                "Make an oracle for that env."
            )

        states = np.array(env_states)
        rows = nearest_rows(self.task, states[:, THETA], commands_of(self.task, observations))
        impulse, offset, plans = self._planner.plan(states, rows, self._true_model_params(), previous_plans)
        return self.task.action_for(impulse, offset), (plans, observations.copy(), states)

    def _true_model_params(self) -> ModelParams:
        hidden = get_env_attrs(self._env, "hidden")
        return ModelParams(
            mass=np.array([values["mass"] for values in hidden]),
            inertia=np.array([values["inertia"] for values in hidden]),
            gravity=np.array(get_env_attrs(self._env, "gravity")),
            friction=np.array([values["friction"] for values in hidden]),
            offset_bias=np.array([values["offset_bias"] for values in hidden]),
        )
