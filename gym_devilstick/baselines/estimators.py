"""How controllers estimate the state and the stick: as observed, by least squares, or by an extended Kalman filter."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gym_devilstick.baselines import prediction_model
from gym_devilstick.baselines.policy import Actions, Memory
from gym_devilstick.baselines.prediction_model import Estimate, ModelParams, columns, from_columns
from gym_devilstick.envs.task import Task, inputs_of_action
from gym_devilstick.mdp.params import DISTURBANCES
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.target import row_at
from gym_devilstick.model.array_ops import Real, clip, where
from gym_devilstick.model.dynamics import apply_impulse, free_flight
from gym_devilstick.utils.validation import Array

_PRIOR_JUMP = 0.1
"""`MassEstimator` counts the nominal stick as one observed jump of this size, in units of Rω̂ or ω̂."""

# The filter's state is the motion (hx, hy, vx, vy, ω), then the hidden parameters (m₀/m, J₀/J, μ, the offset's bias).
# m₀ and J₀ are the nominal mass and inertia.
_STATE_SIZE = 9
_MOTION = slice(0, 5)
_HIDDEN = slice(5, 9)
_MASS_AND_INERTIA = slice(5, 7)

# The estimate of the hidden parameters is clipped to these limits.
_HIDDEN_LOW = np.array([0.05, 0.02, 0.0, -np.inf])[:, None]
_HIDDEN_HIGH = np.array([20.0, 200.0, 10.0, np.inf])[:, None]

# A filter that trusts its model or its sensors completely fails at the first unexpected measurement. So it assumes at
# least this much uncertainty. The noise is in the units of the distance d and of normalised actions.
_MIN_SPREAD = 0.1
_MIN_SENSOR_NOISE = 2e-3
_MIN_ACTUATOR_NOISE = 3e-3
_MIN_PUSH_PROBABILITY = 1e-5
_MIN_PUSH_SIZE = 0.05

_CHUNK_SIZE = 512
"""The matrices of so many envs fit into the processor's cache."""


class Estimator:
    """The base class, which believes the observations and the task.

    In each step, a policy calls `update`, and then `remember_actions` with the actions that are applied. An estimator
    has the first arrays of a memory, and passes the others on.
    """

    memory_widths: tuple[int, ...] = ()

    def __init__(self, task: Task) -> None:
        self._task = task
        self._nominal = prediction_model.nominal_params(task)

    def update(self, observations: Array, memory: Memory) -> tuple[Estimate, Memory]:
        """Take in plain observations. Return the estimate, and the new memory."""
        hx, hy, cos, sin, vx, vy, spin, *goal = columns(observations)
        table, rows = prediction_model.find_rows(self._task, cos, sin, goal)
        length = (cos * cos + sin * sin + 1e-30) ** 0.5  # a user's wrapper may have added noise
        return Estimate(Motion(hx, hy, vx, vy, spin), cos / length, sin / length, table, rows, self._nominal), memory

    def remember_actions(self, memory: Memory, actions: Actions) -> Memory:
        """A second call replaces the actions of the first."""
        return memory


