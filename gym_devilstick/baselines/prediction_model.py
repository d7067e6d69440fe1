"""The model with which the controllers predict: the env's step without noise, its limits, and its Jacobian."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gym_devilstick.envs.task import Task
from gym_devilstick.mdp.noise import StepNoise
from gym_devilstick.mdp.params import HiddenParams
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.step import Flight, decode_action, simulate_impulse
from gym_devilstick.model.array_ops import Real, clip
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


class Limits(NamedTuple):
    """The limits on I and r in SI units, and the conversion of those to the env's action."""

    min_impulse: float
    max_impulse: float
    max_offset: float
    impulse_centre: float
    per_impulse: float
    per_offset: float


def limits_of(task: Task) -> Limits:
    params = task.params
    low, _ = decode_action(params, (params.impulse_action_low, 0.0))
    high, max_offset = decode_action(params, (params.impulse_action_high, params.offset_action_limit))
    numbers = low, high, max_offset, params.impulse_centre, 1 / params.impulse_scale, 1 / params.offset_scale
    return Limits._make(map(float, numbers))


def action_of(limits: Limits, impulse: Real, offset: Real) -> tuple[Real, Real]:
    """Return the two numbers of `Task.action_for`."""
    impulse = clip(impulse, limits.min_impulse, limits.max_impulse)
    offset = clip(offset, -limits.max_offset, limits.max_offset)
    return (impulse - limits.impulse_centre) * limits.per_impulse, offset * limits.per_offset


def fastest_spin(turn: Any, orbit_spin: Any, shortest_flight: float) -> Real:
    """Return the greatest |ω| with which a flight of this turn lasts long enough. The orbit's own always counts."""
    return clip(abs(turn) * (1 / max(shortest_flight, 1e-9)), abs(orbit_spin), math.inf)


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
    is_disturbed = np.count_nonzero(model_params.friction) or np.count_nonzero(model_params.offset_bias)
    noise = StepNoise() if is_disturbed else None
    return simulate_impulse(task.params, world, hidden, motion, cos, sin, turn, impulse, offset, noise)


# The columns of `flight_jacobian`.
BY_MOTION = slice(0, 5)
BY_HIDDEN = slice(5, 9)
BY_INPUTS = slice(9, 11)


def flight_jacobian(
    model_params: ModelParams, motion: Motion, cos: Real, sin: Real, turn: Real, flight: Flight
) -> Array:
    """Return the Jacobian of the call of `predict_flight` that started from `motion` and returned `flight`.

    Its 5 rows are z = (hx, hy, vx, vy, ω) at the next crossing. Its 11 columns are z before the impulse, then
    (1/m, 1/J, μ, the offset's bias), and then (I, r). The axes of the batch come last, where NumPy is fastest.
    """
    mass, inertia, gravity, friction, _ = model_params
    impulse: Any = flight.impulse
    offset, time, end = flight.offset, flight.flight_time, flight.motion

    # Friction acts along the stick. If it is strong enough, it removes all the velocity in that direction.
    sliding_speed: Any = motion.vx * cos + motion.vy * sin
    stops = 1.0 * (abs(sliding_speed) * mass < friction * abs(impulse))
    # Otherwise it is an impulse of size μ·|I| against the sliding. `drag` is the change of speed for each unit of μ·I.
    drag = (stops - 1) * np.sign(sliding_speed * impulse) / mass
    vx_by_impulse = drag * friction * cos - sin / mass
    vy_by_impulse = drag * friction * sin + cos / mass

    # First, the Jacobian of z just after the impulse.
    jacobian = np.zeros((5, 11, *np.shape(time)))
    hx, hy, vx, vy, spin = jacobian
    hx[0] = hy[1] = spin[4] = 1
    vx[2], vy[3] = 1 - stops * cos * cos, 1 - stops * sin * sin
    vx[3] = vy[2] = -stops * cos * sin
    vx[5], vy[5] = vx_by_impulse * impulse * mass, vy_by_impulse * impulse * mass
    spin[6] = impulse * offset
    vx[7], vy[7] = drag * impulse * cos, drag * impulse * sin
    spin[8] = spin[10] = impulse / inertia
    vx[9], vy[9], spin[9] = vx_by_impulse, vy_by_impulse, offset / inertia

    # The chain rule takes it through the flight. ω sets the flight time δ = Δθ*/ω, and through that the whole state.
    flight_time = spin * (-time * time / turn)
    hx += time * vx + end.vx * flight_time
    hy += time * vy + end.vy * flight_time
    vy -= gravity * flight_time
    return jacobian
