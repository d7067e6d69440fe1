import shlex
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT
from packaging.requirements import Requirement


@pytest.mark.skipif(sys.platform == "win32" or not shutil.which("make"), reason="it needs make and a POSIX shell")
@pytest.mark.slow
def test_a_venv_that_failed_once_is_made_afresh(tmp_path):
    def make(python):
        return subprocess.run(
            ["make", "-f", ROOT / "Makefile", ".venv/.made", f"PYTHON={python}"], cwd=tmp_path
        ).returncode

    (tmp_path / "broken.sh").write_text("mkdir -p .venv/bin; ln -s /bin/false .venv/bin/python; exit 1")
    assert make("sh broken.sh") != 0
    assert make(sys.executable) == 0
    assert (tmp_path / ".venv" / "bin" / "pip").exists()


@pytest.mark.skipif(sys.platform == "win32" or not shutil.which("make"), reason="it needs make and a POSIX shell")
@pytest.mark.parametrize("target", [".venv/.demo", ".venv/.dev"])
def test_torch_is_pinned_only_on_the_pythons_that_the_release_has_wheels_for(tmp_path, monkeypatch, target):
    monkeypatch.delenv("TORCH", raising=False)
    monkeypatch.delenv("MAKEFLAGS", raising=False)
    (tmp_path / "pyproject.toml").touch()
    command = ["make", "--dry-run", "-f", ROOT / "Makefile", target]
    recipe = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    (torch,) = [Requirement(word) for word in shlex.split(recipe) if word.startswith("torch")]
    assert torch.specifier == "==2.13.0"
    for version, has_wheels in (("3.10", True), ("3.14", True), ("3.15", False)):
        is_pinned = torch.marker is None or torch.marker.evaluate({"python_version": version})
        assert is_pinned == has_wheels
