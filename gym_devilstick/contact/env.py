"""The contact task's environment."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, cast

from gym_devilstick.contact.arguments import CONTACT_ARGUMENTS, ContactArguments
from gym_devilstick.contact.impact import ContactImpact
from gym_devilstick.envs.attributes import ASSIGNABLE
from gym_devilstick.envs.single import DevilStickEnv
from gym_devilstick.envs.types import Arguments, Info, Observations
from gym_devilstick.envs.write_through import ReadOnlyDict
from gym_devilstick.mdp.arguments import ARGUMENTS
from gym_devilstick.mdp.step import ImpactModel
from gym_devilstick.model.array_ops import Real
from gym_devilstick.registration import CONTACT, TASKS
from gym_devilstick.utils.validation import suggest_names

TIME_STEPS_PER_CONTACT = 50


class DevilStickContactEnv(DevilStickEnv):
    """`DevilStickEnv`, in which each hit is a collision with a hand stick that MuJoCo simulates.

    The spaces, the reward, the limits and the starting states are the same. `info["impulse"]` is the normal impulse
    that was delivered, and `hidden` also holds the episode's `restitution` and `hand_lag`.

    ## Arguments

    Those of `DevilStickEnv`, except `max_friction`, and the following. They can be read as attributes.

    - `contact_time` (0.002 s): how long a hit lasts.
    - `restitution` (0.75): the coefficient of restitution that the hand assumes.
    - `restitution_spread` (0.15): each episode hides a true restitution, uniform within ± this.
    - `contact_friction` (0.8): the coefficient of Coulomb friction between the two sticks.
    - `max_hand_lag` (0.2): each episode hides a lag, uniform from 0 to this. Along the stick, the hand moves at
      (1 − lag) times the speed of the surface that it touches.
    - `stick_radius` (0.0075 m), `hand_radius` (0.005 m), `hand_mass` (1 kg).
    """

    _fixed_names = DevilStickEnv._fixed_names | {*CONTACT_ARGUMENTS}  # noqa: SLF001
    _often_misspelt = (*ASSIGNABLE, *CONTACT_ARGUMENTS)

    def __init__(self, *, render_mode: str | None = None, world: Arguments | None = None, **arguments: Any) -> None:
        _check_names(arguments, world)
        own_arguments = {name: arguments.pop(name) for name in CONTACT_ARGUMENTS if name in arguments}
        self._contact_arguments = ContactArguments(**own_arguments)
        super().__init__(render_mode=render_mode, world=world, **arguments)
        self._contact_arguments.check_contact_time(self.task)
        for name, value in self.contact_arguments.items():
            object.__setattr__(self, name, value)
        self.task.hand_radius = self._contact_arguments.hand_radius
        if self.contact_friction > 0 and self.max_hand_lag > 0:  # friction acts only where the hand slips
            self.task.expected_disturbances = TASKS[CONTACT].expected_disturbances

    def _make_impact_model(self) -> ImpactModel:
        self._impact = ContactImpact(self.task, self._contact_arguments, TIME_STEPS_PER_CONTACT)
        return cast(ImpactModel, self._impact)  # it takes only floats, as the single env has them

    def reset(self, *, seed: int | None = None, options: Arguments | None = None) -> tuple[Observations, Info]:
        """Start an episode, and draw its restitution and hand lag."""
        observation, info = super().reset(seed=seed, options=options)
        # The engine has its own random stream, so a seed gives the same starts and noise as in the other tasks.
        self._impact.sample_hidden_params(self.np_random)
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
        return ReadOnlyDict({**hidden, "restitution": self._impact.restitution, "hand_lag": self._impact.hand_lag})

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
        for name in CONTACT_ARGUMENTS:
            if name in world:
                raise ValueError(f"{name} is not a world parameter. Give it as an argument of its own.")


def _refuse_ideal_friction(max_friction: object) -> None:
    """Its default of 0 passes, so that an env's `task.arguments` and `world` can be given to another."""
    if not (isinstance(max_friction, numbers.Real) and max_friction == 0):
        raise ValueError(
            "max_friction does not apply to the contact task, where MuJoCo simulates the friction. "
            "Use the argument contact_friction instead."
        )
