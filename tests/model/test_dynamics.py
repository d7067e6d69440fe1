import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER_START, PROPELLER
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from gym_devilstick.model import Parameters, hybrid_map, simulate


def integrate(p, state, impulse, offset):
    """Return the next state and the flight time, from the momentum balance and an ODE solver."""
    axis = np.array([math.cos(state[2]), math.sin(state[2]), 0])
    momentum = impulse * np.cross([0, 0, 1], axis)
    jump = [*(momentum[:2] / p.mass), np.cross(offset * axis, momentum)[2] / p.inertia]

    def turned(_, y):
        return y[2] - state[2] - p.step_angle

    turned.terminal = True
    start = np.add(state, [0, 0, 0, *jump])
    solution = solve_ivp(
        lambda _, y: [*y[3:], 0, -p.gravity, 0], (0, 100), start, "DOP853", events=turned, rtol=1e-13, atol=1e-13
    )
    return solution.y_events[0][0], solution.t_events[0][0]


def test_the_map_agrees_with_an_ode_solver():
    rng = np.random.default_rng(0)
    for _ in range(100):
        p = Parameters(
            mass=rng.uniform(0.1, 1),
            length=rng.uniform(0.5, 1),
            gravity=rng.uniform(0, 20),
            step_angle=rng.uniform(0.05, 3),
        )
        state = rng.uniform([-2, -2, -9, -9, -9, 8], [2, 2, 9, 9, 9, 20])
        inputs = rng.uniform(-1, 1), rng.uniform(-0.01, 0.01)
        reached, time = hybrid_map(p, state, *inputs)
        expected, expected_time = integrate(p, state, *inputs)
        np.testing.assert_allclose([*reached, time], [*expected, expected_time], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "arguments", [{}, {"phase": -math.pi / 2, "mass": 0.7, "gravity": 3.7, "impulses_per_cycle": 9}]
)
def test_the_env_agrees_with_an_ode_solver(arguments):
    env = gym.make(PROPELLER, action_units="si", **arguments)
    rng = np.random.default_rng(1)
    for _ in range(100):
        state = rng.uniform([-2, -2, -9, -9, -9, 10], [2, 2, 9, 9, 9, 20])
        action = rng.uniform(env.action_space.low, env.action_space.high) * [1, 0.3]
        env.reset(options={"state": state})
        *_, info = env.step(action)
        expected, time = integrate(env.unwrapped.task.parameters, state, *action)
        np.testing.assert_allclose([*info["state"], info["flight_time"]], [*expected, time], rtol=0, atol=1e-9)


@given(st.floats(0, 1))
def test_an_interpolated_flight_conserves_energy_and_joins_the_recorded_states(fraction):
    run = simulate(Parameters(), PAPER_START, 3)
    fractions = np.array([1e-12, max(fraction, 1e-12), 1 - 1e-12])
    begin, middle, end = run.at(run.times[1] + (run.times[2] - run.times[1]) * fractions)
    energy = [0.5 * (vx**2 + vy**2) + 9.81 * hy for _, hy, _, vx, vy, _ in (begin, middle, end)]
    np.testing.assert_allclose(energy, energy[0], rtol=1e-12)
    np.testing.assert_allclose([begin[:3], end[:3]], run.states[1:3, :3], atol=1e-9)


def test_an_impulse_that_stops_the_spin_is_refused_or_ends_the_run():
    with pytest.raises(ValueError, match="never reaches"):
        hybrid_map(Parameters(), PAPER_START, 1.0, -0.1)
    run = simulate(Parameters(), PAPER_START, 5, lambda _: (1.0, -0.012))
    assert len(run.impulses) == 1
    assert run.stop.startswith("Impulse 2")


def test_invalid_input_raises_an_error_that_names_it():
    with pytest.raises(ValueError, match="step_angle"):
        Parameters(step_angle=math.pi)
    with pytest.raises(ValueError, match=r"state must hold the 6"):
        hybrid_map(Parameters(), [1, 2, 3], 0, 0)
    with pytest.raises(ValueError, match="controller's output 1 must be finite"):
        simulate(Parameters(), PAPER_START, 2, lambda _: (math.nan, 0))
