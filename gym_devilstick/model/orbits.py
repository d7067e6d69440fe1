"""A periodic orbit as a table, and the orbits that the paper's circle has."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.model.array_ops import Real, array_namespace
from gym_devilstick.model.constraint import (
    circle_position,
    constraint_state,
    rotate,
    rotate_motion,
    simulate_zero_dynamics,
    zero_dynamics_coefficients,
)
from gym_devilstick.model.dvhc import Throw, cos_and_sin, solve_dvhc
from gym_devilstick.model.dynamics import free_flight, stack, unstack
from gym_devilstick.model.parameters import OMEGA, POSITION, THETA, Parameters
from gym_devilstick.utils.validation import Array, as_finite_array, check_number

MAX_PERIOD = 10_000
MAX_SPEED = 1e6


@dataclass(frozen=True, eq=False)
class Orbit:
    """A periodic orbit, one row for each impulse, in the order in which they occur.

    Attributes:
        parameters: The model.
        turns: Full turns in one period. Clockwise ones count as negative.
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

    @cached_property
    def step_angles(self) -> Array:
        """The signed turn in rad of the flight that follows each impulse. It is negative if it is clockwise."""
        angles = self.states[:, THETA]
        differences = np.roll(angles, -1) - angles
        flown = self.flight_times * np.roll(self.states[:, OMEGA], -1)
        # The angles are exact, and the flights tell how many whole turns lie between them.
        return np.asarray(differences + math.tau * np.round((flown - differences) / math.tau))

    @cached_property
    def _sectors(self) -> tuple[Array, NDArray[np.int64]]:
        """The angles in [0, 2π) at which the nearest row changes, and the row before, between and after them."""
        angles = self.states[:, THETA] % math.tau
        order = np.argsort(angles)
        rows = np.concatenate([order[-1:], order, order[:1]])
        around = np.concatenate([angles[order[-1:]] - math.tau, angles[order], angles[order[:1]] + math.tau])
        return (around[:-1] + around[1:]) / 2, rows

    @cached_property
    def _flights(self) -> Array:
        """Each flight's first (hx, hy, θ), last (hx, hy) and turn, and 1 if it is the longer of two that lead there."""
        hx, hy, theta, vx, vy, _ = unstack(self.states)
        # These are the DVHC's a and b. The sum of its two roots is b/a.
        a = 0.5 * self.parameters.gravity * np.sin(theta)
        b = vx * np.cos(theta) + vy * np.sin(theta)
        with np.errstate(all="ignore"):
            other_root = b / a - self.flight_times
        is_high = (-1e-6 * self.flight_times < other_root) & (other_root < self.flight_times)
        return stack(hx, hy, theta, np.roll(hx, -1), np.roll(hy, -1), self.step_angles, is_high.astype(float))

    def nearest(self, theta: Array | float) -> NDArray[np.int64]:
        """Return the row whose angle is nearest to θ, modulo 2π."""
        xp = array_namespace(theta)
        boundaries, rows = (xp.asarray(part) for part in self._sectors)
        row: NDArray[np.int64] = xp.asarray(rows[xp.searchsorted(boundaries, theta % math.tau, side="right")])
        return row

    def target(self, theta: Array | float) -> Array:
        """Return the orbit's state at θ.

        Between the orbit's angles, it is the state of the nearest row, with all positions rotated about the origin by
        the difference. On the paper's circle, that is (Φ(θ), θ, Ψ(θ, ωₖ), ωₖ).
        """
        angle = as_finite_array("theta", theta)
        row = self.nearest(angle)
        hx, hy, row_angle, vx, vy, spin = unstack(self.states[row])
        lead = angle - row_angle
        rotated = rotate_motion(hx, hy, vx, vy, falls(self)[row], np.cos(lead), np.sin(lead))
        return stack(*rotated[:2], angle, *rotated[2:], spin)

    @property
    def satisfies_assumption_1(self) -> bool:
        """Whether min ω² > |P|, under which the paper proves that an orbit on its circle is periodic."""
        if not follows_circle(self):
            raise ValueError("The paper's Assumption 1 is about its circle, and this orbit does not follow that.")
        s_minus, _, k = zero_dynamics_coefficients(self.parameters)
        return bool(np.min(self.states[:, OMEGA] ** 2) > abs(k / s_minus))

    @property
    def floquet_matrix(self) -> Array:
        """The Jacobian of (θ, ω) over one period of the zero dynamics, by implicit differentiation.

        A change of θ rotates the positions with it, as in `target`.
        """
        # An impulse does not change the velocity along the stick. So at each row, that velocity is the same at the
        # end of the last flight and at the start of the next. Both follow from the positions, θ and each flight's ω.
        half_gravity = self.parameters.gravity / 2
        spins = self.states[:, OMEGA]
        turns = self.step_angles
        positions = self.states[:, POSITION]
        chords = (np.roll(positions, -1, axis=0) - positions) / turns[:, None]
        matrix = np.eye(2)
        for row, theta in enumerate(self.states[:, THETA]):
            along_stick = np.array([math.cos(theta), math.sin(theta)])
            spin, next_spin = spins[row], spins[(row + 1) % len(self)]
            by_theta = half_gravity * math.cos(theta) * (turns[row - 1] / spin + turns[row] / next_spin)
            by_spin = -along_stick @ chords[row - 1] - half_gravity * math.sin(theta) * turns[row - 1] / spin**2
            by_next_spin = along_stick @ chords[row] - half_gravity * math.sin(theta) * turns[row] / next_spin**2
            matrix = np.array([[1.0, 0.0], [-by_theta / by_next_spin, -by_spin / by_next_spin]]) @ matrix
        return matrix


