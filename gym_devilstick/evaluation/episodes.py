"""Playing many episodes at once, with any kind of policy."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from gymnasium import Space
from numpy.typing import NDArray

from gym_devilstick.baselines.policy import PolicyLike, Predict, bind_to_env, full_predict
from gym_devilstick.envs.input_checks import check_seed
from gym_devilstick.envs.setup import Setup
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import AnyEnv, Info, VectorEnv
from gym_devilstick.envs.unwrapping import get_env_attrs
from gym_devilstick.envs.wrapper_checks import spaces_of
from gym_devilstick.mdp.target import row_at
from gym_devilstick.model.dynamics import stack
from gym_devilstick.model.parameters import THETA
from gym_devilstick.transforms import Batch
from gym_devilstick.utils.validation import Array, as_real_array, check_integer

MAX_EPISODES = 1_000_000
BATCH_SIZE = 4096


class PolicyRunner(NamedTuple):
    """A policy that is ready to play, and the setup of its envs. `inputs` and `privilege` are as in a `Report`."""

    policy: Any
    setup: Setup
    inputs: str | None = None
    privilege: str | None = None

    def predictor(self, env: AnyEnv) -> Predict:
        """Return the policy as a function for batches from `env`."""
        space, _ = spaces_of(env)
        if space.shape is None:
            raise ValueError(
                f"This env's observations are a {type(space).__name__}, and policies play only on arrays. Put "
                "FlattenObservation around it, or give a function that builds the model's input from a plain one."
            )
        return full_predict(cast(PolicyLike, bind_to_env(self.policy, env)))


def check_actions(answer: object, observations: Batch, space: Space[Any]) -> Batch:
    """Return a policy's answer as a finite action for each observation."""
    actions = as_real_array("The policy's action", answer)
    shape = (len(observations), *(space.shape or ()))
    if actions.shape != shape:
        raise ValueError(f"The policy must return actions of shape {shape}, a row each, not {actions.shape}.")
    if not np.isfinite(actions).all():
        row = np.argwhere(~np.isfinite(actions))[0, 0]
        raise ValueError(f"The policy returned {actions[row].tolist()} for {observations[row]}, which is not finite.")
    return actions if np.issubdtype(space.dtype, np.floating) else np.asarray(answer)


def episode_seeds(seed: int, episodes: int) -> list[int]:
    """Return a `reset` seed for each episode.

    The seeds are hashed, so that neighbouring values of `seed` give unrelated episodes, which also differ from those of
    training. They have 53 bits, which every JSON reader keeps exactly.
    """
    sequence = np.random.SeedSequence(check_seed(seed))
    words = sequence.generate_state(check_integer("episodes", episodes, 1, MAX_EPISODES), np.uint64)
    return [int(word) >> 11 for word in words]


class Step(NamedTuple):
    """One step of a batch of episodes. Only the rows in `live` count, since the others' episodes have ended."""

    live: NDArray[np.bool_]
    actions: Batch
    observations: Batch
    rewards: Array
    terminated: NDArray[np.bool_]
    truncated: NDArray[np.bool_]
    info: Info
    seconds: float  # the policy's time, divided by the batch's size


def play_batch(
    env: VectorEnv, runner: PolicyRunner, first_observations: Batch, disturb: Callable[[Array], Batch] | None = None
) -> Iterator[Step]:
    """Play one episode in each env of a vector env that has just been reset, and has next-step autoreset.

    `disturb` changes the policy's actions before they are applied.
    """
    predict = runner.predictor(env)
    size = len(first_observations)
    observations = first_observations
    policy_state = None
    live = np.ones(size, bool)
    episode_starts = np.ones(size, bool)
    while live.any():
        # A row whose episode has ended shows its start again, so that a policy is never asked about a dropped stick.
        shown = observations.copy()
        shown[~live] = first_observations[~live]
        start_time = time.perf_counter()
        answer, policy_state = predict(shown, policy_state, episode_starts)
        seconds = (time.perf_counter() - start_time) / size

        actions = check_actions(answer, shown, env.single_action_space)
        if disturb is not None:
            actions = disturb(actions)
        observations, rewards, terminated, truncated, info = env.step(actions)
        yield Step(live, actions, observations, rewards, terminated, truncated, info, seconds)
        live = live & ~(terminated | truncated)
        episode_starts = ~live


