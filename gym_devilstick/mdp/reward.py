"""The distance from the target orbit, and the reward for it."""

from __future__ import annotations

from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.mdp.state import Motion
from gym_devilstick.model.array_ops import Real, Truth

REWARD_WIDTH = 0.25


_REWARD_SLOPE = REWARD_WIDTH**-2


def distance_squared(task: TaskParams, motion: Motion, target: Motion) -> Real:
    hx, hy, vx, vy = motion.hx - target.hx, motion.hy - target.hy, motion.vx - target.vx, motion.vy - target.vy
    spin = motion.spin - target.spin
    position, velocity = hx * hx + hy * hy, vx * vx + vy * vy
    return position * task.position_weight + velocity * task.velocity_weight + spin * spin * task.spin_weight


def reward(squared: Real, up: Truth) -> Real:
    """Return the reward at the squared distance d² from the orbit."""
    return up / (1.0 + squared * _REWARD_SLOPE)
