"""The result of a comparison, as a table, a plot and a file."""

from __future__ import annotations

import html
import sys
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from gym_devilstick.evaluation.report_plot import plot_metrics
from gym_devilstick.evaluation.statistics import Estimate, estimate
from gym_devilstick.evaluation.tables import PRIVILEGES, Table, html_table, label_with_note, markdown_table, sort_labels
from gym_devilstick.factory.env_ids import describe_env
from gym_devilstick.utils.escaping import for_stream, printable
from gym_devilstick.utils.file_formats import Format, report_damage
from gym_devilstick.utils.files import PathLike, user_path, writable_file
from gym_devilstick.utils.validation import Array, check_choice, unknown_name_message

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = Format("report", 2, added=("own_env", "reference", "privileges"))

# For each metric: its heading, in ASCII for any console, and its decimals, scale and sign.
_COLUMNS: dict[str, tuple[str, int, float, str]] = {
    "return": ("return", 2, 1, ""),
    "lost_reward": ("lost reward", 2, 1, ""),
    "difference_from_icpm": ("return - ICPM's", 2, 1, "+"),
    "success_rate": ("success, %", 1, 100, ""),
    "drop_rate": ("dropped, %", 1, 100, ""),
    "stalled_rate": ("stalled, %", 1, 100, ""),
    "overspun_rate": ("overspun, %", 1, 100, ""),
    "out_of_reach_rate": ("out of reach, %", 1, 100, ""),
    "impulses_to_settle": ("impulses to settle, if it does", 1, 1, ""),
    "control_effort": ("control effort", 3, 1, ""),
    "seconds_per_action": ("microseconds per action", 2, 1e6, ""),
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
        env_kwargs: The arguments that changed it, and its `world`.
        seed: The seed of the evaluation.
        episode_seeds: For each episode, the seed with which `env.reset` replays it.
        metrics: For each policy, an `Estimate` of each metric (see docs/evaluation.md), or None if it has none.
        returns: For each policy, the return of each episode.
        errors: For each policy that failed, what went wrong.
        package_version: The release that made the report.
        own_env: None for one of the package's tasks, or else the user's env with its wrappers.
        reference: The policy from which the tables give the paired difference; None for the ICPM.
        privileges: "truth" for a policy that is told the true state, and "gradients" for one that learnt from
            the simulator's gradients.
    """

    env_id: str
    env_kwargs: dict[str, Any]
    seed: int
    episode_seeds: list[int]
    metrics: dict[str, dict[str, Estimate | None]]
    returns: dict[str, Array]
    errors: dict[str, str]
    package_version: str
    own_env: str | None = None
    reference: str | None = None
    privileges: dict[str, str] = field(default_factory=dict)

    def difference(self, a: str, b: str) -> Estimate:
        """Return the mean of `a`'s return minus `b`'s, with its interval, paired episode by episode."""
        for label in (a, b):
            if label in self.errors:
                raise ValueError(f"{label} has no returns, since it failed: {self.errors[label]}")
            if label not in self.returns:
                raise ValueError(unknown_name_message("policy", label, self.returns))
        return estimate(self.returns[a] - self.returns[b])

    def records(self) -> list[dict[str, str | float | None]]:
        """Return a row for each policy, as `pandas.DataFrame` takes them.

        The columns are `policy`, and for each metric its mean, then `<metric>_low` and `<metric>_high`.
        """
        return [
            {"policy": label}
            | {
                metric + suffix: number
                for metric, value in self.metrics[label].items()
                for suffix, number in zip(("", "_low", "_high"), value or (None,) * 3, strict=True)
            }
            for label in sort_labels(self.metrics, self.privileges)
        ]

    def __repr__(self) -> str:
        heading, *notes = _paragraphs(self)
        return "\n\n".join([heading, *(markdown_table(*each) for each in tables_of(self)), *notes])

    def __str__(self) -> str:
        return for_stream(repr(self), sys.stdout)

    def _repr_html_(self) -> str:
        heading, *notes = (
            f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</p>' for text in _paragraphs(self)
        )
        return "\n".join([heading, *(html_table(*each) for each in tables_of(self)), *notes])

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
        FORMAT.write(writable_file(path), content)

    @classmethod
    def load(cls, path: PathLike) -> Report:
        """Read what `save` wrote, in this release or an earlier one."""
        report = FORMAT.read(user_path(path), cls)
        with report_damage(user_path(path)):
            for label, values in report.metrics.items():
                for metric in _COLUMNS.keys() - values:
                    raise KeyError(f"metrics.{label}.{metric}")
                if len(report.returns[label]) != len(report.episode_seeds):
                    raise ValueError(f"returns.{label} does not have a number for each of the episode_seeds")
            for kind in report.privileges.values():
                check_choice("privilege", kind, PRIVILEGES)
        return report

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw each policy's lost reward, and how its episodes ended. Needs the `render` extra."""
        shown = {
            label_with_note(label, self.privileges): {
                name: value for name, value in self.metrics[label].items() if value
            }
            for label in sort_labels(self.metrics, self.privileges)
        }
        return plot_metrics(_title(self), shown, list(self.privileges.values()).count("truth"), path)


def _title(report: Report) -> str:
    own = f" (your own env: {report.own_env})" if report.own_env else ""
    episodes = f"{len(report.episode_seeds)} shared episodes, seed {report.seed}"
    return printable(f"{describe_env(report.env_id, report.env_kwargs)}{own}: {episodes}")


def _paragraphs(report: Report) -> list[str]:
    """Return what stands above the tables, and then what stands below them."""
    heading = f"{_title(report)}. Means [95 % intervals]."
    if len(report.episode_seeds) < 100:
        heading += "\nSo few episodes can miss a policy's drops, and the return's interval is then too narrow."
    return [heading, *(printable(f"{name} failed: {error}") for name, error in report.errors.items())]


def tables_of(report: Report) -> list[Table]:
    headings = {metric: column[0] for metric, column in _COLUMNS.items()}
    metrics = {label: dict(values) for label, values in report.metrics.items()}
    if report.reference is not None:
        headings["difference_from_icpm"] = f"return - {report.reference}'s"
        for label, values in metrics.items():
            known = report.reference in report.returns
            values["difference_from_icpm"] = report.difference(label, report.reference) if known else None

    def cell(value: Estimate | None, metric: str) -> str:
        return "-" if value is None else value.text(*_COLUMNS[metric][1:])

    return [
        Table(
            ["policy", *(headings[metric] for metric in shown)],
            [
                [label_with_note(label, report.privileges), *(cell(metrics[label][metric], metric) for metric in shown)]
                for label in sort_labels(metrics, report.privileges)
            ],
        )
        for shown in _TABLES
        if metrics
    ]
