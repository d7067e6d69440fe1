"""The random numbers of a reset and of a step: which ones they use, and the generator that draws them.

Each engine reads the tables `ResetNoise` and `StepNoise`. The episodes of a seed depend on the order of their fields,
and on each field being drawn only while it is needed. So a new field goes last.

Each env has its own generator: SplitMix64 (Steele, Lea and Flood, 2014). A NumPy generator for each of a million envs
would cost seconds and hundreds of MB, whereas this state is one integer. The single and the vector env both use it. So
a seed gives the same episodes in each, whatever a batch's other envs do.
"""

from __future__ import annotations

import math
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.mdp.params import WorldParams
from gym_devilstick.model.array_ops import Boolean, Real

RandomNumbers = tuple[Real, ...]


class NoiseSource(tuple[float, ...]):
    """The default of a field below: a tuple of zeros, which also says how and when to draw the field.

    Attributes:
        is_normal: Whether the numbers are standard normal. Otherwise they are uniform in [−1, 1).
        parameters: The numbers are drawn if one of these world parameters is above 0. If there are no parameters,
            they are drawn unless the user gives the initial state.
    """

    is_normal: bool
    parameters: tuple[str, ...]

    def is_needed(self, world: WorldParams, *, start_is_given: bool = False) -> Boolean:
        if not self.parameters:
            return not start_is_given
        needed: Boolean = False
        for name in self.parameters:
            needed = needed | (getattr(world, name) > 0)
        return needed


def _make_source(parameters: tuple[str, ...], pairs: int, *, is_normal: bool) -> NoiseSource:
    """Numbers come in pairs, because the Box–Muller transform makes two normal numbers at a time."""
    source = NoiseSource((0.0, 0.0) * pairs)
    source.is_normal = is_normal
    source.parameters = parameters
    return source


def uniform(*parameters: str, pairs: int = 1) -> NoiseSource:
    return _make_source(parameters, pairs, is_normal=False)


def normal(*parameters: str, pairs: int = 1) -> NoiseSource:
    return _make_source(parameters, pairs, is_normal=True)


_SENSORS = normal("position_noise", "velocity_noise", "spin_noise", pairs=3)


class ResetNoise(NamedTuple):
    mass_and_inertia: RandomNumbers = uniform("mass_spread", "inertia_spread")
    initial_state: RandomNumbers = uniform(pairs=3)
    friction_and_bias: RandomNumbers = uniform("max_friction", "offset_bias")
    sensors: RandomNumbers = _SENSORS


class StepNoise(NamedTuple):
    actuator: RandomNumbers = normal("impulse_noise", "offset_noise")
    push_chance: RandomNumbers = uniform("push_probability")
    push: RandomNumbers = normal("push_probability")
    sensors: RandomNumbers = _SENSORS


def noise_sources(kind: type[ResetNoise] | type[StepNoise]) -> list[NoiseSource]:
    """Return the source of each field, in order."""
    return [kind._field_defaults[name] for name in kind._fields]


UINT64_MASK = 2**64 - 1
INCREMENT = 0x9E3779B97F4A7C15
"""Each state is the last one plus this."""
NORMAL_BOUND = 9.0
"""No normal number is this large: √(−2·ln 2⁻⁵³) is 8.6."""

States = TypeVar("States", np.uint64, NDArray[np.uint64])
_NEXT_256_INCREMENTS = np.arange(1, 257, dtype=np.uint64) * np.uint64(INCREMENT)


def mix_bits(z: States) -> States:
    """Return the output for a state. It also turns a seed into a state, so that neighbouring seeds are unrelated."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


class RandomStream:
    """The single env's generator. NumPy computes 256 numbers at a time, which are then handed out."""

    def __init__(self, seed: int) -> None:
        self._states = mix_bits(np.array([seed & UINT64_MASK], np.uint64))
        self._buffer: list[float] = []

    def uniform(self, count: int) -> list[float]:
        """Return numbers in [−1, 1)."""
        if len(self._buffer) < count:
            self._states = self._states[-1:] + _NEXT_256_INCREMENTS
            top_53_bits = mix_bits(self._states) >> np.uint64(11)
            self._buffer += (top_53_bits * 2.0**-52 - 1.0).tolist()
        numbers = self._buffer[:count]
        del self._buffer[:count]
        return numbers

    def normal(self, count: int) -> list[float]:
        """Return an even count of standard normal numbers, by the Box–Muller transform."""
        uniform = self.uniform(count)
        numbers = []
        for first in range(0, count, 2):
            radius = math.sqrt(-2.0 * math.log(0.5 - 0.5 * uniform[first]))
            angle = math.pi * uniform[first + 1]
            numbers += [radius * math.cos(angle), radius * math.sin(angle)]
        return numbers
