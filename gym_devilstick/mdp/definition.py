"""A task worked out from its arguments: the orbit, the limits, and the values that the rules take."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.feasibility import check_start_spread, orbit_and_limits
from gym_devilstick.mdp.params import MAX_SPIN, MIN_SPIN, REACH, TaskParams, WorldParams
from gym_devilstick.mdp.random_stream import NORMAL_BOUND
from gym_devilstick.mdp.state import AngleOrigin, Motion, StickState
from gym_devilstick.model.array_ops import array_namespace, to_index
from gym_devilstick.model.constraint import constraint_coefficients
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import STATE
from gym_devilstick.utils.validation import Array, as_vectors


def velocity_limit(radius: float, peak_spin: float, step_angle: float, gravity: float) -> float:
    """Return a bound on v: that of a flight which starts and ends within reach, no faster than the overspin allows."""
    return 2 * REACH * radius * MAX_SPIN * peak_spin / step_angle + gravity * step_angle / (2 * MIN_SPIN * peak_spin)


class TaskDefinition:
    """All that is nominal about an env. `Task` is the part of it that is public.

    Attributes:
        settings: The checked arguments.
        orbit: The target orbit, with the nominal `parameters`.
        max_impulse: The limit on |I|, in N·s.
        max_offset: The limit on |r|, in m.
        rows: The orbit's (cos θ, sin θ, ω) at each impulse.
        constants: The task as the rules take it.
        world: The world as the task describes it.
    """

    def __init__(self, arguments: Mapping[str, object]) -> None:
        self.arguments = s = TaskArguments.from_arguments(arguments)
        self.orbit, self.max_impulse, self.max_offset = orbit_and_limits(s)
        self.parameters = p = self.orbit.parameters
        self.world = WorldParams._make(getattr(p if hasattr(p, name) else s, name) for name in WorldParams._fields)
        check_start_spread(self.world, self.orbit)
        theta, spins = self.orbit.states[:, 2], self.orbit.states[:, 5]
        self.orbit_table = stack(np.cos(theta), np.sin(theta), spins)
        self._max_velocity = velocity_limit(p.radius, float(spins.max()), p.step_angle, p.gravity)
        self.params = self._flatten(float(spins.max()))

    def _flatten(self, top: float) -> TaskParams:
        s, p = self.arguments, self.parameters
        low, high = sorted((0.0, math.copysign(self.max_impulse, p.phase)))
        si = s.action_units == "si"
        return TaskParams(
            step_angle=p.step_angle,
            step_cos=math.cos(p.step_angle),
            step_sin=math.sin(p.step_angle),
            radius=p.radius,
            peak_spin=top,
            period=float(len(self.orbit)),
            cycle=float(s.impulses_per_cycle),
            min_spin=MIN_SPIN * top,
            max_spin=MAX_SPIN * top,
            reach_squared=(REACH * p.radius) ** 2,
            success_squared=s.success_distance**2,
            position_weight=p.radius**-2,
            velocity_weight=(p.radius * top) ** -2,
            spin_weight=top**-2,
            shape=constraint_coefficients(p),
            action_low=low if si else -1.0,
            action_high=high if si else 1.0,
            action_reach=self.max_offset if si else 1.0,
            impulse_scale=1.0 if si else (high - low) / 2,
            impulse_centre=0.0 if si else (high + low) / 2,
            offset_scale=1.0 if si else self.max_offset,
            # The margins hold the Robust task's sensor noise, so that all registered tasks share one space.
            position_bound=REACH * p.radius + max(p.radius, NORMAL_BOUND * s.position_noise),
            velocity_bound=self._max_velocity + max(p.radius * top, NORMAL_BOUND * s.velocity_noise),
            spin_low=min(0.0, MIN_SPIN * top - NORMAL_BOUND * s.spin_noise),
            spin_high=MAX_SPIN * top + max(top, NORMAL_BOUND * s.spin_noise),
        )

    @property
    def varies_stick(self) -> bool:
        return self.arguments.mass_spread > 0 or self.arguments.inertia_spread > 0

    @property
    def error_scales(self) -> Array:
        """What the distance d divides (hx, hy, vx, vy, ω) by."""
        c = self.params
        return np.array([c.radius] * 2 + [c.radius * c.peak_spin] * 2 + [c.peak_spin])

    @property
    def input_scales(self) -> Array:
        """Half the range of I and of r."""
        return np.array([self.max_impulse / 2, self.max_offset])

    @property
    def input_centre(self) -> Array:
        """The middle of the range of I and of r."""
        return np.array([math.copysign(self.max_impulse / 2, self.parameters.phase), 0.0])

    @property
    def signature(self) -> dict[str, float]:
        """What fixes the meaning of an agent's observations and normalised actions."""
        p = self.parameters
        return {
            "radius": p.radius,
            "phase": p.phase,
            "turns_per_cycle / impulses_per_cycle": p.step_angle / math.tau,
            "target_speed": float(self.orbit.states[0, 5]),
            "max_impulse / mass": self.max_impulse / p.mass,
            "max_offset * mass / inertia": self.max_offset * p.mass / p.inertia,
        }

    def inputs_of(self, action: NDArray[np.float32]) -> Array:
        """Return (I, r) for actions within the limits."""
        c = self.params
        return np.asarray(action * np.array([c.impulse_scale, c.offset_scale]) + (c.impulse_centre, 0.0))

    def within_limits(self, states: Array) -> NDArray[np.bool_]:
        c = self.params
        hx, hy, theta, vx, vy, spin = unstack(states)
        return np.asarray(
            (np.hypot(hx, hy) <= REACH * c.radius)
            & (np.abs(theta) <= 1e9)
            & (np.maximum(np.abs(vx), np.abs(vy)) <= self._max_velocity)
            & (c.min_spin <= spin)
            & (spin <= c.max_spin)
        )

    def check_states(self, value: object, name: str = "The start state", *, batch: bool = False) -> Array:
        states = as_vectors(name, value, STATE, batch=batch)
        outside = ~self.within_limits(states)
        if outside.any():
            c = self.params
            raise ValueError(
                f"{name} {states[outside][0].tolist()} is outside the task's limits. Choose one with "
                f"|h| ≤ {REACH * c.radius:g} m, omega from {c.min_spin:g} to {c.max_spin:g} rad/s, "
                f"|vx| and |vy| ≤ {self._max_velocity:.4g} m/s, and |theta| ≤ 1e9 rad."
            )
        return states

    def placement(self, states: Array) -> StickState:
        """Return states, which may be JAX's, as the rules keep them: θ becomes the nearest row and a lead."""
        hx, hy, theta, vx, vy, spin = unstack(states)
        row = self.orbit.nearest(theta)
        lead, xp = theta - row * self.parameters.step_angle, array_namespace(states)
        return StickState(Motion(hx, hy, vx, vy, spin), to_index(row), AngleOrigin(theta, xp.cos(lead), xp.sin(lead)))
