"""devilstick paper."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option


def paper(out: Annotated[Path, Option(metavar="DIR", help="Where the table and the figures go.")]) -> None:
    """Reproduce every simulation and figure of the paper, and compare its numbers with ours."""
    from gym_devilstick.paper.reproduction import reproduce

    print(reproduce(out))
    print(f"Wrote the table and the figures to {out}")
