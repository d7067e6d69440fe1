"""The attributes through which a user reads and changes an env, the same for one env and for a batch."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from gym_devilstick.envs.input_checks import NO_COMMANDS, check_commands
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import Arguments
from gym_devilstick.envs.write_through import ReadOnlyDict, write_through
from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.mdp.limits import limits_of_version_1
from gym_devilstick.mdp.params import WorldParams
from gym_devilstick.mdp.state import EnvState
from gym_devilstick.mdp.state_access import hidden_values, move_stick, request_command, to_stick_state, update_world
from gym_devilstick.model.array_ops import Index, Real, to_index
from gym_devilstick.model.parameters import THETA
from gym_devilstick.registration import TASKS
from gym_devilstick.utils.validation import Array, closest_name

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
    _often_misspelt: tuple[str, ...] = ASSIGNABLE
    _batch_size: int | None = None  # None in a single env
    _seeded_from: np.random.Generator | None = None  # the `np_random` of the last reset
    _angle_jumps = 0  # how often an assigned state has moved a stick to another hit of the orbit

    def _init_attributes(self, arguments: Arguments, world: Arguments | None, **other_arguments: object) -> None:
        """Check the arguments. `other_arguments` are fixed, and not part of the task."""
        task = Task(arguments)
        self.__dict__.update(other_arguments, task=task)
        self._world = update_world(task.start_limits, task.world, world, self._batch_size)

    @abstractmethod
    def _on_world_change(self) -> None: ...

    @abstractmethod
    def _get_episode(self) -> EnvState | None: ...

    @abstractmethod
    def _set_episode(self, episode: EnvState) -> None: ...

    @abstractmethod
    def _get_state(self) -> Array | None: ...

    @abstractmethod
    def _set_state(self, value: ArrayLike) -> None: ...

    def _per_env(self, value: Real) -> Real:
        return value if self._batch_size is None else np.full(self._batch_size, value)

    @property
    def state(self) -> Array | None:
        """The true (hx, hy, θ, vx, vy, ω), with a row for each env of a batch; None before the first reset."""
        state = self._get_state()
        return None if state is None else write_through(self, "state", state)

    @state.setter
    def state(self, value: ArrayLike) -> None:
        self._set_state(value)

    def _move_stick(self, episode: EnvState, state: Array) -> None:
        row = self.task.target.nearest_rows(state[..., THETA], to_index(episode.routine.command))
        moved = move_stick(self.task.table, episode, to_stick_state(self.task.table, row, state))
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
        self._set_episode(request_command(episode, commands))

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
                raise AttributeError(
                    f"{name} is fixed for an env's life. Make a new env to change it. These can be assigned: "
                    f"{', '.join(ASSIGNABLE)}."
                )
        elif name == "hidden":
            raise AttributeError("hidden is drawn at each reset. Assign mass, inertia or a spread instead.")
        else:
            if name == "spec" and isinstance(value, EnvSpec):
                self._keep_stored_limits(value)
            # A user's subclass has attributes of its own, with any names.
            elif not name.startswith("_") and type(self).__module__.startswith("gym_devilstick."):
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
        if name in self.__dict__ or name.endswith("_space") or hasattr(type(self), name):
            return
        for meant in closest_name(name, self._often_misspelt, cutoff=0.8):
            warnings.warn(f"The env does not use {name!r}. Did you mean {meant!r}?", stacklevel=3)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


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
