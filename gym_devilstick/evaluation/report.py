"""The result of a comparison, as a table, a plot and a file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_devilstick._checks import Array
from gym_devilstick._files import PathLike, damage_reported, read_json, user_path, writable_file, write_json
from gym_devilstick.envs.lookup import describe
from gym_devilstick.evaluation.statistics import Estimate
from gym_devilstick.evaluation.tables import table

FORMAT = ("report", 1)

# For each metric: its heading, decimals, scale and sign.
_COLUMNS: dict[str, tuple[str, int, float, str]] = {
    "return": ("return", 2, 1, ""),
    "lost_reward": ("lost reward", 2, 1, ""),
    "difference_from_icpm": ("return − ICPM's", 2, 1, "+"),
    "success_rate": ("success, %", 1, 100, ""),
    "drop_rate": ("dropped, %", 1, 100, ""),
    "stalled_rate": ("stalled, %", 1, 100, ""),
    "overspun_rate": ("overspun, %", 1, 100, ""),
    "out_of_reach_rate": ("out of reach, %", 1, 100, ""),
    "impulses_to_settle": ("impulses to settle", 1, 1, ""),
    "control_effort": ("control effort", 3, 1, ""),
    "seconds_per_action": ("µs per action", 2, 1e6, ""),
}
_TABLES = (
    ("return", "success_rate", "drop_rate", "difference_from_icpm"),
    ("lost_reward", "impulses_to_settle", "control_effort", "seconds_per_action"),
    ("stalled_rate", "overspun_rate", "out_of_reach_rate"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """How some policies did on the same episodes. Printing it gives the tables.

    Attributes:
        env_id: The task.
        env_kwargs: The arguments that changed it.
        seed: The seed of the evaluation.
        episode_seeds: For each episode, the seed with which `env.reset` replays it.
        metrics: For each policy, an `Estimate` of each metric (see docs/evaluation.md), or None if it has none.
        returns: For each policy, the return of each episode.
        errors: For each policy that failed, what went wrong.
        package_version: The release that made the report.
    """

    env_id: str
    env_kwargs: dict[str, Any]
    seed: int
    episode_seeds: list[int]
    metrics: dict[str, dict[str, Estimate | None]]
    returns: dict[str, Array]
    errors: dict[str, str]
    package_version: str

    def _title(self) -> str:
        return f"{describe(self.env_id, self.env_kwargs)}: {len(self.episode_seeds)} shared episodes, seed {self.seed}"

    def _tables(self) -> list[str]:
        def cell(value: Estimate | None, metric: str) -> str:
            return "–" if value is None else value.text(*_COLUMNS[metric][1:])

        return [
            table(
                ["policy", *(_COLUMNS[metric][0] for metric in shown)],
                ([name, *(cell(values[metric], metric) for metric in shown)] for name, values in self.metrics.items()),
            )
            for shown in _TABLES
            if self.metrics
        ]

    def __repr__(self) -> str:
        failures = [f"{name} failed: {error}" for name, error in self.errors.items()]
        title = f"{self._title()}. Means [95 % intervals]."
        if len(self.episode_seeds) < 100:
            title += "\nSo few episodes can miss a policy's drops, and the return's interval is then too narrow."
        return "\n\n".join([title, *self._tables(), *failures])

    def save(self, path: PathLike) -> None:
        """Write the report as versioned JSON."""
        metrics = {
            name: {metric: value and value._asdict() for metric, value in values.items()}
            for name, values in self.metrics.items()
        }
        returns = {name: values.tolist() for name, values in self.returns.items()}
        content = {**vars(self), "metrics": metrics, "returns": returns}
        for long in ("episode_seeds", "returns"):  # last, so that the file's top is readable
            content[long] = content.pop(long)
        write_json(writable_file(path), *FORMAT, content)

    @classmethod
    def load(cls, path: PathLike) -> Report:
        """Read what `save` wrote, in this release or an earlier one."""
        content = read_json(user_path(path), *FORMAT)
        with damage_reported(user_path(path)):
            content["metrics"] = {
                name: {metric: values[metric] and Estimate(**values[metric]) for metric in _COLUMNS}
                for name, values in content["metrics"].items()
            }
            content["returns"] = {name: np.array(values, float) for name, values in content["returns"].items()}
            return cls(**content)

    def plot(self, path: PathLike) -> None:
        """Draw each policy's lost reward, and how its episodes ended. Needs the `render` extra."""
        from gym_devilstick.evaluation.plots import plot_report

        plot_report(self, path)
