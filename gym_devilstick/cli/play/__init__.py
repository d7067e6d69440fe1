"""`devilstick play`: a person chooses the impulses of an episode, and competes with a policy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_devilstick.baselines.prediction_model import ModelParams, predict_flight
from gym_devilstick.cli import options
from gym_devilstick.envs.task import inputs_of_action
from gym_devilstick.envs.unwrapping import get_env_attr
from gym_devilstick.evaluation.comparison import choose_env, resolve_policies
from gym_devilstick.evaluation.episodes import PolicyRunner
from gym_devilstick.evaluation.rollouts import EpisodeStepper, play_episode
from gym_devilstick.mdp.state import STALLED, Motion
from gym_devilstick.mdp.step import distance_squared, reward
from gym_devilstick.mdp.target import row_at
from gym_devilstick.model import Trajectory
from gym_devilstick.model.dynamics import stack, unstack
from gym_devilstick.model.parameters import REDUCED, THETA
from gym_devilstick.rendering.video import check_display
from gym_devilstick.utils.escaping import printable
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
        state: The true state, to which the next impulse is applied.
        target: The orbit's state at the next crossing.
        choice: The player's choice for the next impulse. At each crossing, it starts as the orbit's own input.
        advice: The policy's choice for the next impulse.
        rival: The policy's own episode.
        played: The player's episode so far.
        helped: How many impulses of the player's episode the policy has chosen.
        requested: The player's last command, if any. It waits for a common angle.
    """

    def __init__(self, runner: PolicyRunner, seed: int, start: ArrayLike | None = None) -> None:
        self.seed = seed
        self.task = runner.setup.task
        self.rival = play_episode(runner, seed, start)
        self.helped = 0
        self.requested: int | None = None
        self._stepper = EpisodeStepper(runner, seed, start)
        self._prepare_next_choice()

    def give_command(self, command: int) -> None:
        """Let the player's routine change to this pattern at the next common angle."""
        self._stepper.env.unwrapped.command = command  # type: ignore[attr-defined]
        self.requested = command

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
        motion = Motion(*self.state[REDUCED])
        theta = self.state[THETA]
        impulse, offset = self.inputs(choices)
        flight = predict_flight(
            self.task, self._world, motion, np.cos(theta), np.sin(theta), self._row.turn, impulse, offset
        )

        squared_distance = distance_squared(self.task.params, flight.motion, Motion(*self.target[REDUCED]))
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
            gravities=np.full(2, self._world.gravity),
            hand_radius=self.task.hand_radius,
        )

    def scores(self) -> tuple[float, float]:
        """Return the player's return so far, and the policy's after as many impulses. At the end, both are final."""
        rival_rewards = self.rival.rewards
        if not self.over:
            rival_rewards = rival_rewards[: len(self.played.rewards)]
        return float(self.played.rewards.sum()), float(rival_rewards.sum())

    def _prepare_next_choice(self) -> None:
        self.played = self._stepper.so_far()
        self.over = self._stepper.over
        env = self._stepper.env
        self.state = np.array(get_env_attr(env, "state"))  # A wrapper may have assigned it after the flight.
        self.command = int(get_env_attr(env, "command")) if self.task.routine else 0
        hidden, gravity = get_env_attr(env, "hidden"), get_env_attr(env, "gravity")
        self._world = ModelParams(hidden["mass"], hidden["inertia"], gravity, hidden["friction"], hidden["offset_bias"])
        self._row = row_at(self.task.table, self.task.target.nearest_rows(self.state[THETA], self.command))
        self.target = self.task.orbits[self.command].target(self.state[THETA] + self._row.turn)
        self.choice = self._normalise(stack(self._row.impulse, self._row.offset))
        if not self.over:
            self._policy_action = self._stepper.advice()
            self.advice = np.clip(self._normalise(inputs_of_action(self.task, self._policy_action)), -1, 1)

    def _normalise(self, inputs: Array) -> Array:
        return np.asarray((inputs - self.task.input_centre) / self.task.input_scales)


def play(
    policy: options.Policy = "ekf-mpc",
    start: options.Start = None,
    env: options.Env = None,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Hit the stick by hand, beside a policy that can advise you or take over.

    The goal is to keep the stick on the target orbit: on the circle, and spinning at the target speed ω. Each hit
    earns up to 1. You choose the impulse I (how hard you hit) and the offset r (how far from the stick's centre).

    For a first game, start near the orbit: --set start_spread=0.1 --set max_episode_steps=24

    On routine and freestyle, the number keys command the first nine patterns. Press A to let the policy juggle them.
    """
    setup = choose_env(policy, env, options.parse_assignments(settings))
    state = None if start is None else options.parse_numbers("--start", start)
    (label,) = resolve_policies(policy, setup, seed)
    check_display("play needs one. To watch a policy without it, use devilstick rollout --video FILE.mp4.")
    from gym_devilstick.cli.play.screen import Screen

    def make_match(match_seed: int) -> Match:
        runners = resolve_policies({label: policy}, setup, match_seed)
        return Match(runners[label], match_seed, state)

    screen = Screen(make_match, seed, printable(label))
    screen.run()
    match = screen.match
    helped = f"; {match.helped} of them by the policy" if match.helped else ""
    print(f"you: {match.played.summary()}{helped}")
    print(f"{printable(label)}: {match.rival.summary()}")
