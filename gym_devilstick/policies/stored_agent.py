"""A trained agent: its file of plain arrays, which loads without pickle, and the policy that runs it in NumPy."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from gym_devilstick.baselines.policy import Actions, Memory, Policy, assumptions_of
from gym_devilstick.baselines.registry import BASELINES
from gym_devilstick.envs.task import ACTION, OBSERVATION
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.mdp.params import DISTURBANCES
from gym_devilstick.mdp.patterns import MAX_PATTERNS
from gym_devilstick.policies.input_descriptions import describe_inputs
from gym_devilstick.policies.networks import ACTIVATIONS, ErrorFeedback, Layers, error_inputs, perceptron
from gym_devilstick.utils.file_formats import Arrays, Format, parse_record, read_arrays, report_damage, write_arrays
from gym_devilstick.utils.validation import Array, as_finite_array, check_choice, check_integer, check_number
from gym_devilstick.wrappers.builder import add_wrappers
from gym_devilstick.wrappers.history import MAX_HISTORY
from gym_devilstick.wrappers.orbit_relative import ERROR_SIZE, ESTIMATE_SIZE
from gym_devilstick.wrappers.residual import ResidualTransform
from gym_devilstick.wrappers.space_notes import WrapperList
from gym_devilstick.wrappers.transform import MAX_SCALE, MIN_SCALE, TransformChain, unit_box

_ADDED = {"errors": 2, "memory": 2, "action_scale": 3, "estimate": 3, "filter_disturbances": 3}
FORMAT = Format("agent", 4, added=_ADDED | {"spin_action": 4, "commands": 4})
# The agents of this release. Those that it has replaced are kept in subfolders, which are named after their release.
PRETRAINED = Path(__file__).with_name("pretrained")
OBSERVATION_SIZES = {"raw": len(OBSERVATION), "error": ERROR_SIZE, "estimate": ESTIMATE_SIZE}


def input_size(observation: str, history: int, commands: int = 0) -> int:
    """Return the number of inputs of a PPO or SAC agent."""
    size = OBSERVATION_SIZES[observation] + commands
    return size + (size + len(ACTION)) * history


def agent_wrappers(
    action_space: object,
    *,
    residual: str | None,
    residual_scale: float,
    action_scale: float | None,
    estimate: bool,
    spin_action: bool,
    history: int,
    filter_disturbances: dict[str, float] | None = None,
) -> WrapperList:
    """Return the wrappers between an agent and an env with this action space, in training and in play.

    An agent's own actions are always in [−1, 1]. The other arguments are as in `AgentDescription`.
    """
    wrappers: WrapperList = []
    if residual:
        wrappers.append(("Residual", {"policy": residual, "scale": residual_scale}))
    elif action_scale is not None:
        arguments = {"action_scale": action_scale, "estimate": estimate, "spin_action": spin_action}
        wrappers.append(("OrbitRelative", {**arguments, "filter_disturbances": filter_disturbances}))
    elif action_space != unit_box():
        wrappers.append(("NormalizedAction", {}))
    if history:
        wrappers.append(("History", {"length": history}))
    return wrappers


@dataclass(frozen=True)
class AgentDescription:
    """All of an agent but its arrays.

    Attributes:
        errors: Whether the network takes `ErrorFeedback`'s inputs, in place of observations.
        memory: The size of `ErrorFeedback`'s recurrent state.
        action_scale: That argument of `OrbitRelative`, or None if the agent was not trained behind that wrapper.
        estimate: That argument of `OrbitRelative`.
        filter_disturbances: With `estimate`, the disturbances that the Kalman filter expected in training.
        spin_action: Whether its second output asks for the next ω, as with that argument of `OrbitRelative`.
        commands: How many numbers show it a routine's goal. A one-hot goal has one for each pattern.
    """

    env_id: str
    env_kwargs: dict[str, object]
    signature: dict[str, float]
    algo: str
    steps: int
    activation: str
    output: str
    observation_clip: float
    history: int
    residual: str | None
    residual_scale: float
    errors: bool = False
    memory: int = 0
    action_scale: float | None = None
    estimate: bool = False
    filter_disturbances: dict[str, float] | None = None
    spin_action: bool = False
    commands: int = 0

    def __post_init__(self) -> None:
        check_choice("activation", self.activation, ACTIVATIONS)
        check_choice("output", self.output, ("tanh", "clip"))
        check_integer("history", self.history, 0, MAX_HISTORY)
        check_integer("memory", self.memory, 0, 8192 if self.errors else 0)
        for name, value in {"clip": self.observation_clip, "scale": self.residual_scale, **self.signature}.items():
            check_number(name, value, -1e30, 1e30)
        if self.residual is not None:
            check_choice("residual", self.residual, BASELINES)
        if self.action_scale is not None:
            check_number("action_scale", self.action_scale, MIN_SCALE, MAX_SCALE)
            if self.residual or self.errors:
                raise ValueError("action_scale does not go with residual or errors")
        elif self.estimate:
            raise ValueError("estimate needs an action_scale")
        check_integer("commands", self.commands, 0, MAX_PATTERNS)
        if self.spin_action and self.observation == "raw":
            raise ValueError("spin_action needs an action_scale, or errors")
        for name in self.filter_disturbances or ():
            check_choice("disturbance", name, DISTURBANCES)

    @property
    def observation(self) -> str:
        """What the agent sees: "raw", "error" or "estimate"."""
        if self.estimate:
            return "estimate"
        if self.errors or self.action_scale is not None:
            return "error"
        return "raw"

    @property
    def input_size(self) -> int:
        if self.errors:
            return error_inputs(self.memory, self.commands)
        return input_size(self.observation, self.history, self.commands)


@dataclass(frozen=True, eq=False)
class StoredAgent:
    """A multilayer perceptron, with the normalisation of its input."""

    description: AgentDescription
    mean: Array
    std: Array
    layers: Layers

    def __post_init__(self) -> None:
        description = self.description
        width = description.input_size
        fits = self.mean.shape == self.std.shape == (width,) and bool((self.std > 0).all())
        for weight, bias in self.layers:
            fits &= bias.ndim == 1 and weight.shape == (len(bias), width)
            width = len(bias)
        if not fits or width != 2 + 2 * description.memory:
            raise ValueError("its arrays do not map this task's observations to its actions")
        for array in (self.mean, self.std, *(part for layer in self.layers for part in layer)):
            as_finite_array("each of the agent's arrays", array)

    def __call__(self, inputs: Array) -> Array:
        """Return the last layer's output, before it is squashed or clipped."""
        limit = self.description.observation_clip
        normalised = np.clip((inputs - self.mean) / self.std, -limit, limit).astype(np.float32)
        return perceptron(self.layers, self.description.activation, normalised)

    def save(self, path: Path) -> None:
        arrays = {"mean": self.mean, "std": self.std, **named_arrays(self.layers)}
        write_arrays(path, FORMAT.text(asdict(self.description)), arrays)

    @classmethod
    def load(cls, path: Path) -> StoredAgent:
        text, arrays = read_arrays(
            path, "is damaged, or is not an agent that devilstick train wrote. Restore it from a copy, or train again."
        )
        description = parse_record(AgentDescription, FORMAT.parse(text, path), path)
        with report_damage(path):
            return cls(description, arrays.pop("mean"), arrays.pop("std"), layers_from(arrays))


