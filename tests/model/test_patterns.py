"""Patterns, against an ODE solver, the closed form of the back-and-forth orbits, and the paper's orbit."""

import math

import numpy as np
import pytest
from helpers import ELLIPSE, PATTERNS, flown
from hypothesis import given
from hypothesis import strategies as st

from gym_devilstick import model
from gym_devilstick.model.patterns import built_in_patterns

P = model.Parameters()
BUILT_IN = built_in_patterns(P.gravity)
# Mirroring in the vertical axis negates hx, θ, vx and ω.
MIRROR = np.array([-1, 1, -1, -1, 1, -1])


def orbit_of(pattern):
    return model.orbit_through(P, **(BUILT_IN[pattern] if isinstance(pattern, str) else pattern))


@pytest.mark.parametrize("pattern", [*PATTERNS, ELLIPSE], ids=[*PATTERNS, "ellipse"])
def test_an_ode_solver_flies_from_each_row_to_the_next(pattern):
    orbit = orbit_of(pattern)
    tolerance = 2e-3 if pattern is ELLIPSE else 1e-8  # with its rounded angles, the cycle does not close exactly
    following = np.roll(orbit.states, -1, axis=0)
    following[-1, 2] += math.tau * orbit.turns
    for state, impulse, offset, turn, expected in zip(
        orbit.states, orbit.impulses, orbit.offsets, orbit.step_angles, following, strict=True
    ):
        np.testing.assert_allclose(flown(state, impulse, offset, turn=turn), expected, atol=tolerance)


@pytest.mark.parametrize(("spin", "turn"), [(-6, -1.0), (9, 4.5), (-9, -7.0)])
def test_clockwise_and_long_flights_and_their_jacobians(spin, turn):
    state = np.array([0.3, -0.2, 0.7, 1.0, 2.0, spin])
    after, _ = model.hybrid_map(P, state, -0.4, 0.004, turn)
    np.testing.assert_allclose(after, flown(state, -0.4, 0.004, turn=turn), atol=1e-8)

    def step(point):
        return model.hybrid_map(P, point[:6], *point[6:], turn)[0]

    point = np.array([*state, -0.4, 0.004])
    differences = np.array([step(point + shift) - step(point - shift) for shift in 1e-6 * np.eye(8)]).T / 2e-6
    np.testing.assert_allclose(np.hstack(model.linearize(P, state, -0.4, 0.004, turn)), differences, atol=1e-5)
    with pytest.raises(ValueError, match="never reaches"):
        model.hybrid_map(P, state, -0.4, 0.004, -turn)


@given(st.floats(0.5, 1.3), st.floats(0.2, 0.6), st.floats(0.7, 1.4))
def test_back_and_forth_has_its_closed_form_also_with_unequal_flights(angle, half_width, ratio):
    """Along the stick, the speed of arrival is that of departure. That gives δ₁·δ₂ = 4x/(g·tan θ)."""
    product = 4 * half_width / (P.gravity * math.tan(angle))
    out, back = math.sqrt(product) * ratio, math.sqrt(product) / ratio
    turn = math.pi - 2 * angle
    stick = model.Parameters(length=10, inertia=P.inertia)
    orbit = model.orbit_through(stick, [angle, angle + turn, angle], [[half_width, 0], [-half_width, 0]], turn / back)

    impulse = P.mass * P.gravity * (out + back) / (2 * math.cos(angle))
    offset = P.inertia * turn * (1 / out + 1 / back) / impulse
    np.testing.assert_allclose(orbit.flight_times, [out, back])
    np.testing.assert_allclose(orbit.impulses, [impulse, -impulse])
    np.testing.assert_allclose(orbit.offsets, [offset, offset])
    np.testing.assert_allclose(orbit.step_angles, [turn, -turn])


@pytest.mark.parametrize(("name", "flight_time"), [("back-and-forth", 0.3), ("flip", 0.45)])
@pytest.mark.parametrize("gravity", [1.62, 9.81])
def test_the_two_hit_patterns_stay_symmetric_under_any_gravity(name, flight_time, gravity):
    stick = model.Parameters(gravity=gravity, length=2, inertia=P.inertia)
    orbit = model.orbit_through(stick, **built_in_patterns(gravity)[name])
    np.testing.assert_allclose(orbit.flight_times, flight_time)


@pytest.mark.parametrize(("name", "speed"), [("propeller", 8), ("fast-propeller", 12)])
def test_a_propeller_is_the_papers_orbit(name, speed):
    orbit, papers = orbit_of(name), model.periodic_orbit(P, speed)
    for field in ("states", "impulses", "offsets", "flight_times", "turns", "floquet_matrix"):
        np.testing.assert_allclose(getattr(orbit, field), getattr(papers, field), atol=1e-9)


