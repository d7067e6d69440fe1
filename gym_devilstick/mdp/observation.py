"""What a policy sees of the state."""

from __future__ import annotations

from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.mdp.state import Motion, Observation
from gym_devilstick.model.array_ops import Index, Real, clip, one_hot


def observe(params: TaskParams, motion: Motion, cos: Real, sin: Real, command: Index) -> Observation:
    """Return (hx, hy, cos θ, sin θ, vx, vy, ω), clipped to the observation space, and then a routine's command."""
    hx, hy, vx, vy, spin = motion
    position_bound = params.position_bound
    velocity_bound = params.velocity_bound
    stick = (
        clip(hx, -position_bound, position_bound),
        clip(hy, -position_bound, position_bound),
        cos,
        sin,
        clip(vx, -velocity_bound, velocity_bound),
        clip(vy, -velocity_bound, velocity_bound),
        clip(spin, params.spin_low, params.spin_high),
    )
    return stick + one_hot(command, params.commands)
