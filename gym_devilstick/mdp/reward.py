"""The distance from the target orbit, and the reward for it."""

from __future__ import annotations

from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.mdp.state import Motion
from gym_devilstick.model.array_ops import Boolean, Real

REWARD_WIDTH = 0.25
"""The distance at which the reward is one half."""
_INVERSE_WIDTH_SQUARED = REWARD_WIDTH**-2


def distance_squared(params: TaskParams, motion: Motion, target: Motion) -> Real:
    """Return d² = |Δh|²/R² + |Δv|²/(Rω̂)² + Δω²/ω̂²."""
    hx_error = motion.hx - target.hx
    hy_error = motion.hy - target.hy
    vx_error = motion.vx - target.vx
    vy_error = motion.vy - target.vy
    spin_error = motion.spin - target.spin
    return (
        (hx_error * hx_error + hy_error * hy_error) * params.position_weight
        + (vx_error * vx_error + vy_error * vy_error) * params.velocity_weight
        + spin_error * spin_error * params.spin_weight
    )


def reward(squared_distance: Real, is_up: Boolean) -> Real:
    """Return 1 / (1 + (d / 0.25)²), or 0 if the stick has been dropped."""
    return is_up / (1.0 + squared_distance * _INVERSE_WIDTH_SQUARED)
