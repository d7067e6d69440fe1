"""The tasks as pure JAX functions, to compile, batch and differentiate. Needs the `jax` extra. See docs/jax.md."""

from gym_devilstick.utils.imports import require_extra

require_extra("gym_devilstick.jax", "jax")

from gym_devilstick.jax.autoresetting import Autoresetting  # noqa: E402
from gym_devilstick.jax.env import Env, make  # noqa: E402

__all__ = ["Autoresetting", "Env", "make"]
