"""The check that a command's output files do not replace each other, a policy, or part of a training run."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from gym_devilstick.policies.load import known_name
from gym_devilstick.utils.files import check_distinct, user_path
from gym_devilstick.utils.run_files import CONFIG, FILES, POLICY


def check_outputs(outputs: Sequence[Path | None], policies: Sequence[str]) -> None:
    """Refuse an output that would destroy something. `outputs` has None for each one that was not asked for."""
    paths = [user_path(output) for output in outputs if output is not None]
    check_distinct(*paths)
    for path in paths:
        if not path.is_file():
            continue
        if _belongs_to_run(path):
            raise ValueError(f"'{path}' is part of a training run, and would be replaced. Choose another name.")
        if any(_is_file_of_policy(path, policy) for policy in policies):
            raise ValueError(f"'{path}' is the file of a policy, and would be replaced. Choose another name.")


def _belongs_to_run(path: Path) -> bool:
    return path.name in FILES and (path.parent / CONFIG).exists() and (path.parent / POLICY).exists()


def _is_file_of_policy(path: Path, policy: str) -> bool:
    if known_name(policy) is not None:
        return False
    given = user_path(policy)
    candidates = (given, given / POLICY, Path(f"{given}.zip"))
    return any(candidate.is_file() and candidate.samefile(path) for candidate in candidates)