def named_arrays(layers: Layers) -> Arrays:
    arrays = {}
    for index, (weight, bias) in enumerate(layers):
        arrays[f"weight_{index}"] = weight
        arrays[f"bias_{index}"] = bias
    return arrays


def layers_from(arrays: Arrays) -> Layers:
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
        self._inputs = describe_inputs(
            description.observation,
            description.history,
            description.algo == "apg",
            description.spin_action,
            description.memory,
        )

        wrappers = agent_wrappers(
            self.task.action_space,
            residual=description.residual,
            residual_scale=description.residual_scale,
            action_scale=description.action_scale,
            estimate=description.estimate,
            spin_action=description.spin_action,
            history=description.history,
            filter_disturbances=description.filter_disturbances,
        )
        self._transforms = add_wrappers(TransformChain(self.task), wrappers)
        self._feedback = ErrorFeedback(self.task, description.memory, description.errors and description.spin_action)
        self.memory_widths = self._transforms.memory_widths + self._feedback.memory_widths

        if description.action_scale is not None or description.memory:
            self._assumptions = ("observation_delay",)
        for transform in self._transforms.transforms:
            if isinstance(transform, ResidualTransform):
                self._assumptions = assumptions_of(transform.policy)

    def _split(self, memory: Memory) -> tuple[Memory, Memory]:
        count = len(self._transforms.memory_widths)
        return memory[:count], memory[count:]

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        transform_memory, network_memory = self._split(memory)
        inputs, transform_memory = self._transforms.observe(observations, transform_memory)
        description = self.agent.description
        if description.errors:
            outputs, network_memory = self._feedback(self.agent, inputs.copy(), network_memory)
        elif description.output == "tanh":
            outputs = np.tanh(self.agent(inputs))
        else:
            outputs = np.clip(self.agent(inputs), -1, 1)
        actions, transform_memory = self._transforms.act(outputs, transform_memory)
        return np.asarray(actions, np.float32), transform_memory + network_memory

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        transform_memory, network_memory = self._split(memory)
        outputs, transform_memory = self._transforms.replace_last_action(actions, transform_memory)
        if outputs is not None:
            network_memory = self._feedback.replace_last_action(outputs, network_memory)
        return transform_memory + network_memory
