"""What every sweep does with its runs: check what is stored, and train those that are not finished."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, TypeVar

from gym_devilstick.agents.sweeps.jobs import Log, Submit, dask_executor, local_executor
from gym_devilstick.agents.sweeps.learner_run import LearnerRun
from gym_devilstick.agents.training.config import RunConfig
from gym_devilstick.utils.file_formats import Format
from gym_devilstick.utils.files import writable_file, writable_folder, write_files

Config = TypeVar("Config", RunConfig, LearnerRun)


def check_summary_file(path: Path, file_format: Format) -> Path:
    """Check that a summary can be written, and that it would replace nothing but an earlier summary."""
    writable_file(path)
    if path.exists():
        try:
            file_format.parse(path.read_bytes(), path)
        except ValueError as error:
            raise FileExistsError(
                f"The sweep would replace '{path}', which it cannot read. Move that file, or choose another folder. "
                f"({error})"
            ) from error
    return path


class Runs(ABC, Generic[Config]):
    """The runs of a sweep, by folder. If one run fails, its error is recorded and the others continue."""

    _config_file: str

    def __init__(self, configs: dict[Path, Config], log: Log) -> None:
        self.errors: dict[Path, str] = {}
        self._configs: dict[Path, Config] = configs
        self._log = log

    @abstractmethod
    def _stored_config(self, folder: Path) -> Config | None: ...

    @abstractmethod
    def _is_finished(self, folder: Path, config: Config) -> bool: ...

    @abstractmethod
    def _check_can_run_here(self, config: Config) -> None: ...

    @contextmanager
    def _record_failure(self, folder: Path) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.errors[folder] = str(error) or type(error).__name__
            self._log(f"failed    {folder}: {self.errors[folder]}")

    def _remaining(self) -> dict[Path, Config]:
        """Return the runs that have not failed."""
        return {folder: config for folder, config in self._configs.items() if folder not in self.errors}

    def finish(self, workers: int, scheduler: str | None) -> None:
        """Train the runs that are not finished, here or on a cluster, and wait for them."""
        self._check_stored_configs()
        if scheduler is None:
            for config in self._configs.values():
                self._check_can_run_here(config)
        with local_executor(workers) if scheduler is None else dask_executor(scheduler, self._log) as submit:
            self._train(submit)

    def _check_stored_configs(self) -> None:
        """Refuse the whole sweep if a folder holds a run with other settings."""
        stored_configs: dict[Path, Config | None] = {}
        for folder in self._configs:
            with self._record_failure(folder):
                stored_configs[folder] = self._stored_config(folder)
        for folder, stored in stored_configs.items():
            if stored is not None:
                stored.check_same(self._configs[folder], folder)

    def _train(self, submit: Submit) -> None:
        folder_of = {}
        for folder, config in self._remaining().items():
            with self._record_failure(folder):
                if self._stored_config(folder) is None:
                    config.save(writable_folder(folder) / self._config_file)
                if self._is_finished(folder, config):
                    self._log(f"skipped   {folder}: already finished")
                else:
                    folder_of[submit(folder)] = folder
        self._log(f"Training {len(folder_of)} of {len(self._configs)} runs.")
        for future in as_completed(folder_of):
            folder = folder_of.pop(future)  # this frees the memory of the run's files
            with self._record_failure(folder):
                write_files(folder, future.result())
                if not self._is_finished(folder, self._configs[folder]):
                    raise RuntimeError("its process ended early, with status 0. Remove any call of exit from your code")
                self._log(f"finished  {folder}")
