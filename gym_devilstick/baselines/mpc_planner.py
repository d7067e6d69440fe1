"""Plans of a few impulses that maximise the task's reward, which all the MPCs share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.baselines.lqr_design import PeriodicLQR
from gym_devilstick.baselines.prediction_model import ModelParams, predict_flight, prediction_jacobians
from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.mdp.reward import REWARD_WIDTH, distance_squared, reward
from gym_devilstick.mdp.target import crossing_at
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.utils.validation import Array, check_integer

_DROP_LOSS = 30.0
"""A drop also forfeits the reward beyond the horizon."""
_OPENINGS = stack(*np.meshgrid(np.linspace(-0.8, 1, 7), np.linspace(-0.9, 0.9, 7))).reshape(-1, 2)
_OPENINGS_KEPT = 4
_DAMPINGS = np.array([1e-4, 1e-2, 1e-1, 1.0, 10.0])
_CHUNK = 512


class PlannerSettings(NamedTuple):
    """How a planner searches.

    Attributes:
        far: A plan that loses more than this may lie in a poor local optimum, so other openings are tried.
        tolerance: A plan is left alone once a step gains less than this.
        slowness: The price of the square of the time by which a flight outlasts the orbit's, in units of Δθ*/ω̂. A
            slow stick magnifies every error, which a plan without noise cannot see.
    """

    far: float
    tolerance: float
    slowness: float


GREEDY, CAUTIOUS = (
    PlannerSettings(far=0.3, tolerance=1e-4, slowness=0.0),
    PlannerSettings(far=3.0, tolerance=1e-3, slowness=0.2),
)


class _PlanningProblems(NamedTuple):
    """What the plans start from: a row for each env."""

    states: Array
    beliefs: Array

    def take(self, rows: NDArray[np.int64] | slice) -> _PlanningProblems:
        return _PlanningProblems(self.states[rows], self.beliefs[rows])


class _PlanRollout(NamedTuple):
    """For each env and candidate. With slopes, `residuals` is a least-squares form of the loss about the plan."""

    plans: Array
    loss: Array
    residuals: list[Array]
    slopes: list[Array]


class MPCPlanner:
    """Plans are in normalised units whatever the env's are."""

    def __init__(self, task: TaskDefinition, horizon: int, iterations: int, style: PlannerSettings) -> None:
        self._task, self._regulator, self._style = task, PeriodicLQR(task), style
        self._horizon = check_integer("horizon", horizon, 2, 50)
        self._iterations = check_integer("iterations", iterations, 0, 1000)
        self.width = 2 * self._horizon
        self._scales = task.input_scales
        self._centre = task.input_centre

    def __call__(self, states: Array, belief: ModelParams, previous: Array) -> tuple[tuple[Array, ...], Array]:
        """Return the first (I, r) of each plan, and the plans, which are `previous` in the next call."""
        problems = _PlanningProblems(states, np.broadcast_to(stack(*belief), (len(states), len(belief))))
        last = previous.reshape(-1, self._horizon, 2)
        plans = np.empty_like(last)
        for first in range(0, len(states), _CHUNK):
            rows = slice(first, first + _CHUNK)
            plans[rows] = self._plan(problems.take(rows), last[rows])
        return unstack(plans[:, 0] * self._scales + self._centre), plans.reshape(previous.shape)

    def _plan(self, problems: _PlanningProblems, previous: Array) -> Array:
        size = len(previous)
        lqr, warm = (self._roll_out(problems, each) for each in (np.empty((size, 1, 0, 2)), previous[:, None, 1:]))
        owners, plans = np.arange(size), np.where((warm.loss < lqr.loss)[..., None], warm.plans[:, 0], lqr.plans[:, 0])
        far = np.flatnonzero(np.minimum(lqr.loss, warm.loss)[:, 0] > self._style.far)
        if len(far):
            others = self._roll_out(problems.take(far), np.tile(_OPENINGS[:, None], (len(far), 1, 1, 1)))
            kept = np.take_along_axis(others.plans, np.argsort(others.loss)[:, :_OPENINGS_KEPT, None, None], axis=1)
            owners = np.concatenate([owners, np.repeat(far, _OPENINGS_KEPT)])
            plans = np.concatenate([plans, *kept])
        plans, loss = self._refine(problems.take(owners), plans)
        order = np.lexsort((loss, owners))
        return plans[order[np.searchsorted(owners[order], np.arange(size))]]

    def _roll_out(self, problems: _PlanningProblems, openings: Array, *, with_slopes: bool = False) -> _PlanRollout:
        """Roll out `openings` (env, candidate, step, input), continued by the LQR up to the horizon."""
        task, c, shape = self._task, self._task.params, openings.shape[:2]
        price = self._style.slowness**0.5 * c.peak_spin / c.step_angle
        belief = ModelParams(*unstack(problems.beliefs[:, None]))
        motion, row, origin = task.placement(problems.states[:, None])
        forecast = _PlanRollout(np.empty((*shape, self._horizon, 2)), np.zeros(shape), [], [])
        dropped, by_plan = np.zeros(shape, bool), np.zeros((*shape, 5, self.width * with_slopes))
        cos, sin, target = crossing_at(c, task.orbit_table, row, origin)
        for step in range(self._horizon):
            plan = forecast.plans[:, :, step]
            if step < openings.shape[2]:
                plan[:] = openings[:, :, step]
            else:
                inputs = stack(*self._regulator(row, stack(*motion) - stack(*target), belief))
                plan[:] = np.clip((inputs - self._centre) / self._scales, -1, 1)
            result = predict_flight(task, belief, motion, cos, sin, *unstack(plan * self._scales + self._centre))
            if with_slopes:
                by = prediction_jacobians(task, belief, motion, cos, sin, result)
                by_plan = by.state @ by_plan
                by_plan[..., 2 * step : 2 * step + 2] = by.inputs * self._scales
            late = price * np.maximum(result.flight_time - task.orbit.flight_times[row], 0)
            motion, row = result.motion, (row + 1) % len(task.orbit)
            cos, sin, target = crossing_at(c, task.orbit_table, row, origin)
            dropped |= result.failure != 0
            squared = distance_squared(c, motion, target)
            forecast.loss[:] += 1 - reward(squared, ~dropped) + late**2
            if with_slopes:
                # The slope of the lost reward in d² turns the reward into weighted least squares about this plan.
                weights = stack(reward(squared, True)) / (REWARD_WIDTH * task.error_scales)
                late_by_spin = stack(-price * (late > 0) * result.flight_time**2 / c.step_angle)
                forecast.residuals.extend([weights * (stack(*motion) - stack(*target)), late[..., None]])
                forecast.slopes.extend([weights[..., None] * by_plan, late_by_spin[..., None] * by_plan[..., 4:, :]])
        forecast.loss[:] += _DROP_LOSS * dropped
        return forecast

    def _refine(self, problems: _PlanningProblems, plans: Array) -> tuple[Array, Array]:
        """Improve each plan until it stops improving. Return the plans and their losses."""
        loss = self._roll_out(problems, plans[:, None]).loss[:, 0]
        active = np.flatnonzero(loss > 1e-6)
        for _ in range(self._iterations):
            if not len(active):
                break
            some = problems.take(active)
            trials = self._roll_out(some, self._trial_plans(some, plans[active]))
            best = trials.loss.argmin(axis=1)
            gain = loss[active] - trials.loss.min(axis=1)
            better = gain > 0
            plans[active[better]] = trials.plans[better, best[better]]
            loss[active[better]] -= gain[better]
            active = active[gain > self._style.tolerance]
        return plans, loss

    def _trial_plans(self, problems: _PlanningProblems, plans: Array) -> Array:
        """Return a Gauss–Newton step from each plan for each damping, held within the limits."""
        forecast, flat = self._roll_out(problems, plans[:, None], with_slopes=True), plans.reshape(len(plans), -1)
        residuals, by_plan = (np.concatenate(parts, axis=2)[:, 0] for parts in (forecast.residuals, forecast.slopes))
        gradient = np.einsum("nki,nk->ni", by_plan, residuals)
        free = (np.abs(flat) < 1) | (flat * gradient > 0)
        by_plan *= free[:, None]
        curvatures, axes = np.linalg.eigh(by_plan.transpose(0, 2, 1) @ by_plan)
        along = np.einsum("nij,ni->nj", axes, gradient * free)[:, None]
        steps = (along / (np.abs(curvatures[:, None]) + _DAMPINGS[:, None])) @ axes.transpose(0, 2, 1)
        return np.asarray(np.clip(flat[:, None] - steps, -1, 1)).reshape(len(plans), -1, self._horizon, 2)
