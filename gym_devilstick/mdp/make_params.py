"""A task, worked out from its arguments: the target orbit, the limits, and the parameters of a step."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.feasibility import check_start_spread, find_orbit_and_limits
from gym_devilstick.mdp.params import MAX_DISTANCE, MAX_SPIN, MIN_SPIN, TaskParams, WorldParams
from gym_devilstick.mdp.random_stream import NORMAL_BOUND
from gym_devilstick.mdp.state import AngleOrigin, Motion, StickState
from gym_devilstick.model.array_ops import array_namespace, to_index
from gym_devilstick.model.constraint import constraint_coefficients
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import STATE
from gym_devilstick.utils.validation import Array, as_vectors


def velocity_limit(radius: float, peak_spin: float, step_angle: float, gravity: float) -> float:
    """Return a bound on each component of v, for a flight that starts and ends within the task's limits."""
    longest_path = 2 * MAX_DISTANCE * radius
    mean_speed = longest_path * MAX_SPIN * peak_spin / step_angle
    gain_by_falling = gravity * step_angle / (2 * MIN_SPIN * peak_spin)
    return mean_speed + gain_by_falling


class TaskDefinition:
    """Everything that is nominal about an env. `envs.Task` is the public view of it.

    Attributes:
        arguments: The checked arguments.
        orbit: The target orbit.
        parameters: The nominal model.
        max_impulse: The limit on |I|, in N·s.
        max_offset: The limit on |r|, in m.
        orbit_table: The orbit's (cos θ, sin θ, ω) at each impulse.
        params: The task's constants, as `reset` and `step` take them.
        world: The world as the arguments describe it.
        expected_disturbances: Sizes of disturbances that a filter should assume at least. An env whose impact is not
            the ideal one sets them, to stand for what the filter's model leaves out.
        hand_radius: The radius in m of the hand stick that such an env strikes with, for drawing. Otherwise None.
    """

    def __init__(self, arguments: Mapping[str, object]) -> None:
        self.arguments = TaskArguments.from_mapping(arguments)
        self.orbit, self.max_impulse, self.max_offset = find_orbit_and_limits(self.arguments)
        self.parameters = self.orbit.parameters

        values = vars(self.arguments) | vars(self.parameters)  # the model has worked out the default inertia
        self.world = WorldParams._make(values[name] for name in WorldParams._fields)
        check_start_spread(self.world, self.orbit)
        self.expected_disturbances: Mapping[str, float] = {}
        self.hand_radius: float | None = None

        _, _, theta, _, _, spins = unstack(self.orbit.states)
        self.orbit_table = stack(np.cos(theta), np.sin(theta), spins)
        peak_spin = float(spins.max())
        parameters = self.parameters
        self._max_velocity = velocity_limit(parameters.radius, peak_spin, parameters.step_angle, parameters.gravity)
        self.params = self._make_params(peak_spin)

    def _make_params(self, peak_spin: float) -> TaskParams:
        arguments = self.arguments
        radius = self.parameters.radius
        step_angle = self.parameters.step_angle
        return TaskParams(
            step_angle=step_angle,
            step_cos=math.cos(step_angle),
            step_sin=math.sin(step_angle),
            radius=radius,
            peak_spin=peak_spin,
            period=float(len(self.orbit)),
            constraint=constraint_coefficients(self.parameters),
            min_spin=MIN_SPIN * peak_spin,
            max_spin=MAX_SPIN * peak_spin,
            max_distance_squared=(MAX_DISTANCE * radius) ** 2,
            success_distance_squared=arguments.success_distance**2,
            success_steps=float(arguments.impulses_per_cycle),
            position_weight=radius**-2,
            velocity_weight=(radius * peak_spin) ** -2,
            spin_weight=peak_spin**-2,
            impulse_sign=math.copysign(1.0, self.parameters.phase),
            **self._action_params(),
            # The margins hold the Robust task's sensor noise, so that all registered tasks share one space.
            position_bound=MAX_DISTANCE * radius + max(radius, NORMAL_BOUND * arguments.position_noise),
            velocity_bound=self._max_velocity + max(radius * peak_spin, NORMAL_BOUND * arguments.velocity_noise),
            spin_low=min(0.0, MIN_SPIN * peak_spin - NORMAL_BOUND * arguments.spin_noise),
            spin_high=MAX_SPIN * peak_spin + max(peak_spin, NORMAL_BOUND * arguments.spin_noise),
        )

    def _action_params(self) -> dict[str, float]:
        low, high = sorted((0.0, math.copysign(self.max_impulse, self.parameters.phase)))
        if self.arguments.action_units == "si":
            return {
                "impulse_action_low": low,
                "impulse_action_high": high,
                "offset_action_limit": self.max_offset,
                "impulse_scale": 1.0,
                "impulse_centre": 0.0,
                "offset_scale": 1.0,
            }
        return {
            "impulse_action_low": -1.0,
            "impulse_action_high": 1.0,
            "offset_action_limit": 1.0,
            "impulse_scale": (high - low) / 2,
            "impulse_centre": (high + low) / 2,
            "offset_scale": self.max_offset,
        }

    @property
    def varies_stick(self) -> bool:
        """Whether each episode draws its own mass or inertia."""
        return self.arguments.mass_spread > 0 or self.arguments.inertia_spread > 0

    @property
    def error_scales(self) -> Array:
        """The units of (hx, hy, vx, vy, ω) in the distance d: (R, R, Rω̂, Rω̂, ω̂)."""
        radius = self.params.radius
        spin = self.params.peak_spin
        return np.array([radius, radius, radius * spin, radius * spin, spin])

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
        """The values that fix the meaning of an agent's observations and normalised actions. Stored files hold it."""
        parameters = self.parameters
        return {
            "radius": parameters.radius,
            "phase": parameters.phase,
            "turns_per_cycle / impulses_per_cycle": parameters.step_angle / math.tau,
            "target_speed": float(self.orbit.states[0, 5]),
            "max_impulse / mass": self.max_impulse / parameters.mass,
            "max_offset * mass / inertia": self.max_offset * parameters.mass / parameters.inertia,
        }

    def inputs_of(self, action: NDArray[np.floating]) -> Array:
        """Return (I, r) in SI units, for actions that are within their limits."""
        scales = np.array([self.params.impulse_scale, self.params.offset_scale])
        return np.asarray(action * scales + (self.params.impulse_centre, 0.0))

    def within_limits(self, states: Array) -> NDArray[np.bool_]:
        """Return for each state whether an episode may be in it."""
        hx, hy, theta, vx, vy, spin = unstack(states)
        return np.asarray(
            (np.hypot(hx, hy) <= MAX_DISTANCE * self.params.radius)
            & (np.abs(theta) <= 1e9)
            & (np.maximum(np.abs(vx), np.abs(vy)) <= self._max_velocity)
            & (self.params.min_spin <= spin)
            & (spin <= self.params.max_spin)
        )

    def check_states(self, value: object, name: str = "The start state", *, batch: bool = False) -> Array:
        states = as_vectors(name, value, STATE, batch=batch)
        outside = ~self.within_limits(states)
        if outside.any():
            params = self.params
            raise ValueError(
                f"{name} {states[outside][0].tolist()} is outside the task's limits. Choose one with "
                f"|h| ≤ {MAX_DISTANCE * params.radius:g} m, "
                f"omega from {params.min_spin:g} to {params.max_spin:g} rad/s, "
                f"|vx| and |vy| ≤ {self._max_velocity:.4g} m/s, and |theta| ≤ 1e9 rad."
            )
        return states

    def to_stick_state(self, states: Array) -> StickState:
        """Convert (hx, hy, θ, vx, vy, ω), in NumPy or JAX arrays: θ becomes the nearest row and a lead over it."""
        xp = array_namespace(states)
        hx, hy, theta, vx, vy, spin = unstack(states)
        row = self.orbit.nearest(theta)
        lead = theta - row * self.parameters.step_angle
        origin = AngleOrigin(theta, xp.cos(lead), xp.sin(lead))
        return StickState(Motion(hx, hy, vx, vy, spin), to_index(row), origin)
