"""What the controllers compute with: a batch as plain numbers, the limits, and the env's step with its Jacobian.

Formulas take a batch as a list of its columns. The columns of a batch of one are Python floats, on which arithmetic is
twenty times as fast as on NumPy's arrays.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gym_devilstick.envs.task import Task
from gym_devilstick.mdp.noise import StepNoise
from gym_devilstick.mdp.params import HiddenParams
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.step import Flight, decode_action, simulate_impulse
from gym_devilstick.mdp.target import OrbitTable, Row, row_at
from gym_devilstick.model.array_ops import Index, Real, array_namespace, clip, to_index, where
from gym_devilstick.model.constraint import rotate
from gym_devilstick.model.dvhc import cos_and_sin
from gym_devilstick.utils.validation import Array

Batch = NDArray[Any]
"""Observations, actions or memories, with a row for each env."""
_COS, _SIN = Row._fields.index("cos"), Row._fields.index("sin")


def columns(batch: Batch) -> list[Any]:
    if len(batch) == 1:
        numbers: list[float] = batch.tolist()[0]
        return numbers
    return list(np.ascontiguousarray(batch.T, np.float64))


def from_columns(parts: Sequence[Real], dtype: DTypeLike = np.float64) -> Batch:
    """Undo `columns`. The first part tells the size of the batch."""
    if type(parts[0]) is float:
        return np.array([parts], dtype)
    batch = np.empty((np.size(parts[0]), len(parts)), dtype)
    for index, part in enumerate(parts):
        batch[:, index] = part
    return batch


def find_rows(task: Task, cos: Real, sin: Real, goal: Sequence[Any]) -> tuple[OrbitTable, Index]:
    """Return the task's table, and the row in it for each of these observed angles and goals."""
    target = task.target
    if task.settings.shows_target:
        rows = target.rows_with_goals(from_columns(goal))
        return (target.as_lists[0], rows.item()) if type(cos) is float else (task.table, rows)
    if type(cos) is float:
        table, _ = target.as_lists
        command = goal.index(max(goal)) if goal else 0
        return table, nearest_row(table, target.first_rows.item(command), target.first_rows.item(command + 1), cos, sin)
    xp = array_namespace(cos)
    commands = xp.stack(goal).argmax(axis=0) if goal else 0
    return xp.asarray(task.table), target.nearest_rows(xp.arctan2(sin, cos), commands)


def nearest_row(table: Any, first: int, stop: int, cos: Any, sin: Any) -> int:
    """Return the row from `first` to before `stop` that has the greatest dot product with (cos θ, sin θ)."""
    nearest, greatest = first, -math.inf
    for index in range(first, stop):
        product = table[index][_COS] * cos + table[index][_SIN] * sin
        if product > greatest:
            nearest, greatest = index, product
    return nearest


class ModelParams(NamedTuple):
    """The physical parameters that a controller assumes, in SI units."""

    mass: Real
    inertia: Real
    gravity: Real
    friction: Real = 0.0
    offset_bias: Real = 0.0


def nominal_params(task: Task) -> ModelParams:
    return ModelParams(task.parameters.mass, task.parameters.inertia, task.parameters.gravity)


class Estimate(NamedTuple):
    """What a controller believes of the present, as the columns of a batch. `rows` are those of the orbit's `table`."""

    motion: Motion
    cos: Real
    sin: Real
    table: OrbitTable
    rows: Index
    belief: ModelParams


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
    task: Task, belief: ModelParams, motion: Motion, cos: Real, sin: Real, turn: Real, impulse: Real, offset: Real
) -> Flight:
    """Predict one impulse and the flight that follows it, without noise."""
    world = task.world._replace(mass=belief.mass, inertia=belief.inertia, gravity=belief.gravity)
    hidden = HiddenParams(friction=belief.friction, offset_bias=belief.offset_bias)
    # With no `StepNoise` at all, the step skips every disturbance. So friction and bias need one whose noise is zero.
    is_disturbed = np.count_nonzero(belief.friction) or np.count_nonzero(belief.offset_bias)
    noise = StepNoise() if is_disturbed else None
    return simulate_impulse(task.params, world, hidden, motion, cos, sin, turn, impulse, offset, noise)


def predict_across_delay(task: Task, estimate: Estimate, inputs: Sequence[Real], impulse_count: Real) -> Estimate:
    """Move an estimate past the hits that are not observed yet. `inputs` has the I and r of each, oldest first."""
    motion, cos, sin, table, rows, belief = estimate
    for age in range(task.settings.observation_delay, 0, -1):
        row = row_at(table, rows)
        impulse, offset, *_ = inputs[-2 * age :]
        flight = predict_flight(task, belief, motion, cos, sin, row.turn, impulse, offset)
        later = flight.motion, *rotate(cos, sin, *cos_and_sin(row.turn)), to_index(row.next_row)
        motion, cos, sin, rows = where(impulse_count >= age, later, (motion, cos, sin, rows))
    return Estimate(motion, cos, sin, table, rows, belief)


def flight_jacobian(belief: ModelParams, motion: Motion, cos: Real, sin: Real, turn: Real, flight: Flight) -> Array:
    """Return the Jacobian of the call of `predict_flight` that started from `motion` and returned `flight`.

    Its 5 rows are z = (hx, hy, vx, vy, ω) at the next crossing. Its 11 columns are z before the impulse, then
    (1/m, 1/J, μ, the offset's bias), and then (I, r). The axes of the batch come last, where NumPy is fastest.
    """
    mass, inertia, gravity, friction, _ = belief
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
