"""The paper's numbers, against an independent double-precision computation of each."""

import json

import numpy as np
import pytest
from helpers import ROOT
from pytest import approx  # noqa: PT013

from gym_devilstick import model
from gym_devilstick.cli import paper


@pytest.fixture(scope="module")
def runs():
    return paper.Experiments()


def test_the_dvhc_runs_have_the_reference_speed_and_durations(runs):
    assert (runs.dvhc.states[-1, 5], runs.dvhc.duration) == approx((9.996256, 2.908733), abs=1e-6)
    assert runs.dvhc_off_grid.duration == approx(3.917, abs=5e-4)
    assert runs.dvhc_same_errors.duration == approx(3.05, abs=5e-3)


def test_the_orbit_has_the_reference_state_and_inputs(runs):
    assert runs.printed_design.fixed_point == approx([0.8660, -0.5, 6.6159, 3.1777, 8], abs=5e-5)
    assert (runs.orbit.impulses[1], runs.orbit.offsets[1]) == approx((0.7639, -0.0041), abs=5e-5)
    assert runs.orbit.states[0, 4] == approx(-4.4618, abs=5e-5)


def test_the_icpm_run_has_the_reference_errors_and_corrects_three_times(runs):
    assert runs.icpm.duration == approx(4.049457, abs=1e-6)
    errors = np.linalg.norm(np.delete(runs.icpm.states[1::6], 2, axis=1) - runs.printed_design.fixed_point, axis=1)
    assert errors == approx([2.45429, 0.21809, 0.01221, 0.00054], abs=5e-6)
    uncorrected = model.solve_dvhc(runs.parameters, runs.icpm.states[:-1]).impulse
    assert (np.flatnonzero(np.abs(runs.icpm.impulses - uncorrected) > 1e-12) + 1).tolist() == [2, 8, 14]


def test_forward_differences_give_the_printed_matrices(runs):
    for name in "ABK":
        np.testing.assert_allclose(getattr(runs.printed_design, name), getattr(paper, f"PRINTED_{name}"), atol=5e-5)
    assert runs.accurate_design.B[:, 1] == approx([0, -1.5385, -30.4257, -8.7659, -36.7908], abs=5e-5)


def test_the_pair_is_stabilisable_but_of_rank_three(runs):
    a, b = runs.accurate_design.A, runs.accurate_design.B
    singular = np.linalg.svd(model.controllability_matrix(a, b), compute_uv=False)
    assert singular == approx([98, 9.5, 0.26, 0, 0], rel=0.02, abs=1e-8)
    assert not model.is_controllable(a, b)
    assert model.is_stabilisable(a, b)


def test_a_deadbeat_design_and_the_impulse_alone_both_stabilise(runs):
    deadbeat = runs.deadbeat_design
    alone = runs.impulse_only_design
    assert not model.is_controllable(deadbeat.A, deadbeat.B)
    assert not model.is_controllable(alone.A, alone.B[:, 0])
    assert not alone.K[1].any()
    assert max(runs.remaining_error(deadbeat), runs.remaining_error(alone)) < 1e-9
    assert runs.remaining_error(None) > 0.2  # the DVHC alone stays at ω = 8.2


def test_the_aperiodic_run_has_the_reference_start_speed_and_duration(runs):
    assert runs.aperiodic.duration == approx(3.499332, abs=1e-6)
    assert runs.aperiodic.states[-1, 5] == approx(9.7741, abs=5e-5)
    assert runs.aperiodic.states[0, :2] == approx([0.0100, -1.0000], abs=6e-5)
    assert runs.aperiodic_as_printed.duration == approx(3.531, abs=5e-4)


def test_the_zero_dynamics_drifts_by_the_reference_amounts(runs):
    drifts = [*runs.sixths[1:], *runs.sevenths[1:]]
    assert [drift.steps for drift in drifts] == [516, 1200, 1197, 1197]
    assert [drift.drift_percent for drift in drifts] == approx([-7.4799, -5.0475e-8, 8.4108, 4.5355e-3], rel=1e-4)
    assert runs.sixths[1].stop.startswith("Step 519 has no real root")


def test_the_slowest_orbit_lies_between_7_25_and_7_3_rad_per_s(runs):
    assert model.periodic_orbit(runs.parameters, 7.3).impulses[3] < 0
    with pytest.raises(ValueError, match="No periodic orbit"):
        model.periodic_orbit(runs.parameters, 7.25)


def read_verdicts(folder):
    rows = json.loads((folder / "values.json").read_bytes())["rows"]
    return [(row["quantity"], row["agrees"], row["computed"][:5]) for row in rows]


@pytest.mark.slow
def test_the_command_writes_the_published_files_and_verdicts(cli, tmp_path):
    new = tmp_path / "new"
    published = ROOT / "baselines" / "paper"
    printed = cli("paper", "--out", new)
    assert printed.count("DIFFERS") == 9
    assert {path.name for path in new.iterdir()} == {path.name for path in published.iterdir()}
    assert len(list(published.glob("*.png"))) == 10
    assert read_verdicts(new) == read_verdicts(published)