class MassEstimator(Estimator):
    """Regresses each observed jump y, in velocity and in ω, on the jump x that the nominal stick would have made.

    The memory holds the last (cos θ, sin θ, vx, vy, ω, turn), the last (I, r), and the sums Σx² and Σxy for v and
    for ω. At the start of an episode it holds a zero impulse, which adds nothing to the sums.
    """

    memory_widths = (6, 2, 4)

    def update(self, observations: Array, memory: Memory) -> tuple[Estimate, Memory]:
        seen, _ = super().update(observations, ())
        last_state, inputs, sums, *others = memory
        sums = sums + from_columns(self._regression_terms(columns(last_state), columns(inputs), seen.motion))
        velocity_xx, velocity_xy, spin_xx, spin_xy = columns(sums)

        # The two slopes are m₀/m and J₀/J, where m₀ and J₀ are the nominal values.
        prior_weight = _PRIOR_JUMP**2
        mass_ratio = clip((velocity_xy + prior_weight) / (velocity_xx + prior_weight), 0.2, 20.0)
        # Inertia grows with mass, and the mass is known better. So the mass ratio is the prior for the inertia ratio.
        inertia_ratio = clip((spin_xy + prior_weight * mass_ratio) / (spin_xx + prior_weight), 0.2, 200.0)
        nominal = self._nominal
        belief = ModelParams(nominal.mass / mass_ratio, nominal.inertia / inertia_ratio, nominal.gravity)
        state = from_columns([seen.cos, seen.sin, *seen.motion[2:], row_at(seen.table, seen.rows).turn])
        return seen._replace(belief=belief), (state, inputs, sums, *others)

    def _regression_terms(self, last_state: list[Real], inputs: list[Real], motion: Motion) -> list[Real]:
        params, nominal = self._task.params, self._nominal
        cos, sin, last_vx, last_vy, last_spin, turn = last_state
        impulse, offset = inputs
        x_vx, x_vy, x_spin = apply_impulse(0.0, 0.0, 0.0, cos, sin, impulse, offset, nominal.mass, nominal.inertia)

        # Gravity has changed vy since the impulse, so the flight is undone first.
        direction = where(turn < 0, -1.0, 1.0)
        flight_time = direction * turn / clip(direction * motion.spin, params.min_spin, math.inf)
        _, _, vy_after_impulse = free_flight(0.0, 0.0, 0.0, motion.vy, -flight_time, nominal.gravity)
        return [
            params.velocity_weight * (x_vx * x_vx + x_vy * x_vy),
            params.velocity_weight * (x_vx * (motion.vx - last_vx) + x_vy * (vy_after_impulse - last_vy)),
            params.spin_weight * x_spin * x_spin,
            params.spin_weight * x_spin * (motion.spin - last_spin),
        ]

    def remember_actions(self, memory: Memory, actions: Actions) -> Memory:
        return memory[0], inputs_of_action(self._task, actions), *memory[2:]


class FilterMemory(NamedTuple):
    mean: Array  # at the last observation
    covariance: Array  # flattened
    crossing: Array  # that observation's cos θ and sin θ, and the turn of the flight after it
    inputs: Array  # the (I, r) of each impulse since then, oldest first
    impulse_count: Array  # in the episode so far. `update` counts the coming impulse too.


