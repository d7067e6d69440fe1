"""An existing run is replaced only on request."""

import pytest
from filelock import FileLock

pytestmark = pytest.mark.usefixtures("no_curves")


def read_files(folder):
    paths = [path for path in folder.rglob("*") if path.is_file() and path.name != ".lock"]
    return {path.relative_to(folder): path.read_bytes() for path in paths}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "already holds a run"),
        ({"resume": True, "seed": 9}, "seed 0, not 9"),
        ({"overwrite": True, "hyperparameters": {"gama": 0.9}}, "Did you mean 'gamma'"),
        ({"overwrite": True, "hyperparameters": {"clip_range": "wide"}}, "clip_range must be"),
        ({"overwrite": True, "hyperparameters": {"ent_coef": (0, 1)}}, "ent_coef must be"),
        ({"resume": True, "algo": "sac"}, "do not fit another env or algorithm"),
        ({"overwrite": True, "resume": True}, "Choose one"),
    ],
)
def test_a_refused_call_leaves_the_old_run_unchanged(finished_run, train_tiny, options, message):
    before = read_files(finished_run)
    with pytest.raises((OSError, ValueError), match=message):
        train_tiny(finished_run, **options)
    assert read_files(finished_run) == before


def test_a_run_that_another_process_is_training_is_not_replaced(finished_run, train_tiny):
    before = read_files(finished_run)
    with FileLock(finished_run / ".lock"), pytest.raises(OSError, match="Another process"):
        train_tiny(finished_run, overwrite=True)
    assert read_files(finished_run) == before


def test_overwrite_replaces_the_run_and_keeps_other_files(finished_run, train_tiny):
    (finished_run / "notes.txt").write_text("mine")
    old_policy = (finished_run / "policy.npz").read_bytes()
    train_tiny(finished_run, steps=32, seed=9, overwrite=True)
    assert (finished_run / "policy.npz").read_bytes() != old_policy
    assert (finished_run / "notes.txt").read_text() == "mine"


def test_the_config_of_another_program_is_not_mistaken_for_a_run(tmp_path, train_tiny):
    (tmp_path / "config.json").write_text("{}")
    with pytest.raises(FileExistsError, match="Choose another folder"):
        train_tiny(tmp_path, overwrite=True)
    assert (tmp_path / "config.json").read_text() == "{}"