class EpisodeResults(NamedTuple):
    """The results of some episodes, with a row for each. docs/evaluation.md defines the metrics."""

    returns: Array
    successes: Array
    failures: Array  # the `Failure` code
    settling: Array
    efforts: Array
    initial_conditions: Array  # numbers that are equal in two episodes if these began in the same way
    seconds: Array  # with a row for each call of the policy instead


def run_episodes(runner: PolicyRunner, seeds: Sequence[int], starts: Array | None = None) -> EpisodeResults:
    """Play an episode for each seed, from `starts` if they are given."""
    size = 1 if len(seeds) > 1 and _is_stateful(runner) else BATCH_SIZE
    batches = []
    for first in range(0, len(seeds), size):
        rows = slice(first, first + size)
        options = None if starts is None else {"state": starts[rows]}
        batches.append(_run_batch(runner.setup.vector(len(seeds[rows]), first), runner, seeds[rows], options))
    return EpisodeResults._make(np.concatenate(field) for field in zip(*batches, strict=True))


def _is_stateful(runner: PolicyRunner) -> bool:
    """Whether it is a function whose actions depend on its earlier calls. A batch would mix up its episodes."""
    if hasattr(runner.policy, "predict"):
        return False
    env = runner.setup.single()
    predict = runner.predictor(env)
    first, second = (env.reset(seed=seed)[0] for seed in (0, 1))
    observations = np.array([first, second, second, first, first])
    actions = check_actions(predict(observations, None, np.ones(5, bool))[0], observations, env.action_space)
    return not np.allclose(actions[[0, 0, 1]], actions[[3, 4, 2]])


def _run_batch(env: VectorEnv, runner: PolicyRunner, seeds: Sequence[int], options: Info | None) -> EpisodeResults:
    task = runner.setup.task
    observations, info = env.reset(seed=list(seeds), options=options)  # type: ignore[arg-type]
    if "state" not in info or "orbit_distance" not in info:
        raise ValueError("The env's wrappers must pass the env's info on.")
    initial_conditions = np.array(info["state"])
    if runner.setup.own_env:  # the user's code may have drawn the worlds
        worlds = [list(world.values()) for world in get_env_attrs(env, "world")]
        initial_conditions = np.hstack([initial_conditions, worlds])

    returns, lengths, successes, failures, last_step_off_orbit, squared_corrections = np.zeros((6, len(seeds)))
    seconds = []
    for step in play_batch(env, runner, observations):
        live = step.live
        returns[live] += step.rewards[live]
        lengths[live] += 1
        successes[live] = step.info["is_success"][live]
        failures[live] = step.info["failure"][live]
        is_off_orbit = live & (step.info["orbit_distance"] >= task.settings.success_distance)
        last_step_off_orbit[is_off_orbit] = lengths[is_off_orbit]
        squared_corrections[live] += _squared_correction(task, info, step.info)[live]
        seconds.append(step.seconds)
        info = step.info

    if not np.isfinite(returns).all():
        raise ValueError("The env gave a reward that is not finite. Check what changes its reward.")
    settling = last_step_off_orbit + 1
    efforts = np.sqrt(squared_corrections / lengths)
    return EpisodeResults(returns, successes, failures, settling, efforts, initial_conditions, np.array(seconds))


def _squared_correction(task: Task, before: Info, after: Info) -> Array:
    """Return how far the (I, r) between two infos is from the orbit's: squared, in normalised units."""
    row = row_at(task.table, task.target.nearest_rows(before["state"][:, THETA], before.get("command", 0)))
    correction = stack(after["impulse"] - row.impulse, after["offset"] - row.offset)
    return np.asarray(np.sum((correction / task.input_scales) ** 2, axis=1))
