"""NumPy's scalars work wherever Python's do."""

import json

import gymnasium as gym
import numpy as np
import pytest
from custom_envs import Windy
from helpers import PROPELLER

from gym_devilstick import evaluate, plot_basin, plot_sensitivity, rollout
from gym_devilstick.evaluation import Report

pytestmark = pytest.mark.filterwarnings("error")
NUMPY_ARGUMENTS = {
    "mass": np.float32(0.125),
    "gravity": np.int64(9),
    "length": np.array(0.5),
    "impulses_per_cycle": np.uint8(6),
    "action_units": np.str_("si"),
    "max_episode_steps": np.int32(4),
    "world": {"gravity": np.float16(8.5)},
    "world.start_spread": np.array(0.5),
}
PYTHON_ARGUMENTS = {
    "mass": 0.125,
    "gravity": 9,
    "length": 0.5,
    "impulses_per_cycle": 6,
    "action_units": "si",
    "max_episode_steps": 4,
    "world": {"gravity": 8.5, "start_spread": 0.5},
}


def test_a_report_from_numpy_scalars_equals_one_from_python_numbers(tmp_path):
    label = np.str_("mine")
    report = evaluate(
        {label: "lqr"}, episodes=np.int64(3), seed=np.uint8(2), env_kwargs=NUMPY_ARGUMENTS, reference=label
    )
    expected = evaluate({"mine": "lqr"}, episodes=3, seed=2, env_kwargs=PYTHON_ARGUMENTS)
    np.testing.assert_array_equal(report.returns["mine"], expected.returns["mine"])
    assert json.dumps(report.env_kwargs) == json.dumps(expected.env_kwargs)
    report.save(tmp_path / "report.json")
    assert str(Report.load(tmp_path / "report.json")) == str(report)


@pytest.mark.parametrize(
    ("source", "arguments"),
    [
        (Windy, {"wind": np.float32(0.25), "world.mass": np.array(0.125)}),
        (lambda: gym.make(PROPELLER, mass=np.float32(0.125), world={"gravity": np.int64(9)}), {}),
    ],
)
def test_an_own_envs_arguments_are_recorded_as_python_numbers(source, arguments):
    report = evaluate("lqr", source, episodes=1, env_kwargs={**arguments, "max_episode_steps": np.int8(2)})
    assert json.loads(json.dumps(report.env_kwargs)) == report.env_kwargs
    assert "np." not in str(report)


def test_a_rollout_takes_numpy_scalars():
    trajectory = rollout("random", seed=np.int64(2), env_kwargs=NUMPY_ARGUMENTS)
    np.testing.assert_array_equal(trajectory.states, rollout("random", seed=2, env_kwargs=PYTHON_ARGUMENTS).states)


@pytest.mark.slow
def test_the_plots_take_numpy_scalars():
    curves = plot_sensitivity("lqr", argument="max_episode_steps", values=np.arange(2, 4), episodes=np.int64(2))
    assert curves == plot_sensitivity("lqr", argument="max_episode_steps", values=[2, 3], episodes=2)
    grids = plot_basin("lqr", resolution=np.int8(3), seed=np.int64(1), env_kwargs=NUMPY_ARGUMENTS)
    assert grids["lqr"].shape == (3, 3)
