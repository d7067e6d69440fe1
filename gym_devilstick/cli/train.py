"""devilstick train, sweep and dataset."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from gym_devilstick import agents
from gym_devilstick.cli import options, parsing
from gym_devilstick.training.run_folder import Progress
from gym_devilstick.utils.files import user_path
from gym_devilstick.utils.run_files import CONFIG, CURVE


def _config_identity(folder: Path) -> tuple[int, int] | None:
    """Return a value that changes whenever the run's configuration file is written, or None if there is none."""
    try:
        status = (user_path(folder) / CONFIG).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def train(
    out: Annotated[Path, Option(metavar="DIR", help="The run folder.")],
    algo: Annotated[str | None, Option(metavar="ppo|sac|apg", help="The algorithm; else ppo.")] = None,
    steps: options.Steps = None,
    resume: Annotated[bool, Option("--resume", help="Carry on from the last checkpoint.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run that is in the folder.")] = False,
    residual: options.Residual = None,
    hyper: options.Hyper = None,
    config: Annotated[Path | None, Option(metavar="F.json", help="Repeat the run in this config.json.")] = None,
    start_from: Annotated[str | None, Option("--from", metavar="RUN", help="Start from this agent's weights.")] = None,
    env: Annotated[str | None, Option("--env", metavar="ID", help=f"{options.ENV_HELP} Else propeller.")] = None,
    seed: Annotated[int | None, options.integer_option("The same seed gives the same agent; else 0.")] = None,
    settings: options.Settings = None,
) -> None:
    """Train an agent with the task's tuned recipe."""
    old_config = _config_identity(out)
    try:
        folder = agents.train(
            out,
            env,
            algo,
            steps=steps,
            seed=seed,
            residual=residual,
            env_kwargs=parsing.parse_assignments(settings),
            hyperparameters=parsing.parse_assignments(hyper),
            config=config,
            resume=resume,
            overwrite=overwrite,
            start_from=start_from,
        )
    except KeyboardInterrupt:
        if resume or _config_identity(out) != old_config:
            print(f'Interrupted. Continue with: devilstick train --out "{out}" --resume', file=sys.stderr)
        elif old_config is not None:
            print(f"Interrupted. The old run in {out} is unchanged.", file=sys.stderr)
        else:
            print("Interrupted before the run began.", file=sys.stderr)
        raise
    progress = Progress.load(folder)
    best = progress.best
    print(
        f"The run in {folder} is finished. It keeps the policy of step {best['steps']:,}, "
        f"with a validation return of {progress.format_return(best['return'])}."
    )
    print(f"Its learning curve is {folder / CURVE}")
