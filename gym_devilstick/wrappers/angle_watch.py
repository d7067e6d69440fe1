"""Noticing that the stick was assigned another angle, after a wrapper chose the action that the agent corrects."""

from __future__ import annotations

import warnings

from gym_devilstick.envs.attributes import angle_jumps_of
from gym_devilstick.envs.types import AnyEnv


class AngleWatch:
    """Compares the env's count of such assignments with that at the last observation. It cannot see into a subprocess.

    Args:
        is_needed: Whether the wrapper chooses an action from the last observation. If not, nothing is watched.
    """

    def __init__(self, is_needed: bool) -> None:
        self._is_needed = is_needed
        self._jumps = 0

    def note_observation(self, env: AnyEnv) -> None:
        if self._is_needed:
            self._jumps = _count_jumps(env)

    def warn_of_jump(self, env: AnyEnv) -> None:
        if self._is_needed and _count_jumps(env) != self._jumps:
            warnings.warn(
                "A state at another angle was assigned after the last observation, so this step corrects the action "
                "of the old angle. To move the stick to another angle, call reset(options={'state': ...}).",
                stacklevel=3,
            )


def _count_jumps(env: AnyEnv) -> int:
    inner = getattr(env, "unwrapped", env)
    if hasattr(inner, "envs"):
        return sum(angle_jumps_of(each.unwrapped) for each in inner.envs)
    return angle_jumps_of(inner)
