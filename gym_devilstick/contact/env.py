"""The contact task: its arguments, how it aims the hand stick, and its environment."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, cast

import numpy as np

from gym_devilstick.contact.collision import Approach, Bodies, Contact, Separation, simulate_collision
from gym_devilstick.envs.single import DevilStickEnv
from gym_devilstick.envs.spaces import task_notes
from gym_devilstick.envs.task import Task
from gym_devilstick.envs.types import Arguments, Info, Observations
from gym_devilstick.envs.write_through import ReadOnlyDict
from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.step import ImpactModel
from gym_devilstick.model.array_ops import Real
from gym_devilstick.model.hands import HandStick
from gym_devilstick.registration import CONTACT, TASKS
from gym_devilstick.utils.validation import Array, check_number, round_down, suggest_names

MIN_RESTITUTION = 0.2
"""A contact that bounces much less is overdamped."""
MAX_RESTITUTION = 0.99
"""Closer to 1, the integration error could add more energy than the damping removes."""
MIN_CONTACT_TIME = 1e-6
TIME_STEPS_PER_CONTACT = 50
_DAMPING_RATIOS = np.linspace(0.8, 0.0, 161)


@dataclass
class ContactArguments(HandStick):
    """What `gym.make` accepts besides the other tasks' arguments. docs/contact.md describes each field."""

    contact_time: float = 0.002
    restitution_spread: float = 0.15
    contact_friction: float = 0.8
    max_hand_lag: float = 0.2

    def __post_init__(self) -> None:
        # `contact_time` depends on the task: see `check_contact_time`.
        self.restitution = check_number("restitution", self.restitution, MIN_RESTITUTION, MAX_RESTITUTION)
        super().__post_init__()
        self.contact_friction = check_number("contact_friction", self.contact_friction, 0, 2)
        self.max_hand_lag = check_number("max_hand_lag", self.max_hand_lag, 0, 1)
        room = min(self.restitution - MIN_RESTITUTION, MAX_RESTITUTION - self.restitution)
        name = (
            f"restitution_spread (restitution={self.restitution:g} ± this "
            f"must stay between {MIN_RESTITUTION} and {MAX_RESTITUTION})"
        )
        self.restitution_spread = check_number(name, self.restitution_spread, 0, round(room, 12))

    def check_contact_time(self, task: Task) -> None:
        """Refuse a `contact_time` that is too long for this task's hardest hit or for its shortest flight."""
        hits = task.target.hits
        impulse, offset = task.max_impulse, task.max_offset
        if task.settings.has_patterns:  # their limits are far from what they need, and a harder hit is made shorter
            impulse, offset = np.abs(hits.impulse).max(), np.abs(hits.offset).max()
        top_speed = self.closing_speed(task.parameters, impulse, offset)
        shortest_flight = float(np.abs(hits.turn).min()) / task.params.max_spin
        limit, reason = min(
            (
                self.longest_contact(top_speed),
                "in a longer hit the hand sinks through the stick, unless you raise stick_radius or hand_radius",
            ),
            (shortest_flight / 2, "a hit may last half of the shortest flight"),
        )
        if limit < MIN_CONTACT_TIME:
            raise ValueError(f"This task's hits cannot be simulated: even {MIN_CONTACT_TIME} s is too long ({reason}).")
        self.contact_time = check_number(
            f"contact_time ({reason})", self.contact_time, MIN_CONTACT_TIME, round_down(limit, 3)
        )

    def longest_contact(self, closing_speed: float) -> float:
        """Return the duration at which the hand's centre would sink to the stick's axis, without damping."""
        return math.pi * (self.stick_radius + self.hand_radius) / closing_speed


CONTACT_ARGUMENTS = tuple(each.name for each in fields(ContactArguments))


def _trace_back(before: Motion, cos: float, sin: float, after: Separation) -> Motion:
    """Return the motion at the start of the hit from which a free stick would have reached `after`.

    Gravity accelerates both bodies alike, so the free flight from that moment adds its effect exactly.
    """
    x = after.x - after.vx * after.time
    y = after.y - after.vy * after.time
    return Motion(
        hx=before.hx + x * cos - y * sin,
        hy=before.hy + x * sin + y * cos,
        vx=before.vx + after.vx * cos - after.vy * sin,
        vy=before.vy + after.vx * sin + after.vy * cos,
        spin=after.spin,
    )


def damping_ratio_for(restitution: float, time_steps: int) -> float:
    return float(np.interp(np.log(restitution), _log_restitutions(time_steps), _DAMPING_RATIOS))


@functools.cache
def _log_restitutions(time_steps: int) -> Array:
    return np.log([_measure_restitution(ratio, time_steps) for ratio in _DAMPING_RATIOS])


def _measure_restitution(damping_ratio: float, time_steps: int) -> float:
    """The contact is linear and MuJoCo scales it by the masses, so one hit stands for all sticks and speeds."""
    bodies = Bodies(mass=1.0, inertia=1.0, length=1.0, stick_radius=0.01, hand_mass=1.0, hand_radius=0.01)
    contact = Contact(duration=0.001, damping_ratio=damping_ratio, friction=0.0, time_steps=time_steps)
    approach = Approach(spin=0.0, offset=0.0, direction=1.0, hand_vx=0.0, hand_vy=1.0)
    after = simulate_collision(bodies, contact, approach)
    return (after.vy - after.hand_vy) / approach.hand_vy


