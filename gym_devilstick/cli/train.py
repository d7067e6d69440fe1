"""devilstick train."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from gym_devilstick import agents
from gym_devilstick.agents.training.run_folder import Progress
from gym_devilstick.cli import options, parsing
from gym_devilstick.utils.files import NO_SPACE_ADVICE, user_path
from gym_devilstick.utils.run_files import CONFIG, CURVE


def _config_identity(folder: Path) -> tuple[int, int] | None:
    """Return a value that changes whenever the run's configuration file is written, or None if there is none."""
    try:
        status = (user_path(folder) / CONFIG).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def train(
    out: Annotated[
        Path, Option(metavar="DIR", help="The run folder, which gets the agent, its checkpoint and its learning curve.")
    ],
    algo: Annotated[
        str | None,
        Option(
            metavar="ppo|sac|apg",
            help="The algorithm: PPO or SAC from Stable-Baselines3, or analytic policy gradients, which "
            "differentiates the simulator with JAX.  [default: ppo]",
        ),
    ] = None,
    steps: options.Steps = None,
    resume: Annotated[bool, Option("--resume", help="Continue the run in --out from its last checkpoint.")] = False,
    overwrite: Annotated[
        bool,
        Option("--overwrite", help="Replace the run in --out. The old run is kept until the new one has a checkpoint."),
    ] = False,
    residual: options.Residual = None,
    observation: options.Observation = None,
    hyper: options.Hyper = None,
    config: Annotated[
        Path | None,
        Option(metavar="FILE", help="Take every setting that you do not give from this config.json of an earlier run."),
    ] = None,
    start_from: Annotated[
        str | None,
        Option(
            "--from", metavar="RUN", help="Fine-tune the agent in this run folder, or a pretrained one, such as ppo."
        ),
    ] = None,
    env: Annotated[str | None, Option("--env", metavar="ID", help=f"{options.ENV_HELP}  [default: propeller]")] = None,
    seed: Annotated[
        int | None,
        options.integer_option("The random seed. On one computer, the same seed gives the same agent.  [default: 0]"),
    ] = None,
    settings: options.Settings = None,
) -> None:
    """Train a reinforcement learning agent.

    The default hyperparameters are tuned for each environment. The agent is evaluated during training, and its best
    policy is kept. To use that policy, give the run folder as --policy to another command.
    """
    old_config = _config_identity(out)
    resume_command = f'devilstick train --out "{out}" --resume'

    def has_begun() -> bool:
        return resume or _config_identity(out) != old_config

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
            observation=observation,
        )
    except OSError as error:
        if error.errno in NO_SPACE_ADVICE and has_begun():
            raise OSError(f"{error}. {NO_SPACE_ADVICE[error.errno]}, and continue with: {resume_command}") from error
        raise
    except KeyboardInterrupt:
        if has_begun():
            print(f"Interrupted. Continue with: {resume_command}", file=sys.stderr)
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
