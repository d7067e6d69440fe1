"""Copying a user's env or wrapper with cloudpickle.

`copy.deepcopy` is not enough, because it does not copy functions. The copy of
`TransformObservation(inner, lambda _: inner.unwrapped.state, space)` would go on reading the original `inner`.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Sequence
from typing import Any

import cloudpickle

from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import Env


class Snapshot:
    """An object as it is now, of which any number of copies can be made.

    Args:
        original: The object.
        remedy: What an error advises if it cannot be copied.
        gaps: Objects in it that are not copied. Each copy gets others in their places.
    """

    def __init__(self, original: object, remedy: str, gaps: Sequence[object] = ()) -> None:
        self._references = references = list(gaps)
        gap_indices = {id(gap): index for index, gap in enumerate(gaps)}

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, part: object) -> int | None:
                # A task never changes, and may be large. cloudpickle would change a script's classes in place.
                if isinstance(part, Task | type):
                    references.append(part)
                    return len(references) - 1
                return gap_indices.get(id(part))

        file = io.BytesIO()
        try:
            Pickler(file).dump(original)
        except Exception as error:  # a wrapper may hold anything, such as an open file
            raise ValueError(f"{type(original).__name__} cannot be copied ({error}). {remedy}") from error
        self._pickle = file.getvalue()

    def copy(self, fillers: Sequence[object] = ()) -> Any:
        """Return a new copy, with one of the fillers in the place of each gap."""
        references = [*fillers, *self._references[len(fillers) :]]

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, index: int) -> object:
                return references[index]

        return Unpickler(io.BytesIO(self._pickle)).load()


def check_copy(copy: Env, original: Env, remedy: str) -> None:
    """Refuse a copy that still reads the original env, as a function in a module can through a global variable.

    To find that out, the copy plays one step while the original has no attributes.
    """
    attributes = original.unwrapped.__dict__
    saved = dict(attributes)
    attributes.clear()
    try:
        copy.reset(seed=0)
        copy.step(copy.action_space.sample())
    except Exception as error:
        raise ValueError(f"A copy of this env does not work without the original ({error}). {remedy}") from error
    finally:
        attributes.update(saved)
