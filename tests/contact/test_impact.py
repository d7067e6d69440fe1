"""A step of the contact task, against the paper's map, the laws of rigid impact and an ODE solver."""

import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTACT, PROPELLER, play
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from gym_devilstick import load_policy
from gym_devilstick.contact import DevilStickContactEnv
from gym_devilstick.model import hybrid_map

STICKS = {
    "paper": {},
    "heavy": {"mass": 2.0, "length": 1.0, "inertia": 0.3, "hand_mass": 3.0, "stick_radius": 0.015},
}
PERFECT = {"restitution_spread": 0.0, "contact_friction": 0.0, "max_hand_lag": 0.0}


@pytest.fixture(params=[(stick, phase) for stick in STICKS for phase in (1, -1)], ids=str)
def make(request):
    """Return a function that makes an env with one of the sticks and one of the phases."""
    stick, sign = request.param
    return lambda **arguments: DevilStickContactEnv(
        **STICKS[stick], phase=sign * math.pi / 2, action_units="si", **arguments
    )


def orbit_hits(env):
    orbit = env.task.orbit
    return zip(orbit.states, orbit.impulses, orbit.offsets, strict=False)


def hit(env, state, impulse, offset, seed=0):
    env.reset(seed=seed, options={"state": state})
    return env.step([impulse, offset])[-1]


def axes(state):
    """Return the unit vectors along the stick and normal to it."""
    cos, sin = math.cos(state[2]), math.sin(state[2])
    return np.array([[cos, sin], [-sin, cos]])


def impulse_received(env, state, info):
    """Return the impulse along the stick and normal to it, from the change of velocity that gravity leaves."""
    change = info["state"][3:5] - state[3:5] + [0, env.gravity * info["flight_time"]]
    return env.hidden["mass"] * axes(state) @ change


def closing_speed(env, impulse, offset):
    nominal = env.task.parameters
    return impulse * (1 / nominal.mass + offset**2 / nominal.inertia + 1 / env.hand_mass) / (1 + env.restitution)


def test_it_approaches_the_papers_map_in_proportion_to_the_contact_time(make):
    errors = []
    for contact_time in (1e-3, 1e-4, 1e-5):
        env = make(contact_time=contact_time, **PERFECT)
        error = 0.0
        for state, impulse, offset in orbit_hits(env):
            info = hit(env, state, impulse, offset)
            expected, flight_time = hybrid_map(env.task.parameters, state, impulse, offset)
            error = max(error, *np.abs(info["state"] - expected), abs(info["flight_time"] - flight_time))
        errors.append(error)
    assert errors[0] < 0.1
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.1)
    assert errors[1] / errors[2] == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(("restitution", "spread"), [(0.2, 0.0), (0.99, 0.0), (0.75, 0.15), (0.4, 0.2)])
def test_the_restitution_is_within_one_percent(make, restitution, spread):
    """The stick's true mass and inertia differ from those that the hand assumes."""
    arguments = PERFECT | {"restitution": restitution, "restitution_spread": spread}
    env = make(contact_time=0.001, mass_spread=0.3, inertia_spread=0.3, **arguments)
    for seed, (state, impulse, offset) in enumerate(orbit_hits(env)):
        info = hit(env, state, impulse, offset, seed)
        _, normal = impulse_received(env, state, info)
        assert info["impulse"] == pytest.approx(normal)
        true = env.hidden
        speed_change = normal * (1 / true["mass"] + offset**2 / true["inertia"] + 1 / env.hand_mass)
        measured = speed_change / closing_speed(env, impulse, offset) - 1
        assert measured == pytest.approx(true["restitution"], rel=0.01)


def rigid_impact(env, state, impulse, offset):
    """Return the impulse along and normal to the stick by Newton's and Coulomb's laws, and whether the slip stops."""
    true = env.hidden
    lever = np.array([math.copysign(env.stick_radius, impulse), offset])
    mobility = (1 / true["mass"] + 1 / env.hand_mass) * np.eye(2) + np.outer(lever, lever) / true["inertia"]
    slip = -true["hand_lag"] * (axes(state)[0] @ state[3:5] + state[5] * lever[0])
    normal_change = (1 + true["restitution"]) * closing_speed(env, impulse, offset)
    sticking = np.linalg.solve(mobility, [slip, normal_change])
    if abs(sticking[0]) <= env.contact_friction * abs(sticking[1]):
        return sticking, True
    direction = np.array([env.contact_friction * np.sign(slip * impulse), 1])
    return direction * normal_change / (mobility[1] @ direction), False


def test_sliding_and_sticking_match_the_rigid_impact_law(make):
    outcomes = []
    for friction in (0.01, 0.1, 0.3, 0.8, 2.0):
        env = make(contact_time=1e-5, contact_friction=friction, max_hand_lag=1.0)
        for seed, (state, impulse, offset) in enumerate(orbit_hits(env)):
            received = impulse_received(env, state, hit(env, state, impulse, offset, seed))
            expected, sticks = rigid_impact(env, state, impulse, offset)
            np.testing.assert_allclose(received, expected, rtol=0.005, atol=2e-4 * abs(impulse))
            outcomes.append(sticks)
    assert 5 <= sum(outcomes) <= len(outcomes) - 5


