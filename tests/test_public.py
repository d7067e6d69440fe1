"""What importing the package gives, and what it costs. The manual's code blocks test the rest of the interface."""

import yaml
from helpers import ROOT, python
from packaging.version import Version

import gym_devilstick
from gym_devilstick.envs import DevilStickVectorEnv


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
    later = ["numba", "scipy", "pydantic", DevilStickVectorEnv.__module__, gym_devilstick.evaluate.__module__]
    assert python(code, *later) == "set()\nTrue True\n"


def test_the_version_is_above_every_earlier_release_and_the_citation_has_it():
    # By commit. Add each new release.
    releases = {"809021c": "1.0.0", "ee4fe88": "1.0.0", "04b6f6d": "1.1.0", "d8187a2": "1.2.0", "10d52bc": "1.3.0"}
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == gym_devilstick.__version__
    assert Version(gym_devilstick.__version__) > max(map(Version, releases.values()))