def test_the_reverse_propeller_is_its_mirror_image():
    orbit, papers = orbit_of("reverse-propeller"), model.periodic_orbit(P)
    np.testing.assert_allclose(orbit.states, MIRROR * papers.states, atol=1e-9)
    np.testing.assert_allclose([orbit.impulses, orbit.offsets], [papers.impulses, -papers.offsets], atol=1e-9)


@pytest.mark.parametrize("pattern", ["back-and-forth", "flip", ELLIPSE], ids=["back-and-forth", "flip", "ellipse"])
def test_the_icpm_of_a_pattern_brings_a_simulation_to_it(pattern):
    orbit = orbit_of(pattern)
    start = orbit.states[0] + [0.02, -0.02, 0, 0.1, 0.1, 0.2]
    run = model.simulate(P, start, 20 * len(orbit), model.design_icpm(orbit, dead_zone=0))
    assert run.stop is None
    np.testing.assert_allclose(np.delete(run.states[-1] - orbit.states[0], 2), 0, atol=1e-3)


def test_an_orbit_that_is_made_by_hand_answers_for_its_own_points():
    ellipse = orbit_of(ELLIPSE)
    by_hand = model.Orbit(P, 1, ellipse.states, ellipse.impulses, ellipse.offsets, ellipse.flight_times)
    np.testing.assert_allclose(by_hand.target(ellipse.states[:, 2]), ellipse.states, atol=1e-12)
    np.testing.assert_allclose(model.design_icpm(by_hand)(ellipse.states).impulse, ellipse.impulses, atol=1e-3)
    with pytest.raises(ValueError, match="about its circle"):
        _ = by_hand.satisfies_assumption_1

    def speed_after_a_cycle(lead, speed):
        """With λ = 0 and without correction, the stick follows the constraint exactly."""
        rotated = by_hand.target(lead)
        last = by_hand.target(lead + ellipse.states[-1, 2])
        time = ellipse.step_angles[-1] / speed
        velocity = (rotated[:2] - last[:2]) / time - [0, P.gravity * time / 2]
        dvhc = model.design_icpm(by_hand, contraction=0, dead_zone=1e6)
        return model.simulate(P, [*rotated[:3], *velocity, speed], 6, dvhc).states[-1, 5]

    by_angle = (speed_after_a_cycle(1e-5, 9) - speed_after_a_cycle(-1e-5, 9)) / 2e-5
    by_speed = (speed_after_a_cycle(0, 9 + 1e-5) - speed_after_a_cycle(0, 9 - 1e-5)) / 2e-5
    np.testing.assert_allclose(by_hand.floquet_matrix[1], [by_angle, by_speed], rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"angles": [1.0472, 2.0944]}, "must have 3 entries"),
        ({"angles": [60, 120, 61]}, "first plus whole turns"),
        ({"angles": [1.0472, 1.0472 + math.tau, 1.0472]}, "Hits 1 and 2 have the same angle"),
        ({"angles": [1.0472, 2.2, 1.0472]}, r"does not close: after one cycle the speed is .* \([+-]\d+.\d+%\)"),
        ({"angles": [1.0472, math.nan, 1.0472]}, "must be finite"),
        ({"positions": [[0.38, 0]]}, "2 to 10,000 hits"),
        ({"positions": [[0, 0], [0, 0]]}, "All positions are the same"),
        ({"positions": [[-0.38, 0], [0.38, 0]]}, "at hit 1"),
        ({"positions": [[0.001, 0], [-0.001, 0]]}, "beyond the end of the stick"),
        ({"angles": [-50, 50, -50]}, "not in degrees"),
        ({"speed": -3}, "speed must be a number"),
    ],
)
def test_a_bad_pattern_is_refused_with_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        orbit_of(BUILT_IN["back-and-forth"] | change)


def test_two_hits_at_one_angle_are_refused_with_a_remedy_that_works():
    sketch = [[0.3, 0], [-0.3, 0], [0.3, 0.1], [-0.3, 0.1]]
    with pytest.raises(ValueError, match=r"Hits 1 and 3 have the same angle.*Move one of them by a degree"):
        model.fit_pattern(model.Parameters(), np.radians([60, 120, 60, 125, 60]), sketch)
    pattern = model.fit_pattern(model.Parameters(), np.radians([60, 120, 61, 125, 60]), sketch)
    assert len(model.orbit_through(model.Parameters(), **pattern)) == 4
