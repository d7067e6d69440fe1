import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from gym_devilstick import model
from gym_devilstick.model import Parameters, periodic_orbit, simulate_zero_dynamics

orbits = st.builds(
    lambda n, sign, speed, half: periodic_orbit(
        Parameters(step_angle=math.tau / n, phase=sign * math.pi / 2), speed, half_step=half
    ),
    st.integers(3, 24),
    st.sampled_from([1, -1]),
    st.floats(14, 30),
    st.booleans(),
)


@pytest.mark.parametrize("half_step", [False, True])
@pytest.mark.parametrize("odd", [0, 1])
@given(pairs=st.integers(2, 15), sign=st.sampled_from([1, -1]), speed=st.floats(12, 30))
def test_orbits_through_zero_and_through_half_a_step_are_periodic_under_the_hybrid_map(
    half_step, odd, pairs, sign, speed
):
    p = Parameters(step_angle=math.tau / (2 * pairs + odd), phase=sign * math.pi / 2)
    orbit = periodic_orbit(p, speed, half_step=half_step)
    state = orbit.states[0]
    assert (state[2], state[5]) == (half_step * p.step_angle / 2, speed)
    for impulse, offset in zip(orbit.impulses, orbit.offsets, strict=True):
        state, _ = model.hybrid_map(p, state, impulse, offset)
    np.testing.assert_allclose(state - orbit.states[0], [0, 0, math.tau, 0, 0, 0], atol=1e-9)
    assert orbit.satisfies_assumption_1
    assert (np.sign(orbit.impulses) == sign).all()


@given(orbits)
def test_floquet_multipliers_have_modulus_one_and_the_matrix_is_the_derivative(orbit):
    np.testing.assert_allclose(np.abs(np.linalg.eigvals(orbit.floquet_matrix)), 1, atol=1e-9)

    def spin_after_a_period(shift):
        return simulate_zero_dynamics(orbit.parameters, *(orbit.states[0, [2, 5]] + shift), len(orbit)).omega[-1]

    derivatives = [(spin_after_a_period(shift) - spin_after_a_period(-shift)) / 2e-5 for shift in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(orbit.floquet_matrix, [[1, 0], derivatives], atol=1e-6)


@given(st.floats(1.2, 1.9), st.sampled_from([1, -1]), st.floats(-3, 3), st.floats(12, 20))
def test_the_zero_dynamics_tends_to_the_continuous_one(phase, sign, theta, omega):
    phase *= sign
    p = Parameters(phase=phase)
    exact = solve_ivp(lambda a, w: model.continuous_zero_dynamics(p, a, w) / w, (theta, theta + 1), [omega], rtol=1e-11)
    np.testing.assert_allclose(np.diff(model.continuous_invariant(p, exact.t, exact.y[0])), 0, atol=1e-3)
    energy = model.continuous_invariant(p, theta, omega)
    for steps in (10, 100, 1000):
        fine = Parameters(phase=phase, step_angle=1 / steps)
        final_omega = simulate_zero_dynamics(fine, theta, omega, steps).omega[-1]
        assert final_omega == pytest.approx(exact.y[0, -1], rel=0.15 / steps)
        assert model.approximate_invariant(fine, theta, omega) == pytest.approx(energy, rel=0.6 / steps)


def test_the_approximate_invariant_holds_while_the_speed_grows():
    p = Parameters(phase=math.pi / 2 - 0.05)
    run = simulate_zero_dynamics(p, 0, 10, 24)
    energy = model.approximate_invariant(p, run.theta, run.omega)
    assert run.omega[-1] > 3 * run.omega[0]
    assert np.ptp(energy) < 0.01 * energy[0]


def test_a_step_without_a_real_root_raises_an_error():
    run = simulate_zero_dynamics(Parameters(), 0.1, 8, 1200)
    with pytest.raises(ValueError, match="no real root"):
        model.zero_dynamics_step(Parameters(), run.theta[-1], run.omega[-1])
    assert model.zero_dynamics_step(Parameters(), run.theta[-2], run.omega[-2]) == run.omega[-1]


def test_an_irrational_step_simulates_but_has_no_orbit():
    p = Parameters(step_angle=math.tau * math.sqrt(2) / 5)
    run = model.simulate(p, model.constraint_state(p, 0.3, 14) + 0.01, 60)
    assert np.abs(model.constraint_errors(p, run.states[-1])).max() < 1e-9
    with pytest.raises(ValueError, match="2π·p/q"):
        periodic_orbit(p, 14)
    with pytest.raises(ValueError, match="phase"):
        periodic_orbit(Parameters(phase=1.5))


@pytest.mark.parametrize("half_step", [False, True])
@pytest.mark.parametrize("p", [Parameters(), Parameters(phase=-math.pi / 2), Parameters(step_angle=math.tau * 3 / 7)])
def test_an_orbit_exists_just_above_the_slowest_speed_but_not_below(p, half_step):
    speed = model.slowest_orbit(p, half_step=half_step).states[0, 5]
    assert periodic_orbit(p, speed * 1.0001, half_step=half_step).states[0, 5] > speed
    with pytest.raises(ValueError, match="Raise speed above"):
        periodic_orbit(p, speed * 0.999, half_step=half_step)


def test_assumption_1_is_sufficient_but_not_necessary():
    slowest = model.slowest_orbit(Parameters())
    assert slowest.states[:, 5].min() ** 2 < 9.81 * (math.pi / 3) ** 2 / (2 * math.sin(math.pi / 3))
    assert not slowest.satisfies_assumption_1


@pytest.mark.parametrize(
    ("modes", "column", "controllable", "stabilisable"),
    [([2, 0.5], [1, 1], True, True), ([2, 0.5], [1, 0], False, True), ([1, 0.5], [0, 1], False, False)],
)
def test_controllability_and_stabilisability(modes, column, controllable, stabilisable):
    basis = np.array([[1.0, 2.0], [-1.0, 3.0]])
    a = basis @ np.diag(modes) @ np.linalg.inv(basis)
    b = basis @ column
    assert (model.is_controllable(a, b), model.is_stabilisable(a, b)) == (controllable, stabilisable)
