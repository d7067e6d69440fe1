"""Run the code in docs/other-libraries.md, each section in a new virtual environment.

    python scripts/check_other_libraries.py            # every section
    python scripts/check_other_libraries.py skrl sbx   # some of them

It needs bash, and uses uv if that is on the PATH, because uv shares packages between environments. torch is the
release that the Makefile names, or the requirement in the environment variable TORCH. On Linux that is a CUDA build of
several GB, unless PIP_FIND_LINKS (UV_FIND_LINKS for uv) names a folder that holds a CPU build.
"""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs" / "other-libraries.md"
PIP_INSTALL = "pip install "


class Block(NamedTuple):
    language: str
    code: str


class Section(NamedTuple):
    """The packages that a section's first block installs, and its other blocks."""

    requirements: list[str]
    blocks: list[Block]


def read_sections() -> dict[str, Section]:
    """Return the page's sections by their headings, in lower case and with hyphens."""
    sections = {}
    for text in re.split(r"^## ", PAGE.read_text("utf-8"), flags=re.MULTILINE)[1:]:
        heading = text.splitlines()[0]
        matches = re.findall(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
        blocks = [Block(language, code) for language, code in matches]
        if len(blocks) < 2 or not blocks[0].code.startswith(PIP_INSTALL):
            sys.exit(f"The section {heading!r} must have a block with `pip install`, and then the code to run.")
        requirements = shlex.split(blocks[0].code.removeprefix(PIP_INSTALL))
        sections[heading.lower().replace(" ", "-")] = Section(requirements, blocks[1:])
    return sections


def torch_requirement() -> str:
    (default,) = re.findall(r"^TORCH \?= (.*)$", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    return os.environ.get("TORCH", default)


def make_venv(venv: Path, requirements: list[str]) -> None:
    """Make a virtual environment that holds this package and the requirements."""
    constraints = venv.with_name("constraints.txt")
    constraints.write_text(torch_requirement(), "utf-8")
    python = venv / "bin" / "python"
    if shutil.which("uv"):
        subprocess.run(["uv", "venv", "--quiet", "--python", sys.executable, venv], check=True)
        install = ["uv", "pip", "install", "--python", python]
    else:
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        install = [python, "-m", "pip", "install"]
    subprocess.run([*install, "--quiet", "--constraint", constraints, "--editable", ROOT, *requirements], check=True)


def run_blocks(blocks: list[Block], venv: Path, folder: Path) -> str:
    """Run each block in a process of its own, and return what the last one printed."""
    environment = os.environ | {
        "PATH": f"{venv / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "WANDB_MODE": "disabled",  # in case that a later release of a library logs there by default
    }
    printed = ""
    for block in blocks:
        if block.language == "python":
            script = folder / "example.py"
            script.write_text(block.code, "utf-8")
            command = [venv / "bin" / "python", script]
        else:
            command = ["bash", "-e", "-c", block.code]
        process = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)
        printed = process.stdout
        print(printed, end="", flush=True)
        process.check_returncode()
    return printed


def section_works(section: Section) -> bool:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "agents").mkdir()
        shutil.copy(ROOT / "agents" / "rl_zoo.yml", folder / "agents")
        try:
            make_venv(folder / ".venv", section.requirements)
            printed = run_blocks(section.blocks, folder / ".venv", folder)
        except subprocess.CalledProcessError:  # the process has printed its own error
            return False
    # `evaluate` raises no error for a policy that fails. It names the policy in its report.
    return "shared episodes" in printed and " failed: " not in printed


def main() -> None:
    sections = read_sections()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)}")
    names = parser.parse_args().names or list(sections)
    for name in names:
        if name not in sections:
            parser.error(f"Unknown section {name!r}. Choose from: {', '.join(sections)}.")

    failed = []
    for name in names:
        print(f"== {name}", flush=True)
        start = time.monotonic()
        if not section_works(sections[name]):
            failed.append(name)
        print(f"== {name} took {time.monotonic() - start:.0f} s", flush=True)
    if failed:
        sys.exit(f"These sections failed: {', '.join(failed)}.")
    print("Every section that was checked works.")


if __name__ == "__main__":
    main()
