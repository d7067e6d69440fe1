"""`Trajectory`, the record of a run of impulses and flights, and `simulate`, which runs a closed loop."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.model.constraint import MAX_STEPS, circle_position
from gym_devilstick.model.dvhc import DVHCSolution, Feasibility, solve_dvhc
from gym_devilstick.model.dynamics import free_flight, hybrid_map, stack, unstack
from gym_devilstick.model.orbits import Orbit
from gym_devilstick.model.parameters import POSITION, STATE, THETA, Parameters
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
        gravities: g in the flight that led to each state, in m/s². The default is that of `parameters`.
        pushes: For each impulse, any other change of (vx, vy) that came with it, in m/s.
        success: Whether a finished episode of an env ended on the target orbit. For any other run, it is None.
        hand_radius: The radius in m of the hand stick that hit, or None if the impulses were ideal.
        patterns: On a routine, the name and the orbit of each pattern. `orbit` is then that of the first command.
        commands: On a routine, the command that each state's observation shows, as an index into `patterns`. The next
            flight follows that pattern.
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
    success: bool | None = None
    hand_radius: float | None = None
    patterns: Mapping[str, Orbit] | None = None
    commands: NDArray[np.int64] | None = None

    def __repr__(self) -> str:
        count = len(self.impulses)
        noun = "impulse" if count == 1 else "impulses"
        ending = f"; {self.stop}" if self.stop else ""
        return f"<Trajectory of {count} {noun} in {self.duration:.2f} s{ending}>"

    def _repr_html_(self) -> str:
        # The renderer imports the model, so it cannot be imported any earlier. See the contract in pyproject.toml.
        from gym_devilstick.rendering.video import as_html

        try:
            return as_html(self)
        except (ImportError, OSError) as error:
            text = html.escape(f"{self!r} {error}")
            return f"<p>{text}</p>"

    @property
    def duration(self) -> float:
        """The simulated time, in s."""
        return float(self.times[-1] - self.times[0])

    def at(self, time: ArrayLike) -> Array:
        """Return the state at any time, between impulses too. After the end, the stick falls freely."""
        time = as_finite_array("time", time)
        # Each flight is computed backwards from its end. That needs neither the true mass nor the pushes.
        end = np.minimum(np.searchsorted(self.times, time), len(self.times) - 1)
        end_hx, end_hy, end_theta, vx, end_vy, spin = unstack(self.states[end])
        time_from_end = time - self.times[end]
        gravity = self.parameters.gravity if self.gravities is None else self.gravities[end]
        hx, hy, vy = free_flight(end_hx, end_hy, vx, end_vy, time_from_end, gravity)
        return stack(hx, hy, end_theta + spin * time_from_end, vx, vy, spin)


def position_errors(trajectory: Trajectory, states: Array) -> Array:
    """Return |ρ|: how far each of these states of a trajectory is from the position that its angle should have."""
    theta = states[..., THETA]
    if trajectory.orbit is None:
        wanted = circle_position(trajectory.parameters, theta)
    else:
        wanted = trajectory.orbit.target(theta)[..., POSITION]
    return np.asarray(np.linalg.norm(states[..., POSITION] - wanted, axis=-1))


def simulate(
    parameters: Parameters, start: ArrayLike, steps: int, controller: Callable[[Array], ArrayLike] | None = None
) -> Trajectory:
    """Run the closed loop for any φ, Δθ* and θ₁, without the limits of a task.

    Args:
        parameters: The model.
        start: (hx, hy, θ, vx, vy, ω) just before the first impulse.
        steps: How many impulses to apply.
        controller: Maps a state to (I, r) or to a `DVHCSolution`. The default is the DVHC with λ = 0.5. If it has
            an `orbit` that is a pattern, as an `ICPMDesign` may, the flights have the turns of that orbit.

    Returns:
        The trajectory. It ends early if a `DVHCSolution` is infeasible or an impulse stops the spin, and `stop`
        then gives the reason.
    """
    if controller is not None and not callable(controller):
        raise TypeError(
            "controller must be a function from a state (hx, hy, theta, vx, vy, omega) to (I, r), such as "
            f"design_icpm(orbit), not {type(controller).__name__}. A policy maps an env's observation to an action: "
            "give it to gym_devilstick.rollout(policy, start=start)."
        )
    states = [as_vectors("start", start, STATE, batch=False)]
    steps = check_integer("steps", steps, 0, MAX_STEPS)
    times = [0.0]
    inputs = []
    stop = None
    orbit = getattr(controller, "orbit", None)
    has_own_turns = isinstance(orbit, Orbit) and not np.allclose(orbit.step_angles, orbit.parameters.step_angle)
    for step in range(1, steps + 1):
        command = solve_dvhc(parameters, states[-1]) if controller is None else controller(states[-1].copy())
        if isinstance(command, DVHCSolution):
            if command.status:
                stop = f"The DVHC is infeasible at impulse {step}: {Feasibility(int(command.status)).name}."
                break
            command = (command.impulse, command.offset)
        impulse, offset = as_vectors(f"The controller's output {step}", command, ("I", "r"), batch=False)
        turn = orbit.step_angles[orbit.nearest(states[-1][THETA])] if orbit and has_own_turns else None
        try:
            state, flight_time = hybrid_map(parameters, states[-1], impulse, offset, turn)
        except ValueError as error:
            stop = f"Impulse {step}: {error}"
            break
        states.append(state)
        times.append(times[-1] + float(flight_time))
        inputs.append((impulse, offset))
    impulses, offsets = np.reshape(inputs, (-1, 2)).T
    return Trajectory(parameters, np.array(times), np.array(states), impulses, offsets, stop, orbit)
