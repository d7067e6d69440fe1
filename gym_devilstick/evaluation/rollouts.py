"""One episode of the single env, kept whole."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gym_devilstick._checks import Array
from gym_devilstick._files import atomic
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.viewing import crossing, trajectory_of
from gym_devilstick.evaluation.protocol import checked_actions, predictor
from gym_devilstick.model import Trajectory
from gym_devilstick.model.parameters import STATE


class Rollout(NamedTuple):
    trajectory: Trajectory
    rewards: Array
    success: bool

    def summary(self) -> str:
        stop = self.trajectory.stop
        ending = f"dropped ({stop})" if stop else "on the orbit" if self.success else "up, but off the orbit"
        return (
            f"return {self.rewards.sum():.2f} in {len(self.rewards)} impulse{'s' * (len(self.rewards) != 1)} and "
            f"{self.trajectory.duration:.2f} s; {ending}"
        )


def rollout(env: Any, policy: Any, seed: int, start: Any = None) -> Rollout:
    observation, info = env.reset(seed=seed, options={"state": start})
    predict, state, over = predictor(policy), None, False
    crossings, rewards = [crossing(info)], list[float]()
    while not over:
        answer, state = predict(observation[None], state, np.array([not rewards]))
        observation, reward, terminated, truncated, info = env.step(checked_actions(answer, observation[None])[0])
        crossings.append(crossing(info))
        rewards.append(reward)
        over = terminated or truncated
    return Rollout(trajectory_of(task_of(env), crossings), np.array(rewards), info["is_success"])


def write_csv(episodes: Mapping[str, Rollout], path: Path) -> None:
    """Write a row for each state, with the impulse and the reward that led to it (zeros at the start)."""
    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["policy", "step", "time", *STATE, "impulse", "offset", "reward", "orbit_distance"])
        for name, (t, rewards, _) in episodes.items():
            causes = [np.append(0.0, column) for column in (t.impulses, t.offsets, rewards)]
            rows = np.column_stack([t.times, t.states, *causes, np.asarray(t.distances)])
            writer.writerows([name, step, *row] for step, row in enumerate(rows.tolist()))
