"""Tasks × algorithms × seeds, through any `concurrent.futures.Executor`."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path

from gym_devilstick.evaluation.episodes import episode_seeds, run_episodes
from gym_devilstick.factory.env_ids import short_name
from gym_devilstick.policies.load import load_policy
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.sweeps import jobs
from gym_devilstick.sweeps.summary import SUMMARY, Group, Summary
from gym_devilstick.training import run_folder
from gym_devilstick.training.config import RunConfig
from gym_devilstick.training.train import require_training
from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.files import writable_folder
from gym_devilstick.utils.run_files import CONFIG
from gym_devilstick.utils.validation import check_integer

Submit = Callable[[Path], "Future[jobs.Files]"]


def label(config: RunConfig) -> str:
    return config.algo + (f"+{config.residual}" if config.residual else "")


def run_path(out: Path, config: RunConfig) -> Path:
    return out / short_name(config.env_id) / label(config) / f"seed-{config.seed}"


@contextmanager
def _executor(
    algorithms: set[str], workers: int, scheduler: str | None, say: Callable[[str], None]
) -> Iterator[Submit]:
    """Yield a function that starts a configured run folder, locally or on a Dask cluster."""
    executor: Executor
    if scheduler is None:
        for algo in algorithms:
            require_training(algo)
        executor = ThreadPoolExecutor(check_integer("workers", workers, 1, 4096))  # each thread waits on a process
        try:
            yield lambda folder: executor.submit(jobs.run_in_place, folder)
        finally:
            executor.shutdown(wait=False, cancel_futures=True)
            jobs.stop_all()
        return
    require_extra("A sweep on a Dask cluster", "distributed")
    from distributed import Client

    if not scheduler.strip():  # Dask would pick a scheduler, or start one, by itself
        raise ValueError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    try:
        client = Client(scheduler, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise OSError(f"No Dask scheduler answers at '{scheduler}' ({error}). Check the address.") from error
    logger = logging.getLogger("distributed.client")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # it logs tracebacks of what it also raises
    try:
        say(f"The scheduler has {len(client.nthreads())} workers; runs wait until one is free.")
        executor = client.get_executor(pure=False)
        yield lambda folder: executor.submit(jobs.run_remotely, jobs.pack(folder))
        lost = client.status != "running"
    except (OSError, CancelledError):
        if not (lost := client.status != "running"):
            raise
    finally:
        client.close()
        logger.setLevel(level)
    if lost:
        raise OSError(
            f"The Dask scheduler at '{scheduler}' was lost. Finished runs are kept, and the same command does the rest."
        )


def sweep(
    out: Path,
    configs: Sequence[RunConfig],
    *,
    workers: int,
    scheduler: str | None,
    episodes: int,
    evaluation_seed: int,
    say: Callable[[str], None],
) -> Summary:
    """Finish every run, score each on the same episodes, and write and return the summary."""
    seeds, out = episode_seeds(evaluation_seed, episodes), writable_folder(out)
    planned = {run_path(out, config): config for config in configs}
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
            if run_folder.holds_run(folder):
                saved[folder] = RunConfig.load(folder / CONFIG)
    for folder, config in saved.items():
        config.check_same(planned[folder], folder)

    with _executor({config.algo for config in configs}, workers, scheduler, say) as submit:
        pending = {}
        for folder in [folder for folder in planned if folder not in errors]:
            with isolated(folder):
                if folder not in saved:
                    planned[folder].save(writable_folder(folder) / CONFIG)
                if run_folder.is_finished(folder, planned[folder]):
                    say(f"skipped   {folder}: already finished")
                else:
                    pending[submit(folder)] = folder
        say(f"Training {len(pending)} of {len(planned)} runs.")
        for future in as_completed(pending):
            folder = pending.pop(future)
            with isolated(folder):
                jobs.unpack(future.result(), folder)
                say(f"finished  {folder}")

    scores: dict[tuple[str, str], dict[str, float]] = {}
    for folder, config in planned.items():
        if folder not in errors:
            with isolated(folder):
                factory = config.factory()
                score = run_episodes(PolicyRunner(load_policy(folder, factory.single()), factory), seeds).returns.mean()
                scores.setdefault((config.env_id, label(config)), {})[str(config.seed)] = float(score)
    groups = [Group.of(*key, returns) for key, returns in scores.items()]
    failed = {folder.relative_to(out).as_posix(): error for folder, error in errors.items()}
    summary = Summary(episodes, evaluation_seed, groups, failed)
    summary.save(out / SUMMARY)
    return summary
