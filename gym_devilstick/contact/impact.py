"""The contact task's impact model: aim the hand stick, let MuJoCo collide it, and hand over to the free flight."""

from __future__ import annotations

import functools
import math

import numpy as np

from gym_devilstick.contact.arguments import ContactArguments
from gym_devilstick.contact.collision import Approach, Bodies, Contact, Separation, simulate_collision
from gym_devilstick.envs.task import Task
from gym_devilstick.mdp.state import Motion
from gym_devilstick.utils.validation import Array


class ContactImpact:
    """Takes the place of `mdp.step.ideal_impact`.

    Attributes:
        restitution: The episode's true coefficient of restitution.
        hand_lag: The share of the stick's speed along itself that the hand fails to match in this episode.
    """

    def __init__(self, task: Task, arguments: ContactArguments, time_steps: int) -> None:
        self._task = task
        self._arguments = arguments
        self._time_steps = time_steps
        self.restitution = arguments.restitution
        self.hand_lag = 0.0

    def sample_hidden_params(self, generator: np.random.Generator) -> None:
        arguments = self._arguments
        self.restitution = arguments.restitution + arguments.restitution_spread * generator.uniform(-1, 1)
        self.hand_lag = arguments.max_hand_lag * generator.uniform(0, 1)

    def __call__(
        self, motion: Motion, cos: float, sin: float, impulse: float, offset: float, mass: float, inertia: float
    ) -> tuple[Motion, float, float]:
        arguments = self._arguments
        closing_speed = arguments.closing_speed(self._task, impulse, offset)
        if closing_speed == 0:
            return motion, 0.0, 0.0

        bodies = Bodies(
            mass=mass,
            inertia=inertia,
            length=self._task.parameters.length,
            stick_radius=arguments.stick_radius,
            hand_mass=arguments.hand_mass,
            hand_radius=arguments.hand_radius,
        )
        contact = Contact(
            # Actuator noise can exceed the action's limits. Such a hit is made shorter, so that it does not sink in.
            duration=min(arguments.contact_time, arguments.longest_contact(closing_speed)),
            damping_ratio=damping_ratio_for(self.restitution, self._time_steps),
            friction=arguments.contact_friction,
            time_steps=self._time_steps,
        )
        approach = self._aim(motion, cos, sin, offset, math.copysign(1.0, impulse), closing_speed)
        after = simulate_collision(bodies, contact, approach)

        delivered_impulse = mass * after.vy
        return _trace_back(motion, cos, sin, after), delivered_impulse, _extra_time(after)

    def _aim(
        self, motion: Motion, cos: float, sin: float, offset: float, direction: float, closing_speed: float
    ) -> Approach:
        """Return the hand's place and velocity, in the frame that has x along the stick and moves with its centre."""
        spin = float(motion.spin)
        surface_vx = direction * spin * self._arguments.stick_radius
        surface_vy = spin * offset
        speed_along_stick = float(motion.vx * cos + motion.vy * sin) + surface_vx  # as seen from the ground
        hand_vx = surface_vx - self.hand_lag * speed_along_stick
        hand_vy = surface_vy + direction * closing_speed
        return Approach(spin, offset, direction, hand_vx, hand_vy)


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


def _extra_time(after: Separation) -> float:
    """Return how much longer the hit took than turning by its angle takes at the final ω."""
    if after.spin == 0:  # the stick has stalled, and there is no flight
        return 0.0
    return after.time - after.angle / after.spin


_DAMPING_RATIOS = np.linspace(0.8, 0.0, 161)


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
