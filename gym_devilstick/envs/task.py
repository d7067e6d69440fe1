"""A task's nominal description: its orbit, limits and spaces, derived from its arguments."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from gym_devilstick._checks import Array, vectors
from gym_devilstick.envs.feasibility import check_start_spread, orbit_and_limits
from gym_devilstick.envs.rules import MAX_SPIN, MIN_SPIN, REACH, Constants
from gym_devilstick.envs.settings import Settings
from gym_devilstick.envs.streams import NORMAL_BOUND
from gym_devilstick.model.constraint import coefficients
from gym_devilstick.model.dynamics import components, stack
from gym_devilstick.model.parameters import STATE, Real

OBSERVATION = ("hx", "hy", "cos theta", "sin theta", "vx", "vy", "omega")
ACTION = ("impulse", "offset")


class Task:
    """What a controller may know of an env: everything nominal, and nothing of the episode.

    An env holds it as `task`; `task_of` finds it through any wrappers.

    Attributes:
        parameters: The nominal model.
        orbit: The target orbit.
        max_impulse: The limit on |I|, in N·s.
        max_offset: The limit on |r|, in m.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self._settings = s = Settings.from_arguments(arguments)
        self.orbit, self.max_impulse, self.max_offset = orbit_and_limits(s)
        self.parameters = self.orbit.parameters
        check_start_spread(s, self.orbit)
        theta, spins = self.orbit.states[:, 2], self.orbit.states[:, 5]
        self._rows = stack(np.cos(theta), np.sin(theta), spins)
        self._constants = self._flatten(float(spins.max()))

    def _flatten(self, top: float) -> Constants:
        s, p = self._settings, self.parameters
        low, high = sorted((0.0, math.copysign(self.max_impulse, p.phase)))
        si = s.action_units == "si"
        # A flight that starts and ends within reach, no faster than the overspin allows, bounds v.
        self._max_velocity = 2 * REACH * p.radius * MAX_SPIN * top / p.step_angle
        self._max_velocity += p.gravity * p.step_angle / (2 * MIN_SPIN * top)
        return Constants(
            mass=p.mass,
            inertia=p.inertia,
            gravity=p.gravity,
            step_angle=p.step_angle,
            radius=p.radius,
            top_spin=top,
            min_spin=MIN_SPIN * top,
            max_spin=MAX_SPIN * top,
            reach_squared=(REACH * p.radius) ** 2,
            position_weight=p.radius**-2,
            velocity_weight=(p.radius * top) ** -2,
            spin_weight=top**-2,
            **{f"shape_{index}": value for index, value in enumerate(coefficients(p))},
            action_low=low if si else -1.0,
            action_high=high if si else 1.0,
            action_reach=self.max_offset if si else 1.0,
            impulse_scale=1.0 if si else (high - low) / 2,
            impulse_centre=0.0 if si else (high + low) / 2,
            offset_scale=1.0 if si else self.max_offset,
            # The margins hold the Robust task's sensor noise, so that all three tasks share one space.
            position_bound=REACH * p.radius + max(p.radius, NORMAL_BOUND * s.position_noise),
            velocity_bound=self._max_velocity + max(p.radius * top, NORMAL_BOUND * s.velocity_noise),
            spin_low=min(0.0, MIN_SPIN * top - NORMAL_BOUND * s.spin_noise),
            spin_high=MAX_SPIN * top + max(top, NORMAL_BOUND * s.spin_noise),
            start_spread=s.start_spread,
            rest_start_probability=s.rest_start_probability,
            mass_spread=s.mass_spread,
            inertia_spread=s.inertia_spread,
            impulse_noise=s.impulse_noise,
            offset_noise=s.offset_noise,
            position_noise=s.position_noise,
            velocity_noise=s.velocity_noise,
            spin_noise=s.spin_noise,
        )

    @property
    def arguments(self) -> dict[str, Any]:
        """Every argument of the task, defaults included."""
        return asdict(self._settings)

    @property
    def _varies_stick(self) -> bool:
        return self._settings.mass_spread > 0 or self._settings.inertia_spread > 0

    def _action_space(self) -> Any:
        c = self._constants
        low, high = np.array([[c.action_low, -c.action_reach], [c.action_high, c.action_reach]], np.float32)
        return Box(low, high, dtype=np.float32)

    def _observation_space(self) -> Any:
        c = self._constants
        bounds = [c.position_bound, c.position_bound, 1, 1, c.velocity_bound, c.velocity_bound]
        low = np.array([*(-bound for bound in bounds), c.spin_low], np.float32)
        return Box(low, np.array([*bounds, c.spin_high], np.float32), dtype=np.float32)

    def state_of(self, observation: Any) -> Array:
        """Return (hx, hy, θ, vx, vy, ω), with θ in (−π, π], for one observation or a batch."""
        hx, hy, cos, sin, vx, vy, spin = components(vectors("observation", observation, OBSERVATION))
        return stack(hx, hy, np.arctan2(sin, cos), vx, vy, spin)

    def action_for(self, impulse: Real, offset: Real) -> NDArray[np.float32]:
        """Return the action, in the env's units and within its limits, for I in N·s and r in m."""
        c = self._constants
        first = np.minimum(np.maximum((impulse - c.impulse_centre) / c.impulse_scale, c.action_low), c.action_high)
        second = np.minimum(np.maximum(offset / c.offset_scale, -c.action_reach), c.action_reach)
        return stack(first, second).astype(np.float32)

    def _inputs_of(self, action: NDArray[np.float32]) -> Array:
        """Return (I, r) for actions within the limits."""
        c = self._constants
        return np.asarray(action * np.array([c.impulse_scale, c.offset_scale]) + (c.impulse_centre, 0.0))

    def _within_limits(self, states: Array) -> NDArray[np.bool_]:
        c = self._constants
        hx, hy, theta, vx, vy, spin = components(states)
        return np.asarray(
            (np.hypot(hx, hy) <= REACH * c.radius)
            & (np.abs(theta) <= 1e9)
            & (np.maximum(np.abs(vx), np.abs(vy)) <= self._max_velocity)
            & (c.min_spin <= spin)
            & (spin <= c.max_spin)
        )

    def _check_starts(self, value: Any, *, batch: bool) -> Array:
        states = vectors("The start state", value, STATE, batch=batch)
        outside = ~self._within_limits(states)
        if outside.any():
            c = self._constants
            raise ValueError(
                f"The start state {states[outside][0].tolist()} is outside the task's limits. Choose one with "
                f"|h| ≤ {REACH * c.radius:g} m, omega from {c.min_spin:g} to {c.max_spin:g} rad/s, "
                f"|vx| and |vy| ≤ {self._max_velocity:.4g} m/s, and |theta| ≤ 1e9 rad."
            )
        return states

    def _locate(self, theta: Array) -> tuple[NDArray[np.int64], Array, Array]:
        """Return the orbit's row nearest to θ, and the cosine and sine of the angle by which θ leads it."""
        row = self.orbit.nearest(theta)
        lead = theta - self.orbit.states[row, 2]
        return row, np.cos(lead), np.sin(lead)


def task_of(env: Any) -> Task:
    """Return the `Task` of a single, Gymnasium vector or Stable-Baselines3 env, wrapped or not."""
    inner = getattr(env, "unwrapped", env)
    task = getattr(inner, "task", None)
    # Asking a subprocess for an attribute it lacks would kill it, and SB3 has a safe way to ask.
    if task is None and hasattr(inner, "get_attr") and (not hasattr(inner, "has_attr") or inner.has_attr("task")):
        task = inner.get_attr("task")[0]
    if not isinstance(task, Task):
        raise TypeError(f"Expected a devil-stick env, such as gym.make('DevilStickPropeller-v0'), but got {env!r}.")
    return task
