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
from gym_devilstick.model.parameters import Parameters
from gym_devilstick.model.zero_dynamics import simulate_zero_dynamics, zero_dynamics_coefficients
from gym_devilstick.utils.validation import Array, check_number

MAX_PERIOD = 10_000
MAX_SPEED = 1e6


@dataclass(frozen=True, eq=False)
class Orbit:
    """A periodic orbit, one row for each impulse, in the order the stick meets them.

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
        slot = (xp.floor((theta - float(self.states[0, 2])) * (len(self) / math.tau) + 0.5) % len(self)).astype(int)
        row: NDArray[np.int64] = xp.asarray(slot * pow(self.turns, -1, len(self)) % len(self))
        return row

    def target(self, theta: Array | float) -> Array:
        """Return the orbit's state at θ: (Φ(θ), θ, Ψ(θ, ωₖ), ωₖ), with k the nearest row."""
        return constraint_state(self.parameters, theta, self.states[self.nearest(theta), 5])

    @property
    def satisfies_assumption_1(self) -> bool:
        """Whether min ω² > |P|, under which the paper proves that the orbit is periodic."""
        s_minus, _, k = zero_dynamics_coefficients(self.parameters)
        return bool(self.states[:, 5].min() ** 2 > abs(k / s_minus))

    @property
    def floquet_matrix(self) -> Array:
        """The Jacobian of (θ, ω) over one period of the zero dynamics, by implicit differentiation."""
        s_minus, s_plus, k = zero_dynamics_coefficients(self.parameters)
        spins = self.states[:, 5]
        matrix = np.eye(2)
        for theta, spin, following in zip(self.states[:, 2], spins, np.roll(spins, -1), strict=True):
            slope = s_minus - k * math.sin(theta) / following**2
            by_angle = -k * math.cos(theta) * (1 / spin + 1 / following) / slope
            by_spin = (s_plus + k * math.sin(theta) / spin**2) / slope
            matrix = np.array([[1.0, 0.0], [by_angle, by_spin]]) @ matrix
        return matrix


def _turns_and_impulses_per_period(p: Parameters) -> tuple[int, int]:
    """Return Δθ*/2π as turns and impulses, if this model can have periodic orbits at all."""
    if abs(abs(p.phase) - math.pi / 2) > 1e-12:
        raise ValueError(f"Periodic orbits exist only for phase = π/2 or −π/2, not {p.phase!r}.")
    turns = np.arange(1, MAX_PERIOD + 1) * (p.step_angle / math.tau)
    whole = np.flatnonzero(np.abs(turns - turns.round()) <= 1e-12 * turns)
    if not len(whole):
        raise ValueError(
            f"Periodic orbits need step_angle = 2π·p/q with whole p and q ≤ {MAX_PERIOD:,}, not {p.step_angle!r}."
        )
    return round(turns[whole[0]]), int(whole[0]) + 1


def find_orbit(p: Parameters, speed: float, half_step: bool = False) -> Orbit | None:
    """`periodic_orbit`, but None where the speed is too low."""
    turns, count = _turns_and_impulses_per_period(p)
    run = simulate_zero_dynamics(p, p.step_angle / 2 if half_step else 0.0, speed, count)
    if run.stop or not math.isclose(run.omega[-1], speed, rel_tol=1e-7):
        return None
    states = constraint_state(p, run.theta[:-1], run.omega[:-1])
    impulses, offsets, flight_times, _ = solve_dvhc(p, states)
    return Orbit(p, turns, states, impulses, offsets, flight_times)


def periodic_orbit(parameters: Parameters, speed: float = 8.0, *, half_step: bool = False) -> Orbit:
    """Return the orbit with ω = `speed` just before the impulse at θ = 0, or at Δθ*/2 if `half_step`.

    Raises:
        ValueError: φ is not ±π/2, Δθ* is not a rational part of a turn, or the speed is too low.
    """
    orbit = find_orbit(parameters, check_number("speed", speed, 1e-6, MAX_SPEED), half_step)
    if orbit is None:
        slowest = slowest_orbit(parameters, half_step=half_step).states[0, 5]
        raise ValueError(
            f"No periodic orbit has speed {speed:g} rad/s: the stick does not get over the top. "
            f"Raise speed above {slowest:.6g}."
        )
    return orbit


def slowest_orbit(
    parameters: Parameters, *, half_step: bool = False, accept: Callable[[Orbit], bool] | None = None
) -> Orbit:
    """Return the slowest orbit of a family that exists, by bisection on its speed.

    Args:
        parameters: The model.
        half_step: Take the family through θ = Δθ*/2, not θ = 0.
        accept: A further condition that all fast enough orbits meet, such as limits on the inputs.
    """

    def attempt(speed: float) -> Orbit | None:
        orbit = find_orbit(parameters, speed, half_step)
        return orbit if orbit is not None and (accept is None or accept(orbit)) else None

    low, high = 1e-6, MAX_SPEED
    best = attempt(high)
    if best is None:
        raise ValueError(f"No orbit up to {high:g} rad/s is feasible. Lower gravity or raise radius.")
    while high > low * (1 + 1e-9):
        middle = math.sqrt(low * high)
        if (orbit := attempt(middle)) is None:
            low = middle
        else:
            high, best = middle, orbit
    return best
