"""devilstick sweep."""

from __future__ import annotations

import os
import re
import sys
import warnings
from itertools import product
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from gym_devilstick.agents.sweeps.learners import MAX_SEEDS, plan_runs, sweep_learners
from gym_devilstick.agents.sweeps.sweep import plan_run, run_sweep
from gym_devilstick.agents.training.algorithms import add_observation_choice, check_algorithm
from gym_devilstick.agents.training.settings import Settings
from gym_devilstick.cli import options, parsing
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.types import Arguments
from gym_devilstick.registration import PROPELLER
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.files import raise_if_no_space
from gym_devilstick.utils.validation import check_integer


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _print_line(line: str) -> None:
    print(printable(line), flush=True)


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
    env_kwargs = parsing.parse_assignments(settings)
    hyperparameters = add_observation_choice(parsing.parse_assignments(hyper), observation)
    training_seeds = range(seed, seed + check_integer("seeds", seeds, 1, MAX_SEEDS))
    if scheduler is not None and workers is not None:
        warnings.warn("--workers has no effect with --scheduler: the cluster's own workers do the runs.", stacklevel=1)
    workers = _available_cores() if workers is None else workers
    envs, algos = envs or [PROPELLER], algos or ["ppo"]

    if any(":" in algo for algo in algos):
        if steps is None:
            raise ValueError("Your own learner has no recipe that says when to stop. Add --steps.")
        if (hyperparameters or residual) and all(":" in algo for algo in algos):
            raise ValueError("--hyper, --observation and --residual apply only to ppo, sac and apg. Leave them out.")
        runs = []
        for env, (label, algo) in product(envs, _label_learners(algos, hyperparameters, residual).items()):
            factory = EnvFactory(env, env_kwargs)
            runs += plan_runs(
                label, algo, factory, steps, training_seeds, episodes, eval_seed, hyperparameters, residual
            )
        results = sweep_learners(out, runs, workers=workers, scheduler=scheduler, log=_print_line)
        for path, curves in results.items():
            print(f"\n{curves}\n")
            _print_line(f"Wrote {path}")
        _exit_if_any_failed({name: error for curves in results.values() for name, error in curves.errors.items()})
        return

    configs = []
    for env, algo, training_seed in product(envs, algos, training_seeds):
        configs.append(plan_run(out, Settings(env, algo, residual, training_seed, steps, env_kwargs, hyperparameters)))
    for config in configs:
        config.check_new(hyperparameters)
    summary = run_sweep(
        out,
        configs,
        workers=workers,
        scheduler=scheduler,
        episodes=episodes,
        evaluation_seed=eval_seed,
        log=_print_line,
    )
    print(f"\n{summary}")
    _exit_if_any_failed(summary.errors)


def _label_learners(algos: list[str], hyperparameters: Arguments, residual: str | None) -> dict[str, str]:
    """Label a user's learner as MODULE.FUNCTION. The label of one of ours shows how it differs from its recipe."""
    changes = f"+{residual}" if residual else ""
    changes += "".join(f", {name}={value}" for name, value in hyperparameters.items())
    labelled = {}
    for algo in algos:
        if ":" not in algo:
            labelled[check_algorithm(algo) + changes] = algo
        elif re.fullmatch(r"\w[\w.-]*:\w+", algo):
            labelled[algo.replace(":", ".")] = algo
        else:
            raise ValueError(f"Write a learner as MODULE:FUNCTION, such as mine:learn for mine.py, not {algo!r}.")
    return labelled


def _exit_if_any_failed(errors: dict[str, str]) -> None:
    if errors:
        raise_if_no_space(" ".join(errors.values()))
        print(f"\nFailed: {'; '.join(errors)}. Run the same command to try them again.", file=sys.stderr)
        raise Exit(1)
