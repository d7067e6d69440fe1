"""What a controller may know of an env, and how to find it through any wrappers."""

from __future__ import annotations

import copy
import math
import pickle
from collections.abc import Mapping
from dataclasses import asdict
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from gym_devilstick.envs.spaces import noted_box, task_notes
from gym_devilstick.envs.types import AnyEnv, Arguments
from gym_devilstick.envs.unwrapping import get_env_attr
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.limits import Limits, check_hits, check_start_spread, find_limits, make_params, make_target
from gym_devilstick.mdp.params import TaskParams, WorldParams
from gym_devilstick.mdp.patterns import cache_by_value, command_index
from gym_devilstick.mdp.step import Rules, ideal_impact
from gym_devilstick.mdp.target import Routine, Target
from gym_devilstick.model import Orbit, Parameters
from gym_devilstick.model.array_ops import Index, Real, array_namespace
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import OMEGA
from gym_devilstick.model.patterns import MAX_TURN
from gym_devilstick.utils.validation import Array, as_vectors

OBSERVATION = ("hx", "hy", "cos theta", "sin theta", "vx", "vy", "omega")
ACTION = ("impulse", "offset")


class Task:
    """What a controller may know of an env: everything nominal, and nothing of the episode or of a changed world.

    An env holds it as `task`; `task_of` finds it through any wrappers. Its properties and methods are public. Its
    other attributes are for this package's own use, and may change in any release.
    """

    # An env whose impact is not the ideal one sets these: the radius of its hand stick in m, and the sizes of the
    # disturbances that stand for what a filter's model leaves out.
    hand_radius: float | None = None
    expected_disturbances: Mapping[str, float] = {}
    # Whether the user chose its disturbances for a policy, by `NAME@TASK`.
    is_named = False

    def __init__(self, arguments: Arguments) -> None:
        self._shared = _shared_attributes(dict(arguments))
        vars(self).update(self._shared)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy shares the orbits and the tables too."""
        own = {name: value for name, value in vars(self).items() if name not in (*self._shared, "_shared")}
        return Task, (self.arguments,), own

    def _derive(self, arguments: Arguments) -> None:
        """Set the attributes that follow from the arguments. All tasks with the same arguments share them."""
        self.settings = settings = TaskArguments.from_mapping(arguments)
        self.target = target = make_target(settings)
        self._limits = limits = find_limits(target, settings)
        self.orbits = target.orbits
        self.table = target.table
        used = {name: value for name, value in vars(settings).items() if name not in settings.unused_names()}
        self._pickled_arguments = pickle.dumps(used)

        values = used | asdict(self.parameters)  # the model has worked out the default inertia
        self.world = WorldParams._make(values[name] for name in WorldParams._fields)
        self.start_limits = check_hits(target, limits, settings)
        check_start_spread(self.world, self.start_limits)

        # Only a routine has commands. If its first one is random, the first pattern stands for it.
        self.command_names = target.names
        sequence = [command_index(command, target.names) for command in settings.sequence or ()]
        self.first_command = sequence[0] if sequence else 0
        mean_times = np.add.reduceat(target.hits.flight_time, target.first_rows[:-1]) / np.diff(target.first_rows)
        self.mean_flight_time = float(np.mean(mean_times[sequence] if sequence else mean_times))

        # What `reset` and `step` take.
        self.params = params = make_params(settings, target, limits)
        columns = [np.reshape(each, (-1, 1)) * 1.0 for each in (sequence or [0], target.first_rows, target.common_rows)]
        self.routine = Routine._make((*columns, target.goals)) if target.names else None
        self.rules_in_floats = cache(partial(_in_floats, params, target, self.routine))

        # The units of (hx, hy, vx, vy, ω) in the distance d. Then half the range of (I, r), and its middle.
        radius, spin = limits.radius, limits.peak_spin
        self.error_scales = np.array([radius, radius, radius * spin, radius * spin, spin])
        actions = (params.impulse_action_low, params.impulse_action_high)
        lowest, highest = np.multiply(actions, params.impulse_scale) + params.impulse_centre
        self.input_scales = np.array([(highest - lowest) / 2, limits.max_offset])
        self.input_centre = np.array([(highest + lowest) / 2, 0.0])

        # With its spaces, a task can stand in for an env without wrappers.
        self.goal_names = target.goal_names
        self.observation_names = (*OBSERVATION, *target.goal_names)
        self.signature = _signature(settings, target, limits)
        self.observation_space, self.action_space = _spaces(self, task_notes(self.signature, used))

    @property
    def parameters(self) -> Parameters:
        """The nominal model. With a pattern, its `radius`, `phase` and `step_angle` play no part."""
        return self.orbits[0].parameters

    @cached_property
    def orbit(self) -> Orbit:
        """The target orbit. On a routine, it is that of the first pattern in `sequence`, or else in `patterns`."""
        return copy.deepcopy(self.orbits[self.first_command])  # an edit must not reach other envs

    @property
    def max_impulse(self) -> float:
        """The limit on |I|, in N·s."""
        return self._limits.max_impulse

    @property
    def max_offset(self) -> float:
        """The limit on |r|, in m."""
        return self._limits.max_offset

    @property
    def arguments(self) -> dict[str, Any]:
        """A copy of every argument of the task, defaults included."""
        return dict(pickle.loads(self._pickled_arguments))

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


@cache_by_value
def _shared_attributes(arguments: Arguments) -> dict[str, Any]:
    task = object.__new__(Task)
    task._derive(arguments)
    return vars(task)


def _in_floats(params: TaskParams, target: Target, routine: Routine | None) -> Rules:
    """Return the rules with lists in place of arrays, for the single env."""
    table, goals = target.as_lists
    in_lists = routine and Routine._make((*(column.tolist() for column in routine[:-1]), goals))
    return Rules(params, table, in_lists, ideal_impact)


def _spaces(task: Task, notes: Mapping[str, Any]) -> tuple[Box, Box]:
    params = task.params
    position, velocity = params.position_bound, params.velocity_bound
    if task.settings.shows_target:
        motion = [position, position, velocity, velocity, params.max_spin]
        goal_high = np.array([*motion, MAX_TURN, *motion])
        goal_low = -goal_high
    else:
        goal_low, goal_high = np.zeros(len(params.goal)), np.ones(len(params.goal))
    low = [-position, -position, -1, -1, -velocity, -velocity, params.spin_low, *goal_low]
    high = [position, position, 1, 1, velocity, velocity, params.spin_high, *goal_high]
    action_low = [params.impulse_action_low, -params.offset_action_limit]
    action_high = [params.impulse_action_high, params.offset_action_limit]
    return noted_box(low, high, notes), noted_box(action_low, action_high, notes)


def _signature(settings: TaskArguments, target: Target, limits: Limits) -> dict[str, float]:
    """Return the values that give an agent's observations and normalised actions their meaning. Files store it."""
    parameters = target.orbits[0].parameters
    if settings.shows_target:  # so it does not depend on the patterns
        orbit = {"target in its goal": 1.0}
    elif settings.has_patterns:
        columns = target.hits._asdict()
        orbit = {"number of hits in its patterns": float(len(target.table))}
        for name in ("angle", "turn", "hx", "hy", "spin"):
            orbit |= {f"{name} at hit {row + 1}": value for row, value in enumerate(columns[name].tolist())}
    else:
        orbit = {
            "radius": parameters.radius,
            "phase": parameters.phase,
            "turns_per_cycle / impulses_per_cycle": parameters.step_angle / math.tau,
            "target_speed": float(target.orbits[0].states[0, OMEGA]),
        }
    # The errors that an agent sees are in units of these scales.
    scales = {"length_scale": limits.radius, "spin_scale": limits.peak_spin}
    for (name, scale), default in zip(scales.items(), target.scales, strict=True):
        if settings.shows_target or not math.isclose(scale, default):
            orbit[name] = scale
    return orbit | {
        "max_impulse / mass": limits.max_impulse / parameters.mass,
        "max_offset * mass / inertia": limits.max_offset * parameters.mass / parameters.inertia,
    }


def rows_of(task: Task, observations: Array) -> Index:
    """Return the row of the task's table for each plain observation."""
    cos, sin = observations[..., 2], observations[..., 3]
    goals = observations[..., len(OBSERVATION) :]
    if task.settings.shows_target:
        return task.target.rows_with_goals(goals)
    commands = goals.argmax(axis=-1) if task.routine else 0
    return task.target.nearest_rows(array_namespace(cos).arctan2(sin, cos), commands)


def commands_of(task: Task, observations: Array) -> Index:
    """Return the command of each plain observation. It is 0 if the task has only one pattern."""
    if task.routine is None:
        return 0
    return task.target.command_at(rows_of(task, observations))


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
