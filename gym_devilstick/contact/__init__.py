"""The contact task, in which MuJoCo simulates each blow as a collision. See docs/contact.md."""

from gym_devilstick.utils.extras import require_extra

require_extra("The contact task", "mujoco", extra="mujoco")

from gym_devilstick.contact.env import DevilStickContactEnv  # noqa: E402

__all__ = ["DevilStickContactEnv"]
