"""Periodic LQR about the target orbit."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gym_devilstick._checks import Array, number
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs.task import AnyEnv
from gym_devilstick.model import hybrid_map
from gym_devilstick.model.arithmetic import Real
from gym_devilstick.model.linear import jacobian, lqr_gain, natural_scales
from gym_devilstick.model.parameters import REDUCED
from gym_devilstick.rules.definition import Definition

INPUT_WEIGHT = 0.3


def periodic_gains(task: Definition, input_weight: float) -> Array:
    """Return K for each row of the orbit, in SI units, by iterating the periodic Riccati equation."""
    orbit = task.orbit

    def flights(shifts: Array) -> Array:
        states = np.repeat(orbit.states[:, None], len(shifts), axis=1)
        states[..., REDUCED] += shifts[:, :5]
        impulses, offsets = orbit.impulses[:, None] + shifts[:, 5], orbit.offsets[:, None] + shifts[:, 6]
        return hybrid_map(orbit.parameters, states, impulses, offsets)[0][..., REDUCED]

    # In these units the state cost is the identity, and any stick is as well conditioned as the default.
    errors, inputs = task.error_scales, task.input_scales
    slopes = jacobian(flights, 1e-4 * natural_scales(orbit)) * np.append(errors, inputs) / errors[:, None]
    input_cost, cost, gains = input_weight * np.eye(2), np.eye(5), np.zeros((len(orbit), 2, 5))
    for _ in range(1000):
        before = cost
        for row in reversed(range(len(orbit))):
            a, b = slopes[row, :, :5], slopes[row, :, 5:]
            gain = gains[row] = lqr_gain(a, b, cost, input_cost)
            closed = a + b @ gain
            cost = np.eye(5) + gain.T @ input_cost @ gain + closed.T @ cost @ closed
        if np.abs(cost - before).max() <= 1e-9 * np.abs(cost).max():
            return np.asarray(gains * inputs[:, None] / errors)
    raise ValueError("The periodic LQR does not converge for this task. Lower input_weight, or widen the limits.")


def feedback(
    task: Definition, gains: Array, rows: NDArray[np.int64], errors: Array, mass: Real, inertia: Real
) -> tuple[Array, Array]:
    """Return the LQR's (I, r) for errors z − z* at the orbit's `rows`, and a stick of this mass and inertia.

    The stick responds linearly to I and to the moment I·r, not to r. So the moment is what the gain corrects, and
    r follows from the I that the limits allow. To first order that is the same law, and it drops far fewer sticks.
    """
    p, impulse, offset = task.parameters, task.orbit.impulses[rows], task.orbit.offsets[rows]
    more_impulse, more_offset = np.einsum("...ij,...j->i...", gains[rows], errors)
    moment = (impulse * (offset + more_offset) + more_impulse * offset) * inertia / p.inertia
    sign = np.sign(p.phase)
    impulse = sign * np.clip(sign * (impulse + more_impulse) * mass / p.mass, 1e-6 * task.max_impulse, task.max_impulse)
    return impulse, moment / impulse


class LQR(Policy):
    """Corrects the orbit's own input at every impulse, in proportion to the error.

    It minimises the sum of the task's d² and `input_weight` times the squared correction in normalised units.

    Attributes:
        K: The gain for each row of the orbit, with (ΔI, Δr) = K[row]·(z − z*) to first order, in SI units.
    """

    def __init__(self, env: AnyEnv, input_weight: float = INPUT_WEIGHT) -> None:
        super().__init__(env)
        self.K = periodic_gains(self._definition, number("input_weight", input_weight, 1e-6, 1e6))

    def _steer(self, states: Array, mass: Real, inertia: Real) -> Actions:
        task, theta = self.task, states[:, 2]
        errors = (states - task.orbit.target(theta))[:, REDUCED]
        return task.action_for(*feedback(self._definition, self.K, task.orbit.nearest(theta), errors, mass, inertia))

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        p = self.task.parameters
        return self._steer(self.task.state_of(observations), p.mass, p.inertia), memory
