"""A sweep: many runs in one folder, each at TASK/ALGO/seed-N. It trains those that are left, and compares all.

Each run is a process of its own, here or on a Dask worker. So a crash ends only that run, and no two runs share torch's
global random number generator.
"""

from __future__ import annotations

import hashlib
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from itertools import count
from operator import attrgetter
from pathlib import Path
from urllib.parse import quote

import numpy as np

from gym_devilstick.agents.config import RunConfig, make_config
from gym_devilstick.agents.learners import curve_of, describe_training, find_learner, learn, without_curves
from gym_devilstick.agents.recipes import ALGORITHMS
from gym_devilstick.agents.reporter import Progress
from gym_devilstick.agents.training import files_of_run, is_finished, lock_folder, stored_config, train
from gym_devilstick.envs.making import short_name
from gym_devilstick.evaluation import curves
from gym_devilstick.evaluation.comparison import describe_error, resolve_policies
from gym_devilstick.evaluation.episodes import episode_seeds, run_episodes
from gym_devilstick.evaluation.statistics import INTERQUARTILE_SEEDS, Estimate, interquartile_mean, student_estimate
from gym_devilstick.evaluation.tables import markdown_table
from gym_devilstick.utils.file_formats import CONFIG, FILES, PROGRESS, Document, Format
from gym_devilstick.utils.files import user_path, writable_file, writable_folder, write_files
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.migrations import old_learner_runs
from gym_devilstick.utils.validation import check_integer

FORMAT = Format("sweep", 4)
SUMMARY = "sweep.json"
# Each run uses one core. Idle BLAS and XLA threads would take CPU time from the other runs.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PJRT_NPROC": "1"}
Log = Callable[[str], None]
Files = dict[str, bytes]
"""The content of each file of a run, by its path in the run folder."""
Submit = Callable[[Path], Future[Files | None]]
"""Starts to train the run in a folder. From a cluster, the result holds the files to copy into that folder."""


@dataclass
class Group:
    """The runs that differ only in their seed. `returns` has the mean return of each that has not `failed`."""

    env_id: str
    algo: str
    returns: dict[str, float]
    mean: Estimate
    interquartile_mean: Estimate
    inputs: str | None = None
    failed: int = 0

    @classmethod
    def of(cls, env_id: str, algo: str, returns: dict[str, float], inputs: str | None = None, failed: int = 0) -> Group:
        scores = np.array(list(returns.values()))
        return cls(env_id, algo, returns, student_estimate(scores), interquartile_mean(scores), inputs, failed)


@dataclass
class Summary:
    """The content of sweep.json. `errors` has a message for each run that failed, by its folder."""

    episodes: int
    evaluation_seed: int
    groups: list[Group]
    errors: dict[str, str]

    def save(self, path: Path) -> None:
        content = asdict(self)
        for group in content["groups"]:
            group |= {name: group[name]._asdict() for name in ("mean", "interquartile_mean")}
        FORMAT.write(path, content)

    @classmethod
    def load(cls, path: Path) -> Summary:
        return FORMAT.read(path, cls)

    def __str__(self) -> str:
        header = ["task", "algorithm", "given", "seeds", "mean [95 %]", "worst seed", "best seed"]
        rows = []
        for group in self.groups:
            scores = group.returns.values()
            seeds = curves.count_seeds(len(scores), len(scores) + group.failed)
            extremes = [f"{min(scores):.2f}", f"{max(scores):.2f}"]
            rows.append([group.env_id, group.algo, group.inputs or "-", seeds, group.mean.text(), *extremes])
        if any(len(group.returns) >= INTERQUARTILE_SEEDS for group in self.groups):
            header.append("interquartile mean [95 %]")
            for row, group in zip(rows, self.groups, strict=True):
                row.append(group.interquartile_mean.text() if len(group.returns) >= INTERQUARTILE_SEEDS else "-")
        return markdown_table(header, rows, left=3)