class KalmanFilter(Estimator):
    """Estimates the motion and four hidden parameters, and predicts across the task's delay.

    It takes the sizes of the noise and of the spreads from the task, unless `disturbances` gives them. Inside, the last
    axis of a vector or a matrix is the env. NumPy is much faster that way round.
    """

    def __init__(self, task: Task, disturbances: Mapping[str, float] | None = None) -> None:
        super().__init__(task)
        advice = task.expected_disturbances
        sizes = {name: float(max(getattr(task.settings, name), advice.get(name, 0.0))) for name in DISTURBANCES}
        sizes.update(disturbances or {})
        self.sizes = sizes
        self._delay = task.settings.observation_delay
        self.memory_widths = (_STATE_SIZE, _STATE_SIZE**2, 3, 2 * (self._delay + 1), 1)

        sensor_noise = [sizes["position_noise"]] * 2 + [sizes["velocity_noise"]] * 2 + [sizes["spin_noise"]]
        self._sensor_variance = np.maximum(sensor_noise, _MIN_SENSOR_NOISE * task.error_scales) ** 2
        self._impulse_std = max(sizes["impulse_noise"], _MIN_ACTUATOR_NOISE)
        self._offset_std = max(sizes["offset_noise"], _MIN_ACTUATOR_NOISE * task.max_offset)

        push_probability = sizes["push_probability"] if sizes["push_size"] > 0 else 0.0
        push_probability = min(max(push_probability, _MIN_PUSH_PROBABILITY), 1 - 1e-9)
        self._push_log_odds = math.log(push_probability / (1 - push_probability))
        self._push_std = max(sizes["push_size"], _MIN_PUSH_SIZE * Motion(*task.error_scales).vx)

        self._prior_mean, self._prior_covariance = _prior(sizes, self._sensor_variance)

    def update(self, observations: Array, memory: Memory) -> tuple[Estimate, Memory]:
        (measured, cos, sin, table, rows, _), _ = super().update(observations, ())
        last = FilterMemory(*memory[:5])
        mean, covariance = self._filter(np.array(measured).reshape(5, -1), last)
        crossing = from_columns([cos, sin, row_at(table, rows).turn])
        motion, belief = self._split(mean.T)
        observed = Estimate(motion, cos, sin, table, rows, belief)
        [impulse_count] = columns(last.impulse_count)
        present = prediction_model.predict_across_delay(self._task, observed, columns(last.inputs), impulse_count)
        covariance = covariance.reshape(_STATE_SIZE**2, -1).T
        return present, (mean.T, covariance, crossing, last.inputs[:, 2:], last.impulse_count + 1, *memory[5:])

    def remember_actions(self, memory: Memory, actions: Actions) -> Memory:
        earlier = FilterMemory(*memory[:5]).inputs[:, : 2 * self._delay]
        return *memory[:3], np.concatenate([earlier, inputs_of_action(self._task, actions)], axis=1), *memory[4:]

    def _split(self, means: Array) -> tuple[Motion, ModelParams]:
        *motion, mass_ratio, inertia_ratio, friction, offset_bias = columns(means)
        mass, inertia, gravity, _, _ = self._nominal
        return Motion(*motion), ModelParams(mass / mass_ratio, inertia / inertia_ratio, gravity, friction, offset_bias)

    def _filter(self, measured: Array, last: FilterMemory) -> tuple[Array, Array]:
        """Return the mean and the covariance at the crossing at which the motion was measured."""
        # Until the delay has passed, the env only repeats its first observation.
        [starting] = np.nonzero(last.impulse_count[:, 0] <= self._delay)
        count = measured.shape[1]
        mean, covariance = last.mean.T.copy(), last.covariance.T.copy().reshape(_STATE_SIZE, _STATE_SIZE, count)
        if len(starting) < count:
            with np.errstate(all="ignore"):  # the envs that start have no estimate yet
                jacobian, flight_time = self._predict_mean(last, mean)
                for first in range(0, count, _CHUNK_SIZE):
                    envs = (..., slice(first, first + _CHUNK_SIZE))
                    _predict_covariance(covariance[envs], jacobian[envs])
                    self._correct(mean[envs], covariance[envs], flight_time[envs], measured[envs])
        if len(starting):
            mean[_MOTION, starting] = measured[:, starting]
            mean[_HIDDEN, starting] = self._prior_mean[:, None]
            covariance[..., starting] = self._prior_covariance[..., None]
        return mean, covariance

    def _predict_mean(self, last: FilterMemory, mean: Array) -> tuple[Array, Array]:
        """Move the mean one impulse on, in place. Return the Jacobian [F W] by the state and the noise, and δ."""
        motion, belief = self._split(last.mean)
        cos, sin, turn = columns(last.crossing)
        impulse, offset, *_ = columns(last.inputs)
        flight = prediction_model.predict_flight(self._task, belief, motion, cos, sin, turn, impulse, offset)
        mean[_MOTION] = np.array(flight.motion).reshape(5, -1)

        # Scale the Jacobian's columns to the filter's state, and to noise with a standard deviation of 1.
        jacobian = prediction_model.flight_jacobian(belief, motion, cos, sin, turn, flight).reshape(5, 11, -1)
        jacobian[:, 5] /= self._nominal.mass
        jacobian[:, 6] /= self._nominal.inertia
        jacobian[:, -2] *= self._impulse_std * impulse
        jacobian[:, -1] *= self._offset_std
        return jacobian, np.atleast_1d(flight.flight_time)

    def _correct(self, mean: Array, covariance: Array, flight_time: Real, measured: Array) -> None:
        """The correction step, in place.

        A push of one standard deviation along x or y would change the state by a column of the 9×2 matrix G. If a push
        explains the innovation y better than noise does, GGᵀ is added to the prediction's covariance P. The measurement
        then corrects the velocity, and leaves the hidden parameters almost unchanged.
        """
        push_effect = np.zeros((_STATE_SIZE, 2, mean.shape[1]))
        push_effect[0, 0] = push_effect[1, 1] = self._push_std * flight_time
        push_effect[2, 0] = push_effect[3, 1] = self._push_std
        innovation = measured - mean[_MOTION]

        # Cholesky's elimination multiplies the motion's rows of [P G y] by L⁻¹, where S = L·Lᵀ is y's covariance.
        whitened = np.concatenate([covariance[_MOTION], push_effect[_MOTION], innovation[:, None]], axis=1)
        for index, variance in enumerate(self._sensor_variance):
            row = whitened[index]
            row /= np.sqrt(row[index] + variance)
            whitened[index + 1 :] -= row[index + 1 : 5, None] * row
        # So these are all products of the form AᵀS⁻¹B.
        products = np.einsum("kin,kjn->ijn", whitened[:, :-1], whitened)
        of_state, of_push = products[:_STATE_SIZE], products[_STATE_SIZE:, _STATE_SIZE:]
        mean += of_state[:, -1]
        covariance -= of_state[:, :_STATE_SIZE]

        # What a push changes follows from the Woodbury identity, with u = GᵀS⁻¹y and the 2×2 matrix M = I + GᵀS⁻¹G.
        [pushed] = np.nonzero(_log_likelihood_ratio(columns(of_push.reshape(6, -1).T)) > [-self._push_log_odds])
        if len(pushed):
            effect = np.moveaxis(push_effect[..., pushed] - of_state[:, _STATE_SIZE:-1, pushed], -1, 0)
            gain = effect @ np.linalg.inv(np.eye(2) + of_push[:, :2, pushed].T)
            mean[:, pushed] += np.einsum("nik,kn->in", gain, of_push[:, 2, pushed])
            covariance[..., pushed] += np.einsum("nik,njk->ijn", gain, effect)
        mean[_HIDDEN] = np.minimum(np.maximum(mean[_HIDDEN], _HIDDEN_LOW), _HIDDEN_HIGH)


