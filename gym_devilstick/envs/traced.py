"""The rules as the single env runs them. They are traced, and this file imported, at the first reset."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from gym_devilstick.envs.engines.compiled import templates
from gym_devilstick.envs.unrolling import unrolled
from gym_devilstick.mdp.noise import StartDraws
from gym_devilstick.mdp.params import Constants, Stick, World
from gym_devilstick.mdp.reset import start
from gym_devilstick.mdp.state import Anchor, Episode, Outcome, Placement
from gym_devilstick.mdp.state_access import information, state_of
from gym_devilstick.mdp.step import transition
from gym_devilstick.model.array_ops import leaves, rebuilt
from gym_devilstick.utils.validation import Array


def _results(task: Constants, anchor: Anchor, episode: Episode, seen: object, outcome: Outcome) -> tuple[object, ...]:
    state = state_of(task, anchor, episode)
    return episode, outcome, seen, outcome.reward, state, information(episode, outcome)


@cache
def traced_start(delay: int, placed: bool) -> Callable[..., Any]:
    def begin(task: Constants, world: World, rows: Array, given: Placement | None, draws: StartDraws) -> object:
        stick, anchor, first = start(task, world, rows, delay, given, draws)
        return stick, anchor, _results(task, anchor, *first)

    given = templates.PLACEMENT if placed else None
    return unrolled(begin, templates.TASK, templates.WORLD, [], given, templates.START_DRAWS)


@cache
def traced_step(delay: int, disturbed: bool) -> Callable[..., Any]:
    def step(task: Constants, world: World, rows: Array, stick: Stick, anchor: Anchor, *rest: Any) -> object:
        return _results(task, anchor, *transition(task, world, rows, stick, anchor, *rest))

    e, draws = templates, templates.STEP_DRAWS if disturbed else None
    return unrolled(step, e.TASK, e.WORLD, [], e.STICK, e.ANCHOR, e.episode_like(delay), e.ACTION, draws)


def named_outcome(record: object) -> Outcome:
    return rebuilt(templates.OUTCOME, iter(leaves(record)))


def named_episode(record: object, delay: int) -> Episode:
    return rebuilt(templates.episode_like(delay), iter(leaves(record)))
