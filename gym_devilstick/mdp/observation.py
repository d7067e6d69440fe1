"""What a policy sees of the state."""

from __future__ import annotations

from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.mdp.state import Motion, Observation
from gym_devilstick.model.array_ops import Real, clip


def observe(task: TaskParams, motion: Motion, cos: Real, sin: Real) -> Observation:
    """Return what is seen of a motion, within the observation space."""
    position, velocity = task.position_bound, task.velocity_bound
    return (
        clip(motion.hx, -position, position),
        clip(motion.hy, -position, position),
        cos,
        sin,
        clip(motion.vx, -velocity, velocity),
        clip(motion.vy, -velocity, velocity),
        clip(motion.spin, task.spin_low, task.spin_high),
    )
