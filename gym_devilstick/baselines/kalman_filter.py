"""An extended Kalman filter on the motion and the four hidden values, with a prediction across the delay."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_devilstick.baselines.policy import Actions, Memory
from gym_devilstick.baselines.prediction_model import ModelParams, predict_flight, prediction_jacobians
from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.mdp.state import Motion
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import REDUCED
from gym_devilstick.utils.validation import Array

# A filter that trusts its model or its sensors wholly breaks on the first surprise, so these are the least that it
# assumes. Noise is in the units of d and of normalised actions.
_LEAST_SPREAD, _LEAST_SENSOR_NOISE, _LEAST_ACTUATOR_NOISE = 0.1, 2e-3, 3e-3
_LEAST_PUSH_PROBABILITY, _LEAST_PUSH = 1e-5, 0.05
_LOWEST, _HIGHEST = np.array([0.05, 0.02, 0.0, -np.inf]), np.array([20.0, 200.0, 10.0, np.inf])


class Gaussian(NamedTuple):
    """An estimate of (hx, hy, vx, vy, ω, m₀/m, J₀/J, μ, the offset's bias), for each env."""

    mean: Array
    covariance: Array


class KalmanFilter:
    """It takes the sizes of the noise and of the spreads from the task, and assumes that its actions are applied.

    Its memory is the estimate at the last observation, the inputs since then, and how many impulses there have been.
    """

    def __init__(self, task: TaskDefinition) -> None:
        self._task, self._delay, w = task, task.arguments.observation_delay, task.arguments
        self.memory_widths = (9, 81, 2 * (self._delay + 1), 1)
        sensors = [w.position_noise] * 2 + [w.velocity_noise] * 2 + [w.spin_noise]
        self._sensors = np.diag(np.maximum(sensors, _LEAST_SENSOR_NOISE * task.error_scales) ** 2)
        self._actuator = np.maximum(
            [w.impulse_noise, w.offset_noise], _LEAST_ACTUATOR_NOISE * np.array([1, task.max_offset])
        )
        chance = min(max(w.push_probability * (w.push_size > 0), _LEAST_PUSH_PROBABILITY), 1 - 1e-9)
        self._push_odds, self._push = (
            math.log(chance / (1 - chance)),
            max(w.push_size, _LEAST_PUSH * task.error_scales[2]),
        )
        # The moments of 1/x for a uniform x. The mass scales the inertia too.
        spreads = np.maximum([w.mass_spread, w.inertia_spread], _LEAST_SPREAD)
        (m1, j1), (m2, j2) = np.arctanh(spreads) / spreads, 1 / (1 - spreads**2)
        self._prior = Gaussian(np.zeros(9), np.diag([0.0] * 7 + [w.max_friction**2 / 12, w.offset_bias**2 / 3]))
        self._prior.mean[5:8] = (m1, m1 * j1, w.max_friction / 2) if task.varies_stick else (1, 1, w.max_friction / 2)
        self._prior.covariance[:5, :5] = self._sensors
        self._prior.covariance[5:7, 5:7] = m2 * np.array([[1, j1], [j1, j2]]) - m1**2 * np.outer([1, j1], [1, j1])

    def belief(self, mean: Array) -> ModelParams:
        p = self._task.parameters
        return ModelParams(p.mass / mean[:, 5], p.inertia / mean[:, 6], p.gravity, mean[:, 7], mean[:, 8])

    def update(self, seen: Array, memory: Memory) -> Gaussian:
        """Return the estimate for the crossing at which the states `seen` were measured."""
        mean, covariance, inputs, count = memory[:4]
        first = Gaussian(np.tile(self._prior.mean, (len(seen), 1)), np.tile(self._prior.covariance, (len(seen), 1, 1)))
        first.mean[:, :5] = seen[:, REDUCED]
        if (new := count[:, 0] > self._delay).any():  # until then the first observation is only repeated
            before = Gaussian(mean[new], covariance[new].reshape(-1, 9, 9))
            expected, by_push = self._predict(before, seen[new, 2] - self._task.params.step_angle, inputs[new, :2])
            first.mean[new], first.covariance[new] = self._correct(expected, by_push, seen[new][:, REDUCED])
        return first

    def present(self, estimate: Gaussian, seen: Array, memory: Memory) -> Array:
        """Return the states, carried across the impulses that no observation shows yet."""
        belief, states = self.belief(estimate.mean), np.insert(estimate.mean[:, :5], 2, seen[:, 2], axis=1)
        for age in range(self._delay, 0, -1):
            theta, inputs = states[:, 2], unstack(memory[2].reshape(len(seen), -1, 2)[:, -age])
            motion = Motion(*unstack(states[:, REDUCED]))
            hx, hy, vx, vy, spin = predict_flight(
                self._task, belief, motion, np.cos(theta), np.sin(theta), *inputs
            ).motion
            later = stack(hx, hy, theta + self._task.params.step_angle, vx, vy, spin)
            states = np.where(memory[3] >= age, later, states)
        return states

    def remember(self, estimate: Gaussian, actions: Actions, memory: Memory) -> Memory:
        inputs = np.hstack([memory[2][:, 2:], self._task.inputs_of(actions)])
        return estimate.mean, estimate.covariance.reshape(len(actions), -1), inputs, memory[3] + 1

    def replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        return *memory[:2], np.hstack([memory[2][:, :-2], self._task.inputs_of(actions)]), *memory[3:]

    def _predict(self, estimate: Gaussian, theta: Array, inputs: Array) -> tuple[Gaussian, Array]:
        """Return the estimate one impulse later, and the covariance that a push would add to it."""
        task, (mean, covariance), p = self._task, estimate, self._task.parameters
        belief, motion, angle = self.belief(mean), Motion(*unstack(mean[:, :5])), (np.cos(theta), np.sin(theta))
        result = predict_flight(task, belief, motion, *angle, *unstack(inputs))
        by = prediction_jacobians(task, belief, motion, *angle, result)
        jacobian = np.tile(np.eye(9), (len(mean), 1, 1))
        jacobian[:, :5, :5], jacobian[:, :5, 5:] = by.state, by.hidden / [p.mass, p.inertia, 1, 1]
        covariance = jacobian @ covariance @ jacobian.transpose(0, 2, 1)
        by_noise = by.inputs * (stack(inputs[:, 0], 1.0) * self._actuator)[:, None]
        covariance[:, :5, :5] += by_noise @ by_noise.transpose(0, 2, 1)
        by_push = np.zeros((len(mean), 9, 2))
        by_push[:, 0, 0] = by_push[:, 1, 1] = self._push * result.flight_time
        by_push[:, 2, 0] = by_push[:, 3, 1] = self._push
        return Gaussian(np.hstack([stack(*result.motion), mean[:, 5:]]), covariance), by_push @ by_push.transpose(
            0, 2, 1
        )

    def _correct(self, expected: Gaussian, by_push: Array, measured: Array) -> Gaussian:
        """The gate: where a push explains the innovation better than noise does, the velocity's variance reopens."""
        innovation = (measured - expected.mean[:, :5])[..., None]
        covariances = np.stack([expected.covariance, expected.covariance + by_push])
        spreads = covariances[..., :5, :5] + self._sensors
        inverses = np.linalg.inv(spreads)
        surprises = np.sum(innovation * (inverses @ innovation), axis=(-2, -1)) + np.linalg.slogdet(spreads)[1]
        pushed = ((surprises[0] - surprises[1]) / 2 + self._push_odds > 0)[:, None, None]
        covariance, inverse = (np.where(pushed, both[1], both[0]) for both in (covariances, inverses))
        gain = covariance[..., :5] @ inverse
        mean, covariance = expected.mean + (gain @ innovation)[..., 0], covariance - gain @ covariance[:, :5]
        mean[:, 5:] = np.clip(mean[:, 5:], _LOWEST, _HIGHEST)
        return Gaussian(mean, (covariance + covariance.transpose(0, 2, 1)) / 2)
