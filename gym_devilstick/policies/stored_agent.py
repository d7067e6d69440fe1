"""Trained policies as plain arrays: run by NumPy alone, and loaded without pickle."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from gym_devilstick.baselines.policy import Actions, Memory, Policy, assumptions_of, replace_last_action
from gym_devilstick.baselines.registry import BASELINES
from gym_devilstick.envs.spaces import action_space, from_normalised, shifted
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.factory.env_ids import describe_env
from gym_devilstick.policies.compatibility import signature_difference
from gym_devilstick.policies.networks import ACTIVATIONS, ErrorFeedback, Layers, error_inputs, perceptron
from gym_devilstick.utils.file_formats import Arrays, Format, parse_record, read_arrays, report_damage, write_arrays
from gym_devilstick.utils.validation import Array, as_finite_array, check_choice, check_integer, check_number
from gym_devilstick.wrappers.history import MAX_HISTORY, first_window, next_window

FORMAT = Format("agent", 2, added=("errors", "memory"))


@dataclass(frozen=True)
class AgentDescription:
    """All of an agent but its arrays.

    Attributes:
        errors: Whether the network takes `ErrorFeedback`'s inputs, in place of observations.
        memory: The size of that one's gated memory.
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

    def __post_init__(self) -> None:
        check_choice("activation", self.activation, ACTIVATIONS)
        check_choice("output", self.output, ("tanh", "clip"))
        check_integer("history", self.history, 0, MAX_HISTORY)
        check_integer("memory", self.memory, 0, 8192 * self.errors)
        for name, value in {"clip": self.observation_clip, "scale": self.residual_scale, **self.signature}.items():
            check_number(name, value, -1e30, 1e30)
        if self.residual is not None:
            check_choice("residual", self.residual, BASELINES)


@dataclass(frozen=True, eq=False)
class StoredAgent:
    """A multilayer perceptron, with the normalisation of its input."""

    description: AgentDescription
    mean: Array
    std: Array
    layers: Layers

    def __post_init__(self) -> None:
        d = self.description
        width = error_inputs(d.memory) if d.errors else 7 + 9 * d.history
        fits = self.mean.shape == self.std.shape == (width,) and bool((self.std > 0).all())
        for weight, bias in self.layers:
            fits &= bias.ndim == 1 and weight.shape == (len(bias), width)
            width = len(bias)
        if not fits or width != 2 + 2 * d.memory:
            raise ValueError("its arrays do not map this task's observations to its actions")
        for array in (self.mean, self.std, *(part for layer in self.layers for part in layer)):
            as_finite_array("each of the agent's arrays", array)

    def __call__(self, inputs: Array) -> Array:
        """Return the last layer's output, before it is squashed or clipped."""
        d = self.description
        signal = np.clip((inputs - self.mean) / self.std, -d.observation_clip, d.observation_clip).astype(np.float32)
        return perceptron(self.layers, d.activation, signal)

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
    return {
        f"{name}_{at}": part
        for at, layer in enumerate(layers)
        for name, part in zip(("weight", "bias"), layer, strict=True)
    }


def layers_from(arrays: Arrays) -> Layers:
    return [(arrays[f"weight_{at}"], arrays[f"bias_{at}"]) for at in range((len(arrays) + 1) // 2)]


class StoredAgentPolicy(Policy):
    """Runs an `Agent` on plain observations. What it and its base policy remember travels in the state."""

    def __init__(self, env: AnyEnv, agent: StoredAgent, label: str = "This agent") -> None:
        super().__init__(env)
        self.agent, d = agent, agent.description
        if difference := signature_difference(d.signature, self._definition):
            raise ValueError(
                f"{label} was trained for other spaces, on {describe_env(d.env_id, d.env_kwargs)}: {difference}. "
                "Give the env the same arguments (--set NAME=VALUE), or train an agent for this one."
            )
        self._space = action_space(self._definition)
        self._base = BASELINES[d.residual](env) if d.residual else None
        # The last window, the last action, and 1 once there has been a step.
        own: tuple[int, ...] = (len(agent.mean), 2, 1) if d.history else ()
        self._feedback = ErrorFeedback(self._definition, d.memory) if d.errors else None
        own = self._feedback.memory_widths if self._feedback else own
        self._assumptions = ("observation_delay",) if d.memory else assumptions_of(self._base)
        self.kind = f"{d.algo} after {d.steps:,} steps"
        self._privilege = "gradients" if d.algo == "apg" else None
        self._own, self.memory_widths = len(own), own + (self._base.memory_widths if self._base else ())

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        own, inherited = memory[: self._own], memory[self._own :]
        output, own = (
            self._feedback(self.agent, observations.copy(), own) if self._feedback else self._plain(observations, own)
        )
        if self._base is None:
            return from_normalised(output, self._space), own
        base, inherited = self._base.act(observations, inherited)
        return shifted(base, output, self.agent.description.residual_scale, self._space), own + inherited

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        own = list(memory[: self._own])
        if self._base is not None:  # its own history holds corrections, of which these actions tell nothing
            return *own, *replace_last_action(self._base, memory[self._own :], actions)
        if own:
            normalised = (2 * actions - self._space.low - self._space.high) / (self._space.high - self._space.low)
            own[-2] = np.hstack([own[-2][:, :-2], normalised])
        return tuple(own)

    def _plain(self, window: Array, own: Memory) -> tuple[Array, Memory]:
        d = self.agent.description
        if own:
            window = np.where(own[2], next_window(own[0], own[1], window), first_window(window, d.history))
        output = np.tanh(self.agent(window)) if d.output == "tanh" else np.clip(self.agent(window), -1, 1)
        return output, own and (window, output.astype(np.float64), np.ones_like(own[2]))
