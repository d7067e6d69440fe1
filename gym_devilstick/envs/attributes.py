"""The attributes through which a user reads and changes an env, the same for one env and for a batch."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.envs.task import Task, definition_of
from gym_devilstick.envs.types import Arguments
from gym_devilstick.envs.write_through import ReadOnlyDict, write_through
from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.mdp.disturbances import hidden_values
from gym_devilstick.mdp.params import HiddenParams, WorldParams
from gym_devilstick.mdp.world import update_world
from gym_devilstick.model.array_ops import Real
from gym_devilstick.utils.validation import Array, closest_name

ASSIGNABLE = ("state", *WorldParams._fields)
_FIXED = frozenset({*ARGUMENTS, "task", "world", "render_mode", "max_episode_steps"} - {*WorldParams._fields})


def refuse(name: str) -> NoReturn:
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
    _fixed = _FIXED
    _size: int | None = None

    def _describe(self, arguments: Arguments, world: Arguments | None, **fixed: object) -> None:
        task = Task(arguments)
        self._definition = definition = definition_of(task)
        limits = {"max_impulse": task.max_impulse, "max_offset": task.max_offset}
        readable = {name: value for name, value in vars(definition.arguments).items() if name in _FIXED}
        vars(self).update(readable | limits | fixed, task=task)
        self._world = update_world(definition, definition.world, world, self._size)

    @abstractmethod
    def _world_changed(self) -> None: ...

    @abstractmethod
    def _stick(self) -> HiddenParams | None: ...

    @abstractmethod
    def _read_state(self) -> Array | None: ...

    @abstractmethod
    def _write_state(self, value: ArrayLike) -> None: ...

    def _for_each(self, value: Real) -> Real:
        return value if self._size is None else np.full(self._size, value)

    @property
    def state(self) -> Array | None:
        """The true (hx, hy, θ, vx, vy, ω), with a row for each env of a batch; None before the first reset."""
        state = self._read_state()
        return None if state is None else write_through(self, "state", state)

    @state.setter
    def state(self, value: ArrayLike) -> None:
        self._write_state(value)

    @property
    def hidden(self) -> dict[str, Real] | None:
        """This episode's true mass, inertia, friction and offset bias; None before the first reset."""
        stick = self._stick()
        return None if stick is None else ReadOnlyDict(hidden_values(self._world, stick))

    @property
    def world(self) -> dict[str, Real]:
        """Every world parameter, as it is now."""
        return ReadOnlyDict({name: self._for_each(value) for name, value in self._world._asdict().items()})

    def __setattr__(self, name: str, value: object) -> None:
        if name in WorldParams._fields:
            self._world = update_world(self._definition, self._world, {name: value}, self._size)
            return self._world_changed()
        if name in self._fixed:
            if getattr(value, "ndim", None) or getattr(self, name, NotImplemented) != value:
                refuse(name)
            return None
        if name == "hidden":
            raise AttributeError("hidden is drawn at each reset. Assign mass, inertia or a spread instead.")
        # A subclass has attributes of its own, with any names.
        if name[0] != "_" and type(self).__module__.startswith("gym_devilstick."):
            self._warn_of_slip(name)
        return super().__setattr__(name, value)

    def _warn_of_slip(self, name: str) -> None:
        for meant in () if hasattr(self, name) else closest_name(name, ASSIGNABLE, cutoff=0.8):
            warnings.warn(f"The env does not use {name!r}. Did you mean {meant!r}?", stacklevel=3)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


def _world_parameter(name: str) -> property:
    def read(self: EnvAttributes) -> Real:
        value = self._for_each(getattr(self._world, name))
        return write_through(self, name, value) if np.ndim(value) else value

    return property(read, doc=f"The world's {name}, which can be assigned.")


for _name in WorldParams._fields:
    setattr(EnvAttributes, _name, _world_parameter(_name))
