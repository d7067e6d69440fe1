"""The Floquet multipliers of any policy: the paper's analysis of stability, by finite differences on the env."""

from __future__ import annotations

from itertools import islice
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from gym_devilstick.envs.making import EnvSource
from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation.comparison import Entry, choose_env, resolve_policies
from gym_devilstick.evaluation.episodes import play_batch
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.params import DISTURBANCES
from gym_devilstick.model.linear_control import finite_difference_jacobian
from gym_devilstick.model.parameters import REDUCED, THETA
from gym_devilstick.utils.validation import Array

# These two are in the units of the distance d.
_DIFFERENCE_STEP = 5e-3
"""Far above the rounding of a float32 observation, and large enough to leave the ICPM's dead zone."""
_TOLERANCE = 1e-4
"""Two motions that differ by less are the same."""
_CYCLES_PER_CHECK = 20
_MAX_CYCLES = 400
_HITS_TO_SHOW_MEMORY = 3


def floquet_multipliers(
    policy: Entry, env_id: EnvSource | None = None, *, env_kwargs: Arguments | None = None
) -> NDArray[Any]:
    """Return the five Floquet multipliers of the closed loop over one cycle, with the largest magnitude first.

    They are the factors by which small errors in (hx, hy, vx, vy, ω) change in each cycle, and they may be complex. The
    loop is stable if all have a magnitude below 1. It is linearised about the motion into which the policy settles,
    without any disturbance. The arguments are as in `evaluate`.

    Raises:
        ValueError: The policy has a memory or does not settle, or the task has a delay.
    """
    setup = choose_env([policy], env_id, env_kwargs)
    if len(setup.task.orbits) > 1:
        raise ValueError("A routine has no one cycle. Analyse a policy on a task with a single pattern.")
    if setup.task.settings.observation_delay:
        raise ValueError("A delay gives the loop more than five multipliers. Add env_kwargs={'observation_delay': 0}.")
    orbit = setup.task.orbit
    without_noise = {name: getattr(TaskArguments, name) for name in DISTURBANCES}
    setup = setup.changed(world=without_noise, max_episode_steps=max(len(orbit), _HITS_TO_SHOW_MEMORY))
    ((label, runner),) = resolve_policies([policy], setup, seed=0).items()
    env = runner.setup.vector(len(REDUCED))  # a copy for each component of z = (hx, hy, vx, vy, ω)
    if not isinstance(env.single_action_space, Box):
        raise ValueError(f"{label} has discrete actions, so its closed loop has no derivative.")
    scales = setup.task.error_scales

    def play(z: Array, hits: int, theta: Array = orbit.states[0, THETA], gain: float = 1.0) -> tuple[Array, Array]:
        """Return z, in the units of d, and θ after some hits of new episodes. `gain` multiplies the actions."""
        starts = np.insert(z * scales, THETA, theta, axis=1)
        observations, _ = env.reset(seed=[0] * len(starts), options={"state": starts})  # type: ignore[arg-type]
        for step in islice(play_batch(env, runner, observations, lambda actions: gain * actions), hits):
            if step.terminated.any():
                raise ValueError(f"{label} does not settle: it drops the stick, even from near the orbit.")
        return step.info["state"][:, REDUCED] / scales, step.info["state"][:, THETA]

    # Exactly on the orbit, even a policy without feedback would stay there.
    z = np.tile(orbit.states[0, REDUCED] / scales + _DIFFERENCE_STEP, (len(REDUCED), 1))

    # Without a memory, a hit ends alike whether or not earlier ones were in its episode. The actions are applied a
    # little wrongly, so that an estimator has something to learn.
    with_past, _ = play(z, _HITS_TO_SHOW_MEMORY, gain=1.02)
    z_before, theta_before = play(z, _HITS_TO_SHOW_MEMORY - 1, gain=1.02)
    without_past, _ = play(z_before, 1, theta_before, gain=1.02)
    if np.abs(with_past - without_past).max() > _TOLERANCE / 10:
        raise ValueError(
            f"{label} has a memory, or is random: it acts differently in the same state. Five multipliers "
            "describe only a policy that depends on the present observation alone, such as lqr."
        )

    for cycle in range(1, _MAX_CYCLES + 1):
        z_before = z
        z, _ = play(z, len(orbit))
        if cycle % _CYCLES_PER_CHECK == 0 and np.abs(z - z_before).max() < _TOLERANCE:
            break
    else:
        raise ValueError(f"{label} does not settle: after {_MAX_CYCLES} cycles, each still differs from the last.")

    steps = np.full(len(REDUCED), _DIFFERENCE_STEP)
    multipliers = np.linalg.eigvals(finite_difference_jacobian(lambda shifts: play(z + shifts, len(orbit))[0], steps))
    largest = np.abs(multipliers).max()
    if largest > 1.01:
        raise ValueError(f"{label} does not settle: each cycle multiplies a small error by {largest:.3g}.")
    return multipliers[np.argsort(-np.abs(multipliers))]
