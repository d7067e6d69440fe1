"""Some tools save every number of a JSON file in quotes. Each such number is read, or the error names it."""

import copy
import json
from dataclasses import asdict

import pytest
from helpers import ROOT

from gym_devilstick.agents.sweeps.summary import Summary
from gym_devilstick.agents.training.config import RunConfig
from gym_devilstick.agents.training.run_folder import Progress
from gym_devilstick.evaluation import Report

FROZEN = ROOT / "tests" / "frozen"
LOADERS = {
    "config.json": RunConfig.load,
    "progress.json": lambda path: Progress.load(path.parent),
    "report.json": Report.load,
    "sweep.json": Summary.load,
}
FILES = sorted(path.relative_to(FROZEN).as_posix() for name in LOADERS for path in FROZEN.glob(f"v*/**/{name}"))


def paths_of_numbers(value, path=()):
    """Yield the keys that lead to each number. Of a list, only the first item is used."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from paths_of_numbers(item, (*path, key))
    elif isinstance(value, list) and value:
        yield from paths_of_numbers(value[0], (*path, 0))
    elif type(value) in (int, float):
        yield path


def problem_with_quotes(document, keys, file):
    """Put one number in quotes and load the file. Return what is wrong with the result, if anything."""
    load = LOADERS[file.name]
    file.write_text(json.dumps(document))
    expected = load(file)
    edited = copy.deepcopy(document)
    parent = edited
    for key in keys[:-1]:
        parent = parent[key]
    parent[keys[-1]] = str(parent[keys[-1]])
    file.write_text(json.dumps(edited))
    try:
        loaded = load(file)
    except ValueError as error:
        if file.name in str(error) and "without quotes" in str(error):
            return None
        return str(error)
    if repr(asdict(loaded)) != repr(asdict(expected)):
        return "It was read as text."
    return None


@pytest.mark.parametrize("name", FILES)
def test_each_number_in_quotes_is_read_or_named(tmp_path, name):
    document = json.loads((FROZEN / name).read_bytes())
    file = tmp_path / (FROZEN / name).name
    paths = list(paths_of_numbers(document))
    if file.name == "report.json":  # it only displays its env_kwargs, and a user's own argument may be text
        paths = [keys for keys in paths if keys[0] != "env_kwargs"]
    problems = {keys: problem_with_quotes(document, keys, file) for keys in paths}
    assert len(problems) > 3
    assert {keys: problem for keys, problem in problems.items() if problem} == {}