def run_sweep(
    out: Path, requests: Sequence[Document], *, workers: int, scheduler: str | None, log: Log
) -> dict[Path, Summary | curves.LearningCurves]:
    """Finish a run for each request, and write and return the results of all finished runs in `out`.

    A request is as `make_config` takes it, and all have the same `episodes` and `eval_seed`. If they have a `budget`,
    the results are each task's learning curves. Otherwise, they are a summary of the trained agents.
    """
    out = user_path(out)
    configs = [make_config(request) for request in requests]
    if scheduler is None:
        for config in configs:
            find_learner(config)
    if configs[0].budget is None:
        run_of_file = {out / SUMMARY: configs[0]}
    else:
        run_of_file = {out / "curves" / f"{short_name(config.env_id)}.json": config for config in configs}
    for path in run_of_file:
        if writable_file(path).exists():  # replace nothing but earlier results
            (FORMAT if configs[0].budget is None else curves.FORMAT).parse(path.read_bytes(), path)

    results: dict[Path, Summary | curves.LearningCurves] = {}
    with lock_folder(out):
        sweep = _Sweep(out, log)
        folders = [sweep.add(request, config) for request, config in zip(requests, configs, strict=True)]
        with _workers(workers, scheduler) as submit:
            sweep.train(list(dict.fromkeys(folders)), submit)
        for path, config in run_of_file.items():
            results[path] = sweep.summary(config) if config.budget is None else sweep.learning_curves(config)
            if path.exists() and set(sweep.runs) <= set(sweep.errors):
                log(f"Every run failed, so {path} is unchanged.")
            else:
                results[path].save(path)
    return results


