"""Words for what an agent was given. They stand beside its score in every table."""

from __future__ import annotations

from gym_devilstick.envs.spaces import SIGNATURE
from gym_devilstick.wrappers.space_notes import read_note

_OBSERVATION_NAMES = {"raw": "raw observations", "error": "orbit error", "estimate": "filter estimate"}


def describe_inputs(
    observation: str, history: int, gradients: bool = False, spin_action: bool = False, memory: int = 0
) -> str:
    parts = [_OBSERVATION_NAMES[observation]]
    if history:
        parts.append(f"history of {history}")
    if memory:  # apg's, which comes with the predictions of the model
        parts.append(f"memory of {memory}, nominal model")
    if spin_action:
        parts.append("spin action")
    if gradients:
        parts.append("gradients")
    return ", ".join(parts)


def inputs_of_model(model: object) -> str | None:
    """Describe a model's inputs from its observation space. Return None if a wrapper has made them unknown."""
    space = getattr(model, "observation_space", None)
    note = read_note(space)
    if note is None:
        return describe_inputs("raw", 0) if hasattr(space, SIGNATURE) else None
    arguments = dict(note.wrappers)
    history = arguments.get("History", {}).get("length", 0)
    if "OrbitRelative" not in arguments:
        return describe_inputs("raw", history)
    observation = "estimate" if arguments["OrbitRelative"]["estimate"] else "error"
    return describe_inputs(observation, history, spin_action="spin_action" in arguments["OrbitRelative"])
