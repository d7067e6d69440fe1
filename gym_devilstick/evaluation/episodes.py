"""Playing episodes: many at once, for statistics and datasets."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_devilstick._checks import Array, integer
from gym_devilstick.baselines.lqr import input_scales
from gym_devilstick.envs.lookup import Blueprint
from gym_devilstick.envs.resets import check_seed
from gym_devilstick.envs.rules import SUCCESS_DISTANCE
from gym_devilstick.evaluation.protocol import checked_actions, predictor, warn_of_memory
from gym_devilstick.model.dynamics import stack

MAX_EPISODES = 1_000_000
BATCH = 4096


def episode_seeds(seed: int, episodes: int) -> list[int]:
    """Return a `reset` seed for each episode.

    Hashing keeps the episodes of neighbouring seeds apart, and away from the seeds that training counts up from.
    53 bits survive any JSON reader.
    """
    words = np.random.SeedSequence(check_seed(seed)).generate_state(
        integer("episodes", episodes, 1, MAX_EPISODES), np.uint64
    )
    return [int(word) >> 11 for word in words]


class Step(NamedTuple):
    """One step of a batch of episodes. Only the rows in `live` belong to them."""

    live: NDArray[np.bool_]
    actions: NDArray[Any]
    observations: NDArray[np.float32]
    rewards: Array
    terminated: NDArray[np.bool_]
    truncated: NDArray[np.bool_]
    info: dict[str, Any]
    seconds: float
    """What the policy took for each action."""


def play(
    env: Any, policy: Any, first: NDArray[np.float32], disturb: Callable[[Array], NDArray[Any]] | None = None
) -> Iterator[Step]:
    """Play one episode in each env of a next-step vector env, whose reset has just returned `first`."""
    predict, size = predictor(policy), len(first)
    observations, state, opening = first, None, None
    live, starts = np.ones(size, bool), np.ones(size, bool)
    while live.any():
        # Rows whose episode is over show their start again: a policy is never asked about a dropped stick.
        shown = np.where(live[:, None], observations, first)
        began = time.perf_counter()
        answer, state = predict(shown, state, starts)
        seconds = (time.perf_counter() - began) / size
        actions = checked_actions(answer, shown)
        opening = actions.copy() if opening is None else opening
        actions = actions if disturb is None else disturb(actions)
        observations, rewards, terminated, truncated, info = env.step(actions)
        yield Step(live, actions, observations, rewards, terminated, truncated, info, seconds)
        live = live & ~(terminated | truncated)
        starts = ~live
    assert opening is not None
    warn_of_memory(policy, first, opening)


class Outcomes(NamedTuple):
    """A value for each episode, except `seconds`, which has one for each call of the policy."""

    returns: Array
    successes: Array
    failures: Array
    settling: Array
    """The impulse from which on d stayed below the success distance."""
    efforts: Array
    seconds: Array


def outcomes(blueprint: Blueprint, policy: Any, seeds: Sequence[int], starts: Array | None = None) -> Outcomes:
    """Play an episode for each seed, from `starts` if they are given."""
    batches = [
        _batch(blueprint, policy, seeds[at : at + BATCH], None if starts is None else starts[at : at + BATCH])
        for at in range(0, len(seeds), BATCH)
    ]
    return Outcomes(*(np.concatenate(parts) for parts in zip(*batches, strict=True)))


def _batch(blueprint: Blueprint, policy: Any, seeds: Any, starts: Array | None) -> Outcomes:
    orbit, scales = blueprint.task.orbit, input_scales(blueprint.task)
    env = blueprint.vector(len(seeds), full_info=True)
    first, before = env.reset(seed=seeds, options={"state": starts})
    returns, successes, failures, unsettled, squares, lengths = np.zeros((6, len(seeds)))
    seconds = []
    for step in play(env, policy, first):
        live, info, rows = step.live, step.info, orbit.nearest(before["state"][:, 2])
        correction = stack(info["impulse"] - orbit.impulses[rows], info["offset"] - orbit.offsets[rows])
        lengths += live
        returns += live * step.rewards
        squares += live * np.sum((correction / scales) ** 2, axis=1)
        successes[live], failures[live] = info["is_success"][live], info["failure"][live]
        unsettled = np.where(live & (info["orbit_distance"] >= SUCCESS_DISTANCE), lengths, unsettled)
        seconds.append(step.seconds)
        before = info
    return Outcomes(returns, successes, failures, unsettled + 1, np.sqrt(squares / lengths), np.array(seconds))
