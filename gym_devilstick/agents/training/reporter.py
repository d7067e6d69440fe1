"""The output of a run while it trains: a progress bar, TensorBoard scalars and a learning curve."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from gym_devilstick.agents.training.config import RunConfig
from gym_devilstick.agents.training.progress_bar import ProgressBar, open_progress_bar
from gym_devilstick.agents.training.run_folder import Progress
from gym_devilstick.rendering.plot_style import BLUE, colours, figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import atomic_append
from gym_devilstick.utils.run_files import CURVE, TENSORBOARD

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SECONDS_BETWEEN_CURVES = 10.0
"""Drawing the curve can take longer than a stage of training."""


def draw_curve(path: Path, title: str, runs: list[Progress], max_return: float | None) -> None:
    """Plot the validation return of one or more runs, with the baselines as lines.

    If the return has a known maximum, a second panel shows the lost reward, which makes small differences visible.
    """
    with figure(path, 10, 3.8) as drawing:
        if max_return is None:
            return_axes = drawing.subplots()
            _plot_runs(return_axes, runs, "validation return", lambda score: score)
        else:
            return_axes, loss_axes = drawing.subplots(1, 2)
            _plot_runs(return_axes, runs, "validation return", lambda score: score)
            _plot_runs(loss_axes, runs, f"lost reward ({max_return:g} − return)", lambda score: max_return - score)
            return_axes.set_ylim(0, 1.03 * max_return)
            if all(evaluation["return"] < max_return for run in runs for evaluation in run.evaluations):
                loss_axes.set_yscale("log")
                loss_axes.yaxis.set_major_formatter("{x:g}")
                loss_axes.yaxis.set_minor_formatter(_label_minor_tick)
        drawing.legend(*return_axes.get_legend_handles_labels(), loc="outside right center")
        drawing.suptitle(for_plot(title))


def _plot_runs(axes: Axes, runs: list[Progress], y_label: str, y_of_return: Callable[[float], float]) -> None:
    label = "agent" if len(runs) == 1 else f"agent, {len(runs)} seeds"
    for index, run in enumerate(runs):
        steps = [evaluation["steps"] / 1e6 for evaluation in run.evaluations]
        values = [y_of_return(evaluation["return"]) for evaluation in run.evaluations]
        axes.plot(steps, values, ".-", color=BLUE, linewidth=1, label=label if index == 0 else None)
    baselines = runs[0].baselines
    for name, colour in colours(baselines).items():
        axes.axhline(y_of_return(baselines[name]), color=colour, linestyle="--", label=name)
    axes.autoscale(axis="y")
    axes.set(xlabel="steps (millions)", ylabel=y_label, xlim=(0, None))


def _label_minor_tick(value: float, _position: int) -> str:
    """Label only 2, 3 and 5 in each decade of a logarithmic axis."""
    first_digit = f"{value:e}"[0]
    return f"{value:g}" if first_digit in "235" else ""


def run_title(config: RunConfig) -> str:
    residual = f" correcting {config.residual}" if config.residual else ""
    own_env = " (your own env)" if config.own_env else ""
    return f"{config.algo.upper()}{residual} ({config.inputs}) on {config.env_id}{own_env}"


class Reporter:
    """Receives the step count and the metrics of a run, shows them, and writes them into `folder`."""

    def __init__(self, folder: Path, config: RunConfig, bar: ProgressBar) -> None:
        self.folder = folder
        self._config = config
        self._bar = bar
        self._event_file_name = f"events.out.tfevents.{time.time():.6f}"
        self._last_curve_time = -math.inf

    def set_steps(self, steps: int) -> None:
        self._bar.set_steps(steps)

    def record_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        """Append to the TensorBoard file.

        TensorBoard's own writer is not used: it runs in a thread, which prints a traceback if the disk is full.
        """
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.compat.proto.summary_pb2 import Summary
        from tensorboard.summary.writer.record_writer import RecordWriter

        values = [{"tag": tag, "simple_value": value} for tag, value in scalars.items()]
        event = Event(wall_time=time.time(), step=step, summary=Summary(value=values))
        path = self.folder / TENSORBOARD / self._event_file_name
        path.parent.mkdir(exist_ok=True)
        with atomic_append(path) as file:
            writer = RecordWriter(file)
            if file.tell() == 0:
                writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
            writer.write(event.SerializeToString())

    def print_baselines(self, progress: Progress) -> None:
        if progress.baselines:
            scores = [f"{name} {progress.format_return(score)}" for name, score in progress.baselines.items()]
            self._bar.print_line(f"Returns of the baselines: {', '.join(scores)}")

    def record_evaluation(self, progress: Progress) -> None:
        """Report the latest evaluation in `progress`."""
        latest = progress.evaluations[-1]
        steps = int(latest["steps"])
        scalars = {"eval/return": latest["return"], "eval/success_rate": latest["success_rate"]}
        scalars |= {f"eval/{name}_return": score for name, score in progress.baselines.items()}
        self.record_scalars(scalars, steps)

        if progress.finished or time.monotonic() > self._last_curve_time + _SECONDS_BETWEEN_CURVES:
            title = f"{run_title(self._config)}, seed {self._config.seed}"
            draw_curve(self.folder / CURVE, title, [progress], self._config.max_return)
            self._last_curve_time = time.monotonic()

        self.set_steps(steps)
        line = (
            f"step {steps:>11,}   return {progress.format_return(latest['return']):>6}   "
            f"success {latest['success_rate']:6.1%}   best {progress.format_return(progress.best['return']):>6}"
        )
        if "icpm" in progress.baselines:
            line += f"   ICPM {progress.format_return(progress.baselines['icpm']):>6}"
        self._bar.print_line(line)


@contextmanager
def open_reporter(folder: Path, config: RunConfig, steps: int, visible: bool) -> Iterator[Reporter]:
    title = f"Training {run_title(config)}. Scores are on validation episodes."
    with open_progress_bar(title, config.algo.upper(), steps, config.steps, visible) as bar:
        yield Reporter(folder, config, bar)
