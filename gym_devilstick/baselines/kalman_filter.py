"""An extended Kalman filter for the motion and four hidden parameters, with a prediction across the delay."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from gym_devilstick.baselines.policy import Actions, Memory
from gym_devilstick.baselines.prediction_model import ModelParams, predict_flight, prediction_jacobians
from gym_devilstick.envs.task import Task, inputs_of_action, rows_of
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.params import DISTURBANCES
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.target import row_at
from gym_devilstick.model.array_ops import Index, to_index
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import REDUCED, THETA
from gym_devilstick.utils.validation import Array

FILTER_ASSUMPTIONS = ("observation_delay", *DISTURBANCES)
"""The task's arguments that the filter's design relies on."""

# The filter's state is the motion (hx, hy, vx, vy, ω), then the hidden parameters (m₀/m, J₀/J, μ, the offset's bias).
# m₀ and J₀ are the nominal mass and inertia.
_STATE_SIZE = 9
_MOTION = slice(0, 5)
_HIDDEN = slice(5, 9)
_MASS_AND_INERTIA = slice(5, 7)

# The estimate of the hidden parameters is clipped to these limits.
_HIDDEN_LOW = np.array([0.05, 0.02, 0.0, -np.inf])
_HIDDEN_HIGH = np.array([20.0, 200.0, 10.0, np.inf])

# A filter that trusts its model or its sensors completely fails at the first unexpected measurement. So it assumes at
# least this much uncertainty. The noise is in the units of the distance d and of normalised actions.
_MIN_SPREAD = 0.1
_MIN_SENSOR_NOISE = 2e-3
_MIN_ACTUATOR_NOISE = 3e-3
_MIN_PUSH_PROBABILITY = 1e-5
_MIN_PUSH_SIZE = 0.05

_INPUT_SIZE = 2


class Gaussian(NamedTuple):
    """An estimate of (hx, hy, vx, vy, ω, m₀/m, J₀/J, μ, the offset's bias), for each env."""

    mean: Array
    covariance: Array


class Estimate(NamedTuple):
    """A `Gaussian`, with the angle θ of its crossing and the row of the orbit's table. Those two are known."""

    mean: Array
    covariance: Array
    theta: Array
    rows: Index


class FilterMemory(NamedTuple):
    """The arrays that the filter keeps at the start of a policy's memory. Each has a row for each env.

    Attributes:
        mean: The mean of the estimate at the last observation.
        covariance: The covariance of that estimate, flattened.
        crossing: Its θ and its row.
        inputs: The (I, r) of each impulse since the state that the last observation showed, oldest first.
        impulse_count: The number of impulses in the episode so far.
    """

    mean: Array
    covariance: Array
    crossing: Array
    inputs: Array
    impulse_count: Array


def _split_memory(memory: Memory) -> tuple[FilterMemory, Memory]:
    """Return the filter's part of a policy's memory, and the arrays that follow it."""
    mean, covariance, crossing, inputs, impulse_count, *others = memory
    return FilterMemory(mean, covariance, crossing, inputs, impulse_count), tuple(others)


class KalmanFilter:
    """Estimates the motion and the hidden parameters of a batch of envs.

    It takes the sizes of the noise and of the spreads from the task, unless `disturbances` gives them. It assumes that
    the actions that it is told of are the ones applied. In each step, a policy calls `update`, then `present` and
    `belief` to choose its actions, and then `remember`.

    Attributes:
        memory_widths: The number of columns of each array of `FilterMemory`.
    """

    def __init__(self, task: Task, disturbances: dict[str, float] | None = None) -> None:
        arguments = copy.copy(task.settings)
        vars(arguments).update(disturbances or assumed_disturbances(task))
        self._task = task
        self._delay = task.settings.observation_delay
        self.memory_widths = (_STATE_SIZE, _STATE_SIZE**2, 2, _INPUT_SIZE * (self._delay + 1), 1)

        sensor_noise = [arguments.position_noise] * 2 + [arguments.velocity_noise] * 2 + [arguments.spin_noise]
        sensor_std = np.maximum(sensor_noise, _MIN_SENSOR_NOISE * task.error_scales)
        self._sensor_covariance = np.diag(sensor_std**2)

        actuator_noise = [arguments.impulse_noise, arguments.offset_noise]
        self._actuator_std = np.maximum(actuator_noise, _MIN_ACTUATOR_NOISE * np.array([1, task.max_offset]))

        push_probability = arguments.push_probability if arguments.push_size > 0 else 0.0
        push_probability = min(max(push_probability, _MIN_PUSH_PROBABILITY), 1 - 1e-9)
        self._push_log_odds = math.log(push_probability / (1 - push_probability))
        velocity_scale = Motion(*task.error_scales).vx
        self._push_std = max(arguments.push_size, _MIN_PUSH_SIZE * velocity_scale)

        self._prior = _prior(arguments, self._sensor_covariance)

    def belief(self, mean: Array) -> ModelParams:
        """Return the model parameters, in SI units, that the mean of an estimate stands for."""
        nominal = self._task.parameters
        mass_ratio, inertia_ratio, friction, offset_bias = unstack(mean[:, _HIDDEN])
        return ModelParams(
            nominal.mass / mass_ratio, nominal.inertia / inertia_ratio, nominal.gravity, friction, offset_bias
        )

    def update(self, observations: Array, memory: Memory) -> Estimate:
        """Return the estimate for the crossing at which the observations were measured."""
        last, _ = _split_memory(memory)
        seen = self._task.state_of(observations)
        measured = seen[:, REDUCED]

        # At the start of an episode, the estimate is the prior with the measured motion.
        mean = np.tile(self._prior.mean, (len(seen), 1))
        mean[:, _MOTION] = measured
        covariance = np.tile(self._prior.covariance, (len(seen), 1, 1))

        # Until the delay has passed, the env only repeats its first observation.
        is_new = last.impulse_count[:, 0] > self._delay
        if is_new.any():
            previous = Gaussian(last.mean[is_new], last.covariance[is_new].reshape(-1, _STATE_SIZE, _STATE_SIZE))
            oldest_inputs = last.inputs[is_new, :_INPUT_SIZE]
            predicted, push_effect = self._predict(previous, last.crossing[is_new], oldest_inputs)
            mean[is_new], covariance[is_new] = self._correct(predicted, push_effect, measured[is_new])
        return Estimate(mean, covariance, seen[:, THETA], rows_of(self._task, observations))

    def present(self, estimate: Estimate, memory: Memory) -> tuple[Array, Index]:
        """Return the present states and rows: the estimate, predicted across the impulses that are not observed yet."""
        last, _ = _split_memory(memory)
        past_inputs = last.inputs.reshape(len(estimate.mean), -1, _INPUT_SIZE)
        model_params = self.belief(estimate.mean)
        states = np.insert(estimate.mean[:, _MOTION], THETA, estimate.theta, axis=1)
        rows = estimate.rows
        for age in range(self._delay, 0, -1):
            theta = states[:, THETA]
            row = row_at(self._task.table, rows)
            motion = Motion(*unstack(states[:, REDUCED]))
            impulse, offset = unstack(past_inputs[:, -age])
            cos, sin = np.cos(theta), np.sin(theta)
            flight = predict_flight(self._task, model_params, motion, cos, sin, row.turn, impulse, offset)
            hx, hy, vx, vy, spin = flight.motion
            was_applied = last.impulse_count >= age
            states = np.where(was_applied, stack(hx, hy, theta + row.turn, vx, vy, spin), states)
            rows = np.where(was_applied[:, 0], to_index(row.next_row), rows)
        return states, rows

    def remember(self, estimate: Estimate, actions: Actions, memory: Memory) -> Memory:
        """Return the filter's memory for the next step, given the actions that are about to be applied."""
        return self.remember_actions(actions, self.remember_estimate(estimate, memory))

    def remember_estimate(self, estimate: Estimate, memory: Memory) -> FilterMemory:
        """The first half of `remember`, for a caller that does not know the actions yet."""
        last, _ = _split_memory(memory)
        flat_covariance = estimate.covariance.reshape(len(estimate.mean), -1)
        return last._replace(
            mean=estimate.mean, covariance=flat_covariance, crossing=stack(estimate.theta, estimate.rows)
        )

    def remember_actions(self, actions: Actions, memory: Memory) -> FilterMemory:
        """The second half of `remember`."""
        last, _ = _split_memory(memory)
        inputs = np.hstack([last.inputs[:, _INPUT_SIZE:], inputs_of_action(self._task, actions)])
        return last._replace(inputs=inputs, impulse_count=last.impulse_count + 1)

    def replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        """Return a policy's whole memory, with `actions` in place of the actions last given to `remember`."""
        last, others = _split_memory(memory)
        inputs = np.hstack([last.inputs[:, :-_INPUT_SIZE], inputs_of_action(self._task, actions)])
        return *last._replace(inputs=inputs), *others

    def _predict(self, estimate: Gaussian, crossing: Array, inputs: Array) -> tuple[Gaussian, Array]:
        """The prediction step. Return the estimate one impulse later, and the effect that a push would have."""
        nominal = self._task.parameters
        model_params = self.belief(estimate.mean)
        motion = Motion(*unstack(estimate.mean[:, _MOTION]))
        theta, rows = unstack(crossing)
        cos, sin, turn = np.cos(theta), np.sin(theta), row_at(self._task.table, rows).turn
        impulse, offset = unstack(inputs)
        flight = predict_flight(self._task, model_params, motion, cos, sin, turn, impulse, offset)
        jacobians = prediction_jacobians(model_params, motion, cos, sin, turn, flight)
        mean = np.hstack([stack(*flight.motion), estimate.mean[:, _HIDDEN]])

        # This is F·P·Fᵀ. The hidden parameters never change, so only the rows of F for the motion are needed.
        by_hidden = jacobians.hidden / [nominal.mass, nominal.inertia, 1, 1]
        transition = np.concatenate([jacobians.state, by_hidden], axis=-1)
        covariance = estimate.covariance.copy()
        covariance[:, _MOTION] = transition @ covariance
        covariance[..., _MOTION] = covariance @ _transpose(transition)

        # The noise on I is a fraction of I, and the noise on r is in metres.
        input_std = stack(impulse, 1.0) * self._actuator_std
        noise_effect = jacobians.inputs * input_std[:, None]
        covariance[:, _MOTION, _MOTION] += noise_effect @ _transpose(noise_effect)
        return Gaussian(mean, covariance), self._push_effect(np.asarray(flight.flight_time))

    def _push_effect(self, flight_times: Array) -> Array:
        """Return the 5×2 matrix G: how a push of one standard deviation along x or y changes the flight's end."""
        distance_std = self._push_std * flight_times
        along_x = stack(distance_std, 0.0, self._push_std, 0.0, 0.0)
        along_y = stack(0.0, distance_std, 0.0, self._push_std, 0.0)
        return np.stack([along_x, along_y], axis=-1)

    def _correct(self, predicted: Gaussian, push_effect: Array, measured: Array) -> Gaussian:
        """The correction step. Return the estimate after the measurement. `predicted` is overwritten.

        If a push explains the innovation better than noise does, the push's covariance is added first. The
        measurement then corrects the velocity, and leaves the hidden parameters almost unchanged.
        """
        mean, covariance = predicted
        innovation = (measured - mean[:, _MOTION])[..., None]
        precision = self._innovation_precision(covariance)
        was_pushed = _log_likelihood_ratio_of_push(innovation, precision, push_effect) + self._push_log_odds > 0
        if was_pushed.any():
            effect = push_effect[was_pushed]
            covariance[was_pushed, _MOTION, _MOTION] += effect @ _transpose(effect)
            precision[was_pushed] = self._innovation_precision(covariance[was_pushed])

        gain = covariance[..., _MOTION] @ precision
        mean += (gain @ innovation)[..., 0]
        mean[:, _HIDDEN] = np.clip(mean[:, _HIDDEN], _HIDDEN_LOW, _HIDDEN_HIGH)
        covariance -= gain @ covariance[:, _MOTION]
        # Rounding errors would make the covariance asymmetric over time.
        covariance += _transpose(covariance)
        covariance /= 2
        return Gaussian(mean, covariance)

    def _innovation_precision(self, covariance: Array) -> Array:
        """Return S⁻¹, the inverse of the innovation's covariance."""
        return np.linalg.inv(covariance[:, _MOTION, _MOTION] + self._sensor_covariance)


def hidden_params_relative_to_nominal(task: Task, mean: Array) -> Array:
    """Return an estimate's (m₀/m − 1, J₀/J − 1, μ, bias / the limit on |r|). All are 0 for the nominal stick."""
    mass_ratio, inertia_ratio, friction, offset_bias = unstack(mean[:, _HIDDEN])
    return stack(mass_ratio - 1, inertia_ratio - 1, friction, offset_bias / task.max_offset)


def _log_likelihood_ratio_of_push(innovation: Array, precision: Array, push_effect: Array) -> Array:
    """Return the log of the innovation's likelihood with a push, divided by that without one.

    A push changes the covariance of the innovation y from S to S + GGᵀ. By the Woodbury identity and the matrix
    determinant lemma, the result is (uᵀM⁻¹u − log det M)/2, with u = GᵀS⁻¹y and the 2×2 matrix M = I + GᵀS⁻¹G.
    """
    weighted_effect = _transpose(push_effect) @ precision
    u_x, u_y = unstack((weighted_effect @ innovation)[..., 0])
    m = np.eye(2) + weighted_effect @ push_effect
    m_xx, m_xy, _, m_yy = unstack(m.reshape(-1, 4))
    determinant = m_xx * m_yy - m_xy**2
    quadratic_form = (m_yy * u_x**2 - 2 * m_xy * u_x * u_y + m_xx * u_y**2) / determinant
    return np.asarray((quadratic_form - np.log(determinant)) / 2)


def assumed_disturbances(task: Task) -> dict[str, float]:
    """Return the size of each disturbance that a filter for this task expects: the task's own, or its advice."""
    return {
        name: float(max(getattr(task.settings, name), task.expected_disturbances.get(name, 0.0)))
        for name in DISTURBANCES
    }


def _prior(arguments: TaskArguments, sensor_covariance: Array) -> Gaussian:
    """Return the estimate for one env at the start of an episode. The first measurement fills in its motion."""
    # m₀/m = 1/x and J₀/J = 1/(x·y), because the mass scales the inertia too. x and y are uniform in 1 ± spread.
    spreads = np.maximum([arguments.mass_spread, arguments.inertia_spread], _MIN_SPREAD)
    mean_x, mean_y = np.arctanh(spreads) / spreads  # the means of 1/x and 1/y
    mean_square_x, mean_square_y = 1 / (1 - spreads**2)  # the means of 1/x² and 1/y²
    second_moments = mean_square_x * np.array([[1, mean_y], [mean_y, mean_square_y]])
    products_of_means = mean_x**2 * np.outer([1, mean_y], [1, mean_y])
    if arguments.mass_spread > 0 or arguments.inertia_spread > 0:
        mass_ratio, inertia_ratio = mean_x, mean_x * mean_y
    else:
        mass_ratio, inertia_ratio = 1.0, 1.0

    # The friction is uniform from 0 to its maximum, and the bias is uniform within ± its maximum.
    mean = np.zeros(_STATE_SIZE)
    mean[_HIDDEN] = (mass_ratio, inertia_ratio, arguments.max_friction / 2, 0.0)
    covariance = np.zeros((_STATE_SIZE, _STATE_SIZE))
    covariance[_MOTION, _MOTION] = sensor_covariance
    covariance[_HIDDEN, _HIDDEN] = np.diag([0.0, 0.0, arguments.max_friction**2 / 12, arguments.offset_bias**2 / 3])
    covariance[_MASS_AND_INERTIA, _MASS_AND_INERTIA] = second_moments - products_of_means
    return Gaussian(mean, covariance)


def _transpose(matrices: Array) -> Array:
    """Return a transposed copy of each matrix. NumPy multiplies a copy faster than a transposed view."""
    return matrices.transpose(0, 2, 1).copy()
