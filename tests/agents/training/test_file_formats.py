"""Files that another tool has saved again are read, or the error names the value."""

import json

import pytest
from helpers import ROOT

from gym_devilstick.agents import train
from gym_devilstick.agents.sweeps.summary import Summary
from gym_devilstick.agents.training.config import RunConfig
from gym_devilstick.agents.training.run_folder import Progress
from gym_devilstick.evaluation import Report

FROZEN = ROOT / "tests" / "frozen" / "v2"
LOADERS = {
    "run-ppo/config.json": RunConfig.load,
    "run-ppo/progress.json": lambda path: Progress.load(path.parent),
    "report.json": Report.load,
    "sweep.json": Summary.load,
}


def save_edited(folder, name, **changes):
    path = folder / (FROZEN / name).name
    path.write_text(json.dumps(json.loads((FROZEN / name).read_bytes()) | changes))
    return path


@pytest.mark.parametrize("name", LOADERS)
@pytest.mark.parametrize("spell", [float, str, "{}.0".format])
def test_a_version_is_read_as_a_float_or_in_quotes(tmp_path, name, spell):
    version = json.loads((FROZEN / name).read_bytes())["version"]
    path = save_edited(tmp_path, name, version=spell(version))
    assert repr(LOADERS[name](path)) == repr(LOADERS[name](FROZEN / name))


@pytest.mark.parametrize("name", LOADERS)
@pytest.mark.parametrize("version", [1.5, "one", "nan", 0, True, [1]])
def test_an_invalid_version_is_named(tmp_path, name, version):
    with pytest.raises(ValueError, match="version must be a whole number") as error:
        LOADERS[name](save_edited(tmp_path, name, version=version))
    assert f"not {version!r}" in str(error.value)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("run-ppo/config.json", {"steps": "96"}, "steps must be a whole number, not '96'"),
        ("run-ppo/config.json", {"hyperparameters": {"gamma": "0.9"}}, "gamma must be a number.*not '0.9'"),
        ("run-ppo/config.json", {"env_kwargs": {"gravity": "9"}}, "gravity must be a number.*not '9'"),
        ("run-ppo/progress.json", {"baselines": {"lqr": "7.5"}}, "baselines.lqr must be a number, not '7.5'"),
        ("report.json", {"seed": "0"}, "seed must be a whole number, not '0'"),
        ("sweep.json", {"episodes": "5"}, "episodes must be a whole number, not '5'"),
    ],
)
def test_a_number_in_quotes_is_named(tmp_path, name, changes, message):
    with pytest.raises(ValueError, match=f"{message}.*without quotes"):
        LOADERS[name](save_edited(tmp_path, name, **changes))


def test_a_folder_whose_config_cannot_be_read_gives_the_cause(tmp_path):
    save_edited(tmp_path, "run-ppo/config.json", version="one")
    with pytest.raises(FileExistsError, match="not 'one'"):
        train(tmp_path)
