"""What users read of an env (`state`, `hidden`, `info`), and what they assign, the same in every engine."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from gym_devilstick.envs.input_checks import NO_COMMANDS, check_commands
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import Arguments
from gym_devilstick.envs.write_through import ReadOnlyDict, write_through
from gym_devilstick.mdp.arguments import ARGUMENTS, QUANTITIES
from gym_devilstick.mdp.limits import StartLimits, check_start_spread, limits_of_version_1
from gym_devilstick.mdp.params import HiddenParams, TaskParams, WorldParams
from gym_devilstick.mdp.state import EnvState, StepResult, StickState
from gym_devilstick.mdp.step import true_mass_and_inertia
from gym_devilstick.mdp.target import NO_REQUEST, OrbitTable, crossing_at, row_at
from gym_devilstick.model.array_ops import Index, Real, sqrt, to_index, where
from gym_devilstick.model.dynamics import stack
from gym_devilstick.model.parameters import THETA
from gym_devilstick.registration import TASKS
from gym_devilstick.utils.validation import (
    Array,
    as_real_array,
    check_number,
    closest_name,
    holds_many,
    unknown_name_message,
)

ASSIGNABLE = ("state", "command", *WorldParams._fields)
NO_EPISODE = "No episode is under way. Call reset(), whose options take a state and a command."
_FIXED = frozenset({*ARGUMENTS, "task", "world", "render_mode", "max_episode_steps"} - {*WorldParams._fields})


class EnvAttributes(ABC):
    """Gives an env `state`, `hidden`, `world` and an attribute for each argument.

    Attributes:
        task: What policies are told, which no assignment changes.
    """

    task: Task
    _fixed_names = _FIXED
    _batch_size: int | None = None  # None in a single env
    _seeded_from: np.random.Generator | None = None  # the `np_random` of the last reset
    _angle_jumps = 0  # how often an assigned state has moved a stick to another hit of the orbit

    def _init_attributes(self, arguments: Arguments, world: Arguments | None, **other_arguments: object) -> None:
        """Check the arguments. `other_arguments` are fixed, and not part of the task."""
        task = Task(arguments)
        for name, value in (other_arguments | {"task": task}).items():
            object.__setattr__(self, name, value)
        self._world = update_world(task.start_limits, task.world, world, self._batch_size)

    @abstractmethod
    def _on_world_change(self) -> None: ...

    @abstractmethod
    def _get_episode(self) -> EnvState | None: ...

    @abstractmethod
    def _set_episode(self, episode: EnvState) -> None: ...

    @abstractmethod
    def _set_state(self, value: ArrayLike) -> None: ...

    def _per_env(self, value: Real) -> Real:
        return value if self._batch_size is None else np.full(self._batch_size, value)

    @property
    def state(self) -> Array | None:
        """The true (hx, hy, θ, vx, vy, ω), with a row for each env of a batch; None before the first reset."""
        episode = self._get_episode()
        return None if episode is None else write_through(self, "state", self._true_state(episode))

    @state.setter
    def state(self, value: ArrayLike) -> None:
        self._set_state(value)

    def _true_state(self, episode: EnvState) -> Array:
        return stack(*true_state(self.task.table, episode))

    def _move_stick(self, episode: EnvState, stick: StickState) -> None:
        """Put the stick in a new state, and leave the rest of its episode as it is."""
        motion, row, origin = stick
        cos, sin, _ = crossing_at(row_at(self.task.table, row), origin.lead_cos, origin.lead_sin)
        with_old_angle = episode._replace(motion=motion)
        with_new_angle = with_old_angle._replace(cos=cos, sin=sin, row=row, turned=0.0, origin=origin)
        moved = where(origin.angle != self._true_state(episode)[..., THETA], with_new_angle, with_old_angle)
        self._set_episode(moved)
        if not np.array_equal(moved.row, episode.row):
            self._angle_jumps += 1

    @property
    def command(self) -> Index | None:
        """On a routine, the index of the present pattern, for each env of a batch; None before the first reset.

        Assign a name or an index to change it. The change comes when the stick next arrives at a common angle.
        """
        if self.task.routine is None:
            raise AttributeError(NO_COMMANDS)
        episode = self._get_episode()
        if episode is None:
            return None
        commands = to_index(episode.routine.command)
        if self._batch_size is not None:
            commands.flags.writeable = False  # an edit could not reach the envs
        return commands

    @command.setter
    def command(self, value: object) -> None:
        commands = check_commands(self.task, value, self._batch_size)
        episode = self._get_episode()
        if episode is None:
            raise ResetNeeded(NO_EPISODE)
        request = where(commands == NO_REQUEST, episode.routine.request, commands)
        self._set_episode(episode._replace(routine=episode.routine._replace(request=request)))

    @property
    def hidden(self) -> dict[str, Real] | None:
        """This episode's true mass, inertia, friction and offset bias; None before the first reset."""
        episode = self._get_episode()
        return None if episode is None else ReadOnlyDict(hidden_values(self._world, episode.hidden))

    @property
    def world(self) -> dict[str, Real]:
        """Every world parameter, as it is now."""
        return ReadOnlyDict({name: self._per_env(value) for name, value in self._world._asdict().items()})

    def __setattr__(self, name: str, value: object) -> None:
        if name in WorldParams._fields:
            self._world = update_world(self.task.start_limits, self._world, {name: value}, self._batch_size)
            self._on_world_change()
        elif name in self._fixed_names:
            if isinstance(value, np.ndarray) or getattr(self, name, NotImplemented) != value:
                raise AttributeError(f"{name} is fixed for an env's life. Make a new env to change it.")
        elif name == "hidden":
            raise AttributeError("hidden is drawn at each reset. Assign mass, inertia or a spread instead.")
        else:
            if name == "spec" and isinstance(value, EnvSpec):
                self._keep_stored_limits(value)
            if type(self).__module__.startswith("gym_devilstick."):  # a subclass's attributes may have any names
                refuse_misspelt(name)
            super().__setattr__(name, value)

    def _keep_stored_limits(self, spec: EnvSpec) -> None:
        """Give an env from a spec of version 1 the limits that it had then. Later specs all name `max_offset`.

        Gymnasium shows an env its spec only after it has made the env, so the env is then made again.
        """
        if spec.id not in TASKS or "max_offset" in spec.kwargs or self.task.routine is None:
            return
        if limits := limits_of_version_1(self.task.arguments):
            spec.kwargs |= limits
            arguments = {name: value for name, value in spec.kwargs.items() if name != "vectorization_mode"}
            type(self).__init__(self, **arguments)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


