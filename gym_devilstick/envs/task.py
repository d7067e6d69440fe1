"""What a controller may know of an env, and how to find it through any wrappers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.envs import spaces
from gym_devilstick.envs.types import AnyEnv, Arguments
from gym_devilstick.envs.unwrapping import get_env_attr
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.limits import check_start_spread, find_start_limits, find_target_and_limits
from gym_devilstick.mdp.make_params import make_params, make_routine
from gym_devilstick.mdp.params import WorldParams
from gym_devilstick.mdp.patterns import command_index, pattern_names
from gym_devilstick.mdp.target import TARGET_GOAL, Aim, aim_at_rows, aim_of_goal
from gym_devilstick.model import Orbit, Parameters
from gym_devilstick.model.array_ops import Index, Real, array_namespace
from gym_devilstick.model.dynamics import offset_for_spin, stack, unstack
from gym_devilstick.model.orbits import orbit_scales
from gym_devilstick.model.parameters import OMEGA
from gym_devilstick.utils.validation import Array, as_vectors

OBSERVATION = ("hx", "hy", "cos theta", "sin theta", "vx", "vy", "omega")
ACTION = ("impulse", "offset")


class Task:
    """What a controller may know of an env: everything nominal, and nothing of the episode or of a changed world.

    An env holds it as `task`; `task_of` finds it through any wrappers. Its properties and methods are public. Its
    other attributes are for this package's own use, and may change in any release.
    """

    def __init__(self, arguments: Arguments) -> None:
        settings = TaskArguments.from_mapping(arguments)
        self.settings = settings
        self.target, self._max_impulse, self._max_offset = find_target_and_limits(settings)
        self.orbits = self.target.orbits

        # Only a routine has commands. If its first one is random, the first pattern stands for it.
        self.command_names = pattern_names(settings.patterns or [])
        sequence = [command_index(command, self.command_names) for command in settings.sequence or ()]
        self.routine = make_routine(self.target, sequence) if self.command_names else None
        self.first_command = sequence[0] if sequence else 0

        values = vars(settings) | vars(self.parameters)  # the model has worked out the default inertia
        self.world = WorldParams._make(values[name] for name in WorldParams._fields)
        self.start_limits = find_start_limits(self.orbits, settings)
        check_start_spread(self.world, self.start_limits)
        self.varies_stick = settings.mass_spread > 0 or settings.inertia_spread > 0

        # What `reset` and `step` take.
        self.params = make_params(settings, self.target, self.max_impulse, self.max_offset)
        self.table = self.target.table
        self.goal_names = (
            tuple(f"target's {name}" for name in TARGET_GOAL) if settings.shows_target else self.command_names
        )
        self.observation_names = (*OBSERVATION, *self.goal_names)

        # The units of (hx, hy, vx, vy, ω) in the distance d. Then half the range of (I, r), and its middle.
        radius, spin = self.params.radius, self.params.peak_spin
        self.error_scales = np.array([radius, radius, radius * spin, radius * spin, spin])
        centre = 0.0 if settings.has_patterns else self.params.impulse_sign * self.max_impulse / 2
        self.input_scales = np.array([self.max_impulse - abs(centre), self.max_offset])
        self.input_centre = np.array([centre, 0.0])

        # With its spaces, a task can stand in for an env without wrappers.
        self.signature = _signature(self)
        self.observation_space = spaces.observation_space(self.params, self.signature, settings.shows_target)
        self.action_space = spaces.action_space(self.params)

        # An env whose impact is not the ideal one sets these: the radius of its hand stick in m, and the sizes of the
        # disturbances that stand for what a filter's model leaves out.
        self.hand_radius: float | None = None
        self.expected_disturbances: Mapping[str, float] = {}
        # Whether the user chose its disturbances for a policy, by `NAME@TASK`.
        self.is_named = False

    @property
    def parameters(self) -> Parameters:
        """The nominal model. With a pattern, its `radius`, `phase` and `step_angle` play no part."""
        return self.orbit.parameters

    @property
    def orbit(self) -> Orbit:
        """The target orbit. On a routine, it is that of the first pattern in `sequence`, or else in `patterns`."""
        return self.orbits[self.first_command]

    @property
    def max_impulse(self) -> float:
        """The limit on |I|, in N·s."""
        return self._max_impulse

    @property
    def max_offset(self) -> float:
        """The limit on |r|, in m."""
        return self._max_offset

    @property
    def arguments(self) -> dict[str, Any]:
        """A copy of every argument of the task, defaults included."""
        unused = self.settings.unused_names()
        return {name: value for name, value in asdict(self.settings).items() if name not in unused}

    def state_of(self, observation: ArrayLike) -> Array:
        """Return (hx, hy, θ, vx, vy, ω), with θ in (−π, π], for one observation or a batch."""
        hx, hy, cos, sin, vx, vy, spin, *_ = unstack(as_vectors("observation", observation, self.observation_names))
        return stack(hx, hy, np.arctan2(sin, cos), vx, vy, spin)

    def action_for(self, impulse: Real, offset: Real) -> NDArray[np.float32]:
        """Return the action, in the env's units and within its limits, for I in N·s and r in m."""
        params = self.params
        impulse_action = (impulse - params.impulse_centre) / params.impulse_scale
        offset_action = offset / params.offset_scale
        low = (params.impulse_action_low, -params.offset_action_limit)
        high = (params.impulse_action_high, params.offset_action_limit)
        return np.minimum(np.maximum(stack(impulse_action, offset_action), low), high).astype(np.float32)


