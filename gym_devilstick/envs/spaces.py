"""The notes on spaces that tell what a model was trained for.

A Stable-Baselines3 model keeps its env's space objects, in its zip too. So a note has only plain Python values, and
`NotedBox` must stay in this module. Somebody else's wrapper that changes a space replaces it, and so drops the notes.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from pprint import pformat
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector.utils import batch_differing_spaces
from numpy.typing import ArrayLike

from gym_devilstick.utils.migrations import migrate

TASK = "devilstick_task"
"""On both spaces: the arguments of the task."""
SIGNATURE = "devilstick_signature"
"""On both spaces: the task's `signature`."""
WRAPPERS = "devilstick_wrappers"
"""On an observation space: the wrappers that made it."""
CORRECTS = "devilstick_corrects"
"""On an action space: the base policy that its actions correct, with the scale."""
_VERSIONS = {TASK: 1, WRAPPERS: 4}
LIMITS = ("max_impulse / mass", "max_offset * mass / inertia")
"""The entries of a signature that give a normalised action its effect."""

WrapperList = list[tuple[str, dict[str, Any]]]
"""The name and the arguments of some wrappers, the innermost first."""


class NotedBox(Box):
    """A box that differs from another noted box if the same numbers have another meaning there.

    Stable-Baselines3 then refuses to train a model further in an env that the model's own notes would misdescribe.
    """

    def __eq__(self, other: object) -> bool:
        if not notes_of(other):
            return super().__eq__(other)
        signatures = [notes_of(space).get(SIGNATURE) for space in (self, other)]
        has_other_limits = all(signatures) and not have_same_limits(*signatures)
        return super().__eq__(other) and not has_other_limits and describe_meaning(self) == describe_meaning(other)

    def __repr__(self) -> str:
        return f"{super().__repr__()} {describe_meaning(self)}".strip()

    def __deepcopy__(self, memo: object) -> NotedBox:
        """Share the notes, which never change, and may hold thousands of patterns."""
        space = object.__new__(NotedBox)
        space.__dict__ = {**self.__dict__, "low": self.low.copy(), "high": self.high.copy()}
        if self._np_random is not None:
            space._np_random = copy.deepcopy(self._np_random)
        return space


batch_differing_spaces.register(NotedBox, batch_differing_spaces.dispatch(Box))  # it knows only exact types


def notes_of(space: object) -> dict[str, Any]:
    """Return the notes on any space, by their names."""
    attributes = getattr(space, "__dict__", {})
    return {name: attributes[name] for name in (TASK, SIGNATURE, WRAPPERS, CORRECTS) if name in attributes}


def noted_box(low: ArrayLike, high: ArrayLike, notes: Mapping[str, Any]) -> NotedBox:
    space = NotedBox(np.asarray(low, np.float32), np.asarray(high, np.float32))
    space.__dict__.update(notes)
    return space


def task_notes(signature: Mapping[str, float], arguments: Mapping[str, object]) -> dict[str, Any]:
    """Return the notes for both spaces of a task."""
    return {SIGNATURE: signature, TASK: {"version": _VERSIONS[TASK], "arguments": arguments}}


def wrapper_observations(
    low: ArrayLike, high: ArrayLike, inner_space: object, name: str, arguments: Mapping[str, object]
) -> NotedBox:
    """Return the observation space of one of our wrappers. Its note continues that of the space inside it."""
    notes = notes_of(inner_space)
    if notes:
        wrappers = [*noted_wrappers(inner_space), (name, dict(arguments))]
        notes[WRAPPERS] = {"version": _VERSIONS[WRAPPERS], "wrappers": wrappers}
    return noted_box(low, high, notes)


def wrapper_actions(inner_space: object, corrects: str | None = None) -> NotedBox:
    """Return the action space [−1, 1]² of one of our wrappers. `corrects` names what its actions are added to."""
    own_note = {} if corrects is None else {CORRECTS: corrects}
    return noted_box([-1, -1], [1, 1], notes_of(inner_space) | own_note)


def noted_wrappers(space: object) -> WrapperList:
    note = _read_note(space, WRAPPERS)
    return [] if note is None else list(migrate("note", note["version"], note)["wrappers"])


def noted_arguments(space: object) -> dict[str, Any] | None:
    note = _read_note(space, TASK)
    return None if note is None else dict(note["arguments"])


def _read_note(space: object, name: str) -> dict[str, Any] | None:
    note: dict[str, Any] | None = notes_of(space).get(name)
    if note is not None and note["version"] > _VERSIONS[name]:
        raise ValueError("This model was trained with a newer gym-devilstick. Upgrade the package to use it.")
    return note


def describe_meaning(space: object) -> str:
    """Name the wrappers that made a space. An argument that is switched off is left out, and dicts are sorted."""
    parts = []
    for name, arguments in noted_wrappers(space):
        in_use = [f"{key}={pformat(value, width=1000)}" for key, value in sorted(arguments.items()) if value]
        parts.append(f"from {name}({', '.join(in_use)})")
    if CORRECTS in notes_of(space):
        parts.append(f"to correct {notes_of(space)[CORRECTS]}")
    return ", ".join(parts)


def have_same_limits(first: Any, second: Any) -> bool:
    """Whether a normalised action has the same effect in the tasks of two signatures."""
    return all(math.isclose(first[name], second[name], rel_tol=1e-6) for name in LIMITS)


def require_box(space: object) -> Box:
    if not isinstance(space, Box):
        raise TypeError(f"This needs an env whose spaces are boxes, not {space}. Put it inside the other wrappers.")
    return space


def describe_inputs(wrappers: WrapperList) -> str:
    """Return text such as "orbit error, history of 4" for an agent behind these wrappers."""
    arguments = dict(wrappers)
    orbit_relative = arguments.get("OrbitRelative")
    parts = ["raw observations"]
    if orbit_relative is not None:
        parts = ["filter estimate" if orbit_relative.get("estimate") else "orbit error"]
    if "History" in arguments:
        parts.append(f"history of {arguments['History']['length']}")
    if orbit_relative and orbit_relative.get("spin_action"):
        parts.append("spin action")
    return ", ".join(parts)