@cache
def refuse_misspelt(name: str) -> None:
    """Refuse a name that is close to one which can be assigned, since the env would ignore it."""
    if name not in ASSIGNABLE and not name.startswith("_"):
        for meant in closest_name(name, ASSIGNABLE, cutoff=0.8):
            raise AttributeError(f"The env does not use {name!r}. Did you mean {meant!r}?")


def angle_jumps_of(env: object) -> int:
    """Return how often an assigned state has moved an env's stick to another hit. It is 0 for other classes."""
    return env._angle_jumps if isinstance(env, EnvAttributes) else 0  # noqa: SLF001


def _read_argument(name: str, env: EnvAttributes) -> Any:
    if name in WorldParams._fields:
        value = env._per_env(env._world._asdict()[name])  # noqa: SLF001 (of this module)
        return write_through(env, name, value) if np.ndim(value) else value
    values = env.task.arguments | {"max_impulse": env.task.max_impulse, "max_offset": env.task.max_offset}
    if name not in values:
        raise AttributeError(f"This task has no argument {name}.")
    return values[name]


for _name in ARGUMENTS:
    setattr(EnvAttributes, _name, property(partial(_read_argument, _name), doc=f"The argument {_name}."))


def true_state(orbit_table: OrbitTable, state: EnvState) -> tuple[Real, ...]:
    """Return (hx, hy, θ, vx, vy, ω). θ is not wrapped."""
    hx, hy, vx, vy, spin = state.motion
    # The sum of the turns collects rounding errors. So it only tells the whole turns, and the rows tell the rest.
    between_rows = row_at(orbit_table, state.row).angle - state.origin.row_angle
    whole_turns = ((state.turned - between_rows) / math.tau + 0.5) // 1
    return hx, hy, state.origin.angle + (between_rows + math.tau * whole_turns), vx, vy, spin


def hidden_values(world: WorldParams, hidden: HiddenParams) -> dict[str, Real]:
    """Return what an env shows as its attribute `hidden`."""
    mass, inertia = true_mass_and_inertia(world, hidden)
    return {"mass": mass, "inertia": inertia, "friction": hidden.friction, "offset_bias": hidden.offset_bias}


def make_info(params: TaskParams, true_state_array: object, state: EnvState, result: StepResult) -> dict[str, Any]:
    info = {
        "state": true_state_array,
        "time": state.time,
        "flight_time": result.flight_time,
        "impulse": result.impulse,
        "offset": result.offset,
        "orbit_distance": sqrt(result.distance_squared),
        "is_success": result.success,
        "failure": result.failure,
    }
    if params.goal:
        info["command"] = to_index(state.routine.command)
    return info


def update_world(limits: StartLimits, world: WorldParams, changes: object, num_envs: int | None = None) -> WorldParams:
    """Return `world` with the `changes`. Each is one number, or in a vector env one number for each env."""
    if changes is None:
        return world
    if not isinstance(changes, Mapping):
        raise TypeError(f"world must be a dict, such as {{'mass': 0.11}}, not {changes!r}.")
    checked = {name: _check_world_parameter(name, value, num_envs) for name, value in changes.items()}
    world = world._replace(**checked)
    if "start_spread" in changes or "rest_start_probability" in changes:
        check_start_spread(world, limits)
    return world


def _check_world_parameter(name: str, value: object, num_envs: int | None) -> Real:
    if name in _FIXED:
        raise ValueError(f"{name} is part of the task, not of the world. Give it as an argument of its own.")
    if name not in WorldParams._fields:
        raise ValueError(unknown_name_message("world parameter", name, WorldParams._fields))
    low, high, _ = QUANTITIES[name]
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if num_envs is None or not holds_many(value):
        return check_number(name, value, low, high)

    values = np.array(as_real_array(name, value))
    if values.shape != (num_envs,):
        raise ValueError(f"{name} takes one number, or one for each of the {num_envs} envs, not shape {values.shape}.")
    for index in (values.argmin(), values.argmax()):  # these also find a NaN
        check_number(f"{name} of env {index}", values[index].item(), low, high)
    return values
