"""Playing one episode of a single env, and recording its trajectory."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.baselines.policy import Memory, replace_last_action
from gym_devilstick.envs.input_checks import check_seed
from gym_devilstick.envs.making import EnvSource
from gym_devilstick.envs.recorder import Recorder
from gym_devilstick.envs.single import recorders_of
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import Arguments
from gym_devilstick.envs.unwrapping import get_env_attr
from gym_devilstick.evaluation.comparison import Entry, choose_env, resolve_policies
from gym_devilstick.evaluation.episodes import PolicyRunner, check_actions
from gym_devilstick.model import Trajectory
from gym_devilstick.model.parameters import STATE
from gym_devilstick.transforms import Batch
from gym_devilstick.utils.escaping import for_sheet
from gym_devilstick.utils.files import write_bytes
from gym_devilstick.utils.validation import Array

_NOT_ONE_EPISODE = (
    "A wrapper resets its env or continues in another, but a trajectory is one episode of one env. "
    "Let the wrapper assign the env's state or world parameters instead, or use evaluate."
)


def rollout(
    policy: Entry,
    env_id: EnvSource | None = None,
    *,
    seed: int = 0,
    start: ArrayLike | None = None,
    env_kwargs: Arguments | None = None,
) -> Trajectory:
    """Run one episode and return its trajectory, which `gym_devilstick.rendering` can show, plot or save as a video.

    `seed` is given to `env.reset`. To replay an episode of a report, use one of its `episode_seeds`. `start` is the
    initial state (hx, hy, θ, vx, vy, ω). The other arguments are as in `evaluate`.

    A wrapper that resets its env during the episode, or that continues in another env, is refused.
    """
    setup = choose_env([policy], env_id, env_kwargs)
    (runner,) = resolve_policies([policy], setup, seed).values()
    return play_episode(runner, seed, start).trajectory


class Rollout(NamedTuple):
    trajectory: Trajectory
    rewards: Array

    def summary(self) -> str:
        """Return one line that gives the return, the length and the ending."""
        if self.trajectory.stop:
            ending = f"dropped ({self.trajectory.stop})"
        elif self.trajectory.commands is not None and np.ptp(self.trajectory.commands):  # judged after each command
            ending = "followed every command" if self.trajectory.success else "up, but missed a command"
        else:
            ending = "on the orbit" if self.trajectory.success else "up, but off the orbit"
        steps = len(self.rewards)
        impulses = "1 impulse" if steps == 1 else f"{steps} impulses"
        return f"return {self.rewards.sum():.2f} in {impulses} and {self.trajectory.duration:.2f} s; {ending}"


class EpisodeStepper:
    """Plays an episode one step at a time. The policy is asked at every step, even if another action is applied."""

    def __init__(self, runner: PolicyRunner, seed: int, start: ArrayLike | None = None) -> None:
        self.env = runner.setup.single()
        self._recorder = Recorder(task_of(self.env))
        recorders = recorders_of(self.env)  # an earlier policy may have played in this env
        recorders[:] = [each for each in recorders if type(each) is not Recorder] + [self._recorder]
        options = None if start is None else {"state": start}
        self.observation, self._info = self.env.reset(seed=check_seed(seed), options=options)
        if get_env_attr(self.env, "state") is None:
            raise ValueError(_NOT_ONE_EPISODE)
        self._recorder.finish_reset()
        self._policy = runner.policy
        self._predict = runner.predictor(self.env)
        self._memory: object = None
        self._policy_action: Batch = np.empty(0)
        self.rewards: list[float] = []
        self.over = False

    def advice(self) -> Batch:
        """Return the policy's action. Call this once for each step."""
        observations = np.asarray(self.observation)[None]
        episode_starts = np.array([not self.rewards])
        answer, self._memory = self._predict(observations, self._memory, episode_starts)
        self._policy_action = np.asarray(check_actions(answer, observations, self.env.action_space)[0])
        return self._policy_action

    def step(self, action: ArrayLike) -> None:
        if action is not self._policy_action:
            applied = np.asarray(action)[None]
            self._memory = replace_last_action(self._policy, cast(Memory, self._memory), applied)
        time_before = self._info["time"]
        self.observation, reward, terminated, truncated, self._info = self.env.step(action)
        if self._info["time"] < time_before:
            raise ValueError(_NOT_ONE_EPISODE)
        self.rewards.append(float(reward))
        self.over = bool(terminated or truncated)

    def so_far(self) -> Rollout:
        success = bool(self._info.get("is_success")) if self.over else None
        trajectory = replace(self._recorder.trajectory(), success=success)
        if trajectory.times[-1] != self._info["time"]:
            raise ValueError(_NOT_ONE_EPISODE)
        return Rollout(trajectory, np.array(self.rewards))


def play_episode(runner: PolicyRunner, seed: int, start: ArrayLike | None = None) -> Rollout:
    """Play one whole episode with a policy."""
    stepper = EpisodeStepper(runner, seed, start)
    with stepper.env:
        while not stepper.over:
            stepper.step(stepper.advice())
    return stepper.so_far()


def write_csv(episodes: Mapping[str, Rollout], path: Path) -> None:
    """Write a row for each state, with the impulse and the reward that led to it. They are zero for the start."""
    header = ["policy", "step", "time", *STATE, "impulse", "offset", "reward", "orbit_distance"]
    is_routine = any(episode.trajectory.patterns for episode in episodes.values())
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*header, "command", "pattern"] if is_routine else header)
    for label, (trajectory, rewards) in episodes.items():
        if len(rewards) != len(trajectory.impulses):
            raise ValueError("A wrapper applies several impulses in one step, so a row has no reward. Leave it out.")
        of_steps = [np.append(0.0, column) for column in (trajectory.impulses, trajectory.offsets, rewards)]
        numbers = np.column_stack([trajectory.times, trajectory.states, *of_steps, np.asarray(trajectory.distances)])
        for step, row in enumerate(numbers.tolist()):
            if trajectory.patterns is not None and trajectory.commands is not None:
                command = int(trajectory.commands[step])
                row += [command, for_sheet(list(trajectory.patterns)[command])]
            writer.writerow([for_sheet(label), step, *row])
    write_bytes(path, text.getvalue().encode())
