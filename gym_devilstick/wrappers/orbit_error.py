"""The error from the orbit as agents see it: in the stick's frame, and scaled. For NumPy's arrays and for JAX's.

Stored agents depend on every number here.
"""

from __future__ import annotations

from gym_devilstick.envs.task import Task
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.target import crossing_at, lead_over, row_at
from gym_devilstick.model.array_ops import Index, Real, array_namespace
from gym_devilstick.model.constraint import rotate

ERROR_GAIN = 4.0
"""An error of size 1 then halves the reward."""


def difference_in_stick_frame(task: Task, motion: Motion, other: Motion, cos: Real, sin: Real) -> tuple[Real, ...]:
    """Return `motion` − `other` in the units of the distance d: h and v along and across the stick, then ω."""
    scales = task.error_scales.tolist()
    hx, hy, vx, vy, spin = ((own - its) / scale for own, its, scale in zip(motion, other, scales, strict=True))
    return *rotate(hx, hy, cos, -sin), *rotate(vx, vy, cos, -sin), spin


def orbit_error_features(task: Task, motion: Motion, cos: Real, sin: Real, rows: Index) -> tuple[Real, ...]:
    """Return the five errors from these rows of the orbit's table, then cos θ and sin θ."""
    row = row_at(array_namespace(cos).asarray(task.table), rows)
    _, _, target = crossing_at(row, *lead_over(row, cos, sin))
    errors = difference_in_stick_frame(task, motion, target, cos, sin)
    return *(ERROR_GAIN * error for error in errors), cos, sin
