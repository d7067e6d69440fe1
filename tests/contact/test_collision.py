"""One collision in MuJoCo, against the conservation laws, and what happens when it is unstable."""

from concurrent.futures import ThreadPoolExecutor

import mujoco
import numpy as np
import pytest

from gym_devilstick.contact.collision import (
    _INITIAL_OVERLAP,
    Approach,
    Bodies,
    Contact,
    _shared_simulator,
    simulate_collision,
)
from gym_devilstick.contact.env import MAX_RESTITUTION, MIN_RESTITUTION, damping_ratio_for

BODIES = {
    "paper": Bodies(0.1, 0.1 * 0.5**2 / 12, 0.5, stick_radius=0.0075, hand_mass=1.0, hand_radius=0.005),
    "heavy": Bodies(2.0, 0.3, 1.0, stick_radius=0.02, hand_mass=0.5, hand_radius=0.01),
}
each_stick = pytest.mark.parametrize("bodies", BODIES.values(), ids=BODIES)
each_side = pytest.mark.parametrize("direction", [1.0, -1.0])


def random_hits(direction, max_friction=2.0, count=150):
    """Yield contacts and approaches, from hard hits to those so weak that the stick's rotation dominates."""
    generator = np.random.default_rng(0)
    for _ in range(count):
        restitution = generator.choice([MIN_RESTITUTION, 0.75, MAX_RESTITUTION])
        friction = generator.choice([0.0, generator.uniform(0, max_friction)])
        contact = Contact(generator.choice([1e-5, 3e-3]), damping_ratio_for(restitution, 50), friction, 50)
        spin, offset, slip = generator.uniform([1, -0.025, -6], [40, 0.025, 6])
        closing_speed = 10 ** generator.uniform(-3, 1)
        yield contact, Approach(spin, offset, direction, slip, spin * offset + direction * closing_speed)


@each_stick
@each_side
def test_linear_momentum_is_conserved(bodies, direction):
    for contact, before in random_hits(direction):
        after = simulate_collision(bodies, contact, before)
        gained = bodies.mass * np.array([after.vx, after.vy])
        lost = bodies.hand_mass * np.array([before.hand_vx - after.hand_vx, before.hand_vy - after.hand_vy])
        assert direction * gained[1] > 0
        np.testing.assert_allclose(gained, lost, rtol=1e-9, atol=1e-12)


@each_stick
@each_side
def test_angular_momentum_is_conserved_without_friction(bodies, direction):
    """With friction, the grip that keeps the hand stick from rolling adds a torque."""
    for contact, before in random_hits(direction, max_friction=0.0):
        after = simulate_collision(bodies, contact, before)
        hand_y = -direction * (bodies.stick_radius + bodies.hand_radius) * (1 - _INITIAL_OVERLAP)
        hand_before = bodies.hand_mass * (before.offset * before.hand_vy - hand_y * before.hand_vx)
        hand_after = bodies.hand_mass * (after.hand_x * after.hand_vy - after.hand_y * after.hand_vx)
        stick_gain = bodies.inertia * (after.spin - before.spin) + bodies.mass * (
            after.x * after.vy - after.y * after.vx
        )
        typical_exchange = bodies.mass * abs(after.vy) * 0.025
        assert stick_gain == pytest.approx(hand_before - hand_after, abs=1e-6 * typical_exchange)


@each_stick
@each_side
def test_energy_is_never_gained(bodies, direction):
    for contact, before in random_hits(direction):
        after = simulate_collision(bodies, contact, before)
        energy_before = bodies.inertia * before.spin**2 + bodies.hand_mass * (before.hand_vx**2 + before.hand_vy**2)
        energy_after = (
            bodies.inertia * after.spin**2
            + bodies.mass * (after.vx**2 + after.vy**2)
            + bodies.hand_mass * (after.hand_vx**2 + after.hand_vy**2)
        )
        assert energy_after < energy_before


@pytest.mark.parametrize("restitution", [MIN_RESTITUTION, 0.75, MAX_RESTITUTION])
def test_the_force_lasts_as_long_as_was_asked(restitution):
    contact = Contact(0.002, damping_ratio_for(restitution, 50), 0.0, 50)
    before = Approach(0.0, 0.0, 1.0, 0.0, 5.0)
    after = simulate_collision(BODIES["paper"], contact, before)
    assert after.time == pytest.approx(0.002, rel=0.05)
    # A pulse of force is centred on its middle, or earlier if it is damped.
    centre_of_pulse = after.time - after.y / after.vy
    assert 0.25 * 0.002 < centre_of_pulse < 0.51 * 0.002


def test_an_unstable_step_raises_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    contact = Contact(0.002, 0.1, 0.8, 50)
    usual = Approach(8.0, 0.01, 1.0, 1.0, 5.0)
    expected = simulate_collision(BODIES["paper"], contact, usual)
    for _ in range(2):
        with pytest.raises(ValueError, match="unstable step"):
            simulate_collision(BODIES["paper"], contact, usual._replace(hand_vy=1e9))
    assert simulate_collision(BODIES["paper"], contact, usual) == expected
    assert list(tmp_path.iterdir()) == []
    assert capfd.readouterr() == ("", "")


def test_a_users_own_warning_handler_is_kept():
    mujoco.set_mju_user_warning(print)
    try:
        simulate_collision(BODIES["paper"], Contact(0.002, 0.1, 0.8, 50), Approach(8.0, 0.01, 1.0, 1.0, 5.0))
        assert mujoco.get_mju_user_warning() is print
    finally:
        mujoco.set_mju_user_warning(None)


def test_the_shared_model_remembers_nothing_and_serves_threads():
    hits = [(bodies, *hit) for hit in random_hits(1.0, count=50) for bodies in BODIES.values()]
    expected = [simulate_collision(*hit) for hit in hits]
    with ThreadPoolExecutor(4) as pool:
        in_reverse = list(pool.map(lambda hit: simulate_collision(*hit), hits[::-1]))
    assert in_reverse[::-1] == expected


CALLBACKS = [name.removeprefix("set_") for name in dir(mujoco) if name.startswith("set_mjcb_")]


@pytest.mark.parametrize("name", [name for name in CALLBACKS if name != "mjcb_time"])  # a clock is given no model
def test_a_callback_for_another_model_is_neither_called_nor_removed(name, monkeypatch):
    hit = (BODIES["paper"], Contact(0.002, 0.1, 0.8, 50), Approach(8.0, 0.01, 1.0, 1.0, 5.0))
    expected = simulate_collision(*hit)
    get_callback, set_callback, step = getattr(mujoco, f"get_{name}"), getattr(mujoco, f"set_{name}"), mujoco.mj_step
    calls = []

    def callback(*arguments):
        calls.append(arguments)

    def step_while_another_thread_needs_the_callback(*arguments):
        assert get_callback() is callback
        step(*arguments)

    monkeypatch.setattr(mujoco, "mj_step", step_while_another_thread_needs_the_callback)
    _shared_simulator.cache_clear()  # compiling a model takes a step too
    set_callback(callback)
    try:
        assert simulate_collision(*hit) == expected
        assert get_callback() is callback
    finally:
        set_callback(None)
    assert calls == []
