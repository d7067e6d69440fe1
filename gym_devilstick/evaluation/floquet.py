"""The Floquet multipliers of any policy: the paper's analysis of stability, by finite differences on the env."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from gym_devilstick.envs.making import EnvSource
from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation.comparison import (
    Entry,
    choose_env,
    resolve_policies,
)
from gym_devilstick.evaluation.episodes import PolicyRunner, play_batch
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.params import DISTURBANCES
from gym_devilstick.model.linear_control import finite_difference_jacobian
from gym_devilstick.model.parameters import REDUCED
from gym_devilstick.transforms import Batch
from gym_devilstick.utils.validation import Array

# These two are in the units of the distance d.
_DIFFERENCE_STEP = 5e-3
"""Far above the rounding of a float32 observation, and large enough to leave the ICPM's dead zone."""
_TOLERANCE = 1e-4
"""Two motions that differ by less are the same."""
_CYCLES_PER_CHECK = 20
_MAX_CYCLES = 400
_HITS_TO_SHOW_MEMORY = 3


def floquet_multipliers(
    policy: Entry, env_id: EnvSource | None = None, *, env_kwargs: Arguments | None = None
) -> NDArray[Any]:
    """Return the five Floquet multipliers of the closed loop over one cycle, with the largest magnitude first.

    They are the factors by which small errors in (hx, hy, vx, vy, ω) change in each cycle, and they may be complex. The
    loop is stable if all have a magnitude below 1. It is linearised about the motion into which the policy settles,
    without any disturbance. The arguments are as in `evaluate`.

    Raises:
        ValueError: The policy has a memory or does not settle, or the task has a delay.
    """
    setup = choose_env([policy], env_id, env_kwargs)
    if len(setup.task.orbits) > 1:
        raise ValueError("A routine has no one cycle. Analyse a policy on a task with a single pattern.")
    if setup.task.settings.observation_delay:
        raise ValueError(
            "With a delay, the closed loop has a memory, and more than five multipliers. "
            "Add env_kwargs={'observation_delay': 0}."
        )
    without_noise = {name: getattr(TaskArguments, name) for name in DISTURBANCES}
    setup = setup.changed(world=without_noise, max_episode_steps=max(len(setup.task.orbit), _HITS_TO_SHOW_MEMORY))
    ((label, runner),) = resolve_policies([policy], setup, seed=0).items()
    loop = _ClosedLoop(label, runner)
    loop.check_has_no_memory()
    multipliers = np.linalg.eigvals(loop.jacobian_at(loop.settled_state()))
    largest = np.abs(multipliers).max()
    if largest > 1.01:
        raise ValueError(f"{label} does not settle: each cycle multiplies a small error by {largest:.3g}.")
    return multipliers[np.argsort(-np.abs(multipliers))]


class _ClosedLoop:
    """A policy in five copies of one env: a copy for each component of z = (hx, hy, vx, vy, ω)."""

    def __init__(self, label: str, runner: PolicyRunner) -> None:
        self._label = label
        self._runner = runner
        self._orbit = runner.setup.task.orbit
        self._scales = runner.setup.task.error_scales
        self._env = runner.setup.vector(len(REDUCED))
        if not isinstance(self._env.single_action_space, Box):
            raise ValueError(f"{label} has discrete actions, so its closed loop has no derivative.")

    def _play(self, starts: Array, hits: int, disturb: Callable[[Array], Batch] | None = None) -> list[Array]:
        """Return the states after each hit of new episodes."""
        observations, _ = self._env.reset(seed=[0] * len(starts), options={"state": starts})  # type: ignore[arg-type]
        states = []
        for step in islice(play_batch(self._env, self._runner, observations, disturb), hits):
            if step.terminated.any():
                raise ValueError(f"{self._label} does not settle: it drops the stick, even from near the orbit.")
            states.append(step.info["state"])
        return states

    def _shifted(self, state: Array, shifts: Array) -> Array:
        states = np.tile(state, (len(shifts), 1))
        states[:, REDUCED] += shifts * self._scales
        return states

    def _cycle(self, states: Array) -> Array:
        """The Poincaré map."""
        after = states.copy()
        after[:, REDUCED] = self._play(states, len(self._orbit))[-1][:, REDUCED]
        return after

    def _distance(self, states: Array, others: Array) -> float:
        return float(np.abs((states - others)[:, REDUCED] / self._scales).max())

    def check_has_no_memory(self) -> None:
        """Compare the end of a few hits with that of an episode which begins just before the last of them.

        The actions are applied a little wrongly, so that an estimator has something to learn.
        """

        def disturb(actions: Array) -> Batch:
            return 1.02 * actions

        starts = self._shifted(self._orbit.states[0], _DIFFERENCE_STEP * np.eye(len(REDUCED)))
        *_, before_last_hit, with_past = self._play(starts, _HITS_TO_SHOW_MEMORY, disturb)
        (without_past,) = self._play(before_last_hit, 1, disturb)
        if self._distance(with_past, without_past) > _TOLERANCE / 10:
            raise ValueError(
                f"{self._label} has a memory, or is random: it acts differently in the same state. Five multipliers "
                "describe only a policy that depends on the present observation alone, such as lqr."
            )

    def settled_state(self) -> Array:
        # Exactly on the orbit, even a policy without feedback would stay there.
        states = self._shifted(self._orbit.states[0], np.full((len(REDUCED), len(REDUCED)), _DIFFERENCE_STEP))
        for cycle in range(1, _MAX_CYCLES + 1):
            before, states = states, self._cycle(states)
            if cycle % _CYCLES_PER_CHECK == 0 and self._distance(before, states) < _TOLERANCE:
                return np.asarray(states[0])
        raise ValueError(
            f"{self._label} does not settle: after {_MAX_CYCLES} cycles, each still differs from the last."
        )

    def jacobian_at(self, state: Array) -> Array:
        def scaled_cycle(shifts: Array) -> Array:
            return np.asarray(self._cycle(self._shifted(state, shifts))[:, REDUCED] / self._scales)

        return finite_difference_jacobian(scaled_cycle, np.full(len(REDUCED), _DIFFERENCE_STEP))
