"""The rules as the single env runs them. They are traced, and this file imported, at the first reset."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from gym_devilstick.envs.engines.compiled import templates
from gym_devilstick.envs.unrolling import unrolled
from gym_devilstick.mdp.noise import ResetNoise
from gym_devilstick.mdp.params import HiddenParams, TaskParams, WorldParams
from gym_devilstick.mdp.reset import reset
from gym_devilstick.mdp.state import AngleOrigin, EnvState, StepResult, StickState
from gym_devilstick.mdp.state_access import make_info, true_state
from gym_devilstick.mdp.step import step
from gym_devilstick.model.array_ops import tree_leaves, tree_unflatten
from gym_devilstick.utils.validation import Array


def _results(
    task: TaskParams, origin: AngleOrigin, episode: EnvState, seen: object, outcome: StepResult
) -> tuple[object, ...]:
    state = true_state(task, origin, episode)
    return episode, outcome, seen, outcome.reward, state, make_info(episode, outcome)


@cache
def traced_start(delay: int, placed: bool) -> Callable[..., Any]:
    def begin(task: TaskParams, world: WorldParams, rows: Array, given: StickState | None, draws: ResetNoise) -> object:
        stick, origin, first = reset(task, world, rows, delay, given, draws)
        return stick, origin, _results(task, origin, *first)

    given = templates.PLACEMENT if placed else None
    return unrolled(begin, templates.TASK, templates.WORLD, [], given, templates.START_DRAWS)


@cache
def traced_step(delay: int, disturbed: bool) -> Callable[..., Any]:
    def traced(
        task: TaskParams, world: WorldParams, rows: Array, stick: HiddenParams, origin: AngleOrigin, *rest: Any
    ) -> object:
        return _results(task, origin, *step(task, world, rows, stick, origin, *rest))

    e, draws = templates, templates.STEP_DRAWS if disturbed else None
    return unrolled(traced, e.TASK, e.WORLD, [], e.STICK, e.ANCHOR, e.episode_like(delay), e.ACTION, draws)


def named_outcome(record: object) -> StepResult:
    return tree_unflatten(templates.OUTCOME, iter(tree_leaves(record)))


def named_episode(record: object, delay: int) -> EnvState:
    return tree_unflatten(templates.episode_like(delay), iter(tree_leaves(record)))
