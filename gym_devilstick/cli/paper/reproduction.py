"""Runs the paper's experiments, and writes the table and the figures."""

from __future__ import annotations

import tempfile
from pathlib import Path

from gym_devilstick.cli.paper.experiments import Experiments
from gym_devilstick.cli.paper.values import compared_values
from gym_devilstick.evaluation.tables import markdown_table
from gym_devilstick.utils.file_formats import Format
from gym_devilstick.utils.files import PathLike, writable_folder, write_files
from gym_devilstick.utils.imports import require_extra

FORMAT = Format("paper")


def reproduce(out: PathLike) -> str:
    """Write values.md, values.json and the figures into `out`, and return the table."""
    require_extra("Drawing the paper's figures", "matplotlib")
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
    return text
