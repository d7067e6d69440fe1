"""devilstick train, sweep and dataset."""

from __future__ import annotations

import os
import re
import sys
import warnings
from itertools import product
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from gym_devilstick import agents
from gym_devilstick.cli import options, parsing
from gym_devilstick.datasets.minari_writer import write_dataset
from gym_devilstick.factory.env_factory import Blueprint
from gym_devilstick.factory.env_ids import PROPELLER, short_name
from gym_devilstick.policies.resolve import lineup
from gym_devilstick.sweeps import sweep as sweeps
from gym_devilstick.training.config import RunConfig
from gym_devilstick.training.run_folder import Progress
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.run_files import CURVE
from gym_devilstick.utils.validation import integer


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
    seed: Annotated[int | None, options.count("The same seed gives the same agent; else 0.")] = None,
    settings: options.Settings = None,
) -> None:
    """Train an agent with the task's tuned recipe."""
    try:
        folder = agents.train(
            out,
            env,
            algo,
            steps=steps,
            seed=seed,
            residual=residual,
            env_kwargs=parsing.assignments(settings),
            hyperparameters=parsing.assignments(hyper),
            config=config,
            resume=resume,
            overwrite=overwrite,
            start_from=start_from,
        )
    except KeyboardInterrupt:
        print(f'Interrupted. Carry on with: devilstick train --out "{out}" --resume', file=sys.stderr)
        raise
    best = Progress.load(folder).best
    print(
        f"The run in {folder} is finished. It keeps the policy of step {best['steps']:,}, "
        f"with a validation return of {best['return']:.2f}.\nIts learning curve is {folder / CURVE}"
    )


def sweep(
    out: Annotated[Path, Option(metavar="DIR", help="Holds a run folder for each run, and sweep.json.")],
    envs: Annotated[list[str] | None, Option("--env", metavar="ID", help="Repeatable; else propeller.")] = None,
    algos: Annotated[list[str] | None, Option("--algo", metavar="ppo|sac|apg", help="Repeatable; else ppo.")] = None,
    seeds: Annotated[int, options.count("How many seeds, counting up from --seed.")] = 5,
    steps: options.Steps = None,
    residual: options.Residual = None,
    hyper: options.Hyper = None,
    workers: Annotated[int | None, options.count("Local runs at once; else one a core.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")] = None,
    episodes: options.Episodes = 1000,
    eval_seed: Annotated[int, options.count("Chooses the episodes that score every run.")] = 0,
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
            env_kwargs=parsing.assignments(settings),
            hyperparameters=parsing.assignments(hyper),
        )
        for env, algo, index in product(envs or [PROPELLER], algos or ["ppo"], range(integer("seeds", seeds, 1, 1000)))
    ]
    for config in configs:
        config.check_new(parsing.assignments(hyper))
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


def dataset(
    policy: options.Policy,
    episodes: options.Episodes = 1000,
    noise: Annotated[
        float, Option(metavar="STD", parser=parsing.value, help="Gaussian action noise, in normalised units.")
    ] = 0.0,
    dataset_id: Annotated[str | None, Option("--id", metavar="ID", help="Else devilstick/TASK/POLICY-v0.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="The root of datasets; else Minari's own.")] = None,
    env: options.Env = PROPELLER,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Record a policy's episodes as a local Minari dataset."""
    blueprint = Blueprint(env, parsing.assignments(settings))
    ((label, player),) = lineup(policy, blueprint, seed).items()
    name = re.sub(r"[^\w-]+", "-", Path(label).stem).strip("-") or "agent"
    dataset_id = dataset_id or f"devilstick/{short_name(blueprint.env_id)}/{name}-v0"
    folder, steps = write_dataset(dataset_id, player, name, episodes, noise, seed, out)
    where = f", with MINARI_DATASETS_PATH={out}" if out else ""
    print(f"Wrote {episodes} episodes ({steps} steps) to {folder}")
    print(f"Open it by minari.load_dataset({dataset_id!r}){where}")
