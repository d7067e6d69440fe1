"""Helpers for code that runs both on concrete values and inside `jit`, `vmap`, `scan` or `grad`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from gym_devilstick.model.array_ops import Value
from gym_devilstick.utils.validation import as_vectors


def is_traced(value: object) -> bool:
    """Whether any part of `value` is a JAX tracer. A tracer has a shape, but its numbers cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_vector(name: str, value: ArrayLike, components: tuple[str, ...]) -> jax.Array:
    """Return `value` as one vector with these components. If it is traced, only its shape is checked."""
    if not is_traced(value):
        return jnp.asarray(as_vectors(name, value, components, batch=False), float)
    array = jnp.asarray(value, float)
    if array.shape != (len(components),):
        raise ValueError(f"{name} must have shape ({len(components)},), not {array.shape}. For a batch, use jax.vmap.")
    return array


def with_fixed_dtypes(tree: Value) -> Value:
    """Make each leaf an array of floats, booleans or int32. `scan` needs the same dtypes before and after a step."""
    converted: Value = jax.tree.map(_with_fixed_dtype, tree)
    return converted


def _with_fixed_dtype(value: ArrayLike) -> jax.Array:
    array = jnp.asarray(value)
    if array.dtype.kind == "f":
        return array.astype(float)
    if array.dtype.kind == "b":
        return array.astype(bool)
    return array.astype(jnp.int32)
