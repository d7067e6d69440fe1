"""The numbers of the basin and sensitivity plots are those of single episodes and of `evaluate`."""

import numpy as np
import pytest
from helpers import play

from gym_devilstick import evaluate, plot_basin, plot_sensitivity
from gym_devilstick.baselines import ICPM, LQR

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


def test_the_basin_is_what_single_episodes_give(env, tmp_path):
    grid = plot_basin("icpm", tmp_path / "basin.png", x="hx", y="vx", resolution=7)["icpm"]
    icpm = ICPM(env)
    orbit_point = env.unwrapped.task.orbit.states[0]
    for row, vx in enumerate(np.linspace(-8, 8, 7)):
        for column, hx in enumerate(np.linspace(-1.5, 1.5, 7)):
            end = play(env, icpm, state=np.add(orbit_point, [hx, 0, 0, vx, 0, 0]))[-1]
            assert (grid[row, column] > 0) == end["is_success"]
            assert (grid[row, column] < 0) == (end["failure"] > 0)
    assert grid.min() < 0 < grid.max()
    assert (tmp_path / "basin.png").stat().st_size > 10_000


def test_a_point_of_a_sensitivity_curve_is_what_evaluate_gives():
    curves = plot_sensitivity(["lqr", "adaptive-lqr"], argument="mass_spread", values=[0, 0.2], episodes=50)
    assert curves["lqr"][1] == evaluate("lqr", episodes=50, env_kwargs={"mass_spread": 0.2}).metrics["lqr"]["return"]
    assert curves["lqr"][1].high < curves["adaptive-lqr"][1].low


def test_sensitivity_draws_the_other_curves_if_one_policy_fails(tmp_path):
    policies = {"lqr": "lqr", "broken": lambda _: None}
    with pytest.raises(ValueError, match="broken failed"):
        plot_sensitivity(policies, tmp_path / "curves.png", argument="mass_spread", values=[0, 0.2], episodes=2)
    assert (tmp_path / "curves.png").exists()


def test_sensitivity_does_not_warn_that_it_changes_a_policys_task(env):
    assert len(plot_sensitivity(LQR(env), argument="gravity", values=[9, 10], episodes=2)["LQR"]) == 2


def test_a_single_value_shows_its_interval():
    curves = plot_sensitivity("lqr", argument="mass_spread", values=[0.1], episodes=10)
    (estimate,) = curves["lqr"]
    (bar,) = curves.figure.axes[0].collections[-1].get_segments()
    assert bar.tolist() == [[0.1, estimate.low], [0.1, estimate.high]]
