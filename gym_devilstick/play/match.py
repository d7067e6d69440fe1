"""A person's episode against a policy's from the same seed. It knows nothing of windows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.baselines.prediction_model import ModelParams, predict_flight
from gym_devilstick.envs.unwrapping import get_env_attrs
from gym_devilstick.evaluation.rollouts import EpisodeStepper, rollout
from gym_devilstick.mdp.reward import distance_squared, reward
from gym_devilstick.mdp.state import STALLED, Motion
from gym_devilstick.model import Trajectory
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import REDUCED
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.utils.validation import Array


class Match:
    """Choices are pairs in normalised units, whatever the env's are.

    Attributes:
        choice: What a strike would apply. At each crossing it starts as the orbit's own input.
        advice: What the policy would do here.
        rival: The policy's own episode.
        played: The person's episode so far.
        helped: How many of its impulses the policy has struck.
    """

    def __init__(self, runner: PolicyRunner, seed: int, start: ArrayLike | None = None) -> None:
        self.seed, self.rival, self._stepper = seed, rollout(runner, seed, start), EpisodeStepper(runner, seed, start)
        self._task, self.definition = runner.factory.task, runner.factory.definition
        self.helped = 0
        self._prepare_next_choice()

    @property
    def over(self) -> bool:
        return self._stepper.over

    @property
    def target(self) -> Array:
        """The orbit's state at the next crossing."""
        return self._task.orbit.target(self.played.trajectory.states[-1, 2] + self._task.parameters.step_angle)

    def _prepare_next_choice(self) -> None:
        self.played, orbit = self._stepper.so_far(), self._task.orbit
        row = orbit.nearest(self.played.trajectory.states[-1, 2])
        self.choice = self._normalised(stack(orbit.impulses[row], orbit.offsets[row]))
        if not self.over:
            self._policy_action = self._stepper.advice()
            self.advice = np.clip(self._normalised(self.definition.inputs_of(self._policy_action)), -1, 1)

    def _normalised(self, inputs: Array) -> Array:
        return np.asarray((inputs - self.definition.input_centre) / self.definition.input_scales)

    def inputs(self, choices: Array) -> tuple[Array, ...]:
        """Return I and r."""
        return unstack(choices * self.definition.input_scales + self.definition.input_centre)

    def strike(self, *, by_policy: bool = False) -> None:
        self._stepper.step(self._policy_action if by_policy else self._task.action_for(*self.inputs(self.choice)))
        self.helped += by_policy
        self._prepare_next_choice()

    def predict_outcome(self, choices: Array) -> tuple[Array, Array, Array, Array]:
        """Return the states, flight times, rewards and failure codes that the true stick would give without noise."""
        (hidden,), (gravity,) = (get_env_attrs(self._stepper.env, name) for name in ("hidden", "gravity"))
        belief = ModelParams(
            gravity=gravity, **{name: hidden[name] for name in ModelParams._fields if name != "gravity"}
        )
        state, c = self.played.trajectory.states[-1], self.definition.params
        impulse, offset = self.inputs(choices)
        flown = predict_flight(
            self.definition, belief, Motion(*state[REDUCED]), np.cos(state[2]), np.sin(state[2]), impulse, offset
        )
        rewards = reward(distance_squared(c, flown.motion, Motion(*self.target[REDUCED])), flown.failure == 0)
        theta = state[2] + c.step_angle * (flown.failure != STALLED)
        states = stack(*flown.motion[:2], theta, *flown.motion[2:])
        return states, np.asarray(flown.flight_time), np.asarray(rewards), np.asarray(flown.failure)

    def preview_flight(self, choice: Array) -> Trajectory:
        """Return the one flight that a choice would give."""
        (state, time, _, failure), (impulse, offset), before = (
            self.predict_outcome(choice),
            self.inputs(choice[None]),
            self.played.trajectory,
        )
        return replace(
            before,
            times=np.array([0.0, time]),
            states=np.array([before.states[-1], state]),
            impulses=impulse,
            offsets=offset,
            stop="dropped" if failure else None,
            distances=None,
            gravities=np.full(2, get_env_attrs(self._stepper.env, "gravity")[0]),
            pushes=None,
        )

    def scores(self) -> tuple[float, float]:
        """Return the person's return so far, and the policy's after as many impulses; at the end, its whole."""
        count = None if self.over else len(self.played.rewards)
        return float(self.played.rewards.sum()), float(self.rival.rewards[:count].sum())
