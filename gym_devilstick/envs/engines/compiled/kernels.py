"""The compiled loops around `start` and `transition`.

A block stays in the cache between the short loops that work on it. Random draws and resets have
loops of their own, which keeps the one around `transition` free of branches.
"""

from __future__ import annotations

import hashlib
import inspect
import math
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path

import numba
import numpy as np

from gym_devilstick.envs.engines.compiled import memory_layout, random_numbers, simd, templates
from gym_devilstick.envs.engines.compiled.random_numbers import fill
from gym_devilstick.envs.engines.compiled.simd import LANES, OPTIONS, Typed, inline, load, store
from gym_devilstick.envs.engines.compiled.templates import (
    ACTION,
    ANCHOR,
    OBSERVATION,
    OUTCOME,
    PLACEMENT,
    START_DRAWS,
    STEP_DRAWS,
    STICK,
    TASK,
    WORLD,
    episode_like,
)
from gym_devilstick.mdp import disturbances, random_stream
from gym_devilstick.mdp import noise as draws
from gym_devilstick.mdp import state as records
from gym_devilstick.mdp.observation import observe
from gym_devilstick.mdp.params import TaskParams
from gym_devilstick.mdp.reset import reset
from gym_devilstick.mdp.state import EnvState, StepResult
from gym_devilstick.mdp.step import step
from gym_devilstick.model import array_ops, constraint, dynamics

# Rows of the flags that a step returns.
TERMINATED, TRUNCATED, SUCCESS, SUCCESS_MASK, FAILURE_MASK = range(5)
_START_NORMAL, _STEP_NORMAL = (
    tuple(pair.normal for pair in pairs) for pairs in (memory_layout.START_PAIRS, memory_layout.STEP_PAIRS)
)
_PLACEMENT = PLACEMENT._replace(row=np.int32(0))

_MDP_MODULES = [
    import_module(f"gym_devilstick.mdp.{name}")
    for name in ("disturbances", "observation", "reset", "reward", "step", "target")
]
for _module in (dynamics, constraint, *_MDP_MODULES):
    for _member in vars(_module).values():
        if inspect.isfunction(_member) and _member.__module__ == _module.__name__:
            # Fused multiply-adds shorten a step. Angles go without, or a cosine of 0 would differ between engines.
            inline(_member, fastmath=_module is not constraint and {"contract"})