class DevilStickContactEnv(DevilStickEnv):
    """`DevilStickEnv`, in which each hit is a collision with a hand stick that MuJoCo simulates.

    The spaces, the reward, the limits and the starting states are the same. `info["impulse"]` is the normal impulse
    that was delivered, and `hidden` also holds the episode's `restitution` and `hand_lag`.
    docs/contact.md has the arguments, which can be read as attributes.
    """

    _fixed_names = DevilStickEnv._fixed_names | {*CONTACT_ARGUMENTS}  # noqa: SLF001

    def __init__(self, *, render_mode: str | None = None, world: Arguments | None = None, **arguments: Any) -> None:
        _check_names(arguments, world)
        own_arguments = {name: arguments.pop(name) for name in CONTACT_ARGUMENTS if name in arguments}
        self._contact_arguments = ContactArguments(**own_arguments)
        super().__init__(render_mode=render_mode, world=world, **arguments)
        self._contact_arguments.check_contact_time(self.task)
        for name, value in self.contact_arguments.items():
            object.__setattr__(self, name, value)
        notes = task_notes(self.task.signature, self.task.arguments | self.contact_arguments)
        for space in (self.observation_space, self.action_space):
            vars(space).update(notes)  # A model that is trained here is then scored here.
        self.task.hand_radius = self._contact_arguments.hand_radius
        if self.contact_friction > 0 and self.max_hand_lag > 0:  # The expected sizes are those of a lagging hand.
            self.task.expected_disturbances = TASKS[CONTACT].expected_disturbances

    def _make_impact_model(self) -> ImpactModel:
        return cast(ImpactModel, self._collide)  # it takes only floats, as the single env has them

    def _collide(
        self, motion: Motion, cos: float, sin: float, impulse: float, offset: float, mass: float, inertia: float
    ) -> tuple[Motion, float, float]:
        """Take the place of `mdp.step.ideal_impact`."""
        arguments = self._contact_arguments
        closing_speed = arguments.closing_speed(self.task.parameters, impulse, offset)
        if closing_speed == 0:
            return motion, 0.0, 0.0

        bodies = Bodies(
            mass=mass,
            inertia=inertia,
            length=self.task.parameters.length,
            stick_radius=arguments.stick_radius,
            hand_mass=arguments.hand_mass,
            hand_radius=arguments.hand_radius,
        )
        contact = Contact(
            # Actuator noise can exceed the action's limits. Such a hit is made shorter, so that it does not sink in.
            duration=min(arguments.contact_time, arguments.longest_contact(closing_speed)),
            damping_ratio=damping_ratio_for(self._true_restitution, TIME_STEPS_PER_CONTACT),
            friction=arguments.contact_friction,
            time_steps=TIME_STEPS_PER_CONTACT,
        )
        _, velocity = arguments.aim(self.task.parameters, float(motion.spin), impulse, offset)
        speed_along_stick = float(motion.vx * cos + motion.vy * sin) + velocity.real  # as seen from the ground
        hand_vx = velocity.real - self._hand_lag * speed_along_stick
        approach = Approach(float(motion.spin), offset, math.copysign(1.0, impulse), hand_vx, velocity.imag)
        after = simulate_collision(bodies, contact, approach)

        delivered_impulse = mass * after.vy
        # How much longer the hit took than turning by its angle takes at the final ω. After a stall, nothing flies.
        extra_time = after.time - after.angle / after.spin if after.spin else 0.0
        return _trace_back(motion, cos, sin, after), delivered_impulse, extra_time

    def reset(self, *, seed: int | None = None, options: Arguments | None = None) -> tuple[Observations, Info]:
        """Start an episode, and draw its restitution and hand lag."""
        observation, info = super().reset(seed=seed, options=options)
        # The engine has its own random stream, so a seed gives the same starts and noise as in the other tasks.
        self._true_restitution = self.restitution + self.restitution_spread * self.np_random.uniform(-1, 1)
        self._hand_lag = self.max_hand_lag * self.np_random.uniform(0, 1)
        return observation, info

    @property
    def contact_arguments(self) -> dict[str, float]:
        """This task's own arguments, defaults included. `task.arguments` has the others."""
        return ReadOnlyDict(asdict(self._contact_arguments))

    @property
    def hidden(self) -> dict[str, Real] | None:
        """As in `DevilStickEnv`, with this episode's true restitution and hand lag."""
        hidden = super().hidden
        if hidden is None:
            return None
        return ReadOnlyDict({**hidden, "restitution": self._true_restitution, "hand_lag": self._hand_lag})

    def __setattr__(self, name: str, value: object) -> None:
        if name == "max_friction":
            _refuse_ideal_friction(value)
        super().__setattr__(name, value)


def _check_names(arguments: Arguments, world: object) -> None:
    known = (*ARGUMENTS, *CONTACT_ARGUMENTS, "world")
    for name in arguments:
        if name not in known:
            # The words are those of `TaskArguments`, which TorchRL looks for.
            raise TypeError(f"The env got an unexpected keyword argument {name!r}. {suggest_names(name, known)}")
    _refuse_ideal_friction(arguments.get("max_friction", 0))

    if isinstance(world, Mapping):  # the base class refuses other types
        _refuse_ideal_friction(world.get("max_friction", 0))


def _refuse_ideal_friction(max_friction: object) -> None:
    """Its default of 0 passes, so that an env's `task.arguments` and `world` can be given to another."""
    if not (isinstance(max_friction, numbers.Real) and max_friction == 0):
        raise ValueError(
            "max_friction does not apply to the contact task, where MuJoCo simulates the friction. "
            "Use the argument contact_friction instead."
        )
