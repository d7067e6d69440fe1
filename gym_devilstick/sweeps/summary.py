"""A sweep's result: each group's returns over its seeds, as a file and as a table."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gym_devilstick.evaluation.statistics import INTERQUARTILE_SEEDS, Estimate, interquartile_mean, student_estimate
from gym_devilstick.evaluation.tables import label_with_note, markdown_table
from gym_devilstick.utils.file_formats import Format, parse_record, report_damage

FORMAT, SUMMARY = Format("sweep", 2), "sweep.json"


@dataclass
class Group:
    """The runs of one algorithm on one task. `returns` has each seed's mean return."""

    env_id: str
    algo: str
    returns: dict[str, float]
    mean: Estimate
    interquartile_mean: Estimate

    @classmethod
    def of(cls, env_id: str, algo: str, returns: dict[str, float]) -> Group:
        scores = np.array(list(returns.values()))
        return cls(env_id, algo, returns, student_estimate(scores), interquartile_mean(scores))


@dataclass
class Summary:
    episodes: int
    evaluation_seed: int
    groups: list[Group]
    errors: dict[str, str]

    def save(self, path: Path) -> None:
        groups = [
            {name: part._asdict() if isinstance(part, Estimate) else part for name, part in vars(group).items()}
            for group in self.groups
        ]
        FORMAT.write(path, {**vars(self), "groups": groups})

    @classmethod
    def load(cls, path: Path) -> Summary:
        content = FORMAT.parse(path.read_bytes(), path)
        with report_damage(path):
            for group in content["groups"]:
                if "mean" not in group:  # version 1
                    group["mean"] = student_estimate(np.array(list(group["returns"].values()), float))._asdict()
        return parse_record(cls, content, path)

    def __str__(self) -> str:
        enough = [len(group.returns) >= INTERQUARTILE_SEEDS for group in self.groups]
        trimmed = ["interquartile mean [95 %]"] * any(enough)
        rows = (
            [
                group.env_id,
                label_with_note(group.algo, {"apg": "gradients"}),
                str(len(group.returns)),
                group.mean.text(),
                *(group.interquartile_mean.text() if shown else "-" for _ in trimmed),
                *(f"{pick(group.returns.values()):.2f}" for pick in (min, max)),
            ]
            for group, shown in zip(self.groups, enough, strict=True)
        )
        return markdown_table(
            ["task", "algorithm", "seeds", "mean [95 %]", *trimmed, "worst seed", "best seed"], rows, left=2
        )
