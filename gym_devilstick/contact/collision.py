"""One collision between the stick and the hand stick, simulated by MuJoCo in the plane and without gravity.

The stick starts at the origin and along the x axis, and its centre is at rest. All values are in SI units.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import mujoco

# The hand stick is normal to the plane, so its cross section is a disc. The grip keeps it from rolling.
# `_configure` replaces every size, mass and contact parameter that is 1 here.
#
# MuJoCo's main solver has soft friction, and a sliding contact pushes the bodies apart. The tiny `impratio` leaves it
# only the normal force. The NoSlip solver then adds Coulomb friction, within the limit that the normal force sets.
# It needs both directions of slip to be free, so the stick has a joint along z. No force acts along that.
# For one contact, the PGS solver gives the same result as the default solver, and is faster.
#
# MuJoCo's callbacks apply to every model of the process. The flags turn off the two stages that would call one here:
# `mjcb_control` and `mjcb_passive`. The others need actuators, sensors, or contacts that are not listed as a pair.
_MODEL_XML = """
<mujoco>
  <size memory="64K"/>
  <option gravity="0 0 0" solver="PGS" cone="elliptic" impratio="1e-12" noslip_iterations="1">
    <flag actuation="disable" spring="disable" damper="disable"/>
  </option>
  <worldbody>
    <body name="stick">
      <joint type="slide" axis="1 0 0"/>
      <joint type="slide" axis="0 1 0"/>
      <joint type="slide" axis="0 0 1"/>
      <joint type="hinge" axis="0 0 1"/>
      <inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>
      <geom name="stick" type="capsule" size="1 1" zaxis="1 0 0" contype="0" conaffinity="0"/>
    </body>
    <body name="hand">
      <joint type="slide" axis="1 0 0"/>
      <joint type="slide" axis="0 1 0"/>
      <inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>
      <geom name="hand" type="sphere" size="1" contype="0" conaffinity="0"/>
    </body>
  </worldbody>
  <contact>
    <pair geom1="stick" geom2="hand" solimp="0.9999 0.9999 1"/>
  </contact>
</mujoco>
"""
_STICK_MASS = 1e-3
"""In MuJoCo's unit of mass. Only ratios of masses matter, and the NoSlip solver drops weak friction on heavy bodies."""
_INITIAL_OVERLAP = 1e-9
"""A share of the two radii. Without it, rounding would decide whether the first time step has a contact."""
MAX_DURATION = 2
"""In units of the contact's duration. Only a very weak hit still presses then, and the hand is taken away."""

_LOCK = threading.Lock()


class Bodies(NamedTuple):
    """The stick and the hand stick."""

    mass: float
    inertia: float
    length: float
    stick_radius: float
    hand_mass: float
    hand_radius: float


class Contact(NamedTuple):
    """The force between them: a damped spring that cannot pull, and Coulomb friction."""

    duration: float
    damping_ratio: float  # below 1
    friction: float
    time_steps: int  # within the duration


class Approach(NamedTuple):
    """How the collision begins. The hand stick touches the stick at x = `offset`."""

    spin: float
    offset: float
    direction: float  # 1 if the hand hits towards +y, and −1 if towards −y
    hand_vx: float
    hand_vy: float


class Separation(NamedTuple):
    """The two bodies at a time soon after the collision."""

    time: float
    x: float
    y: float
    angle: float
    hand_x: float
    hand_y: float
    vx: float
    vy: float
    spin: float
    hand_vx: float
    hand_vy: float


def simulate_collision(bodies: Bodies, contact: Contact, approach: Approach) -> Separation:
    """Integrate the motion until no force acts between the two bodies.

    Raises:
        ValueError: MuJoCo reported an unstable step, because the values are too extreme.
    """
    distance = (bodies.stick_radius + bodies.hand_radius) * (1 - _INITIAL_OVERLAP)
    with _LOCK, _silence_warnings():
        model, data = _shared_simulator()
        _configure(model, data, bodies, contact)
        mujoco.mj_resetData(model, data)
        data.qpos = (0.0, 0.0, 0.0, 0.0, approach.offset, -approach.direction * distance)
        data.qvel = (0.0, 0.0, 0.0, approach.spin, approach.hand_vx, approach.hand_vy)

        mujoco.mj_step(model, data, contact.time_steps + 1)
        # The steps are counted, because an unstable step sets `data.time` back to zero.
        for _ in range(contact.time_steps + 1, MAX_DURATION * contact.time_steps):
            if not data.qfrc_constraint.any():
                break
            mujoco.mj_step(model, data)

        # After an unstable step, MuJoCo counts a warning and continues from its reset state.
        if data.warning.number.any():
            raise ValueError(
                f"MuJoCo reported an unstable step in the collision of {bodies} with {contact} and {approach}. "
                "Use less extreme masses and sizes, or a longer contact_time."
            )
        x, y, _, angle, hand_x, hand_y = data.qpos.tolist()
        vx, vy, _, spin, hand_vx, hand_vy = data.qvel.tolist()
        return Separation(data.time, x, y, angle, hand_x, hand_y, vx, vy, spin, hand_vx, hand_vy)


@functools.cache
def _shared_simulator() -> tuple[mujoco.MjModel, mujoco.MjData]:
    """All envs of a process use one model. Each collision sets it up anew, so an env holds nothing of MuJoCo."""
    model = mujoco.MjModel.from_xml_string(_MODEL_XML)
    return model, mujoco.MjData(model)


def _configure(model: mujoco.MjModel, data: mujoco.MjData, bodies: Bodies, contact: Contact) -> None:
    mass_unit = bodies.mass / _STICK_MASS
    model.body_mass[1:] = (_STICK_MASS, bodies.hand_mass / mass_unit)  # body 0 is the world
    model.body_inertia[1] = bodies.inertia / mass_unit
    model.geom_size[0, :2] = (bodies.stick_radius, bodies.length / 2)
    model.geom_size[1, 0] = bodies.hand_radius
    model.geom_rbound = (bodies.stick_radius + bodies.length / 2, bodies.hand_radius)

    # MuJoCo reads negative values as a stiffness and a damping, both for a unit of mass.
    time_step = contact.duration / contact.time_steps
    frequency = _natural_frequency(contact)
    model.opt.timestep = time_step
    model.pair_solref[0] = (-(frequency**2), -2 * contact.damping_ratio * frequency)
    model.pair_solreffriction[0] = (0.0, -1 / time_step)  # if friction can, it stops the slip in one time step
    model.pair_dim[0] = 3 if contact.friction else 1  # the number of directions in which a force acts
    model.pair_friction[0, :2] = max(contact.friction, mujoco.mjMINMU)
    mujoco.mj_setConst(model, data)


def _natural_frequency(contact: Contact) -> float:
    """Return the frequency, in rad/s, at which the damped spring's force returns to zero after the duration."""
    ratio = contact.damping_ratio
    return 2 * math.acos(ratio) / (contact.duration * math.sqrt(1 - ratio**2))


@contextmanager
def _silence_warnings() -> Iterator[None]:
    """Without a handler, MuJoCo prints each warning and writes it to MUJOCO_LOG.TXT in the working folder."""
    previous_handler = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda message: None)
    try:
        yield
    finally:
        mujoco.set_mju_user_warning(previous_handler)
