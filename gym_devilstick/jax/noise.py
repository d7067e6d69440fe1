"""The random numbers of a reset or a step, drawn from a JAX key."""

from __future__ import annotations

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gym_devilstick.jax.tracing import is_traced
from gym_devilstick.mdp.noise import ResetNoise, StepNoise, noise_sources
from gym_devilstick.mdp.params import WorldParams

Noise = TypeVar("Noise", ResetNoise, StepNoise)


def sample_noise(kind: type[Noise], key: jax.Array, world: WorldParams, *, start_is_given: bool = False) -> Noise:
    """Draw the fields of `kind` that this world may need. The other fields are zero."""
    # A traced parameter may have any value, so treat it as switched on.
    assumed_world = WorldParams._make(1.0 if is_traced(value) else float(value) for value in world)
    sources = noise_sources(kind)
    needed = [source.is_needed(assumed_world, start_is_given=start_is_given) for source in sources]
    if not any(needed):
        return kind()

    # Unused fields keep their place in this array, so a key gives the same noise in every world.
    uniform = _sample_uniform(key, sum(len(source) for source in sources))
    fields: list[tuple[float | jax.Array, ...]] = []
    first = 0
    for source, is_needed in zip(sources, needed, strict=True):
        numbers = [uniform[first + index] for index in range(len(source))]
        first += len(source)
        if not is_needed:
            fields.append((0.0,) * len(source))
        elif source.is_normal:
            fields.append(tuple(_uniform_to_normal(number) for number in numbers))
        else:
            fields.append(tuple(numbers))
    return kind._make(fields)


def _sample_uniform(key: jax.Array, count: int) -> jax.Array:
    """Return numbers in (−1, 1). They exclude −1, which would give an infinite normal number."""
    uniform = jax.random.uniform(key, (count,), minval=-1.0)
    just_above_minus_one = np.finfo(uniform.dtype).epsneg - 1.0
    return jnp.maximum(uniform, just_above_minus_one)


def _uniform_to_normal(uniform: jax.Array) -> jax.Array:
    """Turn a uniform number in (−1, 1) into a standard normal one, by inverse transform sampling."""
    return 2**0.5 * jax.lax.erf_inv(uniform)
