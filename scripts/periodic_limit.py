"""The best periodic motion on the contact task, for a known hand lag. `transfer.py` publishes what it earns.

The unknowns are the motion before each hit of one cycle, and each hit's action. The constraints say that each hit and
its flight lead to the motion before the next hit. Every hit is a step of the real env.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from gym_devilstick.contact import DevilStickContactEnv
from gym_devilstick.model.parameters import THETA

MOTION_SIZE = 5
"""(hx, hy, vx, vy, ω), in the units of the distance d. The angle of each hit is fixed."""


class Cycle(NamedTuple):
    """The state before each hit, each hit's action, and the mean reward of a step."""

    states: np.ndarray
    actions: np.ndarray
    mean_reward: float


def play_hit(env, lag, state, action):
    """Return the state and the reward after one step with this hand lag."""
    env.reset(options={"state": state})
    env._hand_lag = lag  # noqa: SLF001 (no argument fixes the lag)
    _, reward, _, _, info = env.step(action)
    return info["state"], reward


def best_cycle(lag):
    """Return the best cycle that a search from the orbit finds."""
    env = DevilStickContactEnv(restitution_spread=0)
    task = env.task
    orbit = task.orbit
    angles = orbit.states[:, THETA]

    def motion_of(state):
        return np.delete(state, THETA, axis=-1) / task.error_scales

    def state_of(motion, angle):
        return np.insert(motion * task.error_scales, THETA, angle, axis=-1)

    @functools.cache  # a finite difference changes only one hit of the cycle
    def hit(angle, *row):
        state, reward = play_hit(env, lag, state_of(row[:MOTION_SIZE], angle), row[MOTION_SIZE:])
        return motion_of(state), reward

    def rows_of(unknowns):
        return unknowns.reshape(len(orbit), -1)

    def hits(unknowns):
        return [hit(angle, *row) for angle, row in zip(angles, rows_of(unknowns), strict=True)]

    def loss(unknowns):
        return -np.mean([reward for _, reward in hits(unknowns)])

    def gaps(unknowns):
        arrivals = np.array([motion for motion, _ in hits(unknowns)])
        next_motions = np.roll(rows_of(unknowns)[:, :MOTION_SIZE], -1, axis=0)
        return (arrivals - next_motions).ravel()

    guess = np.hstack([motion_of(orbit.states), task.action_for(orbit.impulses, orbit.offsets)])
    # The actions have their limits. The motions stay within half a unit of the orbit's, where the env accepts them.
    low, high = guess - 0.5, guess + 0.5
    low[:, MOTION_SIZE:], high[:, MOTION_SIZE:] = -1, 1
    result = minimize(
        loss,
        guess.ravel(),
        method="SLSQP",
        bounds=np.column_stack([low.ravel(), high.ravel()]),
        constraints={"type": "eq", "fun": gaps},
        options={"maxiter": 300, "ftol": 1e-8, "eps": 1e-6},
    )
    if not result.success:
        raise RuntimeError(f"No periodic motion was found for a lag of {lag}: {result.message}")
    rows = rows_of(result.x)
    states = np.array([state_of(row[:MOTION_SIZE], angle) for angle, row in zip(angles, rows, strict=True)])
    return Cycle(states, rows[:, MOTION_SIZE:], -result.fun)
