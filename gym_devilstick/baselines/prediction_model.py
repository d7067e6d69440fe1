"""The controllers' model of one impulse: the rules without their noise, and its exact derivatives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.mdp.noise import StepNoise
from gym_devilstick.mdp.params import HiddenParams
from gym_devilstick.mdp.state import Flight, Motion
from gym_devilstick.mdp.step import simulate_impulse
from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.dynamics import stack
from gym_devilstick.model.jacobians import flight_jacobian, impulse_jacobian
from gym_devilstick.utils.validation import Array


class ModelParams(NamedTuple):
    """What a controller takes the world to be, in SI units."""

    mass: Real
    inertia: Real
    gravity: Real
    friction: Real = 0.0
    offset_bias: Real = 0.0


class Jacobians(NamedTuple):
    """The derivatives of z = (hx, hy, vx, vy, ω) at the next crossing."""

    state: Array
    inputs: Array
    """By (I, r)."""
    hidden: Array
    """By (1/m, 1/J, μ, the offset's bias)."""


def predict_flight(
    task: TaskDefinition, belief: ModelParams, motion: Motion, cos: Real, sin: Real, impulse: Real, offset: Real
) -> Flight:
    world = task.world._replace(mass=belief.mass, inertia=belief.inertia, gravity=belief.gravity)
    draws = StepNoise() if np.any(belief.friction) or np.any(belief.offset_bias) else None
    stick = HiddenParams(friction=belief.friction, offset_bias=belief.offset_bias)
    return simulate_impulse(task.params, world, stick, motion, cos, sin, impulse, offset, draws)


def prediction_jacobians(
    task: TaskDefinition, belief: ModelParams, before: Motion, cos: Real, sin: Real, result: Flight
) -> Jacobians:
    """Differentiate the `predict` that gave `result`."""
    after, impulse, offset = result.motion, result.impulse, result.offset
    along, sliding = stack(0.0, 0.0, cos, sin, 0.0), before.vx * cos + before.vy * sin
    sticks = np.abs(sliding) < belief.friction * np.abs(impulse) / belief.mass
    # While it slides, friction is an impulse along the stick, in proportion to |I|.
    drag = -along * np.expand_dims(~sticks * np.sign(sliding) * np.sign(impulse) / belief.mass, -1)
    by_state = np.eye(5) - np.reshape(sticks, (*np.shape(sticks), 1, 1)) * along[..., :, None] * along[..., None, :]
    by_inputs = impulse_jacobian(cos, sin, impulse, offset, belief.mass, belief.inertia)
    by_inputs[..., 0] += drag * np.expand_dims(belief.friction, -1)
    by_hidden = np.zeros((*by_inputs.shape[:-1], 4))
    by_hidden[..., :4, 0] = by_inputs[..., :4, 0] * np.expand_dims(impulse * belief.mass, -1)
    by_hidden[..., 4, 1] = impulse * offset
    by_hidden[..., 2], by_hidden[..., 3] = drag * np.expand_dims(impulse, -1), by_inputs[..., 1]
    flight = flight_jacobian(after.vx, after.vy, result.flight_time, task.params.step_angle, belief.gravity)
    return Jacobians(flight @ by_state, flight @ by_inputs, flight @ by_hidden)
