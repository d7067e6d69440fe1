"""The single environment, and the render modes. What draws is imported only for an env that has a render mode."""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from gym_devilstick.envs.attributes import EnvAttributes, refuse_assignment
from gym_devilstick.envs.engines.scalar import ScalarEngine
from gym_devilstick.envs.input_checks import check_options, check_seed, check_states
from gym_devilstick.envs.task import ACTION, Task
from gym_devilstick.envs.types import Arguments, Env, Info, Observations
from gym_devilstick.mdp.noise import RandomStream
from gym_devilstick.mdp.params import HiddenParams
from gym_devilstick.mdp.state_access import command_of, make_info, request_command
from gym_devilstick.mdp.step import ImpactModel, ideal_impact
from gym_devilstick.utils.frame_rate import FPS
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import Array, as_vectors, unknown_name_message

if TYPE_CHECKING:
    from gym_devilstick.envs.recorder import RecordedStep, Recorder, Viewer


METADATA: Info = {"render_modes": ["human", "rgb_array", "rgb_array_list", "rgb_array_juggler"], "render_fps": FPS}


def make_viewer(task: Task, render_mode: str | None) -> Viewer | None:
    if render_mode is None:
        return None
    if render_mode not in METADATA["render_modes"]:
        raise ValueError(unknown_name_message("render_mode", render_mode, METADATA["render_modes"]))
    if render_mode == "human":
        # `reset` and `step` draw in this mode, and must not fail halfway.
        require_extra("render_mode='human'", "pygame")
    from gym_devilstick.envs.recorder import Viewer

    return Viewer(task, render_mode)


def warn_no_render_mode() -> None:
    gym.logger.warn("render() draws nothing without a render mode. Make the env with render_mode='rgb_array'.")


