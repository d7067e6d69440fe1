import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gym_devilstick.model import Parameters, hybrid_map, linearize


@given(st.integers(0, 2**32))
def test_linearize_is_the_central_difference_of_the_map(seed):
    rng = np.random.default_rng(seed)
    mass, length, gravity, step_angle = rng.uniform([0.05, 0.3, 0, 0.1], [3, 2, 20, 3])
    p = Parameters(mass=mass, length=length, gravity=gravity, step_angle=step_angle)
    state = rng.uniform([-2, -2, -7, -9, -9, 4], [2, 2, 7, 9, 9, 20])
    inputs = rng.uniform(-1, 1, 2) * [8 * mass, 0.02 * length**2]
    shifted = np.append(state, inputs) + 1e-6 * np.array([np.eye(8), -np.eye(8)])
    ahead, behind = hybrid_map(p, shifted[..., :6], shifted[..., 6], shifted[..., 7])[0]
    expected = (ahead - behind).T / 2e-6
    np.testing.assert_allclose(np.hstack(linearize(p, state, *inputs)), expected, rtol=1e-6, atol=1e-6)


def test_a_batch_gives_the_same_jacobians_as_single_states():
    p = Parameters()
    states = np.random.default_rng(0).uniform(4, 8, (2, 3, 6))
    a, b = linearize(p, states, [0.5, 0.6, 0.7], 0.001)
    assert (a.shape, b.shape) == ((2, 3, 6, 6), (2, 3, 6, 2))
    np.testing.assert_allclose(np.hstack([a[1, 2], b[1, 2]]), np.hstack(linearize(p, states[1, 2], 0.7, 0.001)))
    assert linearize(p, states[0, 0], [0.5, 0.6], 0.0)[0].shape == (2, 6, 6)


def test_invalid_input_raises_an_error_that_names_the_problem():
    p = Parameters()
    states = np.random.default_rng(0).uniform(4, 8, (2, 3, 6))
    for arguments, message in (
        ((states[0, 0, :5], 1, 0), "6 numbers"),
        ((states, np.nan, 0), "finite"),
        ((states, 1, -1), "never"),
    ):
        with pytest.raises(ValueError, match=message):
            linearize(p, *arguments)
