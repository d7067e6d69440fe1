"""Programs written against an earlier release keep working: the public interface may grow, never shrink."""

import dataclasses
import importlib
import inspect
import json
import pkgutil

import gymnasium as gym
import typer
import yaml
from helpers import ALL_IDEAL_IDS, ROOT, python
from packaging.version import Version

import gym_devilstick
from gym_devilstick.cli import app
from gym_devilstick.envs import DevilStickVectorEnv, task_of


def parameters(function):
    return [
        f"{name}={each.default!r}" if each.default is not each.empty else name
        for name, each in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def own_members(cls):
    """Return what a class and its bases in this package define. Where it is defined is not part of the promise."""
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("gym_devilstick")]
    return {name: member for base in ours for name, member in vars(base).items()}


def members(name, value):
    if inspect.isclass(value):
        yield name, parameters(value.__init__) if inspect.isfunction(vars(value).get("__init__")) else []
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        for key, member in (dict.fromkeys(fields) | own_members(value)).items():
            if not key.startswith("_"):
                yield f"{name}.{key}", parameters(member) if inspect.isfunction(member) else []
    else:
        yield name, parameters(value) if callable(value) else []


def surface():
    packages = [each.name for each in pkgutil.iter_modules(gym_devilstick.__path__, "gym_devilstick.") if each.ispkg]
    found = {}
    for module in map(importlib.import_module, ["gym_devilstick", *packages]):
        for name in module.__all__:
            found.update(members(f"{module.__name__}.{name}", getattr(module, name)))
    for name, command in typer.main.get_command(app).commands.items():
        found |= {f"devilstick {name} {flag}": [] for option in command.params for flag in option.opts}
    for env_id in ALL_IDEAL_IDS:
        found |= {f"{env_id} {name}": [repr(value)] for name, value in task_of(gym.make(env_id)).arguments.items()}
    return found


def promised():
    """Return the public interface of each release, oldest first. A later file lists only what is new or longer."""
    files = [ROOT / "tests" / "frozen" / "public.json", *sorted(ROOT.glob("tests/frozen/*/public.json"))]
    return [json.loads(file.read_bytes()) for file in files]


def test_nothing_public_is_lost():
    found = surface()
    for release in promised():
        for name, old in release.items():
            new = found[name]
            if old[-1:] == new[-1:] == ["arguments"]:  # `**arguments` stays behind any new parameter
                old, new = old[:-1], new[:-1]
            # A parameter may gain a default.
            kept = [now if "=" in before else now.partition("=")[0] for before, now in zip(old, new, strict=False)]
            assert kept == old or new[: len(old)] == old, name
            assert all("=" in parameter for parameter in new[len(old) :]), name


def test_nothing_is_public_by_accident():
    frozen = {name: value for release in promised() for name, value in release.items()}
    assert surface() == frozen, "If the new names are meant to be public, run scripts/freeze.py."


def test_the_model_needs_no_gymnasium():
    code = "from gym_devilstick import model; print(len(model.periodic_orbit(model.Parameters())))"
    assert python(code, without=["gymnasium"]) == "6\n"


def test_making_an_env_imports_little_and_tab_completion_shows_the_rest():
    code = """
import gymnasium, gym_devilstick
gymnasium.make("DevilStickPropellerRough-v0").reset()
print({*sys.argv[1:]} & {*sys.modules})
print("evaluate" in dir(gym_devilstick), "linearize" in dir(gym_devilstick.model))
"""
    later = ["numba", "scipy", DevilStickVectorEnv.__module__, gym_devilstick.evaluate.__module__]
    assert python(code, *later) == "set()\nTrue True\n"


def test_the_version_is_above_every_earlier_release_and_the_citation_has_it():
    # By commit. Add each new release.
    releases = {"809021c": "1.0.0", "ee4fe88": "1.0.0", "04b6f6d": "1.1.0", "d8187a2": "1.2.0"}
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == gym_devilstick.__version__
    assert Version(gym_devilstick.__version__) > max(map(Version, releases.values()))
