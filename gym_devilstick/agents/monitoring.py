"""What a training run shows of itself: a progress bar, TensorBoard scalars and a learning curve."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rich import progress as bars
from rich.console import Console
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, configure

from gym_devilstick.agents.runs import CURVE, TENSORBOARD, Progress, RunConfig
from gym_devilstick.rendering.figures import BLUE, colours, figure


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
        returns.set(xlabel="steps (millions)", ylabel="validation return", xlim=(0, None), ylim=(0, 1.03 * horizon))
        losses.set(xlabel="steps (millions)", ylabel=f"lost reward ({horizon} − return)", xlim=(0, None), yscale="log")
        losses.yaxis.set_major_formatter("{x:g}")
        losses.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" * (f"{value:e}"[0] in "235"))
        drawing.legend(loc="outside right center")
        drawing.suptitle(title)


def run_title(config: RunConfig) -> str:
    residual = f" correcting {config.residual}" if config.residual else ""
    return f"{config.algo.upper()}{residual} on {config.env_id}"


class Monitor(BaseCallback):
    def __init__(self, folder: Path, config: RunConfig, bar: bars.Progress, steps: int) -> None:
        super().__init__()
        self._folder, self._config, self._bar = folder, config, bar
        if not bar.disable:
            bar.console.print(f"Training {run_title(config)}. Scores are on validation episodes.")
        self._task = bar.add_task(config.algo.upper(), total=config.steps, completed=steps)

    def _on_step(self) -> bool:
        if self.n_calls % 32 == 0:
            self._bar.update(self._task, completed=self.num_timesteps)
        return True

    def evaluated(self, progress: Progress) -> None:
        latest, config = progress.evaluations[-1], self._config
        scalars = {"return": latest["return"], "success_rate": latest["success_rate"]}
        for name, value in (scalars | {f"{name}_return": score for name, score in progress.baselines.items()}).items():
            self.logger.record(f"eval/{name}", value)
        self.logger.dump(int(latest["steps"]))
        title = f"{run_title(config)}, seed {config.seed}"
        draw_curve(self._folder / CURVE, title, [progress], config.blueprint().horizon)
        self._bar.update(self._task, completed=latest["steps"])
        if not self._bar.disable:
            icpm = f"   ICPM {progress.baselines['icpm']:6.2f}" if "icpm" in progress.baselines else ""
            self._bar.console.print(
                f"step {latest['steps']:>10,}   return {latest['return']:6.2f}   "
                f"success {latest['success_rate']:6.1%}   best {progress.best['return']:6.2f}{icpm}"
            )


@contextmanager
def _tensorboard(folder: Path) -> Iterator[Logger]:
    """On a full disk, TensorBoard's thread prints a traceback of the error that it also raises in ours."""
    report = threading.excepthook

    def quietly(failure: threading.ExceptHookArgs) -> None:
        if not (isinstance(failure.exc_value, OSError) and type(failure.thread).__module__.startswith("tensorboard")):
            report(failure)

    threading.excepthook = quietly
    try:
        logger = configure(str(folder), ["tensorboard"])
        try:
            yield logger
        finally:
            with suppress(OSError):
                logger.close()
    finally:
        threading.excepthook = report


@contextmanager
def monitored(model: Any, folder: Path, config: RunConfig, visible: bool) -> Iterator[Monitor]:
    columns = (*bars.Progress.get_default_columns(), bars.TimeElapsedColumn())
    bar = bars.Progress(*columns, console=Console(highlight=False), disable=not visible)
    with _tensorboard(folder / TENSORBOARD) as logger, bar:
        model.set_logger(logger)
        yield Monitor(folder, config, bar, model.num_timesteps)
