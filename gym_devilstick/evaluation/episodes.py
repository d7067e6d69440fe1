"""Playing episodes: many at once, for statistics and datasets."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.envs.reset_arguments import check_seed
from gym_devilstick.envs.types import Info, VectorEnv
from gym_devilstick.model.dynamics import stack
from gym_devilstick.policies.runner import PolicyRunner, check_actions, warn_if_stateful
from gym_devilstick.utils.validation import Array, check_integer
from gym_devilstick.wrappers.transform import Batch

MAX_EPISODES = 1_000_000
BATCH = 4096


def episode_seeds(seed: int, episodes: int) -> list[int]:
    """Return a `reset` seed for each episode.

    Hashing keeps the episodes of neighbouring seeds apart, and away from the seeds that training counts up from.
    53 bits survive any JSON reader.
    """
    words = np.random.SeedSequence(check_seed(seed)).generate_state(
        check_integer("episodes", episodes, 1, MAX_EPISODES), np.uint64
    )
    return [int(word) >> 11 for word in words]


class Step(NamedTuple):
    """One step of a batch of episodes. Only the rows in `live` belong to them."""

    live: NDArray[np.bool_]
    actions: Batch
    observations: Batch
    rewards: Array
    terminated: NDArray[np.bool_]
    truncated: NDArray[np.bool_]
    info: Info
    seconds: float
    """What the policy took for each action."""


def play_batch(
    env: VectorEnv, runner: PolicyRunner, first: Batch, disturb: Callable[[Array], Batch] | None = None
) -> Iterator[Step]:
    """Play one episode in each env of a next-step vector env, whose reset has just returned `first`."""
    predict, size = runner.predictor(env), len(first)
    observations, state, opening = first, None, None
    live, starts = np.ones(size, bool), np.ones(size, bool)
    while live.any():
        # Rows whose episode is over show their start again: a policy is never asked about a dropped stick.
        shown = np.where(live, observations.T, first.T).T.copy()
        began = time.perf_counter()
        answer, state = predict(shown, state, starts)
        seconds = (time.perf_counter() - began) / size
        actions = check_actions(answer, shown, env.single_action_space)
        opening = actions.copy() if opening is None else opening
        actions = actions if disturb is None else disturb(actions)
        observations, rewards, terminated, truncated, info = env.step(actions)
        yield Step(live, actions, observations, rewards, terminated, truncated, info, seconds)
        live = live & ~(terminated | truncated)
        starts = ~live
    assert opening is not None
    warn_if_stateful(runner.policy, first, opening)


class EpisodeResults(NamedTuple):
    """A value for each episode, except `seconds`, which has one for each call of the policy."""

    returns: Array
    successes: Array
    failures: Array
    settling: Array
    """The impulse from which on d stayed below the success distance."""
    efforts: Array
    seconds: Array


def run_episodes(runner: PolicyRunner, seeds: Sequence[int], starts: Array | None = None) -> EpisodeResults:
    """Play an episode for each seed, from `starts` if they are given."""
    batches = [
        _batch(runner, seeds[at : at + BATCH], None if starts is None else starts[at : at + BATCH])
        for at in range(0, len(seeds), BATCH)
    ]
    return EpisodeResults(*(np.concatenate(parts) for parts in zip(*batches, strict=True)))


def _batch(runner: PolicyRunner, seeds: Sequence[int], starts: Array | None) -> EpisodeResults:
    task, env = runner.factory.definition, runner.factory.vector(len(seeds))
    orbit, scales, near = task.orbit, task.input_scales, task.arguments.success_distance
    first, before = env.reset(seed=list(seeds), options=None if starts is None else {"state": starts})  # type: ignore[arg-type]
    if not isinstance(first, np.ndarray) or {"state", "orbit_distance"} - before.keys():
        raise ValueError("The env's wrappers must give arrays as observations, and pass the env's info on.")
    returns, successes, failures, unsettled, squares, lengths = np.zeros((6, len(seeds)))
    seconds = []
    for step in play_batch(env, runner, first):
        live, info, rows = step.live, step.info, orbit.nearest(before["state"][:, 2])
        correction = stack(info["impulse"] - orbit.impulses[rows], info["offset"] - orbit.offsets[rows])
        lengths += live
        returns += np.where(live, step.rewards, 0)
        squares += live * np.sum((correction / scales) ** 2, axis=1)
        successes[live], failures[live] = info["is_success"][live], info["failure"][live]
        unsettled = np.where(live & (info["orbit_distance"] >= near), lengths, unsettled)
        seconds.append(step.seconds)
        before = info
    env.close()
    if not np.isfinite(returns).all():
        raise ValueError("The env gave a reward that is not finite. Check what changes its reward.")
    return EpisodeResults(returns, successes, failures, unsettled + 1, np.sqrt(squares / lengths), np.array(seconds))