class DevilStickEnv(EnvAttributes, gym.Env[Observations, ArrayLike]):
    """Keep a devil-stick spinning like a propeller, by impulses alone.

    One step is one impulse normal to the stick, then free flight until it has turned by Δθ*. Below, ω̂ is the
    greatest ω on the target orbit, and numbers in brackets are the defaults' values.

    ## Action Space

    Two numbers in [−1, 1], mapped linearly onto the limits. Actions beyond them are clipped.

    | index | quantity | −1 | +1 |
    |---|---|---|---|
    | 0 | impulse I | 0 | `max_impulse` (2 N·s) |
    | 1 | offset r from the centre of mass | −`max_offset` | `max_offset` (0.025 m) |

    With a phase of −π/2, I runs from −`max_impulse` to 0. With a pattern, it runs from −`max_impulse` to `max_impulse`.

    ## Observation Space

    (hx, hy, cos θ, sin θ, vx, vy, ω) in SI units, as float32, just before the next impulse.

    ## Rewards

    1 / (1 + (d / 0.25)²), and 0 on failure, where d is the distance to the target orbit's point at this θ:
    d² = |Δh|²/R² + |Δv|²/(Rω̂)² + Δω²/ω̂².

    ## Starting State

    One of the orbit's points, plus uniform noise of ±0.4R on h, ±0.2Rω̂ on v and ±ω̂/8 on ω; or the state in
    `reset(options={"state": [hx, hy, θ, vx, vy, ω]})`.

    Each env has its own SplitMix64 random number generator, which `reset(seed=...)` sets. If you never give a seed, or
    if you assign a new `np_random`, the generator takes its seed from `np_random`.

    ## Episode End

    Terminated when the stick stalls (ω < ω̂/8), overspins (ω > 5ω̂) or is out of reach (|h| > 3R). A flight shorter
    than `min_flight_time` counts as overspun too. `gym.make` truncates at 120 steps. Success is d < `success_distance`
    at each of the last `impulses_per_cycle` crossings.

    ## Information

    `state` (the true hx, hy, θ, vx, vy, ω; θ is not wrapped), `time`, `flight_time`, `impulse` and `offset` as
    applied, `orbit_distance`, `is_success`, and `failure` (a `Failure` code, as an int).

    ## Arguments

    - `mass` (0.1 kg), `length` (0.5 m), `inertia` (mℓ²/12), `gravity` (9.81 m/s²): the stick and its world.
    - `radius` (1 m), `phase` (π/2, or −π/2): the constraint circle.
    - `impulses_per_cycle` (6), `turns_per_cycle` (1): Δθ* = 2π·turns/impulses, below π.
    - `target_speed` (8 rad/s): the orbit's ω just before the impulse at θ = 0.
    - `pattern` (None): another motion, in place of the circle and its five arguments. It is "back-and-forth", "flip",
      "propeller", "fast-propeller", "reverse-propeller", or a dict with `angles`, `positions`, and `speed` or
      `flight_times`, as `model.fit_pattern` gives it. R is then the greatest |h| on the orbit, and ω counts in the
      direction of each flight's turn.
    - `patterns` (None): a list of such patterns, which makes the task a routine. The observation then ends with the
      command as a one-hot vector, and `info["command"]` is its index. A command lasts for at least `hits_per_command`
      (18) hits, and ends at an angle that all patterns share. `sequence` (None) lists the commands, which are otherwise
      random. Success is d < `success_distance` at the end of every completed command. Until one is completed, it is
      judged as on a single pattern.
    - `goal` ("one-hot"): with "target", a routine's observation ends with eleven numbers in SI units instead: the
      target's (hx, hy, vx, vy, ω) before this hit, the turn of the coming flight, and the target at its end. Freestyle
      has this goal, and its `patterns` are one of the sets "train", "test" and "long", or a list.
    - `length_scale`, `spin_scale` (None): take the place of R and ω̂ in the reward, the starts and the failures.
    - `min_flight_time` (0 s): the time that a hand needs to get to the next hit.
    - `action_units` ("normalized", or "si"), `max_impulse`, `max_offset`: the action's units and limits.
    - `start_spread` (1): scales the start noise.
    - `rest_start_probability` (0): the share of episodes that start almost at rest.
    - `mass_spread`, `inertia_spread` (0): each episode scales m, and J/m, by a hidden 1 ± spread.
    - `impulse_noise` (a share of I), `offset_noise` (m), `position_noise` (m), `velocity_noise` (m/s),
      `spin_noise` (rad/s), all 0: standard deviations of Gaussian actuator and sensor noise.
    - `max_friction` (0): each episode hides a coefficient of friction along the stick, from 0 up to this.
    - `offset_bias` (0 m): each episode hides an error of r, within ± this.
    - `push_probability` (0), `push_size` (1 m/s): how often an impulse comes with a Gaussian change of v, and its
      standard deviation on each axis.
    - `observation_delay` (0): the observation is that of so many impulses ago.
    - `success_distance` (0.05): the d below which a crossing counts towards success.
    - `world` (None): world parameters that differ from what policies are told, such as {"mass": 0.11}.
    - `render_mode`: None, "human", "rgb_array", "rgb_array_list" or "rgb_array_juggler".

    ## Attributes

    `state` and the world parameters (`mass`, `inertia`, `gravity`, `start_spread`, `rest_start_probability` and the
    disturbances) can be read and assigned, and so can a routine's `command`.
    `hidden` and every other argument can be read.
    """

    metadata = METADATA

    def __init__(self, *, render_mode: str | None = None, world: Arguments | None = None, **arguments: object) -> None:
        self._init_attributes(arguments, world, render_mode=render_mode)
        self.metadata = copy.deepcopy(self.metadata)  # a change must not reach the other envs
        self.action_space = copy.deepcopy(self.task.action_space)
        observation_space = copy.deepcopy(self.task.observation_space)
        self.observation_space = cast("gym.Space[Observations]", observation_space)
        self._viewer = make_viewer(self.task, render_mode)
        self._recorders: list[Recorder] = [self._viewer] if self._viewer else []
        self._engine = ScalarEngine(self.task, self._world, self._make_impact_model())
        self._seeded_from: np.random.Generator | None = None

    def _make_impact_model(self) -> ImpactModel:
        """Return the function that turns (I, r) into a change of motion. The contact task overrides this."""
        return ideal_impact

    def reset(self, *, seed: int | None = None, options: Arguments | None = None) -> tuple[Observations, Info]:
        """Start an episode, from `options["state"]` if that is given."""
        start = self._check_start(options)
        self._seed(check_seed(seed))
        self._engine.reset(start)
        for recorder in self._recorders:
            recorder.start(self._recorded_step())
        return self._observation(), self._info()

    def step(self, action: ArrayLike) -> tuple[Observations, float, bool, bool, Info]:
        """Apply one impulse and fly to the next crossing."""
        checked_action = _check_action(action)
        engine = self._engine
        if not engine.is_running:
            return self._step_after_the_end()
        engine.step(checked_action)
        for recorder in self._recorders:
            recorder.add(self._recorded_step())
        terminated = not engine.is_running
        return self._observation(), float(engine.result.reward), terminated, False, self._info()

    def _step_after_the_end(self) -> tuple[Observations, float, bool, bool, Info]:
        if not self._engine.has_started:
            raise ResetNeeded("Call reset() before step().")
        gym.logger.warn("step() was called after the stick was dropped, and does nothing. Call reset() first.")
        info = self._info() | {"flight_time": 0.0, "impulse": 0.0, "offset": 0.0}
        return self._observation(), 0.0, True, False, info

    def _check_start(self, options: Arguments | None) -> Array | None:
        state = check_options(options, ("state",)).get("state")
        return None if state is None else check_states(self.task, state)

    def _seed(self, seed: int | None) -> None:
        """Give the engine a new stream if `np_random` is new: just seeded, never used, or replaced by the user."""
        if seed is not None:
            super().reset(seed=seed)
        if self.np_random is self._seeded_from:
            return
        self._seeded_from = self.np_random
        if seed is None:
            seed = int(self.np_random.integers(2**63))
        self._engine.stream = RandomStream(seed)

    def _observation(self) -> Observations:
        return np.array(self._engine.observation, np.float32)

    def _info(self) -> Info:
        engine = self._engine
        return make_info(self.task.params, engine.true_state(), engine.state, engine.result)

    def _recorded_step(self) -> RecordedStep:
        from gym_devilstick.envs.recorder import RecordedStep

        engine = self._engine
        return RecordedStep(
            engine.true_state(), engine.state.time, self._world.gravity, engine.result, command_of(engine.state)
        )

    def _on_world_change(self) -> None:
        self._engine.set_world(self._world)

    def _get_hidden_params(self) -> HiddenParams | None:
        return self._engine.hidden if self._engine.has_started else None

    def _get_state(self) -> Array | None:
        return self._engine.true_state() if self._engine.has_started else None

    def _set_state(self, value: ArrayLike) -> None:
        if not self._engine.is_running:
            raise ResetNeeded("No episode is under way. Call reset(), which takes options={'state': ...}.")
        state = check_states(self.task, value, "The state", commands=command_of(self._engine.state))
        self._engine.set_state(state)
        for recorder in self._recorders:
            recorder.move(state)

    def _get_command(self) -> int | None:
        return command_of(self._engine.state) if self._engine.has_started else None

    def _request_command(self, commands: int) -> None:
        self._engine.state = request_command(self._engine.state, commands)

    def set_wrapper_attr(self, name: str, value: object, *, force: bool = True) -> bool:
        """As in Gymnasium, except that it refuses the time limit, which a wrapper would take and ignore."""
        if name == "max_episode_steps":
            refuse_assignment(name)
        if not force:  # if the env lacks this name, a wrapper will take it
            self._warn_if_misspelt(name)
        return super().set_wrapper_attr(name, value, force=force)

    def render(self) -> Any:
        """Return the present frame or, in the mode "rgb_array_list", all frames since the last call."""
        if self._viewer is None:
            return warn_no_render_mode()
        return self._viewer.render()

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()


def _check_action(action: ArrayLike) -> list[float]:
    """Return an action as two finite floats."""
    # The general check takes longer than a step, so the usual case goes first.
    if type(action) is np.ndarray and action.shape == (2,) and action.dtype.char in "fd":
        impulse, offset = action.tolist()
        if math.isfinite(impulse) and math.isfinite(offset):
            return [impulse, offset]
    numbers: list[float] = as_vectors("action", action, ACTION, batch=False).tolist()
    return numbers


def recorders_of(env: Env) -> list[Recorder]:
    """Return the list of recorders that an env, wrapped or not, tells of each step. Callers may add to it."""
    return cast(DevilStickEnv, env.unwrapped)._recorders  # noqa: SLF001
