"""The attributes through which a user reads and changes an env, the same for one env and for a batch."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from gym_devilstick.envs.task import Task, nearest_rows
from gym_devilstick.envs.types import Arguments
from gym_devilstick.envs.write_through import ReadOnlyDict, write_through
from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.mdp.limits import limits_of_version_1
from gym_devilstick.mdp.params import HiddenParams, WorldParams
from gym_devilstick.mdp.patterns import command_index
from gym_devilstick.mdp.state_access import hidden_values, update_world
from gym_devilstick.model.array_ops import Index, Real
from gym_devilstick.model.parameters import THETA
from gym_devilstick.registration import TASKS
from gym_devilstick.utils.validation import Array, closest_name, holds_many

ASSIGNABLE = ("state", "command", *WorldParams._fields)
_FIXED = frozenset({*ARGUMENTS, "task", "world", "render_mode", "max_episode_steps"} - {*WorldParams._fields})
_NO_COMMANDS = "Only a routine follows a command. Use DevilStickRoutine-v0, or give patterns."


def refuse_assignment(name: str) -> NoReturn:
    raise AttributeError(
        f"{name} is fixed for an env's life. Make a new env to change it. These can be assigned: "
        f"{', '.join(ASSIGNABLE)}."
    )


class EnvAttributes(ABC):
    """Gives an env `state`, `hidden`, `world` and an attribute for each argument.

    Attributes:
        task: What policies are told, which no assignment changes.
    """

    task: Task
    _fixed_names = _FIXED
    _often_misspelt: tuple[str, ...] = ASSIGNABLE
    _batch_size: int | None = None  # None in a single env
    _angle_jumps = 0  # how often an assigned state has moved a stick to another hit of the orbit

    def _init_attributes(self, arguments: Arguments, world: Arguments | None, **other_arguments: object) -> None:
        """Check the arguments, and make each an attribute. `other_arguments` are fixed, and not part of the task."""
        task = Task(arguments)
        fixed = {name: value for name, value in task.arguments.items() if name in _FIXED}
        fixed |= {"max_impulse": task.max_impulse, "max_offset": task.max_offset, "task": task}
        for name, value in (fixed | other_arguments).items():
            object.__setattr__(self, name, value)
        self._world = update_world(task.start_limits, task.world, world, self._batch_size)

    @abstractmethod
    def _on_world_change(self) -> None: ...

    @abstractmethod
    def _get_hidden_params(self) -> HiddenParams | None: ...

    @abstractmethod
    def _get_state(self) -> Array | None: ...

    @abstractmethod
    def _set_state(self, value: ArrayLike) -> None: ...

    @abstractmethod
    def _get_command(self) -> Index | None: ...

    @abstractmethod
    def _request_command(self, commands: Index) -> None: ...

    def _per_env(self, value: Real) -> Real:
        return value if self._batch_size is None else np.full(self._batch_size, value)

    @property
    def state(self) -> Array | None:
        """The true (hx, hy, θ, vx, vy, ω), with a row for each env of a batch; None before the first reset."""
        state = self._get_state()
        return None if state is None else write_through(self, "state", state)

    @state.setter
    def state(self, value: ArrayLike) -> None:
        rows = self._nearest_rows()
        self._set_state(value)
        if not np.array_equal(rows, self._nearest_rows()):
            self._angle_jumps += 1

    def _nearest_rows(self) -> Index:
        state = self._get_state()
        commands = self._get_command()
        if state is None or commands is None:
            return 0
        return nearest_rows(self.task, state[..., THETA], commands)

    @property
    def command(self) -> Index | None:
        """On a routine, the index of the present pattern, for each env of a batch; None before the first reset.

        Assign a name or an index to change it. The change comes when the stick next arrives at a common angle.
        """
        if self.task.routine is not None:
            return self._get_command()
        if "command" not in vars(self):
            raise AttributeError(_NO_COMMANDS)
        return vars(self)["command"]

    @command.setter
    def command(self, value: Any) -> None:
        if self.task.routine is None:  # it is then an attribute like any other, which a user's subclass may have
            if self._is_our_class:
                warnings.warn(_NO_COMMANDS, stacklevel=3)
            vars(self)["command"] = value
            return
        names = self.task.command_names
        commands: Index
        if self._batch_size is None or not holds_many(value):
            commands = command_index(value, names)
        elif len(value) == self._batch_size:
            commands = np.array([command_index(each, names) for each in value])
        else:
            raise ValueError(f"Give one command, or one for each of the {self._batch_size} envs, not {len(value)}.")
        self._give_commands(commands)

    def _give_commands(self, commands: Index) -> None:
        if self._get_command() is None:
            raise ResetNeeded("Call reset() before you give a command. To choose the first one, give a sequence.")
        self._request_command(commands)

    @property
    def _is_our_class(self) -> bool:
        return type(self).__module__.startswith("gym_devilstick.")

    @property
    def hidden(self) -> dict[str, Real] | None:
        """This episode's true mass, inertia, friction and offset bias; None before the first reset."""
        hidden = self._get_hidden_params()
        return None if hidden is None else ReadOnlyDict(hidden_values(self._world, hidden))

    @property
    def world(self) -> dict[str, Real]:
        """Every world parameter, as it is now."""
        return ReadOnlyDict({name: self._per_env(value) for name, value in self._world._asdict().items()})

    def __setattr__(self, name: str, value: object) -> None:
        if name in WorldParams._fields:
            self._world = update_world(self.task.start_limits, self._world, {name: value}, self._batch_size)
            self._on_world_change()
        elif name in self._fixed_names:
            is_array = getattr(value, "ndim", 0) > 0
            if is_array or not hasattr(self, name) or getattr(self, name) != value:
                refuse_assignment(name)
        elif name == "hidden":
            raise AttributeError("hidden is drawn at each reset. Assign mass, inertia or a spread instead.")
        else:
            if name == "spec" and isinstance(value, EnvSpec):
                self._keep_stored_limits(value)
            # A user's subclass has attributes of its own, with any names.
            if self._is_our_class and not name.startswith("_") and name != "command":
                self._warn_if_misspelt(name)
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

    def _warn_if_misspelt(self, name: str) -> None:
        if hasattr(self, name):
            return
        for meant in closest_name(name, self._often_misspelt, cutoff=0.8):
            warnings.warn(f"The env does not use {name!r}. Did you mean {meant!r}?", stacklevel=3)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


def angle_jumps_of(env: object) -> int:
    """Return how often an assigned state has moved an env's stick to another hit. It is 0 for other classes."""
    return env._angle_jumps if isinstance(env, EnvAttributes) else 0  # noqa: SLF001


def _world_property(name: str) -> property:
    def read(self: EnvAttributes) -> Real:
        value = self._per_env(getattr(self._world, name))
        return write_through(self, name, value) if np.ndim(value) else value

    return property(read, doc=f"The world's {name}, which can be assigned.")


for _name in WorldParams._fields:
    setattr(EnvAttributes, _name, _world_property(_name))
