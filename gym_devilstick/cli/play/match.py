"""The game without its window: a player's episode, and a policy's episode from the same seed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.baselines.prediction_model import ModelParams, predict_flight
from gym_devilstick.envs.task import inputs_of_action
from gym_devilstick.envs.unwrapping import get_env_attrs
from gym_devilstick.evaluation.episodes import PolicyRunner
from gym_devilstick.evaluation.rollouts import EpisodeStepper, play_episode
from gym_devilstick.mdp.state import STALLED, Motion
from gym_devilstick.mdp.step import distance_squared, reward
from gym_devilstick.mdp.target import Row, row_at
from gym_devilstick.model import Trajectory
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import REDUCED, THETA
from gym_devilstick.utils.validation import Array


class PredictedOutcome(NamedTuple):
    """The result of the next impulse without noise, for one choice or an array of them."""

    state: Array
    flight_time: Array
    reward: Array
    failure: Array


class Match:
    """A player's episode against a policy's. A choice is a pair (I, r) in normalised units, whatever the env's are.

    Attributes:
        choice: The player's choice for the next impulse. At each crossing, it starts as the orbit's own input.
        advice: The policy's choice for the next impulse.
        rival: The policy's own episode.
        played: The player's episode so far.
        helped: How many impulses of the player's episode the policy has chosen.
        requested: A command of the player's that waits for a common angle.
        has_own_commands: Whether the player has given a command. The rival's episode then has other ones.
    """

    def __init__(self, runner: PolicyRunner, seed: int, start: ArrayLike | None = None) -> None:
        self.seed = seed
        self.task = runner.setup.task
        self.rival = play_episode(runner, seed, start)
        self.helped = 0
        self.requested: int | None = None
        self.has_own_commands = False
        self._stepper = EpisodeStepper(runner, seed, start)
        self._prepare_next_choice()

    @property
    def over(self) -> bool:
        return self._stepper.over

    @property
    def state(self) -> Array:
        """The true state, to which the next impulse is applied. A wrapper may have assigned it after the flight."""
        (state,) = get_env_attrs(self._stepper.env, "state")
        return np.array(state)

    @property
    def command(self) -> int:
        """The index of the present pattern."""
        return int(get_env_attrs(self._stepper.env, "command")[0]) if self.task.routine else 0

    @property
    def offered_commands(self) -> tuple[str, ...]:
        """The names of the patterns that have a number key. With a single pattern, there is nothing to choose."""
        names = self.task.command_names
        return names[:9] if len(names) > 1 else ()

    def give_command(self, command: int) -> None:
        """Let the player's routine change to this pattern at the next common angle."""
        self._stepper.env.unwrapped.command = command  # type: ignore[attr-defined]
        self.requested = command
        self.has_own_commands = True

    @property
    def _row(self) -> Row:
        return row_at(self.task.table, self.task.target.nearest_rows(self.state[THETA], self.command))

    @property
    def target(self) -> Array:
        """The orbit's state at the next crossing."""
        return self.task.orbits[self.command].target(self.state[THETA] + self._row.turn)

    def inputs(self, choices: Array) -> tuple[Array, ...]:
        """Return I and r in SI units."""
        return unstack(choices * self.task.input_scales + self.task.input_centre)

    def hit(self, *, by_policy: bool = False) -> None:
        """Apply the player's choice, or the policy's."""
        if by_policy:
            self._stepper.step(self._policy_action)
            self.helped += 1
        else:
            self._stepper.step(self.task.action_for(*self.inputs(self.choice)))
        self._prepare_next_choice()

    def predict_outcome(self, choices: Array) -> PredictedOutcome:
        """Predict the next impulse and flight with the stick's true parameters, but without noise."""
        params = self.task.params
        state = self.state
        motion = Motion(*state[REDUCED])
        theta = state[THETA]
        impulse, offset = self.inputs(choices)
        flight = predict_flight(
            self.task, self._true_model_params(), motion, np.cos(theta), np.sin(theta), self._row.turn, impulse, offset
        )

        squared_distance = distance_squared(params, flight.motion, Motion(*self.target[REDUCED]))
        next_theta = np.where(flight.failure == STALLED, theta, theta + self._row.turn)
        hx, hy, vx, vy, spin = flight.motion
        return PredictedOutcome(
            state=stack(hx, hy, next_theta, vx, vy, spin),
            flight_time=np.asarray(flight.flight_time),
            reward=np.asarray(reward(squared_distance, flight.failure == 0)),
            failure=np.asarray(flight.failure),
        )

    def preview_flight(self, choice: Array) -> Trajectory:
        """Return the predicted flight for a choice, as a trajectory of one impulse."""
        outcome = self.predict_outcome(choice)
        impulses, offsets = self.inputs(choice[None])
        return Trajectory(
            self.task.parameters,
            times=np.array([0.0, outcome.flight_time]),
            states=np.array([self.state, outcome.state]),
            impulses=impulses,
            offsets=offsets,
            stop="dropped" if outcome.failure else None,
            gravities=np.full(2, self._true_model_params().gravity),
            hand_radius=self.played.trajectory.hand_radius,
        )

    def scores(self) -> tuple[float, float]:
        """Return the player's return so far, and the policy's after as many impulses. At the end, both are final."""
        rival_rewards = self.rival.rewards
        if not self.over:
            rival_rewards = rival_rewards[: len(self.played.rewards)]
        return float(self.played.rewards.sum()), float(rival_rewards.sum())

    def _prepare_next_choice(self) -> None:
        self.played = self._stepper.so_far()
        if self.requested == self.command:
            self.requested = None
        self.choice = self._normalise(stack(self._row.impulse, self._row.offset))
        if not self.over:
            self._policy_action = self._stepper.advice()
            self.advice = np.clip(self._normalise(inputs_of_action(self.task, self._policy_action)), -1, 1)

    def _normalise(self, inputs: Array) -> Array:
        return np.asarray((inputs - self.task.input_centre) / self.task.input_scales)

    def _true_model_params(self) -> ModelParams:
        (hidden,) = get_env_attrs(self._stepper.env, "hidden")
        (gravity,) = get_env_attrs(self._stepper.env, "gravity")
        return ModelParams(hidden["mass"], hidden["inertia"], gravity, hidden["friction"], hidden["offset_bias"])