def falls(orbit: Orbit) -> Array:
    """Return gδ/2 for the flight that ends at each row. `rotate_motion` takes it."""
    return np.asarray(orbit.parameters.gravity / 2 * np.roll(orbit.step_angles, 1) / orbit.states[:, OMEGA])


def throw_at(orbit: Orbit, row: Any, theta: Real) -> Throw:
    """Return what the orbit asks of the flight that begins at θ, whose nearest row is `row`."""
    parts = orbit._flights[row]  # noqa: SLF001 (of this module)
    start_x, start_y, angle, end_x, end_y, turn, is_high = parts.tolist() if type(theta) is float else unstack(parts)
    cos, sin = cos_and_sin(theta - angle)
    return Throw(rotate(start_x, start_y, cos, sin), rotate(end_x, end_y, cos, sin), turn, is_high > 0)


def orbit_scales(*orbits: Orbit) -> tuple[float, float]:
    """Return R and ω̂: the greatest |h| and the greatest |ω| at an impulse."""
    states = np.vstack([orbit.states for orbit in orbits])
    return float(np.hypot(*states[:, POSITION].T).max()), float(np.abs(states[:, OMEGA]).max())


def orbit_path(orbit: Orbit, points_per_flight: int) -> Array:
    """Return the positions (hx, hy) that the centre of mass passes in one period, in order."""
    hx, hy, _, vx, vy, _ = unstack(orbit.states[:, None])
    times_before_impulse = np.roll(orbit.flight_times, 1)[:, None] * np.linspace(1, 0, points_per_flight)
    path_x, path_y, _ = free_flight(hx, hy, vx, vy, -times_before_impulse, orbit.parameters.gravity)
    return stack(path_x, path_y).reshape(-1, 2)


def follows_circle(orbit: Orbit) -> bool:
    """Whether the orbit goes round the circle of its parameters, in steps of their Δθ*, in either direction."""
    parameters = orbit.parameters
    errors = orbit.states[:, POSITION] - circle_position(parameters, orbit.states[:, THETA])
    steps = orbit.step_angles * np.sign(orbit.turns)
    return bool(np.abs(errors).max() < 1e-6 * parameters.radius and np.allclose(steps, parameters.step_angle))


def find_orbit(parameters: Parameters, speed: float, half_step: bool = False) -> Orbit | None:
    """Return the same as `periodic_orbit`, or None if the speed is too low."""
    if abs(abs(parameters.phase) - math.pi / 2) > 1e-12:
        raise ValueError(f"Periodic orbits exist only for phase = π/2 or −π/2, not {parameters.phase!r}.")
    share = Fraction(parameters.step_angle / math.tau).limit_denominator(MAX_PERIOD)
    if not math.isclose(math.tau * share, parameters.step_angle, rel_tol=1e-12):
        raise ValueError(f"Periodic orbits need step_angle = 2π·p/q with whole p and q ≤ {MAX_PERIOD:,}.")
    turns, impulse_count = share.as_integer_ratio()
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
        raise ValueError(f"No periodic orbit gets over the top at {speed:g} rad/s. Raise speed above {slowest:.6g}.")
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
    low, high, slowest = 1e-6, MAX_SPEED, None
    while high > low * (1 + 1e-9):
        middle = math.sqrt(low * high)
        orbit = find_orbit(parameters, middle, half_step)
        if orbit is not None and (accept is None or accept(orbit)):
            high, slowest = middle, orbit
        else:
            low = middle
    if slowest is None:
        raise ValueError(f"No orbit up to {high:g} rad/s is feasible. Lower gravity or raise radius.")
    return slowest
