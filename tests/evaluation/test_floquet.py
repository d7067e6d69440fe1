"""`floquet_multipliers`, against the linearisations with which the controllers are designed."""

from functools import reduce

import gymnasium as gym
import numpy as np
import pytest
from helpers import BACK_AND_FORTH, ELLIPSE, PROPELLER, ROBUST, ROUGH

from gym_devilstick import floquet_multipliers, model
from gym_devilstick.baselines import ICPM, LQR
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.wrappers import History, OrbitRelative

pytestmark = pytest.mark.filterwarnings("error")
TASKS = [{}, {"mass": 2, "radius": 0.3, "target_speed": 15}, {"pattern": "flip"}, {"pattern": ELLIPSE}]


def magnitudes(matrix):
    return np.sort(np.abs(np.linalg.eigvals(matrix)))[::-1]


@pytest.mark.parametrize("arguments", TASKS)
def test_the_icpm_has_the_eigenvalues_of_its_design_and_the_dvhc_has_a_one(arguments):
    icpm = ICPM(gym.make(PROPELLER, **arguments))
    found, expected = np.abs(floquet_multipliers(icpm, env_kwargs=arguments)), magnitudes(icpm.A + icpm.B @ icpm.K)
    assert found[0] == pytest.approx(expected[0], abs=3e-4)
    np.testing.assert_allclose(found, expected, atol=0.01)
    assert floquet_multipliers("dvhc", env_kwargs=arguments)[0] == pytest.approx(1, abs=1e-3)


def test_the_lqr_has_those_of_its_periodic_gains_whatever_the_noise():
    lqr = LQR(gym.make(ROBUST), input_weight=30)
    orbit = lqr.task.orbit
    a, b = model.linearize(orbit.parameters, orbit.states, orbit.impulses, orbit.offsets)
    closed = np.delete(np.delete(a, 2, axis=1), 2, axis=2) + np.delete(b, 2, axis=1) @ lqr.K
    expected = magnitudes(reduce(np.matmul, closed[::-1]))
    np.testing.assert_allclose(np.abs(floquet_multipliers(lqr, ROBUST)), expected, atol=2e-3)


@pytest.mark.parametrize("env_id", [PROPELLER, BACK_AND_FORTH])
def test_the_shipped_ppo_is_stable(env_id):
    multipliers = floquet_multipliers("ppo", env_id)
    assert multipliers.shape == (5,)
    assert 0 < abs(multipliers[0]) < 0.5


def test_it_linearises_about_the_motion_in_a_changed_world():
    nominal, heavier = (floquet_multipliers("lqr", env_kwargs={"world": {"mass": mass}})[0] for mass in (0.1, 0.105))
    assert abs(nominal - heavier) > 1e-3


def lqr_with_a_history(observation):
    return LQR(gym.make(PROPELLER)).predict(observation[:7])[0] + 0.01 * observation[-2:]


@pytest.mark.parametrize(
    ("policy", "env_id", "message"),
    [
        ("adaptive-lqr", PROPELLER, "has a memory"),
        ("ekf-lqr", PROPELLER, "has a memory"),
        ("ppo", ROBUST, "has a memory"),
        (Wrapped(lqr_with_a_history, lambda env: History(env, 1)), PROPELLER, "has a memory"),
        (Wrapped(lambda _: np.zeros(2), OrbitRelative), PROPELLER, "does not settle"),
        ("lqr", ROUGH, "observation_delay"),
    ],
)
def test_what_has_no_five_multipliers_is_refused(policy, env_id, message):
    with pytest.raises(ValueError, match=message):
        floquet_multipliers(policy, env_id)