class _Sweep:
    """The runs in a sweep's folder, by their own folders. If one fails, that is recorded and the others continue."""

    def __init__(self, out: Path, log: Log) -> None:
        self.runs: dict[Path, RunConfig] = {}
        self.errors: dict[Path, str] = {}
        self._out = out
        self._log = log
        # The id of a user's env may have a namespace, which is one more folder.
        for path in sorted([*out.glob(f"*/*/seed-*/{CONFIG}"), *out.glob(f"*/*/*/seed-*/{CONFIG}")]):
            with self._record_failure(path.parent):
                self.runs[path.parent] = stored_config(path.parent)
        for path, request, progress in old_learner_runs(out, Format("learner").parse):
            with self._record_failure(path.parent):
                folder = self.add(request, make_config(request))
                Progress(**progress).save(folder)
                path.replace(folder / path.name)

    @contextmanager
    def _record_failure(self, folder: Path) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.errors[folder] = str(error) or type(error).__name__
            self._log(f"failed    {folder}: {self.errors[folder]}")

    def add(self, request: Document, config: RunConfig) -> Path:
        """Return the folder of the run that has these settings, and create it if there is none."""
        config = self._with_stored_recipe(request, config)
        settings = config.shared_settings
        other_seeds = {run.seed: folder for folder, run in self.runs.items() if run.shared_settings == settings}
        if config.seed in other_seeds:
            return other_seeds[config.seed]
        # Runs with other settings may have taken the name already.
        first = self._out / short_name(config.env_id) / quote(config.name, safe="+")
        names = (first if number == 1 else first.with_name(f"{first.name}-{number}") for number in count(1))
        taken = {folder.parent for folder, run in self.runs.items() if run.shared_settings != settings}
        folder = next(name for name in names if name not in taken) / f"seed-{config.seed}"
        if folder not in self.errors:
            with self._record_failure(folder):
                files_of_run(folder)  # raises if it has somebody else's files
                config.save(writable_folder(folder))
        self.runs[folder] = config
        return folder

    def _with_stored_recipe(self, request: Document, config: RunConfig) -> RunConfig:
        """If another release has started the runs that `request` asks for, keep their recipe and their limits."""
        for run in self.runs.values():
            is_same_kind = (run.env_id, run.name, run.budget) == (config.env_id, config.name, config.budget)
            has_same_arguments = set(run.env_kwargs) <= {*config.env_kwargs, "max_impulse", "max_offset"}
            if not run.is_of_this_release and is_same_kind and has_same_arguments:
                with suppress(ValueError):  # the request does not go with that run's settings
                    continued = make_config(request, asdict(run))
                    if continued.shared_settings == run.shared_settings:
                        return continued
        return config

    def train(self, folders: Sequence[Path], submit: Submit) -> None:
        folder_of = {}
        for folder in [folder for folder in folders if folder not in self.errors]:
            with self._record_failure(folder):
                if is_finished(folder, self.runs[folder]):
                    self._log(f"skipped   {folder}: already finished")
                else:
                    folder_of[submit(folder)] = folder
        self._log(f"Training {len(folder_of)} of {len(folders)} runs.")
        for future in as_completed(folder_of):
            folder = folder_of.pop(future)  # this frees the memory of the run's files
            with self._record_failure(folder):
                if files := future.result():
                    with lock_folder(folder):
                        write_files(folder, files)
                if not is_finished(folder, self.runs[folder]):
                    raise RuntimeError("its process ended early, with status 0. Remove any call of exit from your code")
                self._log(f"finished  {folder}")

    def _rows(self, folders: Sequence[Path]) -> dict[tuple[str, str], dict[Path, Progress]]:
        """Group the runs that have finished or failed by task and label. Only the same settings and code share one."""
        progress_of = {}
        for folder in folders:
            with self._record_failure(folder):
                if folder in self.errors or is_finished(folder, self.runs[folder]):
                    progress_of[folder] = Progress()
                    if (folder / PROGRESS).exists():
                        progress_of[folder] = Progress.load(folder)
        settings_of = {}
        for folder, progress in progress_of.items():
            # The code of a run that has failed is not known. It counts in the last row that has its settings.
            siblings = [each.code for other, each in progress_of.items() if other.parent == folder.parent and each.code]
            code = siblings[-1] if siblings and folder in self.errors else progress.code
            settings_of[folder] = self.runs[folder].shared_settings | {"code": code}
        rows: dict[tuple[str, str], dict[Path, Progress]] = {}
        for folder, own in settings_of.items():
            run = self.runs[folder]
            same_task = [other for other in settings_of if self.runs[other].env_id == run.env_id]
            same_name = [other for other in same_task if self.runs[other].name == run.name]
            differences = _differences(run.env_kwargs, [self.runs[other].env_kwargs for other in same_task])
            differences += _differences(own | {"env_kwargs": None}, [settings_of[other] for other in same_name])
            label = f"{run.name} ({', '.join(differences)})" if differences else run.name
            rows.setdefault((run.env_id, label), {})[folder] = progress_of[folder]
        return rows

    def summary(self, latest: RunConfig) -> Summary:
        """Score every trained agent on the episodes of the `latest` request."""
        seeds = episode_seeds(latest.eval_seed, latest.episodes)
        groups = []
        trained = [folder for folder, run in self.runs.items() if run.budget is None]
        for (env_id, label), folders in self._rows(trained).items():
            returns = {}
            for folder in sorted(set(folders) - set(self.errors), key=lambda folder: self.runs[folder].seed):
                with self._record_failure(folder):
                    (runner,) = resolve_policies([folder], self.runs[folder].setup, 0).values()
                    returns[str(self.runs[folder].seed)] = float(run_episodes(runner, seeds).returns.mean())
            if returns:
                failed = len(set(folders) & set(self.errors))
                run = self.runs[folder]
                inputs = describe_training(run.inputs, run, [run.training_patterns])
                groups.append(Group.of(env_id, label, returns, inputs, failed))
        errors = {folder.relative_to(self._out).as_posix(): message for folder, message in self.errors.items()}
        return Summary(latest.episodes, latest.eval_seed, groups, errors)

    def learning_curves(self, latest: RunConfig) -> curves.LearningCurves:
        """Return the curves that have been scored on the same task and episodes as the `latest` request."""
        scoring = attrgetter("env_id", "env_kwargs", "episodes", "eval_seed")
        comparable = [folder for folder, run in self.runs.items() if run.budget and scoring(run) == scoring(latest)]
        found = [
            replace(curve_of(self.runs[folder], progress, self.errors.get(folder)), learner=label)
            for (_, label), folders in self._rows(comparable).items()
            for folder, progress in folders.items()
        ]
        return replace(without_curves(latest), curves=found)


