"""The result of a comparison, as a table, a plot and a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gym_devilstick.envs.ids import describe_env
from gym_devilstick.evaluation.statistics import Estimate, decimals_for, estimate
from gym_devilstick.evaluation.tables import PRIVILEGES, Table, html_page, label_with_note, markdown_page, sort_labels
from gym_devilstick.rendering.plot_style import figure
from gym_devilstick.utils.escaping import for_plot, printable
from gym_devilstick.utils.file_formats import Format, parse_record, report_damage
from gym_devilstick.utils.files import PathLike, user_path, writable_file
from gym_devilstick.utils.validation import Array, as_finite_array, check_choice, unknown_name_message

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


FORMAT = Format("report", 3)


class _Column(NamedTuple):
    """How a table shows a metric. The heading is in ASCII, which every console can print."""

    heading: str
    decimals: int
    scale: float = 1
    sign: str = ""

    def cell(self, value: Estimate | None) -> str:
        return "-" if value is None else value.text(self.decimals, self.scale, self.sign)


_COLUMNS = {
    "return": _Column("return", 2),
    "lost_reward": _Column("lost reward", 2),
    "difference_from_icpm": _Column("return - ICPM's", 2, sign="+"),
    "success_rate": _Column("success, %", 1, scale=100),
    "drop_rate": _Column("dropped, %", 1, scale=100),
    "stalled_rate": _Column("stalled, %", 1, scale=100),
    "overspun_rate": _Column("overspun, %", 1, scale=100),
    "out_of_reach_rate": _Column("out of reach, %", 1, scale=100),
    "impulses_to_settle": _Column("impulses to settle, if it does", 1),
    "control_effort": _Column("control effort", 3),
    "seconds_per_action": _Column("microseconds per action", 2, scale=1e6),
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
            `lost_reward` is None if your own env may have changed the reward, whose maximum is then unknown.
        returns: For each policy, the return of each episode.
        errors: For each policy that failed, what went wrong.
        package_version: The release that made the report.
        own_env: None for one of the package's tasks, or else the user's env with its wrappers.
        reference: The policy from which the tables give the paired difference; None for the ICPM.
        privileges: "truth" for a policy that sees the true state, and "gradients" for one that learnt from
            the simulator's gradients.
        inputs: For each learned agent, what it was given, such as "orbit error, history of 4".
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
    inputs: dict[str, str] = field(default_factory=dict)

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

        The columns are `policy`, then `inputs` if some policy has them, and for each metric its mean,
        `<metric>_low` and `<metric>_high`.
        """
        records = []
        for label in sort_labels(self.metrics, self.privileges):
            record: dict[str, str | float | None] = {"policy": label}
            if self.inputs:
                record["inputs"] = self.inputs.get(label)
            for metric, value in self.metrics[label].items():
                if metric == "lost_reward" and not _has_known_max_return(self):
                    continue
                mean, low, high = value or (None, None, None)
                record |= {metric: mean, f"{metric}_low": low, f"{metric}_high": high}
            records.append(record)
        return records

    def __repr__(self) -> str:
        return markdown_page(_heading(self), tables_of(self), self.errors)

    def _repr_html_(self) -> str:
        return html_page(_heading(self), tables_of(self), self.errors)

    def save(self, path: PathLike) -> None:
        """Write the report as versioned JSON."""
        content = {each.name: getattr(self, each.name) for each in fields(self)}
        content["metrics"] = {
            label: {metric: None if value is None else value._asdict() for metric, value in values.items()}
            for label, values in self.metrics.items()
        }
        # The long lists go last, so that a reader finds the rest at the top of the file.
        for name in ("episode_seeds", "returns"):
            content[name] = content.pop(name)
        FORMAT.write(writable_file(path), content)

    @classmethod
    def load(cls, path: PathLike) -> Report:
        """Read what `save` wrote, in this release or an earlier one."""
        file = user_path(path)
        content = FORMAT.parse(file.read_bytes(), file)
        with report_damage(file):
            content["returns"] = {label: as_finite_array(label, each) for label, each in content["returns"].items()}
        report = parse_record(cls, content, file)
        with report_damage(file):
            for label, values in report.metrics.items():
                for metric in _COLUMNS:
                    values.setdefault(metric, None)
                if len(report.returns[label]) != len(report.episode_seeds):
                    raise ValueError(f"returns.{label} does not have a number for each of the episode_seeds")
            for privilege in report.privileges.values():
                check_choice("privilege", privilege, PRIVILEGES)
        return report

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw each policy's lost reward, and how its episodes ended. Needs the `render` extra.

        If the return has no known maximum, it is drawn in place of the lost reward.
        """
        return _plot(self, path)


def _has_known_max_return(report: Report) -> bool:
    """Whether the return has a known maximum, which no return is above."""
    losses = [values["lost_reward"] for values in report.metrics.values()]
    return all(loss is not None and loss.mean >= 0 for loss in losses)


def _title(report: Report) -> str:
    env = describe_env(report.env_id, report.env_kwargs, report.own_env)
    return printable(f"{env}: {len(report.episode_seeds)} shared episodes, seed {report.seed}")


def _heading(report: Report) -> list[str]:
    lines = [f"{_title(report)}. Means [95 % intervals]."]
    if len(report.episode_seeds) < 100:
        lines.append("So few episodes can miss a policy's drops, and the return's interval is then too narrow.")
    return lines


def _columns_of(report: Report) -> dict[str, _Column]:
    """Return the columns that this report's tables have."""
    columns = dict(_COLUMNS)
    if report.reference is not None:
        heading = f"return - {report.reference}'s"
        columns["difference_from_icpm"] = columns["difference_from_icpm"]._replace(heading=heading)
    if not _has_known_max_return(report):
        del columns["lost_reward"]
        decimals = decimals_for(values["return"] for values in report.metrics.values() if values["return"])
        for metric in ("return", "difference_from_icpm"):
            columns[metric] = columns[metric]._replace(decimals=decimals)
    return columns


