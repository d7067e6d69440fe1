"""Files that another tool has saved again are read, or the error names the value."""

import json

import pytest
from helpers import ROOT

from gym_devilstick.agents import train
from gym_devilstick.agents.config import RunConfig
from gym_devilstick.agents.reporter import Progress
from gym_devilstick.agents.sweep import Summary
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
@pytest.mark.parametrize("version", [1.5, "one", "nan", 0, [1]])
def test_an_invalid_version_is_refused(tmp_path, name, version):
    with pytest.raises(ValueError, match="is damaged"):
        LOADERS[name](save_edited(tmp_path, name, version=version))


@pytest.mark.parametrize("name", ["run-ppo/config.json", "report.json", "sweep.json"])
def test_a_number_in_quotes_is_read_and_other_text_is_named(tmp_path, name):
    field = "episodes" if name == "sweep.json" else "seed"
    assert getattr(LOADERS[name](save_edited(tmp_path, name, **{field: "96"})), field) == 96
    with pytest.raises(ValueError, match=f"is damaged: {field} is 'many'"):
        LOADERS[name](save_edited(tmp_path, name, **{field: "many"}))


def test_a_folder_whose_config_cannot_be_read_gives_the_cause(tmp_path):
    save_edited(tmp_path, "run-ppo/config.json", version="one")
    with pytest.raises(ValueError, match="'one'"):
        train(tmp_path)
