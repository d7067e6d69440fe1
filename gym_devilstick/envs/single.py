"""The single environment."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from gym_devilstick._checks import vectors
from gym_devilstick.envs import rules, streams
from gym_devilstick.envs.resets import check_options, check_seed
from gym_devilstick.envs.rules import advance, clipped, command, distance_squared, score
from gym_devilstick.envs.task import ACTION, Task
from gym_devilstick.envs.viewing import METADATA, make_viewer, warn_no_render_mode

if TYPE_CHECKING:
    from gym_devilstick.envs.rules import Motion

Observation = NDArray[np.float32]
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


class DevilStickEnv(gym.Env[Observation, Any]):
    """Keep a devil-stick spinning like a propeller, by impulses alone.

    One step is one impulse normal to the stick, then free flight until it has turned by Δθ*. Below, ω̂ is the
    greatest ω on the target orbit, and numbers in brackets are the defaults' values.

    ## Action Space

    Two numbers in [−1, 1], mapped linearly onto the limits. Actions beyond them are clipped.

    | index | quantity | −1 | +1 |
    |---|---|---|---|
    | 0 | impulse I | 0 | `max_impulse` (2 N·s) |
    | 1 | offset r from the centre of mass | −`max_offset` | `max_offset` (0.025 m) |

    With a phase of −π/2, I runs from −`max_impulse` to 0.

    ## Observation Space

    (hx, hy, cos θ, sin θ, vx, vy, ω) in SI units, as float32, just before the next impulse.

    ## Rewards

    1 / (1 + (d / 0.25)²), and 0 on failure, where d is the distance to the target orbit's point at this θ:
    d² = |Δh|²/R² + |Δv|²/(Rω̂)² + Δω²/ω̂².

    ## Starting State

    One of the orbit's points, plus uniform noise of ±0.4R on h, ±0.2Rω̂ on v and ±ω̂/8 on ω; or the state in
    `reset(options={"state": [hx, hy, θ, vx, vy, ω]})`.

    ## Episode End

    Terminated when the stick stalls (ω < ω̂/8), overspins (ω > 5ω̂) or is out of reach (|h| > 3R). `gym.make`
    truncates at 120 steps. Success is d < 0.05 at each of the last `impulses_per_cycle` crossings.

    ## Information

    `state` (the true hx, hy, θ, vx, vy, ω; θ is not wrapped), `time`, `flight_time`, `impulse` and `offset` as
    applied, `orbit_distance`, `is_success`, and `failure` (a `Failure` code, as an int).

    ## Arguments

    - `mass` (0.1 kg), `length` (0.5 m), `inertia` (mℓ²/12), `gravity` (9.81 m/s²): the stick and its world.
    - `radius` (1 m), `phase` (π/2, or −π/2): the constraint circle.
    - `impulses_per_cycle` (6), `turns_per_cycle` (1): Δθ* = 2π·turns/impulses, below π.
    - `target_speed` (8 rad/s): the orbit's ω just before the impulse at θ = 0.
    - `action_units` ("normalized", or "si"), `max_impulse`, `max_offset`: the action's units and limits.
    - `start_spread` (1): scales the start noise.
    - `rest_start_probability` (0): the share of episodes that start almost at rest.
    - `mass_spread`, `inertia_spread` (0): each episode scales m, and J/m, by a hidden 1 ± spread.
    - `impulse_noise` (a share of I), `offset_noise` (m), `position_noise` (m), `velocity_noise` (m/s),
      `spin_noise` (rad/s), all 0: standard deviations of Gaussian actuator and sensor noise.
    - `render_mode`: None, "human", "rgb_array" or "rgb_array_list".
    """

    metadata = METADATA

    def __init__(self, *, render_mode: str | None = None, **arguments: Any) -> None:
        self.task = task = Task(arguments)
        self.action_space = task._action_space()
        self.observation_space = task._observation_space()
        self.render_mode = render_mode
        self._viewer = make_viewer(task, render_mode)
        self._constants = c = task._constants
        self._shaky, self._blurred = rules.is_shaky(c), rules.is_blurred(c)
        self._cycle = task._settings.impulses_per_cycle
        self._rows = [tuple(row) for row in task._rows.tolist()]
        self._aims_on_orbit = self._aims_leading_by(1.0, 0.0)
        self._stream = 0
        self._stream_source: np.random.Generator | None = None
        self._running = False
        self._failure = 0

    def _aims_leading_by(self, cos: float, sin: float) -> list[tuple[float, float, Motion]]:
        return [rules.aim(self._constants, row, cos, sin) for row in self._rows]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode, from `options["state"]` if that is given."""
        start = None if options is None else check_options(options, ("state",)).get("state")
        if start is not None:
            start = self.task._check_starts(start, batch=False)
        if seed is not None:
            seed = check_seed(seed)
            super().reset(seed=seed)
        if self.np_random is not self._stream_source:  # newly seeded, never seeded, or replaced by the user
            self._stream_source = self.np_random
            key = seed if seed is not None else int(self.np_random.integers(2**63))
            self._stream = streams.seeded(key)

        c = self._constants
        self._stream, self._mass, self._inertia = rules.draw_stick(c, self._stream)
        if start is None:
            self._stream, self._row, self._motion = rules.draw_start(c, self._stream, self._rows)
            self._first_angle, self._aims = self._row * c.step_angle, self._aims_on_orbit
        else:
            row, lead_cos, lead_sin = self.task._locate(start[2])
            hx, hy, self._first_angle, vx, vy, spin = start.tolist()
            self._row, self._motion = int(row), (hx, hy, vx, vy, spin)
            self._aims = self._aims_leading_by(float(lead_cos), float(lead_sin))
        self._flights = self._streak = self._failure = 0
        self._time, self._running = 0.0, True

        observation, info = self._report(distance_squared(c, self._motion, self._aims[self._row][2]), 0.0, 0.0, 0.0)
        if self._viewer is not None:
            self._viewer.start(info)
        return observation, info

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Apply one impulse and fly to the next crossing."""
        if type(action) is np.ndarray and action.shape == (2,) and action.dtype in (_FLOAT32, _FLOAT64):
            first, second = action.tolist()
        else:
            first = second = math.nan
        if first - first + second - second != 0.0:  # not a plain finite pair: take the slow, careful way
            first, second = vectors("action", action, ACTION, batch=False).tolist()
        if not self._running:
            return self._step_after_the_end()

        c = self._constants
        impulse, offset = command(c, first, second)
        if self._shaky:
            self._stream, impulse, offset = rules.shake(c, self._stream, impulse, offset)
        cos, sin, _ = self._aims[self._row]
        motion, flight_time, failure = advance(c, self._motion, cos, sin, impulse, offset, self._mass, self._inertia)
        if failure != rules.STALLED:
            self._flights += 1
            self._row = (self._row + 1) % len(self._aims)
        squared = distance_squared(c, motion, self._aims[self._row][2])
        reward, self._streak = score(squared, failure, self._streak)
        self._motion, self._failure, self._running = motion, failure, not failure
        self._time += flight_time

        observation, info = self._report(squared, flight_time, impulse, offset)
        if self._viewer is not None:
            self._viewer.add(info)
        return observation, reward, failure != 0, False, info

    def _report(
        self, squared: float, flight_time: float, impulse: float, offset: float
    ) -> tuple[Observation, dict[str, Any]]:
        c, seen = self._constants, self._motion
        hx, hy, vx, vy, spin = seen
        info = {
            "state": np.array((hx, hy, self._first_angle + self._flights * c.step_angle, vx, vy, spin)),
            "time": self._time,
            "flight_time": flight_time,
            "impulse": impulse,
            "offset": offset,
            "orbit_distance": math.sqrt(squared),
            "is_success": self._streak >= self._cycle,
            "failure": self._failure,
        }
        if self._blurred:
            self._stream, seen = rules.blur(c, self._stream, seen)
        hx, hy, vx, vy, spin = clipped(c, seen) if self._failure else seen
        cos, sin, _ = self._aims[self._row]
        return np.array((hx, hy, cos, sin, vx, vy, spin), _FLOAT32), info

    def _step_after_the_end(self) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if not self._failure:
            raise ResetNeeded("Call reset() before step().")
        gym.logger.warn("step() was called after the stick was dropped, and does nothing. Call reset() first.")
        squared = distance_squared(self._constants, self._motion, self._aims[self._row][2])
        observation, info = self._report(squared, 0.0, 0.0, 0.0)
        return observation, 0.0, True, False, info

    def render(self) -> Any:
        """Return the present frame ("rgb_array"), or all frames since the last call ("rgb_array_list")."""
        if self._viewer is None:
            return warn_no_render_mode()
        return self._viewer.render()

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
