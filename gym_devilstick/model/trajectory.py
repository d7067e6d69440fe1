"""A run of impulses and flights, and closed-loop simulation that makes one."""

from __future__ import annotations

import html
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.model.dvhc import DVHCSolution, Feasibility, solve_dvhc
from gym_devilstick.model.dynamics import free_flight, hybrid_map, stack, unstack
from gym_devilstick.model.orbits import Orbit
from gym_devilstick.model.parameters import STATE, Parameters
from gym_devilstick.model.zero_dynamics import MAX_STEPS
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors, check_integer


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """K impulses and the K + 1 states around them. A notebook plays it as a video.

    Attributes:
        parameters: The model.
        times: When each state is reached, in s.
        states: (hx, hy, θ, vx, vy, ω) just before each impulse, and at the end. θ is not wrapped.
        impulses: I in N·s.
        offsets: r in m.
        stop: None, or why the run ended early.
        orbit: The target orbit, if there is one.
        distances: The task's distance from each state to the target orbit, if it comes from an env.
        gravities: g in the flight that led to each state, in m/s². Left out, it is that of `parameters`.
        pushes: For each impulse, any other change of (vx, vy) that came with it, in m/s.
    """

    parameters: Parameters
    times: Array
    states: Array
    impulses: Array
    offsets: Array
    stop: str | None = None
    orbit: Orbit | None = None
    distances: Array | None = None
    gravities: Array | None = None
    pushes: Array | None = None

    def __repr__(self) -> str:
        count, ending = len(self.impulses), f"; {self.stop}" if self.stop else ""
        return f"<Trajectory of {count} impulse{'s' * (count != 1)} in {self.duration:.2f} s{ending}>"

    def _repr_html_(self) -> str:
        try:  # the renderer is built on the model, which reaches it by name alone
            return str(pkgutil.resolve_name("gym_devilstick.rendering.video:as_html")(self))
        except ImportError as error:
            return f"<p>{html.escape(f'{self!r} {error}')}</p>"

    @property
    def duration(self) -> float:
        """The simulated time, in s."""
        return float(self.times[-1] - self.times[0])

    def at(self, time: ArrayLike) -> Array:
        """Return the state at any time, between impulses too. After the end, the stick falls freely."""
        when = as_finite_array("time", time)
        # A flight is traced back from where it ends, which needs no knowledge of the stick's true mass, or of pushes.
        end = np.minimum(np.searchsorted(self.times, when), len(self.times) - 1)
        hx, hy, theta, vx, vy, spin = unstack(self.states[end])
        lapse = when - self.times[end]
        gravity = self.parameters.gravity if self.gravities is None else self.gravities[end]
        *centre, rise = free_flight(hx, hy, vx, vy, lapse, gravity)
        return stack(*centre, theta + spin * lapse, vx, rise, spin)


def simulate(
    parameters: Parameters, start: ArrayLike, steps: int, controller: Callable[[Array], ArrayLike] | None = None
) -> Trajectory:
    """Run the closed loop for any φ, Δθ* and θ₁, without the limits of a task.

    Args:
        parameters: The model.
        start: (hx, hy, θ, vx, vy, ω) just before the first impulse.
        steps: How many impulses to apply.
        controller: Maps a state to (I, r) or to a `DVHCSolution`. Left out, it is the DVHC with λ = 0.5.

    Returns:
        The trajectory. It ends early, with the reason in `stop`, where a `DVHCSolution` is infeasible or an
        impulse stops the spin.
    """
    states = [as_vectors("start", start, STATE, batch=False)]
    times, inputs, stop = [0.0], [], None
    for step in range(1, check_integer("steps", steps, 0, MAX_STEPS) + 1):
        command = solve_dvhc(parameters, states[-1]) if controller is None else controller(states[-1].copy())
        if isinstance(command, DVHCSolution):
            if command.status:
                stop = f"The DVHC is infeasible at impulse {step}: {Feasibility(int(command.status)).name}."
                break
            command = command[:2]
        impulse, offset = as_vectors(f"The controller's output {step}", command, ("I", "r"), batch=False)
        try:
            state, flight_time = hybrid_map(parameters, states[-1], impulse, offset)
        except ValueError as error:
            stop = f"Impulse {step}: {error}"
            break
        states.append(state)
        times.append(times[-1] + float(flight_time))
        inputs.append((impulse, offset))
    impulses, offsets = np.reshape(inputs, (-1, 2)).T
    orbit = getattr(controller, "orbit", None)
    return Trajectory(parameters, np.array(times), np.array(states), impulses, offsets, stop, orbit)
