"""devilstick train and devilstick sweep. The code that trains is imported only when one of them runs."""

import os
import re
import sys
from itertools import product
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from gym_devilstick import agents
from gym_devilstick.cli import options
from gym_devilstick.registration import PROPELLER
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.file_formats import CONFIG, CURVE, Document
from gym_devilstick.utils.files import NO_SPACE_ADVICE, user_path
from gym_devilstick.utils.validation import check_integer


def train(
    out: Annotated[Path, Option(metavar="DIR", help="The run folder, which gets the agent and its checkpoint.")],
    algo: Annotated[
        str | None,
        Option(metavar="ppo|sac|apg", help="PPO, SAC, or analytic policy gradients with JAX.  [default: ppo]"),
    ] = None,
    steps: options.Steps = None,
    resume: Annotated[bool, Option("--resume", help="Continue the run in --out from its last checkpoint.")] = False,
    overwrite: Annotated[
        bool,
        Option(
            "--overwrite", help="Replace the run in --out. It is kept in a subfolder until the new one has finished."
        ),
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
    from gym_devilstick.agents.reporter import Progress

    folder = user_path(out)
    how_to_resume = f'continue the run in that folder with: devilstick train --out "{out}" --resume'
    given: Document = {"steps": steps, "seed": seed, "residual": residual, "observation": observation}
    given |= {"env_kwargs": options.parse_assignments(settings), "hyperparameters": options.parse_assignments(hyper)}
    try:
        agents.train(out, env, algo, config=config, start_from=start_from, resume=resume, overwrite=overwrite, **given)
    except OSError as error:
        if error.errno in NO_SPACE_ADVICE and (folder / CONFIG).exists():
            raise OSError(f"{error}. {NO_SPACE_ADVICE[error.errno]}, and {how_to_resume}") from error
        raise
    except KeyboardInterrupt:
        if (folder / CONFIG).exists():
            print(f"Interrupted. When you are ready, {how_to_resume}", file=sys.stderr)
        raise
    best = Progress.load(folder).best
    print(f"The run in {folder} is finished. Its best validation return is {best['return']:.5g}.")
    print(f"Its learning curve is {folder / CURVE}")


def sweep(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for all the runs and for their summary, sweep.json.")],
    envs: Annotated[
        list[str] | None,
        Option("--env", metavar="ID", help=f"{options.ENV_HELP} {options.REPEATABLE}  [default: propeller]"),
    ] = None,
    algos: Annotated[
        list[str] | None,
        Option(
            "--algo",
            metavar="NAME",
            help=f"ppo, sac, apg, or your own learner as MODULE:FUNCTION. {options.REPEATABLE}  [default: ppo]",
        ),
    ] = None,
    seeds: Annotated[int, options.integer_option("The number of seeds for each environment and algorithm.")] = 5,
    steps: options.Steps = None,
    residual: options.Residual = None,
    observation: options.Observation = None,
    hyper: options.Hyper = None,
    workers: Annotated[
        int | None,
        options.integer_option("The number of runs that train at the same time. The default is one for each CPU core."),
    ] = None,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Train on the Dask cluster with this scheduler, and not on this computer."),
    ] = None,
    episodes: Annotated[int, options.integer_option("The number of episodes on which each agent is evaluated.")] = 1000,
    eval_seed: Annotated[int, options.integer_option("The random seed of those evaluation episodes.")] = 0,
    seed: Annotated[int, options.integer_option("The first training seed. The others count up from it.")] = 0,
    settings: options.Settings = None,
) -> None:
    """Train with several seeds, and compare the results.

    One agent is trained for each combination of environment, algorithm and seed. The table gives the mean return over
    the seeds. If one run fails, the others continue. If you run the same command again, it skips the finished runs.

    If one algorithm is your own, the sweep compares learning curves: each run has the same number of steps, and is
    scored as it learns.
    """
    from gym_devilstick.agents.learners import MAX_SEEDS
    from gym_devilstick.agents.sweep import run_sweep

    if scheduler is not None and workers is not None:
        raise ValueError("--workers has no effect with --scheduler, whose own workers do the runs. Leave it out.")
    shared: Document = {"env_kwargs": options.parse_assignments(settings), "steps": steps}
    shared |= {"episodes": episodes, "eval_seed": eval_seed}
    learners = _learners(algos or ["ppo"], steps, residual, observation, options.parse_assignments(hyper))
    training_seeds = range(seed, seed + check_integer("seeds", seeds, 1, MAX_SEEDS))
    requests = [
        shared | learner | {"env_id": env, "seed": training_seed}
        for env, learner, training_seed in product(envs or [PROPELLER], learners, training_seeds)
    ]
    if workers is None:
        workers = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    results = run_sweep(out, requests, workers=workers, scheduler=scheduler, log=_print_line)
    for path, result in results.items():
        print(f"\n{result}\n")
        _print_line(f"The results are in {path}")
    if failed := [name for result in results.values() for name in result.errors]:
        print(f"\nFailed: {'; '.join(failed)}. Run the same command to try them again.", file=sys.stderr)
        raise Exit(1)


def _learners(
    algos: list[str], steps: int | None, residual: str | None, observation: str | None, hyperparameters: Document
) -> list[Document]:
    """Return the settings of each algorithm. If one is the user's own, each gets a budget and its curve's label."""
    of_ours: Document = {"residual": residual, "observation": observation, "hyperparameters": hyperparameters}
    own = [algo for algo in algos if ":" in algo]
    if not own:
        return [of_ours | {"algo": algo} for algo in algos]
    if steps is None:
        raise ValueError("Your own learner has no recipe that says when to stop. Add --steps.")
    if own == algos and any(of_ours.values()):
        raise ValueError("--hyper, --observation and --residual apply only to ppo, sac and apg. Leave them out.")
    changes = f"+{residual}" if residual else ""
    changes += "".join(f", {name}={value}" for name, value in hyperparameters.items())
    changes += f", observation={observation}" if observation else ""
    learners = []
    for algo in algos:
        if algo not in own:
            learners.append(of_ours | {"algo": algo, "budget": steps, "label": algo.lower() + changes})
        elif re.fullmatch(r"\w[\w.-]*:\w+", algo):
            learners.append({"algo": algo, "budget": steps, "label": algo.replace(":", ".")})
        else:
            raise ValueError(f"Write a learner as MODULE:FUNCTION, such as mine:learn for mine.py, not {algo!r}.")
    return learners


def _print_line(line: str) -> None:
    print(printable(line), flush=True)
