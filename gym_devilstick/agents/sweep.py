"""Tasks × algorithms × seeds, through any `concurrent.futures.Executor`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gym_devilstick._checks import integer
from gym_devilstick._extras import require
from gym_devilstick._files import writable_folder, write_json
from gym_devilstick.agents import jobs, runs
from gym_devilstick.agents.loading import load_policy
from gym_devilstick.agents.runs import RunConfig
from gym_devilstick.agents.training import require_training
from gym_devilstick.envs.lookup import short_name
from gym_devilstick.evaluation.episodes import episode_seeds, outcomes
from gym_devilstick.evaluation.statistics import Estimate, interquartile_mean
from gym_devilstick.evaluation.tables import table

FORMAT, SUMMARY = ("sweep", 1), "sweep.json"
Submit = Callable[[Path], "Future[jobs.Files]"]


def label(config: RunConfig) -> str:
    return config.algo + (f"+{config.residual}" if config.residual else "")


def run_folder(out: Path, config: RunConfig) -> Path:
    return out / short_name(config.env_id) / label(config) / f"seed-{config.seed}"


@contextmanager
def _executor(workers: int, scheduler: str | None, say: Callable[[str], None]) -> Iterator[Submit]:
    """Yield a function that starts a configured run folder, locally or on a Dask cluster."""
    executor: Executor
    if scheduler is None:
        require_training()
        executor = ThreadPoolExecutor(integer("workers", workers, 1, 4096))  # each thread waits on a process
        try:
            yield lambda folder: executor.submit(jobs.run_in_place, folder)
        finally:
            executor.shutdown(wait=False, cancel_futures=True)
            jobs.stop_all()
        return
    require("A sweep on a Dask cluster", "distributed")
    from distributed import Client

    if not scheduler.strip():  # Dask would pick a scheduler, or start one, by itself
        raise ValueError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    try:
        client = Client(scheduler, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise OSError(f"No Dask scheduler answers at '{scheduler}' ({error}). Check the address.") from error
    with client:
        say(f"The scheduler has {len(client.nthreads())} workers; runs wait until one is free.")
        executor = client.get_executor(pure=False)
        yield lambda folder: executor.submit(jobs.run_elsewhere, jobs.pack(folder))


def sweep(
    out: Path,
    configs: Sequence[RunConfig],
    *,
    workers: int,
    scheduler: str | None,
    episodes: int,
    evaluation_seed: int,
    say: Callable[[str], None],
) -> dict[str, Any]:
    """Finish every run, score each on the same episodes, and write and return the summary."""
    seeds, out = episode_seeds(evaluation_seed, episodes), writable_folder(out)
    planned = {run_folder(out, config): config for config in configs}
    errors: dict[Path, str] = {}

    @contextmanager
    def isolated(folder: Path) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever befalls one run, the others go on
            errors[folder] = str(error) or type(error).__name__
            say(f"failed    {folder}: {errors[folder]}")

    # A rerun that asks for something else is a mistake, and must not cost the last summary.
    saved = {}
    for folder in planned:
        with isolated(folder):
            if runs.holds_run(folder):
                saved[folder] = RunConfig.load(folder / runs.CONFIG)
    for folder, config in saved.items():
        config.check_same(planned[folder], folder)

    with _executor(workers, scheduler, say) as submit:
        pending = {}
        for folder in [folder for folder in planned if folder not in errors]:
            with isolated(folder):
                if folder not in saved:
                    planned[folder].save(writable_folder(folder) / runs.CONFIG)
                if runs.is_finished(folder):
                    say(f"skipped   {folder}: already finished")
                else:
                    pending[submit(folder)] = folder
        say(f"Training {len(pending)} of {len(planned)} runs.")
        for future in as_completed(pending):
            folder = pending.pop(future)
            with isolated(folder):
                jobs.unpack(future.result(), folder)
                say(f"finished  {folder}")

    scores: dict[tuple[str, str], dict[int, float]] = {}
    for folder, config in planned.items():
        if folder not in errors:
            with isolated(folder):
                blueprint = config.blueprint()
                score = outcomes(blueprint, load_policy(folder, blueprint.single()), seeds).returns.mean()
                scores.setdefault((config.env_id, label(config)), {})[config.seed] = float(score)
    summary = {
        "episodes": episodes,
        "evaluation_seed": evaluation_seed,
        "groups": [
            {
                "env_id": env_id,
                "algo": algo,
                "returns": {str(seed): score for seed, score in returns.items()},
                "interquartile_mean": interquartile_mean(np.array(list(returns.values())))._asdict(),
            }
            for (env_id, algo), returns in scores.items()
        ],
        "errors": {folder.relative_to(out).as_posix(): error for folder, error in errors.items()},
    }
    write_json(out / SUMMARY, *FORMAT, summary)
    return summary


def summary_table(summary: dict[str, Any]) -> str:
    return table(
        ["task", "algorithm", "seeds", "interquartile mean [95 %]", "worst seed", "best seed"],
        (
            [
                group["env_id"],
                group["algo"],
                str(len(group["returns"])),
                Estimate(**group["interquartile_mean"]).text(),
                *(f"{pick(group['returns'].values()):.2f}" for pick in (min, max)),
            ]
            for group in summary["groups"]
        ),
        left=2,
    )
