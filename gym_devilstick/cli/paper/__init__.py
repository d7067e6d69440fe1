"""`devilstick paper`: it runs the paper's experiments, and writes the table and the figures."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Annotated

from typer import Option

from gym_devilstick.evaluation.tables import markdown_table
from gym_devilstick.utils.file_formats import Format
from gym_devilstick.utils.files import writable_folder, write_files
from gym_devilstick.utils.imports import require_extra

FORMAT = Format("paper")


def paper(out: Annotated[Path, Option(metavar="DIR", help="The folder for the table and the figures.")]) -> None:
    """Reproduce the results of the original paper.

    This runs every simulation in the paper that the environments are based on, and draws its figures. It prints the
    published numbers beside the computed ones.
    """
    require_extra("Drawing the paper's figures", "matplotlib")
    from gym_devilstick.cli.paper.experiments import Experiments, compared_values
    from gym_devilstick.cli.paper.figures import draw_all_figures

    folder = writable_folder(out)
    experiments = Experiments()
    rows = compared_values(experiments)
    cells = ([row.quantity, row.paper, row.computed, "agrees" if row.agrees else "DIFFERS"] for row in rows)
    notes = "\n".join(f"- {row.quantity}: {row.note}" for row in rows if row.note)
    table = markdown_table(["quantity", "paper", "computed", "verdict"], cells, left=4)
    text = f"{table}\n\n{notes}\n"
    files = {
        "values.md": text.encode(),
        "values.json": FORMAT.text({"rows": [row._asdict() for row in rows]}).encode(),
    }
    # Earlier results are replaced only when every new file is ready.
    with tempfile.TemporaryDirectory() as figures:
        draw_all_figures(experiments, Path(figures))
        files |= {path.name: path.read_bytes() for path in sorted(Path(figures).iterdir())}
    write_files(folder, files)
    print(text)
    print(f"Wrote the table and the figures to {out}")
