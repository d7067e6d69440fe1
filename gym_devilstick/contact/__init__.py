"""The contact task, in which MuJoCo simulates each hit as a collision. See docs/contact.md."""

from gym_devilstick.utils.imports import require_extra

try:
    require_extra("The contact task", "mujoco", extra="mujoco")
except ImportError as error:
    raise ImportError(f"{error}. If pip finds no MuJoCo for your Python, use 3.10 to 3.15.", name="mujoco") from None

from gym_devilstick.contact.env import DevilStickContactEnv

__all__ = ["DevilStickContactEnv"]
