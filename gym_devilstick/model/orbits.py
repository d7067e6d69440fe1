"""Periodic orbits of the zero dynamics."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.model.array_ops import array_namespace
from gym_devilstick.model.constraint import constraint_state
from gym_devilstick.model.dvhc import solve_dvhc
from gym_devilstick.model.parameters import OMEGA, THETA, Parameters
from gym_devilstick.model.zero_dynamics import simulate_zero_dynamics, zero_dynamics_coefficients
from gym_devilstick.utils.validation import Array, check_number

MAX_PERIOD = 10_000
MAX_SPEED = 1e6


@dataclass(frozen=True, eq=False)
class Orbit:
    """A periodic orbit, one row for each impulse, in the order in which they occur.

    Attributes:
        parameters: The model.
        turns: Full turns in one period.
        states: (hx, hy, θ, vx, vy, ω) just before each impulse.
        impulses: I* in N·s.
        offsets: r* in m.
        flight_times: δ in s, of the flight that follows each impulse.
    """

    parameters: Parameters
    turns: int
    states: Array
    impulses: Array
    offsets: Array
    flight_times: Array

    def __len__(self) -> int:
        return len(self.states)

    def nearest(self, theta: Array | float) -> NDArray[np.int64]:
        """Return the row whose angle is nearest to θ, modulo 2π."""
        xp = array_namespace(theta)
        count = len(self)
        # The orbit's angles are `count` equally spaced points on the circle. Find the nearest of them.
        angle_from_first = theta - float(self.states[0, THETA])
        point = (xp.floor(angle_from_first * (count / math.tau) + 0.5) % count).astype(int)
        # Each impulse moves on by `turns` points, so the row is the point divided by `turns`, modulo `count`.
        row: NDArray[np.int64] = xp.asarray(point * pow(self.turns, -1, count) % count)
        return row

    def target(self, theta: Array | float) -> Array:
        """Return the orbit's state at θ: (Φ(θ), θ, Ψ(θ, ωₖ), ωₖ), with k the nearest row."""
        return constraint_state(self.parameters, theta, self.states[self.nearest(theta), OMEGA])

    @property
    def satisfies_assumption_1(self) -> bool:
        """Whether min ω² > |P|, under which the paper proves that the orbit is periodic."""
        s_minus, _, k = zero_dynamics_coefficients(self.parameters)
        return bool(self.states[:, OMEGA].min() ** 2 > abs(k / s_minus))

    @property
    def floquet_matrix(self) -> Array:
        """The Jacobian of (θ, ω) over one period of the zero dynamics, by implicit differentiation."""
        s_minus, s_plus, k = zero_dynamics_coefficients(self.parameters)
        spins = self.states[:, OMEGA]
        matrix = np.eye(2)
        for theta, spin, next_spin in zip(self.states[:, THETA], spins, np.roll(spins, -1), strict=True):
            denominator = s_minus - k * math.sin(theta) / next_spin**2
            by_theta = -k * math.cos(theta) * (1 / spin + 1 / next_spin) / denominator
            by_spin = (s_plus + k * math.sin(theta) / spin**2) / denominator
            matrix = np.array([[1.0, 0.0], [by_theta, by_spin]]) @ matrix
        return matrix


def _turns_and_impulses_per_period(parameters: Parameters) -> tuple[int, int]:
    """Return Δθ*/2π as the fraction turns/impulses. Raise an error if the model can have no periodic orbit."""
    if abs(abs(parameters.phase) - math.pi / 2) > 1e-12:
        raise ValueError(f"Periodic orbits exist only for phase = π/2 or −π/2, not {parameters.phase!r}.")
    impulse_counts = np.arange(1, MAX_PERIOD + 1)
    turns = impulse_counts * (parameters.step_angle / math.tau)
    is_whole = np.abs(turns - turns.round()) <= 1e-12 * turns
    if not is_whole.any():
        raise ValueError(
            f"Periodic orbits need step_angle = 2π·p/q with whole p and q ≤ {MAX_PERIOD:,}, "
            f"not {parameters.step_angle!r}."
        )
    first = np.argmax(is_whole)
    return round(turns[first]), int(impulse_counts[first])


def find_orbit(parameters: Parameters, speed: float, half_step: bool = False) -> Orbit | None:
    """Return the same as `periodic_orbit`, or None if the speed is too low."""
    turns, impulse_count = _turns_and_impulses_per_period(parameters)
    first_angle = parameters.step_angle / 2 if half_step else 0.0
    run = simulate_zero_dynamics(parameters, first_angle, speed, impulse_count)
    if run.stop or not math.isclose(run.omega[-1], speed, rel_tol=1e-7):
        return None
    states = constraint_state(parameters, run.theta[:-1], run.omega[:-1])
    impulses, offsets, flight_times, _ = solve_dvhc(parameters, states)
    return Orbit(parameters, turns, states, impulses, offsets, flight_times)


def periodic_orbit(parameters: Parameters, speed: float = 8.0, *, half_step: bool = False) -> Orbit:
    """Return the orbit with ω = `speed` just before the impulse at θ = 0, or at Δθ*/2 if `half_step`.

    Raises:
        ValueError: φ is not ±π/2, Δθ* is not a rational fraction of a turn, or the speed is too low.
    """
    orbit = find_orbit(parameters, check_number("speed", speed, 1e-6, MAX_SPEED), half_step)
    if orbit is None:
        slowest = slowest_orbit(parameters, half_step=half_step).states[0, OMEGA]
        raise ValueError(
            f"No periodic orbit has speed {speed:g} rad/s: the stick does not get over the top. "
            f"Raise speed above {slowest:.6g}."
        )
    return orbit


def slowest_orbit(
    parameters: Parameters, *, half_step: bool = False, accept: Callable[[Orbit], bool] | None = None
) -> Orbit:
    """Return the slowest periodic orbit that exists, found by bisection on its speed.

    Args:
        parameters: The model.
        half_step: Search the orbits that pass through θ = Δθ*/2, and not those through θ = 0.
        accept: A further condition that all fast enough orbits meet, such as limits on the inputs.
    """

    def find_accepted_orbit(speed: float) -> Orbit | None:
        orbit = find_orbit(parameters, speed, half_step)
        if orbit is None or accept is None:
            return orbit
        return orbit if accept(orbit) else None

    low, high = 1e-6, MAX_SPEED
    slowest = find_accepted_orbit(high)
    if slowest is None:
        raise ValueError(f"No orbit up to {high:g} rad/s is feasible. Lower gravity or raise radius.")
    while high > low * (1 + 1e-9):
        middle = math.sqrt(low * high)
        orbit = find_accepted_orbit(middle)
        if orbit is None:
            low = middle
        else:
            high = middle
            slowest = orbit
    return slowest
