"""The result of a sweep: statistics over the seeds of each env and algorithm, as a file and as a table."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from gym_devilstick.evaluation.statistics import INTERQUARTILE_SEEDS, Estimate, interquartile_mean, student_estimate
from gym_devilstick.evaluation.tables import markdown_table
from gym_devilstick.utils.file_formats import Format

FORMAT = Format("sweep", 3)
SUMMARY = "sweep.json"


@dataclass
class Group:
    """The runs of one algorithm on one task.

    Attributes:
        returns: The mean return of each seed.
        inputs: What the agents were given, in words. A file before version 3 does not have it.
    """

    env_id: str
    algo: str
    returns: dict[str, float]
    mean: Estimate
    interquartile_mean: Estimate
    inputs: str | None = None

    @classmethod
    def of(cls, env_id: str, algo: str, returns: dict[str, float], inputs: str | None = None) -> Group:
        scores = np.array(list(returns.values()))
        return cls(env_id, algo, returns, student_estimate(scores), interquartile_mean(scores), inputs)

    @property
    def has_many_seeds(self) -> bool:
        """Whether there are enough seeds to show the interquartile mean."""
        return len(self.returns) >= INTERQUARTILE_SEEDS


@dataclass
class Summary:
    """The content of sweep.json. `errors` has a message for each run that failed, by its folder."""

    episodes: int
    evaluation_seed: int
    groups: list[Group]
    errors: dict[str, str]

    def save(self, path: Path) -> None:
        content = asdict(self)
        for group in content["groups"]:
            group["mean"] = group["mean"]._asdict()
            group["interquartile_mean"] = group["interquartile_mean"]._asdict()
        FORMAT.write(path, content)

    @classmethod
    def load(cls, path: Path) -> Summary:
        return FORMAT.read(path, cls)

    def __str__(self) -> str:
        show_interquartile_mean = any(group.has_many_seeds for group in self.groups)
        header = ["task", "algorithm", "given", "seeds", "mean [95 %]"]
        if show_interquartile_mean:
            header.append("interquartile mean [95 %]")
        header += ["worst seed", "best seed"]

        rows = []
        for group in self.groups:
            row = [group.env_id, group.algo, group.inputs or "-", str(len(group.returns)), group.mean.text()]
            if show_interquartile_mean:
                row.append(group.interquartile_mean.text() if group.has_many_seeds else "-")
            row.append(f"{min(group.returns.values()):.2f}")
            row.append(f"{max(group.returns.values()):.2f}")
            rows.append(row)
        return markdown_table(header, rows, left=3)
