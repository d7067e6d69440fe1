"""Run folders: the progress of a run, and checks that its files are complete and consistent."""

from __future__ import annotations

import math
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

from gym_devilstick.agents.training.config import FORMAT as CONFIG_FORMAT
from gym_devilstick.agents.training.config import RunConfig, describe_differences
from gym_devilstick.envs.factory.env_ids import strip_module
from gym_devilstick.policies.stored_agent import AgentDescription, StoredAgent
from gym_devilstick.utils.file_formats import Document, Format, parse_record, report_damage
from gym_devilstick.utils.files import name_file_in_errors, replace_path
from gym_devilstick.utils.run_files import CONFIG, FILES, POLICY, PROGRESS

PROGRESS_FORMAT = Format("progress")
CHECKPOINT_FORMAT = Format("checkpoint", 2, added=("config",))
RESTART_ADVICE = "Restore it from a copy, or delete the checkpoint and resume to train again from the start."
_STAGES = 20


@dataclass
class Progress:
    """The validation scores so far: the return of each baseline, and one evaluation for each checkpoint."""

    baselines: dict[str, float]
    evaluations: list[dict[str, float]] = field(default_factory=list)
    finished: bool = False

    @property
    def best(self) -> dict[str, float]:
        """The evaluation of the policy that the run keeps. If two have the same return, it is the later one."""
        return max(reversed(self.evaluations), key=lambda evaluation: evaluation["return"])

    @property
    def return_scale(self) -> float:
        """The typical size of a good return. A user's own reward may have any scale."""
        returns = list(self.baselines.values())
        if self.evaluations:
            returns.append(self.best["return"])
        return max(map(abs, returns), default=0.0)

    def format_return(self, value: float) -> str:
        """Return `value` with two decimals, or with more if the returns of this run are small."""
        decimals = 2
        if 0 < self.return_scale < 1:
            decimals -= math.floor(math.log10(self.return_scale))
        return f"{value:.{decimals}f}"

    def save(self, folder: Path) -> None:
        PROGRESS_FORMAT.write(folder / PROGRESS, asdict(self))

    @classmethod
    def load(cls, folder: Path) -> Progress:
        progress = PROGRESS_FORMAT.read(folder / PROGRESS, cls)
        with report_damage(folder / PROGRESS):
            if not progress.evaluations:
                raise ValueError("evaluations is empty")
            for evaluation in progress.evaluations:
                for name in ("steps", "return", "seconds"):
                    if name not in evaluation:
                        raise KeyError(f"evaluations.{name}")
        return progress


class CheckpointHeader(NamedTuple):
    """What a checkpoint holds besides its arrays. The names of the fields are keys in the file.

    Attributes:
        notes: The run's progress.
        config: `RunConfig.settings()` when the checkpoint was written. Version 1 does not have it.
    """

    steps: int
    updates: int
    notes: Progress
    config: Document | None = None

    def to_json(self) -> str:
        return CHECKPOINT_FORMAT.text({**self._asdict(), "notes": asdict(self.notes)})

    @classmethod
    def from_json(cls, text: str, path: Path) -> CheckpointHeader:
        return parse_record(cls, CHECKPOINT_FORMAT.parse(text, path), path)


def stage_ends(config: RunConfig) -> list[int]:
    """Return the steps at which a run is evaluated: after each twentieth of it, rounded up to whole rollouts."""
    ends = set()
    for stage in range(1, _STAGES + 1):
        rollouts = divide_rounding_up(config.steps * stage, _STAGES * config.rollout_size)
        ends.add(rollouts * config.rollout_size)
    return sorted(ends)


def divide_rounding_up(numerator: int, denominator: int) -> int:
    return (numerator + denominator - 1) // denominator


def check_unedited(folder: Path, config: RunConfig, progress: Progress, trained_with: Document | None = None) -> None:
    """Refuse a damaged policy, and a configuration that differs from the settings that the run was trained with."""
    if not (folder / POLICY).exists():
        raise FileNotFoundError(f"'{folder / POLICY}' is missing. {RESTART_ADVICE}")
    agent = StoredAgent.load(folder / POLICY)
    if trained_with is None:
        trained_with = _infer_settings(config, agent.description, progress)
    if differences := describe_differences(trained_with, config.settings()):
        raise ValueError(
            f"'{folder / CONFIG}' has been edited: the run was trained with {differences}. Undo the edit. "
            f'To train its agent further with other settings, start a new run with --from "{folder}".'
        )


def _infer_settings(config: RunConfig, description: AgentDescription, progress: Progress) -> Document:
    """Return the settings that a run was trained with, as far as its policy and its evaluations show them."""
    settings = config.settings() | {
        "env_id": strip_module(description.env_id),
        "env_kwargs": description.env_kwargs,
        "algo": description.algo,
        "residual": description.residual,
    }
    reached = [evaluation["steps"] for evaluation in progress.evaluations if evaluation["steps"] != 0]
    expected = stage_ends(config)
    if not progress.finished:
        expected = expected[: len(reached)]
    if reached != expected:
        settings["steps"] = "another number"
    return settings


def is_finished(folder: Path, config: RunConfig) -> bool:
    if not (folder / PROGRESS).exists() or not (folder / POLICY).exists():
        return False
    progress = Progress.load(folder)
    if progress.finished:
        check_unedited(folder, config, progress)
    return progress.finished


def holds_run(folder: Path) -> bool:
    """Return whether `folder` holds a run. Raise if it holds other files with the same names, to protect them."""
    present = [name for name in FILES if (folder / name).exists()]
    if not present:
        return False
    try:
        CONFIG_FORMAT.parse((folder / CONFIG).read_bytes(), folder / CONFIG)
    except (OSError, ValueError) as error:
        raise FileExistsError(
            f"'{folder}' holds {', '.join(present)}, but no readable {CONFIG} of a run. Choose another folder. "
            f"({error})"
        ) from error
    return True


@contextmanager
def staging_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder for a new run. If the block succeeds, that run replaces the one in `folder`.

    If anything fails, the old run stays as it was. Files that do not belong to a run are never touched.
    """
    staging = folder / ".partial-run"
    shutil.rmtree(staging, ignore_errors=True)  # a killed process may have left one
    staging.mkdir()
    try:
        with name_file_in_errors(folder, staging):
            yield staging
        _replace_run(folder, staging)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _replace_run(folder: Path, staging: Path) -> None:
    backup = folder / ".replaced-run"
    shutil.rmtree(backup, ignore_errors=True)
    backup.mkdir()
    # The configuration leaves last and arrives first. So the folder never mixes two runs, even after a kill.
    names = [CONFIG, *(name for name in FILES if name != CONFIG)]
    moves = [(folder / name, backup / name) for name in reversed(names)]
    moves += [(staging / name, folder / name) for name in names]
    with ExitStack() as undo:
        undo.callback(backup.rmdir)
        for source, target in moves:
            if source.exists():
                replace_path(source, target)
                undo.callback(replace_path, target, source)
        undo.pop_all()
    shutil.rmtree(backup, ignore_errors=True)
