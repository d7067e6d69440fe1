"""One episode of the single env, kept whole."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.baselines.policy import Memory, replace_last_action
from gym_devilstick.envs.recorder import Recorder
from gym_devilstick.envs.single import recorders_of
from gym_devilstick.model import Trajectory
from gym_devilstick.model.parameters import STATE
from gym_devilstick.policies.runner import PolicyRunner, check_actions
from gym_devilstick.utils.escaping import for_sheet
from gym_devilstick.utils.files import atomic_write
from gym_devilstick.utils.validation import Array
from gym_devilstick.wrappers.transform import Batch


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


class EpisodeStepper:
    """An episode under way, in which a policy is asked at every step, whether or not its advice is taken."""

    def __init__(self, runner: PolicyRunner, seed: int, start: ArrayLike | None = None) -> None:
        self.env, self._recorder = runner.factory.single(), Recorder(runner.factory.task)
        recorders_of(self.env).append(self._recorder)
        self.observation, self._info = self.env.reset(seed=seed, options=None if start is None else {"state": start})
        self._predict, self._memory = runner.predictor(self.env), cast(object, None)
        self._policy = runner.policy
        self._advised: Batch = np.empty(0)
        self.rewards: list[float] = []
        self.over = False

    def advice(self) -> Batch:
        """Return the policy's action. Ask once for each step."""
        seen = np.asarray(self.observation)[None]
        answer, self._memory = self._predict(seen, self._memory, np.array([not self.rewards]))
        self._advised = np.asarray(check_actions(answer, seen, self.env.action_space)[0])
        return self._advised

    def step(self, action: ArrayLike) -> None:
        if action is not self._advised:
            self._memory = replace_last_action(self._policy, cast(Memory, self._memory), np.asarray(action)[None])
        self.observation, reward, terminated, truncated, self._info = self.env.step(action)
        self.rewards.append(float(reward))
        self.over = bool(terminated or truncated)

    def so_far(self) -> Rollout:
        return Rollout(self._recorder.trajectory(), np.array(self.rewards), bool(self._info.get("is_success")))


def rollout(runner: PolicyRunner, seed: int, start: ArrayLike | None = None) -> Rollout:
    game = EpisodeStepper(runner, seed, start)
    while not game.over:
        game.step(game.advice())
    game.env.close()
    return game.so_far()


def write_csv(episodes: Mapping[str, Rollout], path: Path) -> None:
    """Write a row for each state, with the impulse and the reward that led to it (zeros at the start)."""
    with atomic_write(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["policy", "step", "time", *STATE, "impulse", "offset", "reward", "orbit_distance"])
        for name, (t, rewards, _) in episodes.items():
            if len(rewards) != len(t.impulses):
                raise ValueError(
                    "A wrapper makes several impulses of one step, so the rewards fit no row. Leave it out."
                )
            causes = [np.append(0.0, column) for column in (t.impulses, t.offsets, rewards)]
            rows = np.column_stack([t.times, t.states, *causes, np.asarray(t.distances)])
            writer.writerows([for_sheet(name), step, *row] for step, row in enumerate(rows.tolist()))
