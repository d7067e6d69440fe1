"""devilstick sweep."""

from __future__ import annotations

import os
import sys
import warnings
from itertools import product
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from gym_devilstick.cli import options, parsing
from gym_devilstick.registration import PROPELLER
from gym_devilstick.sweeps import sweep as sweeps
from gym_devilstick.training.config import RunConfig
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.validation import check_integer


def sweep(
    out: Annotated[Path, Option(metavar="DIR", help="Holds a run folder for each run, and sweep.json.")],
    envs: Annotated[list[str] | None, Option("--env", metavar="ID", help="Repeatable; else propeller.")] = None,
    algos: Annotated[list[str] | None, Option("--algo", metavar="ppo|sac|apg", help="Repeatable; else ppo.")] = None,
    seeds: Annotated[int, options.integer_option("How many seeds, counting up from --seed.")] = 5,
    steps: options.Steps = None,
    residual: options.Residual = None,
    hyper: options.Hyper = None,
    workers: Annotated[int | None, options.integer_option("Local runs at once; else one a core.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")] = None,
    episodes: options.Episodes = 1000,
    eval_seed: Annotated[int, options.integer_option("Chooses the episodes that score every run.")] = 0,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Train tasks × algorithms × seeds, and report their mean return. A rerun does only what is left."""
    configs = [
        RunConfig.from_recipe(
            env,
            algo,
            seed=seed + index,
            steps=steps,
            residual=residual,
            env_kwargs=parsing.parse_assignments(settings),
            hyperparameters=parsing.parse_assignments(hyper),
        )
        for env, algo, index in product(
            envs or [PROPELLER], algos or ["ppo"], range(check_integer("seeds", seeds, 1, 1000))
        )
    ]
    for config in configs:
        config.check_new(parsing.parse_assignments(hyper))
    if scheduler is not None and workers is not None:
        warnings.warn("--workers has no effect with --scheduler: the cluster's own workers do the runs.", stacklevel=1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    summary = sweeps.sweep(
        out,
        configs,
        workers=cores if workers is None else workers,
        scheduler=scheduler,
        episodes=episodes,
        evaluation_seed=eval_seed,
        say=lambda line: print(printable(line), flush=True),
    )
    print(f"\n{summary}")
    if summary.errors:
        print(f"\nFailed: {', '.join(summary.errors)}. The same command tries them again.", file=sys.stderr)
        raise Exit(1)
