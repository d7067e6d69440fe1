"""The random numbers that a start and a step use. Each engine reads these tables, and supplies the numbers its own way.

A seed's episodes depend on the order of the fields, and on each being drawn only while it is needed.
"""

from typing import NamedTuple

from gym_devilstick.mdp.params import WorldParams
from gym_devilstick.model.array_ops import Real, Truth

Numbers = tuple[Real, ...]


class Source(tuple[float, ...]):
    """A field's value where it is not drawn, which is zeros, with how and when to draw it.

    Attributes:
        normal: Whether the numbers are standard normal, or else uniform in [−1, 1).
        parameters: They are drawn if one of these world parameters is above 0. Without any, they are drawn
            unless a start is given.
    """

    normal: bool
    parameters: tuple[str, ...]

    def needed(self, world: WorldParams, *, placed: bool = False) -> Truth:
        needed: Truth = not (self.parameters or placed)
        for name in self.parameters:
            needed = needed | (getattr(world, name) > 0)
        return needed


def _source(normal: bool, pairs: int, *parameters: str) -> Source:
    source = Source((0.0, 0.0) * pairs)
    source.normal, source.parameters = normal, parameters
    return source


def uniform(*parameters: str, pairs: int = 1) -> Source:
    return _source(False, pairs, *parameters)


def normal(*parameters: str, pairs: int = 1) -> Source:
    return _source(True, pairs, *parameters)


_SENSORS = normal("position_noise", "velocity_noise", "spin_noise", pairs=3)


class ResetNoise(NamedTuple):
    stick: Numbers = uniform("mass_spread", "inertia_spread")
    place: Numbers = uniform(pairs=3)
    contact: Numbers = uniform("max_friction", "offset_bias")
    sensors: Numbers = _SENSORS


class StepNoise(NamedTuple):
    actuator: Numbers = normal("impulse_noise", "offset_noise")
    push_chance: Numbers = uniform("push_probability")
    push: Numbers = normal("push_probability")
    sensors: Numbers = _SENSORS


def sources(draws: type[ResetNoise] | type[StepNoise]) -> list[Source]:
    return [draws._field_defaults[name] for name in draws._fields]
