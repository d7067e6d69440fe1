"""The single environment, and the render modes. What draws is imported only for an env that has a render mode."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from gym_devilstick.envs.attributes import NO_EPISODE, EnvAttributes, make_info, refuse_misspelt, true_state
from gym_devilstick.envs.input_checks import check_commands, check_options, check_seed, check_states
from gym_devilstick.envs.task import ACTION, Task
from gym_devilstick.envs.types import Arguments, Env, Info, Observations
from gym_devilstick.mdp.noise import NoisePlans, RandomStream, ResetNoise, StepNoise, plan_noise
from gym_devilstick.mdp.params import HiddenParams
from gym_devilstick.mdp.state import EnvState
from gym_devilstick.mdp.step import ImpactModel, Outcome, Rules, ideal_impact, reset, step
from gym_devilstick.mdp.target import NO_REQUEST
from gym_devilstick.model.array_ops import Value, tree_leaves, tree_unflatten
from gym_devilstick.rendering import FPS
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import Array, as_vectors, unknown_name_message

if TYPE_CHECKING:
    from gym_devilstick.envs.recorder import RecordedStep, Recorder, Viewer


METADATA: Info = {"render_modes": ["human", "rgb_array", "rgb_array_list", "rgb_array_juggler"], "render_fps": FPS}
_NOTHING_HIDDEN = HiddenParams()


def own_metadata(of_class: Info, task: Task, render_mode: str | None) -> Info:
    """Return an env's own metadata. In a mode with one frame for each step, a frame lasts as long as a mean flight."""
    fps = FPS if render_mode in ("human", "rgb_array_list") else float(f"{1 / task.mean_flight_time:.3g}")
    return of_class | {"render_modes": list(of_class["render_modes"]), "render_fps": fps}


