"""Words for what an agent was given. They stand beside its score in every table."""

from __future__ import annotations

from gym_devilstick.envs.spaces import WrapperList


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
