import shutil
import subprocess
import sys

import pytest
from helpers import ROOT


@pytest.mark.skipif(sys.platform == "win32" or not shutil.which("make"), reason="it needs make and a POSIX shell")
def test_a_venv_that_failed_once_is_made_afresh(tmp_path):
    def make(python):
        return subprocess.run(
            ["make", "-f", ROOT / "Makefile", ".venv/.made", f"PYTHON={python}"], cwd=tmp_path
        ).returncode

    (tmp_path / "broken.sh").write_text("mkdir -p .venv/bin; ln -s /bin/false .venv/bin/python; exit 1")
    assert make("sh broken.sh") != 0
    assert make(sys.executable) == 0
    assert (tmp_path / ".venv" / "bin" / "pip").exists()
