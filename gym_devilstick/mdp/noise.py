"""Which random numbers a reset and a step use. Each engine reads these tables, and draws the numbers in its own way.

The episodes of a seed depend on the order of the fields, and on each field being drawn only while it is needed. So a
new field goes last.
"""

from typing import NamedTuple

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
