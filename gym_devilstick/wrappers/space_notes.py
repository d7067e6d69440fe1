"""A note on an observation space that lists the wrappers which made it, so that they can be rebuilt for a model.

Users' zip files hold these notes. So a note has only plain Python values, and a version.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from gym_devilstick.envs.spaces import SIGNATURE, WRAPPERS
from gym_devilstick.envs.task import Task

WrapperList = list[tuple[str, dict[str, Any]]]
"""The name and the arguments of some wrappers, the innermost first. `builder.py` builds them."""

VERSION = 3
"""Version 2 adds the argument `spin_action`, and version 3 the wrapper "NormalizedAction"."""


class WrapperNote(NamedTuple):
    """What is needed to build the wrappers again.

    Attributes:
        wrappers: The name and the arguments of each wrapper, the innermost first.
        observation_delay: The delay of the env inside them.
        filter_disturbances: The disturbances that their Kalman filter expects, or None if they have no filter.
    """

    wrappers: WrapperList
    observation_delay: int
    filter_disturbances: dict[str, float] | None

    def wrappers_to_build(self) -> WrapperList:
        """Return `wrappers`, with the disturbances as an argument of the one that has the filter."""
        of_filter = {"filter_disturbances": self.filter_disturbances}
        return [
            (name, arguments | of_filter if arguments.get("estimate") else arguments)
            for name, arguments in self.wrappers
        ]


def read_note(space: object) -> WrapperNote | None:
    note = getattr(space, WRAPPERS, None)
    if note is None:
        return None
    if note["version"] > VERSION:
        raise ValueError("This model was trained with a newer gym-devilstick. Upgrade the package to use it.")
    return WrapperNote(note["wrappers"], note["observation_delay"], note.get("filter_disturbances"))


def shows_orbit_error(space: object) -> bool:
    """Whether a space's note says that `OrbitRelative` has made its observations."""
    note = read_note(space)
    return note is not None and "OrbitRelative" in dict(note.wrappers)


def note_first_wrapper(
    space: object, task: Task, name: str, arguments: Mapping[str, object], filter_disturbances: dict[str, float] | None
) -> None:
    note = WrapperNote([(name, dict(arguments))], task.settings.observation_delay, filter_disturbances)
    _write_note(space, note, task.signature)


def note_further_wrapper(space: object, inner_space: object, name: str, arguments: Mapping[str, object]) -> None:
    """Continue the note of `inner_space` on `space`, if it has one."""
    note = read_note(inner_space)
    if note is not None:
        longer = note._replace(wrappers=[*note.wrappers, (name, dict(arguments))])
        _write_note(space, longer, getattr(inner_space, SIGNATURE))


def _write_note(space: object, note: WrapperNote, signature: Mapping[str, float]) -> None:
    # The oldest version that can hold it, so that earlier releases can read it if possible.
    version = 2 if any("spin_action" in arguments for _, arguments in note.wrappers) else 1
    if "NormalizedAction" in dict(note.wrappers):
        version = 3
    setattr(space, WRAPPERS, {"version": version, **note._asdict()})
    setattr(space, SIGNATURE, signature)
