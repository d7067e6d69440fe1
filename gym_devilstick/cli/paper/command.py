"""devilstick paper."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option


def paper(out: Annotated[Path, Option(metavar="DIR", help="The folder for the table and the figures.")]) -> None:
    """Reproduce the results of the original paper.

    This runs every simulation in the paper that the environments are based on, and draws its figures. It prints the
    published numbers beside the computed ones.
    """
    from gym_devilstick.cli.paper.reproduction import reproduce

    print(reproduce(out))
    print(f"Wrote the table and the figures to {out}")