def make_viewer(task: Task, render_mode: str) -> Viewer:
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

    One step is one impulse normal to the stick, then free flight until it has turned by Δθ*. docs/tasks.md defines the
    task, and each of its arguments. With the defaults:

    - The action is the impulse I, from 0 to 2 N·s, and its offset r, within ±0.025 m. Both are scaled to [−1, 1].
    - The observation is (hx, hy, cos θ, sin θ, vx, vy, ω) in SI units, just before the next impulse.
    - The reward is 1 / (1 + (d / 0.25)²), where d is the distance from the target orbit.
    - An episode starts near the orbit. It is terminated when the stick stalls, overspins or is out of reach.

    `state`, a routine's `command` and the world parameters, such as `mass`, can be read and assigned. `hidden` and
    every other argument can be read.

    Each env has its own SplitMix64 random number generator, which `reset(seed=...)` sets. If you never give a seed, or
    if you assign a new `np_random`, the generator takes its seed from `np_random`.

    Args:
        render_mode: None, "human", "rgb_array", "rgb_array_list" or "rgb_array_juggler".
        world: World parameters that differ from what policies are told, such as {"mass": 0.11}.
        **arguments: Those of the task.
    """

    metadata = METADATA
    _last: Outcome | None = None  # of the last reset or step

    def __init__(self, *, render_mode: str | None = None, world: Arguments | None = None, **arguments: object) -> None:
        self._init_attributes(arguments, world, render_mode=render_mode)
        self.metadata = own_metadata(self.metadata, self.task, render_mode)
        self.action_space = copy.deepcopy(self.task.action_space)
        self.observation_space = cast("gym.Space[Observations]", copy.deepcopy(self.task.observation_space))
        self._viewer = None if render_mode is None else make_viewer(self.task, render_mode)
        self._recorders: list[Recorder] = [self._viewer] if self._viewer else []
        self._impact_model = self._make_impact_model()

    def _make_impact_model(self) -> ImpactModel:
        """Return the function that turns (I, r) into a change of motion. The contact task overrides this."""
        return ideal_impact

    @cached_property
    def _rules(self) -> Rules:
        return self.task.rules_in_floats()._replace(impact_model=self._impact_model)

    @cached_property
    def _noise_plans(self) -> NoisePlans:
        return plan_noise(self._world)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the tables, which a copy shares."""
        return {name: value for name, value in vars(self).items() if name != "_rules"}

    def reset(self, *, seed: int | None = None, options: Arguments | None = None) -> tuple[Observations, Info]:
        """Start an episode. `options` may give its `state`, and on a routine its first `command`."""
        options = check_options(options, ("state", "command"))
        command, start = NO_REQUEST, None
        if options.get("command") is not None:
            command = check_commands(self.task, options["command"])
        if options.get("state") is not None:
            start = _to_python_numbers(check_states(self.task, "The start state", options["state"], command))
        seed = check_seed(seed)
        super().reset(seed=seed)
        if self.np_random is not self._seeded_from:  # just seeded, never used, or replaced by the user
            self._seeded_from = self.np_random
            self._stream = RandomStream(int(self.np_random.integers(2**63)) if seed is None else seed)

        plans = self._noise_plans
        noise = ResetNoise._make(self._stream.draw(plans.random_start if start is None else plans.given_start))
        self._last = last = reset(self._rules, self._world, start, command, noise, self._draw_lot())
        for recorder in self._recorders:
            recorder.start(self._recorded_step(last))
        return self._observation_and_info(last)

    def step(self, action: ArrayLike) -> tuple[Observations, float, bool, bool, Info]:
        """Apply one impulse and fly to the next crossing."""
        checked_action = _check_action(action)
        if self._last is None:
            raise ResetNeeded("Call reset() before step().")
        state, _, result = self._last
        if result.failure:
            gym.logger.warn("step() was called after the stick was dropped, and does nothing. Call reset() first.")
            observation, info = self._observation_and_info(self._last)
            return observation, 0.0, True, False, info | {"flight_time": 0.0, "impulse": 0.0, "offset": 0.0}

        # An episode keeps the hidden parameters that it drew, also if the world has changed since.
        plans = self._noise_plans
        needs_noise = plans.is_disturbed or state.hidden != _NOTHING_HIDDEN
        noise = StepNoise._make(self._stream.draw(plans.step)) if needs_noise else None
        last = step(self._rules, self._world, state, checked_action, noise, self._draw_lot())
        object.__setattr__(self, "_last", last)  # our own `__setattr__` would take a twentieth of a step
        for recorder in self._recorders:
            recorder.add(self._recorded_step(last))
        observation, info = self._observation_and_info(last)
        _, _, result = last
        return observation, float(result.reward), result.failure != 0, False, info

    def _draw_lot(self) -> float:
        """Return the number that chooses a routine's next command. Random numbers come in pairs."""
        return 0.0 if self._rules.routine is None else self._stream.uniform(2)[0]

    def _true_state(self, episode: EnvState) -> Array:
        return np.array(true_state(self._rules.table, episode))

    def _observation_and_info(self, outcome: Outcome) -> tuple[Observations, Info]:
        state, observation, result = outcome
        return np.array(observation, np.float32), make_info(self._rules.params, self._true_state(state), state, result)

    def _recorded_step(self, outcome: Outcome) -> RecordedStep:
        from gym_devilstick.envs.recorder import RecordedStep

        state, _, result = outcome
        return RecordedStep(self._true_state(state), state.time, self._world.gravity, result, state.routine.command)

    def _on_world_change(self) -> None:
        self._noise_plans = plan_noise(self._world)

    def _get_episode(self) -> EnvState | None:
        return None if self._last is None else self._last[0]

    def _set_episode(self, episode: EnvState) -> None:
        assert self._last is not None
        self._last = (_to_python_numbers(episode), *self._last[1:])

    def _set_state(self, value: ArrayLike) -> None:
        if self._last is None or self._last[2].failure:
            raise ResetNeeded(NO_EPISODE)
        episode, _, _ = self._last
        self._move_stick(episode, check_states(self.task, "The state", value, episode.routine.command))
        for recorder in self._recorders:
            recorder.move(np.array(value, float))

    def set_wrapper_attr(self, name: str, value: object, *, force: bool = True) -> bool:
        """As in Gymnasium, except that no wrapper takes, and then ignores, a name that is meant for the env."""
        if not hasattr(self, name):
            refuse_misspelt(name)
        return super().set_wrapper_attr(name, value, force=force or name in ("max_episode_steps", "command"))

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


def _to_python_numbers(tree: Value) -> Value:
    return tree_unflatten(tree, (np.asarray(leaf).item() for leaf in tree_leaves(tree)))


def recorders_of(env: Env) -> list[Recorder]:
    """Return the list of recorders that an env, wrapped or not, tells of each step. Callers may add to it."""
    return cast(DevilStickEnv, env.unwrapped)._recorders  # noqa: SLF001
