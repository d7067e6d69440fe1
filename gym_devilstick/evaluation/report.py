"""The result of a comparison, as a table, a plot and a file."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from gym_devilstick.envs.making import describe_env
from gym_devilstick.evaluation.statistics import Estimate, decimals_for, estimate
from gym_devilstick.evaluation.tables import Table, html_page, label_with_note, markdown_page, sort_labels
from gym_devilstick.rendering.plot_style import figure
from gym_devilstick.utils.escaping import for_plot, printable
from gym_devilstick.utils.file_formats import Format, parse_record, report_damage
from gym_devilstick.utils.files import PathLike, user_path, writable_file
from gym_devilstick.utils.validation import Array, as_finite_array, unknown_name_message

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT = Format("report", 3)
_CAUSES = {"stalled": "#e69f00", "overspun": "#7b3fa0", "out of reach": "#d62828"}
"""The causes of a drop, with their colours."""
_INK = "#212936"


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
        for name in ("episode_seeds", "returns"):  # the long lists go last, so that a reader finds the rest at the top
            content[name] = content.pop(name)
        FORMAT.write(writable_file(path), content)

    @classmethod
    def load(cls, path: PathLike) -> Report:
        """Read what `save` wrote, in this release or an earlier one."""
        file = user_path(path)
        content = FORMAT.parse(file.read_bytes(), file)
        with report_damage(file):
            content["returns"] = {label: as_finite_array(label, each) for label, each in content["returns"].items()}
        return parse_record(cls, content, file)

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw each policy's lost reward, and how its episodes ended. Needs the `render` extra.

        If the return has no known maximum, it is drawn in place of the lost reward.
        """
        if not self.metrics:
            raise ValueError("There is nothing to plot: every policy failed.")
        rows = sort_labels(self.metrics, self.privileges)
        labels = [for_plot(label_with_note(label, self.privileges, self.inputs)) for label in rows]
        metrics = [self.metrics[label] for label in rows]
        rows_below_line = list(self.privileges.values()).count("truth")
        width = 10 + 0.07 * max(0, *(len(label) - 20 for label in labels))
        with figure(path, width, 1.9 + 0.38 * len(rows)) as drawing:
            score_axes, ending_axes = drawing.subplots(1, 2, sharey=True)
            _draw_scores(score_axes, metrics, "lost_reward" if _has_known_max_return(self) else "return")
            _draw_endings(ending_axes, metrics)
            score_axes.set(yticks=range(len(rows)), yticklabels=labels, ylim=(len(rows) - 0.4, -0.6))
            if 0 < rows_below_line < len(rows):
                for axes in (score_axes, ending_axes):
                    axes.axhline(len(rows) - rows_below_line - 0.5, color=_INK, linewidth=0.8, linestyle="--")
            drawing.legend(loc="outside lower right", ncols=5)
            drawing.suptitle(for_plot(_title(self)), wrap=True)
        return drawing


def _has_known_max_return(report: Report) -> bool:
    losses = [values["lost_reward"] for values in report.metrics.values()]
    return all(loss is not None and loss.mean >= 0 for loss in losses)  # an old report's may be negative


def _title(report: Report) -> str:
    env = describe_env(report.env_id, report.env_kwargs, report.own_env)
    return printable(f"{env}: {len(report.episode_seeds)} shared episodes, seed {report.seed}")


def _heading(report: Report) -> list[str]:
    lines = [f"{_title(report)}. Means [95 % intervals]."]
    if len(report.episode_seeds) < 100:
        lines.append("So few episodes can miss a policy's drops, and the return's interval is then too narrow.")
    return lines


def tables_of(report: Report) -> list[Table]:
    """Return the tables that a report prints. There are none if every policy failed."""
    labels = sort_labels(report.metrics, report.privileges)
    if not labels:
        return []

    def column(metric: str, decimals: int, scale: float = 1, sign: str = "") -> list[str]:
        values = [report.metrics[label][metric] for label in labels]
        return ["-" if value is None else value.text(decimals, scale, sign) for value in values]

    has_maximum = _has_known_max_return(report)
    decimals = 2 if has_maximum else decimals_for(filter(None, (each["return"] for each in report.metrics.values())))
    differences = ["-"] * len(labels)  # if the reference has failed
    if report.reference is None:
        differences = column("difference_from_icpm", decimals, sign="+")
    elif report.reference in report.returns:
        differences = [report.difference(label, report.reference).text(decimals, sign="+") for label in labels]
    # The headings are in ASCII, which every console can print.
    scores = {
        "return": column("return", decimals),
        "success, %": column("success_rate", 1, scale=100),
        "dropped, %": column("drop_rate", 1, scale=100),
        f"return - {report.reference or 'ICPM'}'s": differences,
    }
    costs = {
        **({"lost reward": column("lost_reward", 2)} if has_maximum else {}),
        "impulses to settle, if it does": column("impulses_to_settle", 1),
        "control effort": column("control_effort", 3),
        "microseconds per action": column("seconds_per_action", 2, scale=1e6),
    }
    causes = {f"{cause}, %": column(_rate_of(cause), 1, scale=100) for cause in _CAUSES}
    names = [label_with_note(label, report.privileges, report.inputs) for label in labels]
    return [Table(["policy", *each], list(zip(names, *each.values(), strict=True))) for each in (scores, costs, causes)]


def _rate_of(cause: str) -> str:
    return f"{cause.replace(' ', '_')}_rate"


def _draw_scores(axes: Axes, metrics: list[dict[str, Any]], metric: str) -> None:
    scores = [values[metric] for values in metrics]
    digits = 5 if metric == "return" else 3
    for row, (mean, low, high) in enumerate(scores):
        if low is None:
            low = high = mean
        axes.plot([low, high], [row, row], color=_INK, linewidth=2)
        axes.plot(mean, row, "o", color=_INK)
        axes.annotate(f"{mean:.{digits}g}", (high, row), (7, 0), textcoords="offset points", va="center")
    axes.margins(x=0.25)
    axes.locator_params(axis="x", nbins=5)
    if metric == "return":
        axes.set_xlabel("return, with 95 % interval (more is better)")
        return
    axes.set_xlabel("lost reward, with 95 % interval (less is better)")
    means = [score.mean for score in scores]
    if max(means) > 10 * min(means):  # over a narrower range, a logarithmic axis has too few ticks
        axes.set_xscale("symlog", linthresh=0.1)
        axes.xaxis.set_major_formatter("{x:g}")


def _draw_endings(axes: Axes, metrics: list[dict[str, Any]]) -> None:
    def percent(metric: str) -> Array:
        return np.array([100 * values[metric].mean for values in metrics])

    endings = [
        ("success", "#009e73", percent("success_rate")),
        ("up, but off the orbit", "#cfd6df", 100 - percent("success_rate") - percent("drop_rate")),
        *((cause, colour, percent(_rate_of(cause))) for cause, colour in _CAUSES.items()),
    ]
    left = np.zeros(len(metrics))
    for ending, colour, share in endings:
        axes.barh(range(len(metrics)), share, height=0.65, left=left, color=colour, label=ending)
        left = left + share
    axes.set(xlabel="episodes (%)", xlim=(0, 100))