def _differences(own: Document, others: Sequence[Document]) -> list[str]:
    differing = [name for name in own if any(other.get(name) != own[name] for other in others)]
    return [f"{name}={own[name]}" for name in differing if own[name] is not None]


@contextmanager
def _workers(workers: int, address: str | None) -> Iterator[Submit]:
    if address is None:
        threads = ThreadPoolExecutor(check_integer("workers", workers, 1, 4096))  # each thread waits for one process
        try:
            yield lambda folder: threads.submit(run_locally, folder)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
        return
    require_extra("A sweep on a Dask cluster", "distributed")
    from distributed import Client

    if not address.strip():  # Dask would choose a scheduler, or start one, by itself
        raise ValueError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    with Client(address, set_as_default=False, timeout=10) as client:
        executor = client.get_executor(pure=False)
        yield lambda folder: executor.submit(_run_remotely, read_run(folder))


def read_run(folder: Path) -> Files:
    """Return the files of a run, in the order in which they must be written."""
    paths = [path for name in FILES for path in (folder / name, *folder.glob(f"{name}/*"))]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths if path.is_file()}


def _run_remotely(files: Files) -> Files:
    """Finish a run on a machine that shares no disk with the caller."""
    with tempfile.TemporaryDirectory() as name:
        write_files(Path(name), files)
        run_locally(Path(name))
        return read_run(Path(name))


def run_locally(folder: Path) -> None:
    """Finish the run in `folder`, in a new process."""
    command = [sys.executable, "-m", __name__, str(folder)]
    process = subprocess.run(command, capture_output=True, env=os.environ | _ONE_THREAD, check=False)
    if process.returncode == 1 and process.stderr.strip():
        raise RuntimeError(process.stderr.decode(errors="replace").strip().splitlines()[-1])
    if process.returncode != 0:
        raise RuntimeError(f"its process ended with status {process.returncode}")


def run_in_this_process(folder: Path) -> None:
    """Do the work of `run_locally`. A user's learner starts from its beginning, and each score is stored at once."""
    config = RunConfig.load(folder / CONFIG)
    if config.algo in ALGORITHMS:
        train(folder, resume=True, progress_bar=False)
        return
    with lock_folder(folder):  # the runs of a sweep that was killed may still be going on
        function = find_learner(config)
        sources = _own_sources(config.algo)
        progress = Progress()

        def save() -> None:
            sources.update(_own_sources(config.algo) | sources)  # the learner may have imported more
            if progress.finished:
                progress.code = hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:8]
            progress.save(folder)

        save()
        learn(config, function, progress, save)
        save()


def _own_sources(learner: str) -> dict[str, list[bytes]]:
    """Return the lines of each module that has been imported from the learner's package, or from the working folder."""
    package = re.split("[.:]", learner)[0]
    sources = {}
    for name, module in list(sys.modules.items()):
        path = Path(getattr(module, "__file__", None) or "")
        top_name = name.partition(".")[0]
        is_local = path.is_relative_to(Path.cwd() / top_name) or path == Path.cwd() / f"{name}.py"
        if (top_name == package or is_local) and top_name != "gym_devilstick" and path.is_file():
            sources[name] = path.read_bytes().splitlines()
    return sources


if __name__ == "__main__":
    try:
        run_in_this_process(Path(sys.argv[1]))
    except Exception as error:
        sys.exit(" ".join(describe_error(error).split()))  # on one line, since the parent reads only the last
