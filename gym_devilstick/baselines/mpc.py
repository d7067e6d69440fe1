"""Receding-horizon optimisation of the task's own reward."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_devilstick._checks import Array, integer
from gym_devilstick.baselines import estimation
from gym_devilstick.baselines.lqr import INPUT_WEIGHT, feedback, periodic_gains
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs.task import AnyEnv
from gym_devilstick.model.dynamics import components, kick, stack
from gym_devilstick.rules import ingredients

_DROP_LOSS = 30.0
"""A drop also forfeits the reward beyond the horizon."""
_FAR = 0.3
"""A plan that loses more than this may lie in a poor local optimum, so other openings are tried."""
_OPENINGS = stack(*np.meshgrid(np.linspace(-0.8, 1, 7), np.linspace(-0.9, 0.9, 7))).reshape(-1, 2)
_OPENINGS_KEPT = 4
_DAMPINGS = np.array([1e-4, 1e-2, 1e-1, 1.0, 10.0])
_CHUNK = 256


class _Problems(NamedTuple):
    """What the plans start from: a row for each env."""

    states: Array
    mass: Array
    inertia: Array

    def take(self, rows: NDArray[np.int64] | slice) -> _Problems:
        return _Problems(self.states[rows], self.mass[rows], self.inertia[rows])


class MPC(Policy):
    """Plans `horizon` impulses that maximise the task's reward within the limits, applies one, and replans.

    It predicts with the task's own rules and `AdaptiveLQR`'s estimate of the stick. Plans start from the LQR's,
    from the last plan and, far from the orbit, from the best of a grid of first impulses. Each is refined by up to
    `iterations` projected Levenberg–Marquardt steps. The estimate and the plan live in `predict`'s state.
    """

    def __init__(self, env: AnyEnv, horizon: int = 6, iterations: int = 20) -> None:
        super().__init__(env)
        self._horizon = integer("horizon", horizon, 2, 50)
        self._iterations = integer("iterations", iterations, 0, 1000)
        self.memory_widths = (estimation.WIDTH, 2 * self._horizon)
        self._gains = periodic_gains(self._definition, INPUT_WEIGHT)
        # Plans are in normalised units whatever the env's are.
        self._scales = self._definition.input_scales
        self._centre = np.array([np.copysign(self._scales[0], self.task.parameters.phase), 0.0])

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        task, states = self.task, self.task.state_of(observations)
        mass, inertia, sums = estimation.update(self._definition, states, memory[0])
        problems, previous = _Problems(states, mass, inertia), memory[1].reshape(-1, self._horizon, 2)
        plans = np.empty_like(previous)
        for first in range(0, len(states), _CHUNK):
            rows = slice(first, first + _CHUNK)
            plans[rows] = self._plan(problems.take(rows), previous[rows])
        actions = task.action_for(*components(plans[:, 0] * self._scales + self._centre))
        return actions, (estimation.remember(self._definition, states, actions, sums), plans.reshape(memory[1].shape))

    def _plan(self, problems: _Problems, previous: Array) -> Array:
        size = len(previous)
        lqr, _, lqr_loss = self._predict(problems, np.empty((size, 1, 0, 2)))
        warm, _, warm_loss = self._predict(problems, previous[:, None, 1:])
        owners, plans = np.arange(size), np.where((warm_loss < lqr_loss)[..., None], warm[:, 0], lqr[:, 0])
        far = np.flatnonzero(np.minimum(lqr_loss, warm_loss)[:, 0] > _FAR)
        if len(far):
            openings = np.tile(_OPENINGS[:, None], (len(far), 1, 1, 1))
            others, _, loss = self._predict(problems.take(far), openings)
            kept = np.take_along_axis(others, np.argsort(loss)[:, :_OPENINGS_KEPT, None, None], axis=1)
            owners = np.concatenate([owners, np.repeat(far, _OPENINGS_KEPT)])
            plans = np.concatenate([plans, *kept])
        plans, loss = self._refine(problems.take(owners), plans)
        order = np.lexsort((loss, owners))
        return plans[order[np.searchsorted(owners[order], np.arange(size))]]

    def _predict(self, problems: _Problems, openings: Array) -> tuple[Array, Array, Array]:
        """Roll out `openings` (env, candidate, step, input), continued by the LQR up to the horizon.

        Returns the whole plans, the scaled errors at each step, and the reward that each plan loses.
        """
        task, c = self._definition, self._definition.constants
        states, mass, inertia = (part[:, None] for part in problems)
        motion, row, anchor = task.placement(states)
        shape = (*openings.shape[:2], self._horizon)
        plans, errors = np.empty((*shape, 2)), np.empty((*shape, 5))
        loss, dropped = np.zeros(shape[:2]), np.zeros(shape[:2], bool)

        cos, sin, target = ingredients.crossing(c, task.rows, row, anchor)
        error = stack(*motion) - stack(*target)
        for step in range(self._horizon):
            if step < openings.shape[2]:
                plans[:, :, step] = openings[:, :, step]
            else:
                inputs = stack(*feedback(task, self._gains, row, error, mass, inertia))
                plans[:, :, step] = np.clip((inputs - self._centre) / self._scales, -1, 1)
            impulse, offset = components(plans[:, :, step] * self._scales + self._centre)
            vx, vy, spin = kick(motion.vx, motion.vy, motion.spin, cos, sin, impulse, offset, mass, inertia)
            motion, _, failure = ingredients.flight(c, task.parameters.gravity, motion.hx, motion.hy, vx, vy, spin)
            row = (row + 1) % len(task.orbit)
            cos, sin, target = ingredients.crossing(c, task.rows, row, anchor)
            error = errors[:, :, step] = stack(*motion) - stack(*target)
            dropped |= failure != 0
            loss += 1 - ingredients.reward(ingredients.distance_squared(c, motion, target), ~dropped)
        return plans, errors / task.error_scales, loss + _DROP_LOSS * dropped

    def _refine(self, problems: _Problems, plans: Array) -> tuple[Array, Array]:
        """Improve each plan until it stops improving. Return the plans and their losses."""
        loss = self._predict(problems, plans[:, None])[2][:, 0]
        active = np.flatnonzero(loss > 1e-6)
        for _ in range(self._iterations):
            if not len(active):
                break
            some = problems.take(active)
            trials, _, losses = self._predict(some, self._trial_plans(some, plans[active]))
            best = losses.argmin(axis=1)
            gain = loss[active] - losses.min(axis=1)
            better = gain > 0
            plans[active[better]] = trials[better, best[better]]
            loss[active[better]] -= gain[better]
            active = active[gain > 1e-4]
        return plans, loss

    def _trial_plans(self, problems: _Problems, plans: Array) -> Array:
        """Return a Gauss–Newton step from each plan for each damping, held within the limits."""
        count, width = len(plans), 2 * self._horizon
        flat, identity, nudge = plans.reshape(count, 1, width), np.eye(width), 1e-6
        nudged = flat + nudge * np.vstack([np.zeros(width), identity])
        errors = self._predict(problems, nudged.reshape(count, -1, self._horizon, 2))[1]
        # The slope of the lost reward in d² turns the reward into weighted least squares about this plan.
        squared = np.sum(errors[:, :1] ** 2, axis=-1, keepdims=True)
        weighted = (errors * ingredients.reward(squared, True) / ingredients.REWARD_WIDTH).reshape(count, width + 1, -1)
        slopes = (weighted[:, 1:] - weighted[:, :1]) / nudge
        gradient = np.einsum("nik,nk->ni", slopes, weighted[:, 0])
        free = (np.abs(flat[:, 0]) < 1) | (flat[:, 0] * gradient > 0)
        slopes *= free[..., None]
        curvatures, axes = np.linalg.eigh(slopes @ slopes.transpose(0, 2, 1))
        along = np.einsum("nij,ni->nj", axes, gradient * free)[:, None]
        steps = (along / (np.abs(curvatures[:, None]) + _DAMPINGS[:, None])) @ axes.transpose(0, 2, 1)
        return np.asarray(np.clip(flat - steps, -1, 1)).reshape(count, -1, self._horizon, 2)
