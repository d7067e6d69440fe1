"""What a training run shows of itself: a progress bar, TensorBoard scalars and a learning curve."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from gym_devilstick.rendering.plot_style import BLUE, colours, figure
from gym_devilstick.training.config import RunConfig
from gym_devilstick.training.progress_bar import Display, display
from gym_devilstick.training.run_folder import Progress
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.files import name_file_in_errors
from gym_devilstick.utils.run_files import CURVE, TENSORBOARD

_SECONDS_BETWEEN_CURVES = 10.0
"""Drawing one can take longer than a stage."""


def draw_curve(path: Path, title: str, runs: list[Progress], horizon: int) -> None:
    """Plot the validation return of one or more runs, and their lost reward, with the baselines as lines."""
    with figure(path, 10, 3.8) as drawing:
        returns, losses = drawing.subplots(1, 2)
        for index, run in enumerate(runs):
            steps = [evaluation["steps"] / 1e6 for evaluation in run.evaluations]
            scores = [evaluation["return"] for evaluation in run.evaluations]
            label = None if index else "agent" if len(runs) == 1 else f"agent, {len(runs)} seeds"
            returns.plot(steps, scores, ".-", color=BLUE, linewidth=1, label=label)
            losses.plot(steps, [horizon - score for score in scores], ".-", color=BLUE, linewidth=1)
        for name, colour in colours(runs[0].baselines).items():
            returns.axhline(runs[0].baselines[name], color=colour, linestyle="--", label=name)
            losses.axhline(horizon - runs[0].baselines[name], color=colour, linestyle="--")
        returns.set(xlabel="steps (millions)", ylabel="validation return", xlim=(0, None))
        losses.set(xlabel="steps (millions)", ylabel=f"lost reward ({horizon} − return)", xlim=(0, None))
        if all(0 <= each["return"] < horizon for run in runs for each in run.evaluations):  # a user's reward may not be
            returns.set_ylim(0, 1.03 * horizon)
            losses.set_yscale("log")
            losses.yaxis.set_major_formatter("{x:g}")
            losses.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" * (f"{value:e}"[0] in "235"))
        drawing.legend(loc="outside right center")
        drawing.suptitle(for_plot(title))


def run_title(config: RunConfig) -> str:
    residual = f" correcting {config.residual}" if config.residual else ""
    return f"{config.algo.upper()}{residual} on {config.env_id}" + " (your own env)" * bool(config.own_env)


class Monitor:
    """A learner tells it how far it has come, and what it has measured."""

    def __init__(self, folder: Path, config: RunConfig, shown: Display) -> None:
        self._folder, self._config, self._shown = folder, config, shown
        self._events = folder / TENSORBOARD / f"events.out.tfevents.{time.time():.6f}"
        self._drawn = -math.inf

    def advance(self, steps: int) -> None:
        self._shown.advance(steps)

    def record(self, scalars: Mapping[str, float], step: int) -> None:
        """Append to TensorBoard's file. Its own writer needs a thread, which a full disk ends with a traceback."""
        from tensorboard.compat.proto import event_pb2, summary_pb2
        from tensorboard.summary.writer.record_writer import RecordWriter

        values = [{"tag": tag, "simple_value": value} for tag, value in scalars.items()]
        event = event_pb2.Event(wall_time=time.time(), step=step, summary=summary_pb2.Summary(value=values))
        with name_file_in_errors(self._events):
            self._events.parent.mkdir(exist_ok=True)
            with self._events.open("ab") as file:
                first = [] if file.tell() else [event_pb2.Event(wall_time=time.time(), file_version="brain.Event:2")]
                for each in (*first, event):
                    RecordWriter(file).write(each.SerializeToString())

    def record_evaluation(self, progress: Progress) -> None:
        latest, config = progress.evaluations[-1], self._config
        scalars = {"return": latest["return"], "success_rate": latest["success_rate"]}
        scalars |= {f"{name}_return": score for name, score in progress.baselines.items()}
        self.record({f"eval/{name}": value for name, value in scalars.items()}, int(latest["steps"]))
        if progress.finished or time.monotonic() > self._drawn + _SECONDS_BETWEEN_CURVES:
            title = f"{run_title(config)}, seed {config.seed}"
            draw_curve(self._folder / CURVE, title, [progress], config.factory().horizon)
            self._drawn = time.monotonic()
        self.advance(int(latest["steps"]))
        icpm = f"   ICPM {progress.baselines['icpm']:6.2f}" if "icpm" in progress.baselines else ""
        self._shown.say(
            f"step {latest['steps']:>11,}   return {latest['return']:6.2f}   "
            f"success {latest['success_rate']:6.1%}   best {progress.best['return']:6.2f}{icpm}"
        )


@contextmanager
def open_monitor(folder: Path, config: RunConfig, steps: int, visible: bool) -> Iterator[Monitor]:
    title = f"Training {run_title(config)}. Scores are on validation episodes."
    with display(title, config.algo.upper(), steps, config.steps, visible) as shown:
        yield Monitor(folder, config, shown)
