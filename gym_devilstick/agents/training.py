"""Training into a run folder, in stages that each end with an evaluation and a checkpoint."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gym_devilstick._extras import require
from gym_devilstick._files import PathLike, user_path, writable_folder
from gym_devilstick.agents import runs
from gym_devilstick.agents.portable import PortablePolicy
from gym_devilstick.agents.runs import Progress, RunConfig
from gym_devilstick.baselines.registry import BASELINES, canonical
from gym_devilstick.envs.lookup import PROPELLER, resolve_id
from gym_devilstick.evaluation.episodes import episode_seeds, outcomes

STAGES = 20
VALIDATION_SEED, VALIDATION_EPISODES = 4_000_000_007, 1000
"""The episodes that choose the best policy. No published score uses them."""


def require_training() -> None:
    require("Training", "stable_baselines3", "tensorboard", "filelock")
    require("Drawing the learning curve", "matplotlib")


def train(
    out: PathLike,
    env_id: str | None = None,
    algo: str | None = None,
    *,
    steps: int | None = None,
    seed: int | None = None,
    residual: str | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    config: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress_bar: bool = True,
) -> Path:
    """Train an agent with the task's tuned recipe, and return its run folder, which `load_policy` opens.

    Args:
        out: The run folder.
        env_id: The task; DevilStickPropeller-v0 if left out.
        algo: "ppo" (if left out) or "sac".
        steps: How many env steps; the recipe's if left out. Rounded up to whole rollouts.
        seed: The same seed gives the same agent on the same machine; 0 if left out.
        residual: The name of a baseline whose actions the agent corrects.
        env_kwargs: Arguments of the env.
        hyperparameters: Changes to the recipe.
        config: A run's config.json, to take all that is left out from.
        resume: Carry on from the last checkpoint in `out`. What is given must agree with the run.
        overwrite: Replace a run that is already in `out`.
        progress_bar: Show a progress bar and each evaluation.
    """
    require_training()
    folder = user_path(out)
    if resume and overwrite:
        raise ValueError("Choose one of resume, which carries a run on, and overwrite, which replaces it.")
    if resume and not (folder / runs.CONFIG).exists():
        raise FileNotFoundError(f"'{folder}' holds no run to resume. Check the path, or leave out --resume.")
    saved = RunConfig.load(folder / runs.CONFIG) if resume else None
    base = saved if config is None else RunConfig.load(user_path(config))
    given: dict[str, Any] = {"env_id": env_id, "algo": algo, "steps": steps, "seed": seed, "residual": residual}
    given = {name: value for name, value in given.items() if value is not None}
    if base is None:
        given = {"env_id": PROPELLER, "algo": "ppo", **given}
        wanted = RunConfig.from_recipe(**given, env_kwargs=env_kwargs, hyperparameters=hyperparameters)
    else:
        if (resolve_id(env_id or base.env_id), canonical(algo or base.algo)) != (base.env_id, base.algo):
            raise ValueError(
                f"That run is {base.algo} on {base.env_id}, and its recipe fits no other. "
                "Leave out --env and --algo, or start a new run without --resume and --config."
            )
        wanted = dataclasses.replace(
            base,
            **given,
            env_kwargs={**base.env_kwargs, **(env_kwargs or {})},
            hyperparameters={**base.hyperparameters, **(hyperparameters or {})},
            versions=runs.library_versions(),
        )
    if saved is not None:
        saved.check_same(wanted, folder)
    if not (resume and runs.is_finished(folder)):
        with _exclusive(folder), _one_thread():
            _run(folder, wanted, resume, overwrite, progress_bar)
    return folder


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    try:
        lock = FileLock(writable_folder(folder) / ".lock").acquire(timeout=0)
    except Timeout:
        raise OSError(f"Another process is training in '{folder}'. Wait for it, or choose another folder.") from None
    with lock:
        yield


@contextmanager
def _one_thread() -> Iterator[None]:
    """Networks this small are fastest on one thread, and a fixed count keeps results repeatable."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _run(folder: Path, config: RunConfig, resume: bool, overwrite: bool, visible: bool) -> None:
    if not resume and runs.holds_run(folder) and not overwrite:
        raise FileExistsError(
            f"'{folder}' already holds a run. Carry it on with --resume, replace it with --overwrite, "
            "or choose another folder."
        )
    from gym_devilstick.agents.learner import Learner
    from gym_devilstick.agents.monitoring import monitored

    learner = Learner(config)
    if not resume:
        runs.clear(folder)
        config.save(folder / runs.CONFIG)
    blueprint = config.blueprint()
    env, seeds = blueprint.single(), episode_seeds(VALIDATION_SEED, VALIDATION_EPISODES)
    if (folder / runs.CHECKPOINT).exists():
        if not (folder / runs.POLICY).exists():
            raise FileNotFoundError(
                f"'{folder / runs.POLICY}' is missing. Restore it from a copy, or delete {runs.CHECKPOINT} and "
                "resume to train again from the start."
            )
        progress = Progress(**learner.load(folder / runs.CHECKPOINT))
        progress.save(folder)
    else:
        progress = Progress({})
        for name in ("icpm", "lqr", "adaptive-lqr") if blueprint.task._varies_stick else ("icpm", "lqr"):
            with suppress(ValueError):  # an unusual task may have no design for a baseline
                progress.baselines[name] = float(outcomes(blueprint, BASELINES[name](env), seeds).returns.mean())

    began = time.perf_counter() - (progress.evaluations[-1]["seconds"] if progress.evaluations else 0)
    with monitored(learner.model, folder, config, visible) as monitor:
        for end in (-(-config.steps * stage // STAGES) for stage in range(1, STAGES + 1)):
            if end <= learner.steps:
                continue
            learner.learn_until(end, monitor)
            agent = learner.agent()
            played = outcomes(blueprint, PortablePolicy(env, agent), seeds)
            progress.evaluations.append(
                {
                    "steps": learner.steps,
                    "return": float(played.returns.mean()),
                    "success_rate": float(played.successes.mean()),
                    "seconds": round(time.perf_counter() - began, 1),
                }
            )
            progress.finished = learner.steps >= config.steps
            # The checkpoint commits a stage. What precedes it is written again if the stage is repeated.
            if progress.best is progress.evaluations[-1]:
                agent.save(folder / runs.POLICY)
            monitor.evaluated(progress)
            learner.save(folder / runs.CHECKPOINT, dataclasses.asdict(progress))
            progress.save(folder)
