"""A trained agent: its file of plain arrays, which loads without pickle, and the policy that runs it in NumPy."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.envs.spaces import WrapperList, describe_inputs
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.policies.networks import ErrorFeedback, Layers, perceptron
from gym_devilstick.transforms import TransformChain, unit_box
from gym_devilstick.transforms.applying import add_wrappers
from gym_devilstick.utils import file_formats as formats
from gym_devilstick.utils.validation import Array, as_finite_array

FORMAT = formats.Format("agent", 5)
# The agents of this release. Those that it has replaced are kept in subfolders, which are named after their release.
PRETRAINED = Path(__file__).with_name("pretrained")
_FOR_EXPORT = ("action_scale", "spin_action")
"""The file repeats these arguments of `OrbitRelative` at its top level, where docs/export.md reads them."""


@dataclass(frozen=True)
class AgentDescription:
    """All of an agent but its arrays.

    Attributes:
        output: How the network's output is brought into [−1, 1].
        wrappers: The wrappers that it was trained behind.
        feedback: For apg, the arguments of the `ErrorFeedback` that gives the network its inputs.
    """

    env_id: str
    env_kwargs: dict[str, Any]
    signature: dict[str, float]
    algo: str
    steps: int
    activation: Literal["relu", "tanh", "silu"]
    output: Literal["clip", "tanh"]
    observation_clip: float
    wrappers: WrapperList
    feedback: dict[str, Any] | None = None


def describe_agent(wrappers: WrapperList, feedback: dict[str, Any] | None) -> str:
    """Return what an agent is given, in words."""
    if feedback is None:
        return describe_inputs(wrappers)
    parts = ["orbit error"]
    if feedback["memory"]:
        parts.append(f"memory of {feedback['memory']}, nominal model")
    if feedback["spin_action"]:
        parts.append("spin action")
    return ", ".join([*parts, "gradients"])


def in_units_of(action_space: object, wrappers: WrapperList) -> WrapperList:
    """An agent's actions are in [−1, 1]. If the env's are not, and no wrapper converts them, add one that does."""
    if action_space == unit_box() or {"Residual", "OrbitRelative"} & set(dict(wrappers)):
        return wrappers
    return [("NormalizedAction", {}), *wrappers]


@dataclass(frozen=True, eq=False)
class StoredAgent:
    """A multilayer perceptron, with the normalisation of its input."""

    description: AgentDescription
    mean: Array
    std: Array
    layers: Layers

    def __post_init__(self) -> None:
        for array in (self.mean, self.std, *(part for layer in self.layers for part in layer)):
            as_finite_array("each of the agent's arrays", array)

    def __call__(self, inputs: Array) -> Array:
        """Return the last layer's output, before it is squashed or clipped."""
        limit = self.description.observation_clip
        normalised = np.clip((inputs - self.mean) / self.std, -limit, limit).astype(np.float32)
        return perceptron(self.layers, self.description.activation, normalised)

    def save(self, path: Path) -> None:
        arrays = {"mean": self.mean, "std": self.std, **named_arrays(self.layers)}
        orbit_relative = dict(self.description.wrappers).get("OrbitRelative", {})
        repeated = {name: orbit_relative.get(name) for name in _FOR_EXPORT}
        formats.write_arrays(path, FORMAT.text(asdict(self.description) | repeated), arrays)

    @classmethod
    def load(cls, path: Path) -> StoredAgent:
        with formats.report_unreadable(path):
            text, arrays = formats.read_arrays(path)
        content = {name: value for name, value in FORMAT.parse(text, path).items() if name not in _FOR_EXPORT}
        description = formats.parse_record(AgentDescription, content, path)
        with formats.report_damage(path):
            return cls(description, arrays.pop("mean"), arrays.pop("std"), layers_from(arrays))


def named_arrays(layers: Layers) -> formats.Arrays:
    arrays = {}
    for index, (weight, bias) in enumerate(layers):
        arrays[f"weight_{index}"] = weight
        arrays[f"bias_{index}"] = bias
    return arrays


def layers_from(arrays: formats.Arrays) -> Layers:
    """Undo `named_arrays`."""
    count = math.ceil(len(arrays) / 2)
    return [(arrays[f"weight_{index}"], arrays[f"bias_{index}"]) for index in range(count)]


class StoredAgentPolicy(Policy):
    """Takes plain observations. The memory holds that of the transforms, and then that of a recurrent network."""

    def __init__(self, env: AnyEnv, agent: StoredAgent) -> None:
        super().__init__(env)
        self.agent = agent
        description = agent.description
        self.kind = f"{description.algo} after {description.steps:,} steps"
        self._privilege = "gradients" if description.algo == "apg" else None
        self._inputs = describe_agent(description.wrappers, description.feedback)
        wrappers = in_units_of(self.task.action_space, description.wrappers)
        self._transforms = add_wrappers(TransformChain(self.task), wrappers)
        self._feedback = ErrorFeedback(self.task, **description.feedback or {"memory": 0})
        self._split = len(self._transforms.memory_widths)
        self.memory_widths = self._transforms.memory_widths + self._feedback.memory_widths

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        transform_memory, network_memory = memory[: self._split], memory[self._split :]
        inputs, transform_memory = self._transforms.observe(observations, transform_memory)
        description = self.agent.description
        if description.feedback is not None:
            outputs, network_memory = self._feedback(self.agent, inputs.copy(), network_memory)
        elif description.output == "tanh":
            outputs = np.tanh(self.agent(inputs))
        else:
            outputs = np.clip(self.agent(inputs), -1, 1)
        actions, transform_memory = self._transforms.act(outputs, transform_memory)
        return np.asarray(actions, np.float32), transform_memory + network_memory

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        transform_memory, network_memory = memory[: self._split], memory[self._split :]
        outputs, transform_memory = self._transforms.replace_last_action(actions, transform_memory)
        if outputs is not None:
            network_memory = self._feedback.replace_last_action(outputs, network_memory)
        return transform_memory + network_memory
