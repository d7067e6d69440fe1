"""The output of a run while it trains: a progress bar, TensorBoard scalars and a learning curve."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from gym_devilstick.rendering.plot_style import BLUE, colours, figure
from gym_devilstick.training.config import RunConfig
from gym_devilstick.training.progress_bar import ProgressBar, open_progress_bar
from gym_devilstick.training.run_folder import Progress
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import name_file_in_errors
from gym_devilstick.utils.run_files import CURVE, TENSORBOARD

_SECONDS_BETWEEN_CURVES = 10.0
"""Drawing the curve can take longer than a stage of training."""


def draw_curve(path: Path, title: str, runs: list[Progress], horizon: int) -> None:
    """Plot the validation return of one or more runs, and their lost reward, with the baselines as lines."""
    with figure(path, 10, 3.8) as drawing:
        returns, losses = drawing.subplots(1, 2)
        label = "agent" if len(runs) == 1 else f"agent, {len(runs)} seeds"
        for index, run in enumerate(runs):
            steps = [evaluation["steps"] / 1e6 for evaluation in run.evaluations]
            scores = [evaluation["return"] for evaluation in run.evaluations]
            returns.plot(steps, scores, ".-", color=BLUE, linewidth=1, label=label if index == 0 else None)
            losses.plot(steps, [horizon - score for score in scores], ".-", color=BLUE, linewidth=1)
        for name, colour in colours(runs[0].baselines).items():
            returns.axhline(runs[0].baselines[name], color=colour, linestyle="--", label=name)
            losses.axhline(horizon - runs[0].baselines[name], color=colour, linestyle="--")
        returns.set(xlabel="steps (millions)", ylabel="validation return", xlim=(0, None))
        losses.set(xlabel="steps (millions)", ylabel=f"lost reward ({horizon} − return)", xlim=(0, None))
        if all(0 <= evaluation["return"] < horizon for run in runs for evaluation in run.evaluations):
            returns.set_ylim(0, 1.03 * horizon)
            losses.set_yscale("log")
            losses.yaxis.set_major_formatter("{x:g}")
            losses.yaxis.set_minor_formatter(_label_minor_tick)
        drawing.legend(loc="outside right center")
        drawing.suptitle(for_plot(title))


def _label_minor_tick(value: float, _position: int) -> str:
    """Label only 2, 3 and 5 in each decade of a logarithmic axis."""
    first_digit = f"{value:e}"[0]
    return f"{value:g}" if first_digit in "235" else ""


def run_title(config: RunConfig) -> str:
    residual = f" correcting {config.residual}" if config.residual else ""
    own_env = " (your own env)" if config.own_env else ""
    return f"{config.algo.upper()}{residual} on {config.env_id}{own_env}"


class Monitor:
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
        with name_file_in_errors(path):
            path.parent.mkdir(exist_ok=True)
            with path.open("ab") as file:
                writer = RecordWriter(file)
                if file.tell() == 0:
                    writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
                writer.write(event.SerializeToString())

    def record_evaluation(self, progress: Progress) -> None:
        """Report the latest evaluation in `progress`."""
        latest = progress.evaluations[-1]
        steps = int(latest["steps"])
        scalars = {"eval/return": latest["return"], "eval/success_rate": latest["success_rate"]}
        scalars |= {f"eval/{name}_return": score for name, score in progress.baselines.items()}
        self.record_scalars(scalars, steps)

        if progress.finished or time.monotonic() > self._last_curve_time + _SECONDS_BETWEEN_CURVES:
            title = f"{run_title(self._config)}, seed {self._config.seed}"
            draw_curve(self.folder / CURVE, title, [progress], self._config.factory().horizon)
            self._last_curve_time = time.monotonic()

        self.set_steps(steps)
        icpm = f"   ICPM {progress.baselines['icpm']:6.2f}" if "icpm" in progress.baselines else ""
        self._bar.print_line(
            f"step {steps:>11,}   return {latest['return']:6.2f}   "
            f"success {latest['success_rate']:6.1%}   best {progress.best['return']:6.2f}{icpm}"
        )


@contextmanager
def open_monitor(folder: Path, config: RunConfig, steps: int, visible: bool) -> Iterator[Monitor]:
    title = f"Training {run_title(config)}. Scores are on validation episodes."
    with open_progress_bar(title, config.algo.upper(), steps, config.steps, visible) as bar:
        yield Monitor(folder, config, bar)
