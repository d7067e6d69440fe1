"""The model with which the controllers predict: the env's step without noise, and its exact Jacobians."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_devilstick.envs.task import Task
from gym_devilstick.mdp.noise import StepNoise
from gym_devilstick.mdp.params import HiddenParams
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.step import Flight, simulate_impulse
from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.jacobians import flight_jacobian, impulse_jacobian
from gym_devilstick.model.parameters import Parameters
from gym_devilstick.utils.validation import Array


class ModelParams(NamedTuple):
    """The physical parameters that a controller assumes, in SI units."""

    mass: Real
    inertia: Real
    gravity: Real
    friction: Real = 0.0
    offset_bias: Real = 0.0

    @classmethod
    def nominal(cls, parameters: Parameters) -> ModelParams:
        """Return those of the paper's model, which has no friction and no bias."""
        return cls(parameters.mass, parameters.inertia, parameters.gravity)


class Jacobians(NamedTuple):
    """The Jacobians of z = (hx, hy, vx, vy, ω) at the next crossing.

    Attributes:
        state: With respect to z before the impulse.
        inputs: With respect to (I, r).
        hidden: With respect to (1/m, 1/J, μ, the offset's bias).
    """

    state: Array
    inputs: Array
    hidden: Array


def predict_flight(
    task: Task,
    model_params: ModelParams,
    motion: Motion,
    cos: Real,
    sin: Real,
    turn: Real,
    impulse: Real,
    offset: Real,
) -> Flight:
    """Predict one impulse and the flight that follows it, without noise."""
    world = task.world._replace(mass=model_params.mass, inertia=model_params.inertia, gravity=model_params.gravity)
    hidden = HiddenParams(friction=model_params.friction, offset_bias=model_params.offset_bias)
    # With no `StepNoise` at all, the step skips every disturbance. So friction and bias need one whose noise is zero.
    is_disturbed = np.any(model_params.friction) or np.any(model_params.offset_bias)
    noise = StepNoise() if is_disturbed else None
    return simulate_impulse(task.params, world, hidden, motion, cos, sin, turn, impulse, offset, noise)


def prediction_jacobians(
    model_params: ModelParams, motion: Motion, cos: Real, sin: Real, turn: Real, flight: Flight
) -> Jacobians:
    """Return the Jacobians of the call of `predict_flight` that started from `motion` and returned `flight`."""
    mass, inertia, gravity, friction, _ = model_params
    impulse = flight.impulse
    offset = flight.offset

    # Friction acts along the stick. If it is strong enough, it removes all the velocity in that direction.
    along_stick = stack(0.0, 0.0, cos, sin, 0.0)
    sliding_speed = motion.vx * cos + motion.vy * sin
    stops_sliding = np.abs(sliding_speed) < friction * np.abs(impulse) / mass
    stops_sliding_mask = np.expand_dims(stops_sliding, (-2, -1))
    by_state = np.eye(5) - stops_sliding_mask * along_stick[..., :, None] * along_stick[..., None, :]
    # Otherwise it is an impulse of size μ·|I| against the sliding. `drag` is the change of z for each unit of μ·I.
    drag = -along_stick * np.expand_dims(~stops_sliding * np.sign(sliding_speed) * np.sign(impulse) / mass, -1)

    by_inputs = impulse_jacobian(cos, sin, impulse, offset, mass, inertia)
    by_impulse, by_offset = unstack(by_inputs)  # These are views, so the next line changes `by_inputs`.
    by_impulse += drag * np.expand_dims(friction, -1)

    # The mass changes only the velocity, and the inertia changes only ω, which is the last component of z.
    by_hidden = np.zeros((*by_impulse.shape, 4))
    by_inverse_mass, by_inverse_inertia, by_friction, by_bias = unstack(by_hidden)
    by_inverse_mass[..., :-1] = by_impulse[..., :-1] * np.expand_dims(impulse * mass, -1)
    by_inverse_inertia[..., -1] = impulse * offset
    by_friction[...] = drag * np.expand_dims(impulse, -1)
    by_bias[...] = by_offset

    # So far, these are the Jacobians of z just after the impulse. The chain rule takes them through the flight.
    end = flight.motion
    through_flight = flight_jacobian(end.vx, end.vy, flight.flight_time, turn, gravity)
    return Jacobians(through_flight @ by_state, through_flight @ by_inputs, through_flight @ by_hidden)
