"""The progress of a run, and how it is shown: as lines of text, in TensorBoard, and as a plot."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TypeVar

from rich.progress import track

from gym_devilstick.agents.config import RunConfig
from gym_devilstick.rendering.plot_style import BLUE, colours, figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.file_formats import PROGRESS, TENSORBOARD, Format
from gym_devilstick.utils.files import name_file_in_errors

_FORMAT = Format("progress", 2)
Item = TypeVar("Item")
LogScalars = Callable[[Mapping[str, float], int], None]


@dataclass
class Progress:
    """The content of progress.json: the return of each baseline, and an evaluation for each stage.

    Attributes:
        note: For a user's learner, what it was given, and how it changed its envs.
        code: For a user's learner, a hash of its source files.
    """

    baselines: dict[str, float] = field(default_factory=dict)
    evaluations: list[dict[str, int | float]] = field(default_factory=list)
    finished: bool = False
    note: str | None = None
    code: str | None = None

    @property
    def best(self) -> dict[str, float]:
        """The evaluation with the highest return. If two have the same, it is the later one."""
        return max(reversed(self.evaluations), key=lambda evaluation: evaluation["return"])

    def add(self, steps: int, drops: int, seconds: float, scores: Mapping[str, float]) -> dict[str, float]:
        """Record a stage, and return its evaluation. That has the drops and the seconds of all stages so far."""
        before = self.evaluations[-1] if self.evaluations else {}
        totals = {"drops": before.get("drops", 0) + drops, "seconds": round(before.get("seconds", 0) + seconds, 1)}
        self.evaluations.append({"steps": steps, **totals, **scores})
        return self.evaluations[-1]

    def latest_line(self) -> str:
        latest = self.evaluations[-1]
        icpm = f"   ICPM {self.baselines['icpm']:#.5g}" if "icpm" in self.baselines else ""
        scores = f"return {latest['return']:#7.5g}   success {latest['success_rate']:6.1%}"
        return f"step {int(latest['steps']):>11,}   {scores}   best {self.best['return']:#7.5g}{icpm}"

    def save(self, folder: Path) -> None:
        _FORMAT.write(folder / PROGRESS, asdict(self))

    @classmethod
    def load(cls, folder: Path) -> Progress:
        return _FORMAT.read(folder / PROGRESS, cls)


def with_bar(items: Sequence[Item], visible: bool) -> Iterable[Item]:
    """In a terminal, show a progress bar below what is printed."""
    return track(items, "") if visible and sys.stdout.isatty() else items


def diverged(steps: int, cause: str) -> ValueError:
    return ValueError(
        f"Training diverged before step {steps:,}: {cause}. A run folder keeps its best policy so far, if it has one. "
        "Start a new run with a lower --hyper learning_rate."
    )


def run_title(config: RunConfig) -> str:
    residual = f" correcting {config.residual}" if config.residual else ""
    own_env = " (your own env)" if config.own_env else ""
    held_out = ", with patterns=train in place of the held-out set" if config.training_patterns else ""
    return f"{config.algo.upper()}{residual} ({config.inputs}) on {config.env_id}{own_env}{held_out}"


def tensorboard_log(folder: Path) -> LogScalars:
    """Return a function that appends to a new log. TensorBoard's own writer has a thread, which hides a full disk."""
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    path = folder / TENSORBOARD / f"events.out.tfevents.{time.time():.6f}"
    path.parent.mkdir(exist_ok=True)

    def log(scalars: Mapping[str, float], step: int) -> None:
        values = [{"tag": tag, "simple_value": value} for tag, value in scalars.items()]
        event = Event(wall_time=time.time(), step=step, summary={"value": values})
        with name_file_in_errors(path), path.open("ab") as file:
            RecordWriter(file).write(event.SerializeToString())

    return log


def draw_curve(path: Path, title: str, runs: list[Progress], max_return: float | None) -> None:
    """Plot the validation return of one or more runs, with the baselines as lines."""
    with figure(path, 10, 3.8) as drawing:
        axes = drawing.subplots()
        for run in runs:
            steps = [evaluation["steps"] / 1e6 for evaluation in run.evaluations]
            (line,) = axes.plot(steps, [each["return"] for each in run.evaluations], ".-", color=BLUE, linewidth=1)
        line.set_label("agent" if len(runs) == 1 else f"agent, {len(runs)} seeds")
        for name, colour in colours(runs[0].baselines).items():
            axes.axhline(runs[0].baselines[name], color=colour, linestyle="--", label=name)
        axes.autoscale(axis="y")
        limits = None if max_return is None else (0, 1.03 * max_return)
        axes.set(xlabel="steps (millions)", ylabel="validation return", xlim=(0, None), ylim=limits)
        drawing.legend(loc="outside right center")
        drawing.suptitle(for_plot(title), wrap=True)