def _shown_value(report: Report, label: str, metric: str) -> Estimate | None:
    """Return a policy's metric. If the report has a reference, the difference is from that and not from the ICPM."""
    if metric != "difference_from_icpm" or report.reference is None:
        return report.metrics[label][metric]
    if report.reference in report.returns:
        return report.difference(label, report.reference)
    return None  # the reference failed


def tables_of(report: Report) -> list[Table]:
    """Return the tables that a report prints. There are none if every policy failed."""
    if not report.metrics:
        return []
    columns = _columns_of(report)
    tables = []
    for table_metrics in _TABLES:
        metrics = [metric for metric in table_metrics if metric in columns]
        rows = []
        for label in sort_labels(report.metrics, report.privileges):
            cells = [columns[metric].cell(_shown_value(report, label, metric)) for metric in metrics]
            rows.append([label_with_note(label, report.privileges, report.inputs), *cells])
        tables.append(Table(["policy", *(columns[metric].heading for metric in metrics)], rows))
    return tables


_INK = "#212936"
_ENDING_COLOURS = {
    "success": "#009e73",
    "up, but off the orbit": "#cfd6df",
    "stalled": "#e69f00",
    "overspun": "#7b3fa0",
    "out of reach": "#d62828",
}
Metrics = Mapping[str, Estimate]


def _plot(report: Report, path: PathLike | None) -> Figure:
    if not report.metrics:
        raise ValueError("There is nothing to plot: every policy failed.")
    rows = sort_labels(report.metrics, report.privileges)
    labels = [for_plot(label_with_note(label, report.privileges, report.inputs)) for label in rows]
    metrics = [{name: value for name, value in report.metrics[label].items() if value} for label in rows]
    rows_below_line = list(report.privileges.values()).count("truth")
    width = 10 + 0.07 * max(0, *(len(label) - 20 for label in labels))
    with figure(path, width, 1.9 + 0.38 * len(rows)) as drawing:
        score_axes, ending_axes = drawing.subplots(1, 2, sharey=True)
        if _has_known_max_return(report):
            _draw_lost_rewards(score_axes, [values["lost_reward"] for values in metrics])
        else:
            _draw_estimates(score_axes, [values.get("return") for values in metrics], "{:.5g}")
            score_axes.locator_params(axis="x", nbins=5)
            score_axes.margins(x=0.25)
            score_axes.set_xlabel("return, with 95 % interval (more is better)")
        score_axes.set(yticks=range(len(rows)), yticklabels=labels, ylim=(len(rows) - 0.4, -0.6))
        _draw_endings(ending_axes, metrics)
        if 0 < rows_below_line < len(rows):
            for axes in (score_axes, ending_axes):
                axes.axhline(len(rows) - rows_below_line - 0.5, color=_INK, linewidth=0.8, linestyle="--")
        drawing.legend(loc="outside lower right", ncols=len(_ENDING_COLOURS))
        drawing.suptitle(for_plot(_title(report)), wrap=True)
    return drawing


def _draw_lost_rewards(axes: Axes, losses: Sequence[Estimate]) -> None:
    _draw_estimates(axes, losses, "{:.3g}")
    means = [loss.mean for loss in losses]
    if max(means) > 10 * min(means):  # over a narrower range, a logarithmic axis has too few ticks
        axes.set_xscale("symlog", linthresh=0.1)
        axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(x=0.16)
    axes.set_xlabel("lost reward, with 95 % interval (less is better)")


def _draw_estimates(axes: Axes, estimates: Sequence[Estimate | None], number_format: str) -> None:
    for row, value in enumerate(estimates):
        if value is None:
            continue
        mean, low, high = value
        if low is None or high is None:
            low = high = mean
        axes.plot([low, high], [row, row], color=_INK, linewidth=2)
        axes.plot(mean, row, "o", color=_INK)
        axes.annotate(number_format.format(mean), (high, row), (7, 0), textcoords="offset points", va="center")


def _draw_endings(axes: Axes, metrics: Sequence[Metrics]) -> None:
    def percent(metric: str) -> Array:
        return np.array([100 * values[metric].mean if metric in values else np.nan for values in metrics])

    shares = {
        "success": percent("success_rate"),
        "up, but off the orbit": 100 - percent("success_rate") - percent("drop_rate"),
        "stalled": percent("stalled_rate"),
        "overspun": percent("overspun_rate"),
        "out of reach": percent("out_of_reach_rate"),
    }
    left = np.zeros(len(metrics))
    for ending, share in shares.items():
        share = np.nan_to_num(share)  # a metric that a stored report lacks leaves a gap
        axes.barh(range(len(metrics)), share, height=0.65, left=left, color=_ENDING_COLOURS[ending], label=ending)
        left = left + share
    axes.set(xlabel="episodes (%)", xlim=(0, 100))