def _predict_covariance(covariance: Array, jacobian: Array) -> None:
    """Make P into F·P·Fᵀ + W·Wᵀ. The hidden parameters never change, so F needs only the rows of the motion."""
    moved = np.einsum("ikn,kjn->ijn", jacobian[:, :_STATE_SIZE], covariance)
    of_motion = np.einsum("ikn,jkn->ijn", np.concatenate([moved, jacobian[:, _STATE_SIZE:]], axis=1), jacobian)
    # Rounding errors would make the covariance asymmetric over time.
    covariance[_MOTION, _MOTION] = 0.5 * (of_motion + of_motion.swapaxes(0, 1))
    covariance[_MOTION, _HIDDEN] = moved[:, _HIDDEN]
    covariance[_HIDDEN, _MOTION] = moved[:, _HIDDEN].swapaxes(0, 1)


def _log_likelihood_ratio(products: list[Any]) -> Any:
    """Return the log of y's likelihood with a push, divided by that without one. It is (uᵀM⁻¹u − log det M)/2."""
    xx, xy, u_x, _, yy, u_y = products
    determinant = (1 + xx) * (1 + yy) - xy * xy
    quadratic_form = ((1 + yy) * u_x * u_x - 2 * xy * u_x * u_y + (1 + xx) * u_y * u_y) / determinant
    return (quadratic_form - np.log(determinant)) / 2


def _prior(sizes: Mapping[str, float], sensor_variance: Array) -> tuple[Array, Array]:
    """Return the mean of the hidden parameters and the whole covariance, at the start of an episode."""
    # m₀/m = 1/x and J₀/J = 1/(x·y), because the mass scales the inertia too. x and y are uniform in 1 ± spread.
    spreads = np.maximum([sizes["mass_spread"], sizes["inertia_spread"]], _MIN_SPREAD)
    mean_x, mean_y = np.arctanh(spreads) / spreads  # the means of 1/x and 1/y
    mean_square_x, mean_square_y = 1 / (1 - spreads**2)  # the means of 1/x² and 1/y²
    second_moments = mean_square_x * np.array([[1, mean_y], [mean_y, mean_square_y]])
    products_of_means = mean_x**2 * np.outer([1, mean_y], [1, mean_y])
    has_spread = sizes["mass_spread"] > 0 or sizes["inertia_spread"] > 0
    mass_ratio, inertia_ratio = (mean_x, mean_x * mean_y) if has_spread else (1.0, 1.0)

    # The friction is uniform from 0 to its maximum, and the bias is uniform within ± its maximum.
    max_friction = sizes["max_friction"]
    covariance = np.diag([*sensor_variance, 0.0, 0.0, max_friction**2 / 12, sizes["offset_bias"] ** 2 / 3])
    covariance[_MASS_AND_INERTIA, _MASS_AND_INERTIA] = second_moments - products_of_means
    return np.array([mass_ratio, inertia_ratio, max_friction / 2, 0.0]), covariance