@inline
def _first_bad_action(blocks: Typed, actions: Typed) -> int:
    """Return the first env with a non-finite action that it would use, or −1."""
    finite = True
    for index in range(len(actions)):  # iterating the array itself would compile to slow gathers
        finite &= abs(actions[index]) < math.inf
    if not finite:
        for index in range(len(actions)):
            at = index // 2
            if not abs(actions[index]) < math.inf and not blocks[at // LANES].ended[at % LANES]:
                return at
    return -1


@inline
def _read_actions(actions: Typed, s: Typed, size: int) -> None:
    for i in range(size):
        store(s.action, i, load(ACTION, actions, 2 * i))


@inline
def _count(flags: Typed, size: int) -> int:
    count = np.uint16(0)  # narrow, so that many are added at once
    for i in range(size):
        count = np.uint16(count + flags[i])
    return int(count)


@inline
def _list_lanes(chosen: Typed, s: Typed, size: int) -> int:
    """Put the chosen lanes in `s.waiting`, and return how many they are."""
    count = 0
    if _count(chosen, size):
        for i in range(size):
            s.waiting[count] = i
            count += chosen[i] != 0
    return count


@inline
def _report(s: Typed, i: int, outcome: StepResult, detailed: bool) -> None:
    store(s.reward, i, outcome.reward)
    store(s.verdict, i, (outcome.failure, outcome.success))
    if detailed:
        store(s.outcome, i, outcome)


@inline
def _restart(
    task: TaskParams,
    rows: Typed,
    like: EnvState,
    b: Typed,
    w: Typed,
    s: Typed,
    count: int,
    given: Typed,
    shown: Typed,
    detailed: bool,
    disturbed: bool,
) -> None:
    """Begin an episode in each waiting lane, from its record in `given` unless that is None."""
    needs = w.start_needs if given is None else w.placed_needs
    for k in range(count):
        s.stream[k], s.needed[k] = b.stream[s.waiting[k]], needs[s.waiting[k]]
    fill(_START_NORMAL, s.needed, s.stream, count, s.start_draws)
    for k in range(count):
        i, drawn = s.waiting[k], load(START_DRAWS, s.start_draws, k)
        world = load(WORLD, w.world, i)
        if given is None:
            stick, origin, (begun, seen, outcome) = reset(task, world, rows, like.delayed, None, drawn)  # type: ignore[arg-type]
        else:
            placed = load(_PLACEMENT, given[i], 0)
            stick, origin, (begun, seen, outcome) = reset(task, world, rows, like.delayed, placed, drawn)  # type: ignore[arg-type]
        if disturbed:  # otherwise every stick is the same
            store(b.stick, i, stick)
        store(b.origin, i, origin)
        store(b.episode, i, begun)
        store(shown, i, seen)
        _report(s, i, outcome, detailed)
        b.stream[i], b.steps[i], b.ended[i] = s.stream[k], 0, False


@inline
def _advance(
    task: TaskParams,
    rows: Typed,
    like: EnvState,
    b: Typed,
    w: Typed,
    s: Typed,
    size: int,
    noisy: Typed,
    shown: Typed,
    detailed: bool,
) -> None:
    """Step every lane. `noisy` is the table of draws, or None in a world without disturbances."""
    if noisy is not None:
        for i in range(size):
            s.needed[i] = 0 if b.ended[i] else w.step_needs[i]
        fill(_STEP_NORMAL, s.needed, b.stream, size, noisy)
    for i in range(size):
        world, stick, origin = load(WORLD, w.world, i), load(STICK, b.stick, i), load(ANCHOR, b.origin, i)
        before, action = load(like, b.episode, i), load(ACTION, s.action, i)
        drawn = None if noisy is None else load(STEP_DRAWS, noisy, i)
        after, seen, outcome = step(task, world, rows, stick, origin, before, action, drawn)
        store(b.episode, i, after)
        store(shown, i, seen)
        _report(s, i, outcome, detailed)


@inline
def _write_observations(shown: Typed, size: int, observations: Typed) -> None:
    for i in range(size):
        store(observations, len(OBSERVATION) * i, load(OBSERVATION, shown, i))


def _jit(function: Callable[..., int], variant: str) -> Callable[..., int]:
    # A name of its own gives each variant its own cache files, which processes may write at the same time.
    function.__qualname__ = f"{function.__name__}_{variant}"
    try:
        compiled: Callable[..., int] = numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the home folder is writable
        compiled = numba.njit(**OPTIONS)(function)
    return compiled


@cache
def _sources() -> str:
    """numba notices changes to this file only, but it keys its cache on closures too, so the kernels hold this."""
    modules = (
        array_ops,
        dynamics,
        constraint,
        records,
        draws,
        disturbances,
        *_MDP_MODULES,
        templates,
        random_stream,
        simd,
        memory_layout,
        random_numbers,
    )
    return hashlib.sha256(b"".join(Path(inspect.getfile(module)).read_bytes() for module in modules)).hexdigest()


@cache
def step_kernel(delay: int, disturbed: bool) -> Callable[..., int]:
    sources, like = _sources(), episode_like(delay)

    def step_all(
        blocks: Typed,
        worlds: Typed,
        scratch: Typed,
        constants: Typed,
        rows: Typed,
        limit: int,
        singles: Typed,
        doubles: Typed,
        observations: Typed,
        rewards: Typed,
        flags: Typed,
        failures: Typed,
        outcomes: Typed,
    ) -> int:
        """Step every env, or restart it if it ended last time. Return how many end, or −1 − a bad env.

        The actions are in `singles` or in `doubles`, so that both types need one compilation.
        """
        _ = sources
        task, s = load(TASK, constants, 0), scratch[0]
        singles, doubles = singles.reshape(-1), doubles.reshape(-1)
        bad = max(_first_bad_action(blocks, singles), _first_bad_action(blocks, doubles))
        if bad >= 0:
            return -1 - bad
        total = 0
        for index in range(len(blocks)):
            b, w, first = blocks[index], worlds[min(index, len(worlds) - 1)], index * LANES
            size = min(LANES, len(rewards) - first)
            if len(singles):
                _read_actions(singles[2 * first :], s, size)
            else:
                _read_actions(doubles[2 * first :], s, size)
            waiting = _list_lanes(b.ended, s, size)
            # Large batches are bound by memory, so an observation is kept only if the state does not tell it.
            shown = b.observation if disturbed or delay else s.observation
            noisy = s.step_draws if disturbed else None
            if len(outcomes):  # with a constant for `detailed`, each loop is compiled without a branch
                _advance(task, rows, like, b, w, s, size, noisy, shown, True)
            else:
                _advance(task, rows, like, b, w, s, size, noisy, shown, False)
            for i in range(size):
                b.steps[i] += 1
            if waiting:
                _restart(task, rows, like, b, w, s, waiting, None, shown, len(outcomes) > 0, disturbed)

            _write_observations(shown, size, observations[first:].reshape(-1))
            reward, failure, success = rewards[first:], failures[first:], flags[SUCCESS, first:]
            terminated, truncated = flags[TERMINATED, first:], flags[TRUNCATED, first:]
            codes, successes, most = s.verdict[0], s.verdict[1], np.int32(limit - 1)
            for i in range(size):
                reward[i] = load(0.0, s.reward, i)
            for i in range(size):
                failure[i], terminated[i] = codes[i], codes[i] != 0
            for i in range(size):
                truncated[i], success[i] = b.steps[i] > most, successes[i] != 0
            for i in range(size):
                b.ended[i] = terminated[i] | truncated[i]
            total += _count(b.ended, size)
            if len(outcomes):
                for i in range(size):
                    store(outcomes[first + i], 0, load(OUTCOME, s.outcome, i))
        masks = flags[SUCCESS_MASK:].reshape(-1)
        for i in range(len(masks)):
            masks[i] = True
        return total

    return _jit(step_all, f"{delay}_{'disturbed' if disturbed else 'quiet'}")


@cache
def reset_kernel(delay: int, placed: bool) -> Callable[..., int]:
    sources, like = _sources(), episode_like(delay)

    def reset_chosen(
        blocks: Typed,
        worlds: Typed,
        scratch: Typed,
        constants: Typed,
        rows: Typed,
        chosen: Typed,
        given: Typed,
        unkept: bool,
        observations: Typed,
        outcomes: Typed,
    ) -> int:
        """Begin an episode in each chosen env, and write the latest observation of every env."""
        _ = sources
        task, s = load(TASK, constants, 0), scratch[0]
        for index in range(len(blocks)):
            b, w, first = blocks[index], worlds[min(index, len(worlds) - 1)], index * LANES
            size = min(LANES, len(chosen) - first)
            for i in range(size * unkept):
                now = load(like, b.episode, i)
                store(b.observation, i, observe(task, now.motion, now.cos, now.sin))
            count = _list_lanes(chosen[first:], s, size)
            if placed:
                _restart(task, rows, like, b, w, s, count, given[first:], b.observation, True, True)
            else:
                _restart(task, rows, like, b, w, s, count, None, b.observation, True, True)
            _write_observations(b.observation, size, observations[first:].reshape(-1))
            for i in s.waiting[: count if len(outcomes) else 0]:
                store(outcomes[first + i], 0, load(OUTCOME, s.outcome, i))
        return 0

    return _jit(reset_chosen, f"{delay}_{'placed' if placed else 'random'}")
