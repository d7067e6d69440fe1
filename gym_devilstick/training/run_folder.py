"""Run folders: what a run has done so far, and whether its files are whole and agree with each other."""

from __future__ import annotations

import shutil
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

from gym_devilstick.factory.env_ids import strip_module
from gym_devilstick.policies.stored_agent import StoredAgent
from gym_devilstick.training.config import FORMAT as CONFIG_FORMAT
from gym_devilstick.training.config import RunConfig, describe_differences
from gym_devilstick.utils.file_formats import Document, Format, report_damage
from gym_devilstick.utils.run_files import CONFIG, FILES, POLICY, PROGRESS

PROGRESS_FORMAT = Format("progress")
CHECKPOINT_FORMAT = Format("checkpoint", 2, added=("config",))
RESTART = "Restore it from a copy, or delete the checkpoint and resume to train again from the start."
_STAGES = 20


@dataclass
class Progress:
    """The validation scores so far: the baselines' returns, and a record for each checkpoint."""

    baselines: dict[str, float]
    evaluations: list[dict[str, float]] = field(default_factory=list)
    finished: bool = False

    @property
    def best(self) -> dict[str, float]:
        """The evaluation of the policy that is kept. The later of two equals wins."""
        return max(reversed(self.evaluations), key=lambda evaluation: evaluation["return"])

    def save(self, folder: Path) -> None:
        PROGRESS_FORMAT.write(folder / PROGRESS, asdict(self))

    @classmethod
    def load(cls, folder: Path) -> Progress:
        progress = PROGRESS_FORMAT.read(folder / PROGRESS, cls)
        with report_damage(folder / PROGRESS):
            for evaluation in progress.evaluations or [{}]:
                for name in {"steps", "return", "seconds"} - evaluation.keys():
                    raise KeyError(f"evaluations.{name}")
        return progress


class Header(NamedTuple):
    """What a checkpoint holds beside its arrays. `config` is the run's, as it was then."""

    steps: int
    updates: int
    notes: Progress
    config: Document | None = None

    def text(self) -> str:
        return CHECKPOINT_FORMAT.text({**self._asdict(), "notes": asdict(self.notes)})


def stage_ends(config: RunConfig) -> list[int]:
    """Return the steps after which a run is evaluated: twentieths of it, rounded up to whole rollouts."""
    parts = _STAGES * config.rollout_size
    return sorted({-(-config.steps * stage // parts) * config.rollout_size for stage in range(1, _STAGES + 1)})


def check_unedited(folder: Path, config: RunConfig, progress: Progress, then: Document | None = None) -> None:
    """Refuse a policy that is damaged, and a configuration that is not the one which led to `progress`."""
    if not (folder / POLICY).exists():
        raise FileNotFoundError(f"'{folder / POLICY}' is missing. {RESTART}")
    d = StoredAgent.load(folder / POLICY).description
    now = config.settings()
    if then is None:  # the policy and the stages still tell most of it
        then = now | {
            "env_id": strip_module(d.env_id),
            "env_kwargs": d.env_kwargs,
            "algo": d.algo,
            "residual": d.residual,
        }
        ends, reached = stage_ends(config), [each["steps"] for each in progress.evaluations if each["steps"]]
        if reached != ends[: None if progress.finished else len(reached)]:
            then["steps"] = "another number"
    if changed := describe_differences(then, now):
        raise ValueError(
            f"'{folder / CONFIG}' has been edited: the run was trained with {changed}. Undo that. To carry its agent "
            f'on with other settings, start a new run with --from "{folder}".'
        )


def is_finished(folder: Path, config: RunConfig) -> bool:
    if not (
        (folder / PROGRESS).exists() and (folder / POLICY).exists() and (progress := Progress.load(folder)).finished
    ):
        return False
    check_unedited(folder, config, progress)
    return True


def holds_run(folder: Path) -> bool:
    """Whether `folder` holds a run. Files that only have a run's names are refused, never replaced."""
    present = [name for name in FILES if (folder / name).exists()]
    try:
        if present:
            CONFIG_FORMAT.parse((folder / CONFIG).read_bytes(), folder / CONFIG)
    except (OSError, ValueError) as error:
        raise FileExistsError(
            f"'{folder}' holds {', '.join(present)}, but no readable {CONFIG} of a run. Choose another folder."
        ) from error
    return bool(present)


def clear(folder: Path) -> None:
    """Delete a run's own files, and nothing else in its folder."""
    for name in reversed(FILES):
        if (folder / name).is_dir():
            shutil.rmtree(folder / name)
        else:
            (folder / name).unlink(missing_ok=True)
