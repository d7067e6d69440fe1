"""Trained policies as plain arrays: run by NumPy alone, and loaded without pickle."""

from __future__ import annotations

import io
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_devilstick._checks import Array, choice, finite_array, integer, number
from gym_devilstick._files import write_bytes
from gym_devilstick._stored import Format, damage_reported, filled
from gym_devilstick.baselines.policy import Actions, Memory, Policy
from gym_devilstick.baselines.registry import BASELINES
from gym_devilstick.envs.history import MAX_HISTORY, first_window, next_window
from gym_devilstick.envs.lookup import describe
from gym_devilstick.envs.spaces import action_space, from_normalised, shifted
from gym_devilstick.envs.task import AnyEnv
from gym_devilstick.loading.fit import signature_difference

FORMAT = Format("agent")


@dataclass(frozen=True)
class Description:
    """All of an agent but its arrays."""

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

    def __post_init__(self) -> None:
        choice("activation", self.activation, ("tanh", "relu"))
        choice("output", self.output, ("tanh", "clip"))
        integer("history", self.history, 0, MAX_HISTORY)
        for name, value in {"clip": self.observation_clip, "scale": self.residual_scale, **self.signature}.items():
            number(name, value, -1e30, 1e30)
        if self.residual is not None:
            choice("residual", self.residual, BASELINES)


@dataclass(frozen=True, eq=False)
class Agent:
    """A multilayer perceptron, with the normalisation of its input. Its output is in normalised units."""

    description: Description
    mean: Array
    std: Array
    layers: list[tuple[NDArray[np.float32], NDArray[np.float32]]]

    def __post_init__(self) -> None:
        width = 7 + 9 * self.description.history
        fits = self.mean.shape == self.std.shape == (width,) and bool((self.std > 0).all())
        for weight, bias in self.layers:
            fits &= bias.ndim == 1 and weight.shape == (len(bias), width)
            width = len(bias)
        if not fits or width != 2:
            raise ValueError("its arrays do not map this task's observations to its actions")
        for array in (self.mean, self.std, *(part for layer in self.layers for part in layer)):
            finite_array("each of the agent's arrays", array)

    def __call__(self, window: Array) -> Actions:
        d = self.description
        signal = np.clip((window - self.mean) / self.std, -d.observation_clip, d.observation_clip).astype(np.float32)
        for weight, bias in self.layers[:-1]:
            signal = signal @ weight.T + bias
            signal = np.tanh(signal) if d.activation == "tanh" else np.maximum(signal, 0)
        signal = signal @ self.layers[-1][0].T + self.layers[-1][1]
        return np.asarray(np.tanh(signal) if d.output == "tanh" else np.clip(signal, -1, 1))

    def save(self, path: Path) -> None:
        arrays: dict[str, Any] = {"mean": self.mean, "std": self.std}
        for index, (weight, bias) in enumerate(self.layers):
            arrays |= {f"weight_{index}": weight, f"bias_{index}": bias}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, description=FORMAT.text(asdict(self.description)), **arrays)
        write_bytes(path, buffer.getvalue())

    @classmethod
    def load(cls, path: Path) -> Agent:
        data = path.read_bytes()
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as file:
                arrays = dict(file)
            text = str(arrays.pop("description"))
        except Exception as error:  # zipfile, zlib and NumPy each have their own ways to refuse
            raise ValueError(
                f"'{path}' is damaged, or is not an agent that devilstick train wrote. "
                "Restore it from a copy, or train again."
            ) from error
        description = filled(Description, FORMAT.parse(text, path), path)
        with damage_reported(path):
            layers = [(arrays[f"weight_{at}"], arrays[f"bias_{at}"]) for at in range((len(arrays) - 1) // 2)]
            return cls(description, arrays["mean"], arrays["std"], layers)


class PortablePolicy(Policy):
    """Runs an `Agent` on plain observations: its history, and its base policy's memory, travel in the state."""

    def __init__(self, env: AnyEnv, agent: Agent, label: str = "This agent") -> None:
        super().__init__(env)
        self.agent, d = agent, agent.description
        if difference := signature_difference(d.signature, self._definition):
            raise ValueError(
                f"{label} was trained for other spaces, on {describe(d.env_id, d.env_kwargs)}: {difference}. "
                "Give the env the same arguments (--set NAME=VALUE), or train an agent for this one."
            )
        self._space = action_space(self._definition)
        self._base = BASELINES[d.residual](env) if d.residual else None
        # The last window, the last action, and 1 once there has been a step.
        own = (len(agent.mean), 2, 1) if d.history else ()
        self._own, self.memory_widths = len(own), own + (self._base.memory_widths if self._base else ())

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        d, own, inherited = self.agent.description, memory[: self._own], memory[self._own :]
        window = observations
        if own:
            window = np.where(own[2], next_window(own[0], own[1], window), first_window(window, d.history))
        output = self.agent(window)
        if own:
            own = (window, output.astype(np.float64), np.ones_like(own[2]))
        if self._base is None:
            return from_normalised(output, self._space), own
        base, inherited = self._base.act(observations, inherited)
        return shifted(base, output, d.residual_scale, self._space), own + inherited