def _signature(task: Task) -> dict[str, float]:
    """Return the values that give an agent's observations and normalised actions their meaning. Files store it."""
    parameters = task.parameters
    if task.settings.shows_target:  # so it does not depend on the patterns
        orbit = {"target in its goal": 1.0}
    elif task.settings.has_patterns:
        hits = task.target.hits
        orbit = {"number of hits in its patterns": float(len(task.table))}
        for name in ("angle", "turn", "hx", "hy", "spin"):
            orbit |= {f"{name} at hit {row + 1}": value for row, value in enumerate(getattr(hits, name).tolist())}
    else:
        orbit = {
            "radius": parameters.radius,
            "phase": parameters.phase,
            "turns_per_cycle / impulses_per_cycle": parameters.step_angle / math.tau,
            "target_speed": float(task.orbit.states[0, OMEGA]),
        }
    # The errors that an agent sees are in units of these scales.
    scales = {"length_scale": task.params.radius, "spin_scale": task.params.peak_spin}
    for (name, scale), default in zip(scales.items(), orbit_scales(*task.orbits), strict=True):
        if task.settings.shows_target or not math.isclose(scale, default):
            orbit[name] = scale
    return orbit | {
        "max_impulse / mass": task.max_impulse / parameters.mass,
        "max_offset * mass / inertia": task.max_offset * parameters.mass / parameters.inertia,
    }


def nearest_rows(task: Task, theta: Array, commands: Index) -> Index:
    """Return the row of the task's table that is nearest to θ, among those of the commanded pattern."""
    return task.target.nearest_rows(theta, commands)


def rows_of(task: Task, observations: Array) -> Index:
    """Return the row of the task's table for each plain observation."""
    cos, sin = observations[..., 2], observations[..., 3]
    goals = observations[..., len(OBSERVATION) :]
    if task.settings.shows_target:
        return task.target.rows_with_goals(goals)
    commands = goals.argmax(axis=-1) if task.routine else 0
    return nearest_rows(task, array_namespace(cos).arctan2(sin, cos), commands)


def commands_of(task: Task, observations: Array) -> Index:
    """Return the command of each plain observation. It is 0 if the task has only one pattern."""
    if task.routine is None:
        return 0
    return np.searchsorted(task.target.first_rows, rows_of(task, observations), side="right") - 1


def aim_of(task: Task, observations: Array) -> Aim:
    """Return what the orbit asks at each plain observation. The arrays may be NumPy's or JAX's."""
    _, _, cos, sin, _, _, _, *goal = unstack(observations)
    if task.settings.shows_target:
        return aim_of_goal(task.parameters, goal, cos, sin)
    return aim_at_rows(array_namespace(cos).asarray(task.table), rows_of(task, observations), cos, sin)


def fastest_spin(task: Task, turn: Real, orbit_spin: Real, margin: float = 1e-3) -> Real:
    """Return the greatest |ω| with which a flight of this turn lasts longer than `min_flight_time`.

    It lasts longer by the share `margin`, unless it does not on the orbit. The default allows for rounding errors.
    """
    xp = array_namespace(turn)
    shortest = max((1 + margin) * task.params.min_flight_time, 1e-9)
    fastest: Real = xp.maximum(xp.abs(turn) / shortest, xp.abs(orbit_spin))
    return fastest


def inputs_for_spin(task: Task, impulse: Real, spin: Real, next_spin: Real, inertia: Real) -> tuple[Real, Real]:
    """Return the (I, r) with which `spin_action` changes ω to `next_spin`. The caller clips them to their limits.

    If the goal is a target, a weak impulse is raised until r is within its limit. A change of pattern may reverse a
    fast spin, and a hit that does so only in part drops the stick. The agents of other tasks have learnt without this.
    """
    if task.settings.shows_target:
        xp = array_namespace(impulse)
        weakest = inertia * xp.abs(next_spin - spin) / task.max_offset
        impulse = xp.where(impulse < 0, xp.minimum(impulse, -weakest), xp.maximum(impulse, weakest))
    return impulse, offset_for_spin(impulse, spin, next_spin, inertia)


def inputs_of_action(task: Task, action: NDArray[np.floating]) -> Array:
    """Return (I, r) in SI units, for actions that are within their limits."""
    params = task.params
    scales = np.array([params.impulse_scale, params.offset_scale])
    return np.asarray(action * scales + (params.impulse_centre, 0.0))


def task_of(env: AnyEnv) -> Task:
    """Return the `Task` of a single, Gymnasium vector or Stable-Baselines3 env, wrapped or not."""
    if isinstance(env, Task):
        return env
    inner = getattr(env, "unwrapped", env)
    task = getattr(inner, "task", None)
    if task is None and inner is not None:
        task = get_env_attr(inner, "task")
    if not isinstance(task, Task):
        raise TypeError(f"Expected a devil-stick env, such as gym.make('DevilStickPropeller-v0'), but got {env!r}.")
    return task
