"""The random numbers of a reset and of a step: which ones they use, and the generator that draws them.

Each engine reads the tables `ResetNoise` and `StepNoise`. The episodes of a seed depend on the order of their fields,
and on each field being drawn only while it is needed. So a new field goes last.

Each env has its own generator: SplitMix64 (Steele, Lea and Flood, 2014). A NumPy generator for each of a million envs
would cost seconds and hundreds of MB, whereas this state is one integer. The single and the vector env both use it. So
a seed gives the same episodes in each, whatever a batch's other envs do.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.mdp.params import DISTURBANCES, WorldParams
from gym_devilstick.model.array_ops import Boolean, Real

RandomNumbers = tuple[Real, ...]


class NoiseSource(tuple[float, ...]):
    """The default of a field below: a tuple of zeros, which also says how and when to draw the field."""

    is_normal: bool  # otherwise the numbers are uniform in [−1, 1)
    parameters: tuple[str, ...]  # it is drawn if one of these world parameters is above 0, or in a "random_start"


def _noise(*parameters: str, is_normal: bool = False, pairs: int = 1) -> NoiseSource:
    """Numbers come in pairs, because the Box–Muller transform makes two normal numbers at a time."""
    source = NoiseSource((0.0, 0.0) * pairs)
    source.is_normal = is_normal
    source.parameters = parameters
    return source


_SENSORS = _noise("position_noise", "velocity_noise", "spin_noise", is_normal=True, pairs=3)


class ResetNoise(NamedTuple):
    mass_and_inertia: RandomNumbers = _noise("mass_spread", "inertia_spread")
    initial_state: RandomNumbers = _noise("random_start", pairs=3)
    friction_and_bias: RandomNumbers = _noise("max_friction", "offset_bias")
    sensors: RandomNumbers = _SENSORS


class StepNoise(NamedTuple):
    actuator: RandomNumbers = _noise("impulse_noise", "offset_noise", is_normal=True)
    push_chance: RandomNumbers = _noise("push_probability")
    push: RandomNumbers = _noise("push_probability", is_normal=True)
    sensors: RandomNumbers = _SENSORS


Noise = TypeVar("Noise", ResetNoise, StepNoise)
NoisePlan = Sequence[tuple[NoiseSource, Boolean]]
"""The source of each field, and whether it is drawn. In a batch, the envs may differ in that."""


class NoisePlans(NamedTuple):
    random_start: NoisePlan
    given_start: NoisePlan
    step: NoisePlan
    is_disturbed: bool  # whether any disturbance is switched on, in any env


def plan_noise(world: WorldParams) -> NoisePlans:
    is_on = {name: value > 0 for name, value in world._asdict().items()}

    def plan(sources: Sequence[Any], is_random_start: bool) -> NoisePlan:
        switches = is_on | {"random_start": is_random_start}
        return [(source, reduce(or_, (switches[name] for name in source.parameters))) for source in sources]

    # `push_size` is above 0 by default, and does nothing by itself.
    is_disturbed = any(np.count_nonzero(is_on[name]) for name in DISTURBANCES if name != "push_size")
    return NoisePlans(plan(ResetNoise(), True), plan(ResetNoise(), False), plan(StepNoise(), False), is_disturbed)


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

    def draw(self, plan: NoisePlan) -> list[Sequence[float]]:
        """Return the numbers of each field. They are zeros if it is not needed."""
        fields: list[Sequence[float]] = []
        for source, is_needed in plan:
            if not is_needed:
                fields.append(source)
            elif source.is_normal:
                fields.append(self.normal(len(source)))
            else:
                fields.append(self.uniform(len(source)))
        return fields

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