def integrate_hit_and_flight(env, state, impulse, offset):
    """Return the next crossing's state and time, from one ODE with gravity and a damped spring without friction."""
    ratio = brentq(lambda z: math.exp(-2 * z * math.acos(z) / math.sqrt(1 - z * z)) - env.restitution, 0, 0.99)
    frequency = 2 * math.acos(ratio) / math.sqrt(1 - ratio**2) / env.contact_time
    side = math.copysign(1, impulse)
    radii = env.stick_radius + env.hand_radius

    def rates(time, y):
        along, normal = axes(y)
        lever = along @ (y[6:8] - y[:2])
        overlap = radii + side * normal @ (y[6:8] - y[:2])
        overlap_rate = side * (normal @ (y[8:] - y[3:5]) - y[5] * lever)
        acceleration = max(0, frequency**2 * overlap + 2 * ratio * frequency * overlap_rate)
        is_touching = time < 1.5 * env.contact_time
        force = is_touching * side * acceleration / (1 / env.mass + lever**2 / env.inertia + 1 / env.hand_mass)
        fall = np.array([0, -env.gravity])
        stick = [*y[3:6], *(fall + force * normal / env.mass), force * lever / env.inertia]
        return [*stick, *y[8:], *(fall - force * normal / env.hand_mass)]

    def crossing(_, y):
        return y[2] - state[2] - math.pi / 3

    hand_position = state[:2] + [offset, -side * radii] @ axes(state)
    relative_velocity = [side * state[5] * env.stick_radius, state[5] * offset + closing_speed(env, impulse, offset)]
    start = [*state, *hand_position, *(state[3:5] + relative_velocity @ axes(state))]
    solution = solve_ivp(rates, (0, 0.5), start, events=crossing, rtol=1e-8, atol=1e-10)
    return solution.y_events[0][0][:6], solution.t_events[0][0]


def test_a_long_hit_and_its_flight_match_an_ode_solver(make, monkeypatch):
    """This checks all that is in proportion to the contact time: gravity in the hit, and the time that it takes."""
    monkeypatch.setattr("gym_devilstick.contact.env.TIME_STEPS_PER_CONTACT", 500)
    env = make(contact_time=0.002, **PERFECT)
    state, impulse, offset = list(orbit_hits(env))[1]
    offset = math.copysign(0.3 * env.max_offset, impulse)
    info = hit(env, state, impulse, offset)
    expected, time = integrate_hit_and_flight(env, state, impulse, offset)
    ideal, ideal_time = hybrid_map(env.task.parameters, state, impulse, offset)
    for part in (slice(0, 2), slice(3, 5), slice(5, 6)):
        error = np.linalg.norm((info["state"] - expected)[part])
        assert error < 0.05 * np.linalg.norm((ideal - expected)[part])
    assert abs(info["flight_time"] - time) < 0.05 * abs(ideal_time - time)


def test_without_an_impulse_the_stick_flies_on(make):
    env = make()
    state = env.task.orbit.states[1]
    info = hit(env, state, 0.0, 0.01)
    assert info["impulse"] == 0
    np.testing.assert_allclose(info["state"], hybrid_map(env.task.parameters, state, 0.0, 0.01)[0])


def test_a_hand_beyond_the_end_of_the_stick_misses():
    env = DevilStickContactEnv(offset_bias=100.0)
    info = hit(env, env.task.orbit.states[0], 0.0, 0.0)
    assert abs(info["offset"]) > env.length
    assert info["impulse"] == 0


def test_a_hit_that_actuator_noise_makes_very_hard_does_not_sink_through():
    arguments = {"action_units": "si", "impulse_noise": 1.0}
    env = DevilStickContactEnv(contact_time=0.003, **PERFECT, **arguments)
    ideal_env = gym.make(PROPELLER, **arguments)
    state = env.task.orbit.states[0]
    delivered = [hit(env, state, 2.0, 0.0, seed)["impulse"] for seed in range(40)]
    asked = [hit(ideal_env, state, 2.0, 0.0, seed)["impulse"] for seed in range(40)]
    assert max(asked) > 5
    assert min(asked) < 0
    np.testing.assert_allclose(delivered, asked, rtol=0.01)


@pytest.mark.slow
def test_halving_the_time_step_moves_a_score_by_a_small_part_of_its_interval(monkeypatch):
    def returns():
        env = gym.make(CONTACT, max_episode_steps=60)
        policy = load_policy("lqr", env)
        return np.array([sum(info["reward"] for info in play(env, policy, seed=seed)) for seed in range(20)])

    usual = returns()
    monkeypatch.setattr("gym_devilstick.contact.env.TIME_STEPS_PER_CONTACT", 100)
    finer = returns()
    half_width = 1.96 * usual.std() / math.sqrt(len(usual))
    assert 0 < abs(finer.mean() - usual.mean()) < 0.1 * half_width
