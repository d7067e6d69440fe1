"""The tasks as pure JAX functions, to compile, batch and differentiate. Needs the `jax` extra. See docs/jax.md."""

from gym_devilstick.utils.imports import require_extra

require_extra("gym_devilstick.jax", "jax")

from gym_devilstick.jax.env import Autoresetting, Env, make  # noqa: E402

__all__ = ["Autoresetting", "Env", "make"]
