import math
from functools import partial

import numpy as np
import pytest
from helpers import PAPER_START
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gym_devilstick import model
from gym_devilstick.model import Feasibility, Parameters, constraint_errors, constraint_state, solve_dvhc

phases = st.builds(lambda sign, tilt: sign * (math.pi / 2 + tilt), st.sampled_from([1, -1]), st.floats(-0.1, 0.1))
models = st.builds(Parameters, phase=phases, step_angle=st.floats(0.3, 2.0), mass=st.floats(0.05, 5))
angles = st.floats(-7, 7)
# A phase other than ±π/2 can slow the stick down. From a lower speed, there may be no real root within four impulses.
speeds = st.floats(30, 50)
rates = st.floats(0, 0.9)
perturbations = arrays(float, 6, elements=st.floats(-0.02, 0.02))


@given(models, angles, speeds, perturbations, rates, rates)
def test_the_position_error_shrinks_by_exactly_lambda(p, theta, omega, perturbation, rate_x, rate_y):
    control = partial(solve_dvhc, p, contraction=(rate_x, rate_y))
    run = model.simulate(p, constraint_state(p, theta, omega) + perturbation, 4, control)
    assert run.stop is None
    centres = p.radius * np.exp(1j * (run.states[:, 2] - p.phase))
    rho = run.states[:, :2] - np.column_stack([centres.real, centres.imag])
    np.testing.assert_allclose(rho[1:], rho[:-1] * (rate_x, rate_y), atol=1e-12)
    np.testing.assert_allclose(constraint_errors(p, run.states)[0], rho, atol=1e-14)


@given(models, angles, speeds, perturbations)
def test_a_deadbeat_design_zeroes_the_velocity_error_in_two_steps(p, theta, omega, perturbation):
    run = model.simulate(p, constraint_state(p, theta, omega) + perturbation, 3, partial(solve_dvhc, p, contraction=0))
    rho, d_rho = constraint_errors(p, run.states)
    np.testing.assert_allclose(d_rho[1], -rho[0] / run.times[1], atol=1e-10)
    np.testing.assert_allclose(d_rho[2:], np.zeros((2, 2)), atol=1e-10)


@given(models, angles, speeds)
def test_the_closed_loop_on_the_constraint_is_the_zero_dynamics(p, theta, omega):
    full = model.simulate(p, constraint_state(p, theta, omega), 3)
    reduced = model.simulate_zero_dynamics(p, theta, omega, 3)
    assert full.stop is None
    np.testing.assert_allclose(full.states, constraint_state(p, reduced.theta, reduced.omega), atol=1e-9)


@given(models, st.integers(-2, 2), speeds, perturbations)
def test_the_dvhc_is_continuous_where_sin_theta_is_zero(p, half_turns, omega, perturbation):
    states = np.tile(constraint_state(p, half_turns * math.pi, omega) + perturbation, (5, 1))
    states[:, 2] = half_turns * math.pi + np.array([-1e-10, -1e-15, 0, 1e-15, 1e-10])
    *values, status = solve_dvhc(p, states)
    assert not status.any()
    for value in values:
        np.testing.assert_allclose(value, value[2], rtol=1e-7, atol=1e-9)


@given(st.floats(0.1, 3.0), st.sampled_from([0, math.pi]), st.floats(12, 30))
def test_the_root_is_the_one_that_the_paper_chooses(theta, half, omega):
    p = Parameters()
    theta += half
    here, there = constraint_state(p, [theta, theta + p.step_angle], omega)
    cot = 1 / math.tan(theta)
    eta = there[:2] - here[:2]
    b = here[3] * cot + here[4]
    c = eta[0] * cot + eta[1]
    root = (b + (1 if half else -1) * math.sqrt(b * b - 2 * p.gravity * c)) / p.gravity
    assert solve_dvhc(p, here).flight_time == pytest.approx(root, rel=1e-9)


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        (PAPER_START, Feasibility.FEASIBLE),
        ([1, 0, math.pi / 2, 0, 1, 8], Feasibility.NO_REAL_ROOT),
        ([0, -1, 0, -3, 0, 8], Feasibility.NO_POSITIVE_ROOT),
        ([0, -1, 0, 0, 0, 8], Feasibility.NO_POSITIVE_ROOT),
        ([0, -1, 0, 6.6, 4.4, 30], Feasibility.OFF_THE_STICK),
    ],
)
def test_infeasibility_is_reported_with_its_cause(state, cause):
    assert solve_dvhc(Parameters(), state).status == cause
    stop = model.simulate(Parameters(), state, 1).stop
    if cause is Feasibility.FEASIBLE:
        assert stop is None
    else:
        assert cause.name in stop


def test_without_a_real_root_the_flight_is_the_closest_approach():
    # Thrown straight up along its own axis at 1 m/s, the stick is highest after 1/g.
    assert solve_dvhc(Parameters(), [1, 0, math.pi / 2, 0, 1, 8]).flight_time == pytest.approx(1 / 9.81)


@given(arrays(float, (8, 6), elements=st.floats(-1e3, 1e3)), st.sampled_from([0, 9.81]))
@example(np.array([[2e-311, -2.220446049250313e-16, 2e-311, 2e-311, 2e-311, 2e-311]]), 0)
def test_the_solution_is_always_finite(states, gravity):
    solution = solve_dvhc(Parameters(gravity=gravity), states)
    assert np.isfinite(solution).all()
    assert (solution.flight_time > 0).all()


@pytest.mark.parametrize("contraction", [1, -0.1, (0.5, 0.5, 0.5), math.nan, "half"])
def test_an_invalid_contraction_raises_an_error_that_names_it(contraction):
    with pytest.raises(ValueError, match="contraction"):
        solve_dvhc(Parameters(), PAPER_START, contraction)


@pytest.mark.parametrize("phase", [math.pi / 6, math.pi / 6 - math.pi])
def test_the_dvhc_and_the_zero_dynamics_agree_where_their_quadratics_degenerate(phase):
    p = Parameters(phase=phase)
    for theta in np.linspace(0.1, 6.2, 50):
        solution = solve_dvhc(p, constraint_state(p, theta, 8))
        reduced = model.simulate_zero_dynamics(p, theta, 8, 1)
        assert (solution.status == Feasibility.NO_POSITIVE_ROOT) == bool(reduced.stop)
        assert reduced.stop or reduced.omega[1] == pytest.approx(p.step_angle / solution.flight_time)


def test_a_change_of_spin_without_an_impulse_is_infeasible():
    p = Parameters(gravity=0)
    start, goal = constraint_state(p, [0, p.step_angle], 8)
    start[3:5] = goal[:2] - start[:2]  # It reaches the goal in 1 s without an impulse, but it turns faster than that.
    solution = solve_dvhc(p, start)
    assert abs(solution.impulse) < 1e-15
    assert solution.status in (Feasibility.ZERO_IMPULSE, Feasibility.OFF_THE_STICK)  # depending on rounding
