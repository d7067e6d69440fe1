"""Training into a run folder, in stages that each end with an evaluation and a checkpoint."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Protocol

from gym_devilstick.baselines.registry import BASELINES
from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation.episodes import EpisodeResults, episode_seeds, run_episodes
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.factory.make_env import EnvSource
from gym_devilstick.policies.runner import PolicyLike, PolicyRunner
from gym_devilstick.policies.stored_agent import StoredAgent, StoredAgentPolicy
from gym_devilstick.registration import PROPELLER
from gym_devilstick.training import run_folder
from gym_devilstick.training.config import RunConfig
from gym_devilstick.training.monitor import Monitor, open_monitor
from gym_devilstick.training.run_folder import Header, Progress
from gym_devilstick.training.warm_start import ParentAgent
from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.file_formats import Document
from gym_devilstick.utils.files import PathLike, user_path, writable_folder
from gym_devilstick.utils.run_files import CONFIG, POLICY

VALIDATION_SEED, VALIDATION_EPISODES = 4_000_000_007, 1000
"""The episodes that choose the best policy. No published score uses them."""


class Learner(Protocol):
    """An algorithm's part in a run. A stage depends only on the checkpoint before it, so a resumed run is the same."""

    checkpoint: str
    steps: int

    def start_from(self, parent: ParentAgent) -> None: ...

    def learn_until(self, end: int, monitor: Monitor) -> None:
        """Raises a FloatingPointError, which gives the cause, if training diverges."""

    def agent(self) -> StoredAgent: ...

    def save(self, path: Path, progress: Progress) -> None: ...

    def load(self, path: Path) -> Header: ...


def require_training(algo: str) -> None:
    extra, libraries = ("jax", ("jax", "optax")) if algo == "apg" else ("train", ("stable_baselines3",))
    require_extra(f"Training with {algo}", *libraries, "tensorboard", "filelock", "matplotlib", extra=extra)


def train(
    out: PathLike,
    env_id: EnvSource | None = None,
    algo: str | None = None,
    *,
    steps: int | None = None,
    seed: int | None = None,
    residual: str | None = None,
    env_kwargs: Arguments | None = None,
    hyperparameters: Arguments | None = None,
    config: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress_bar: bool = True,
    start_from: PathLike | None = None,
) -> Path:
    """Train an agent with the task's tuned recipe, and return its run folder, which `load_policy` opens.

    Args:
        out: The run folder.
        env_id: A task, your own id, or a function that returns an env; DevilStickPropeller-v0 if left out.
        algo: "ppo" (if left out), "sac" or "apg".
        steps: How many env steps; the recipe's if left out. Rounded up to whole rollouts.
        seed: The same seed gives the same agent on the same machine; 0 if left out.
        residual: The name of a baseline whose actions the agent corrects.
        env_kwargs: Arguments of the env.
        hyperparameters: Changes to the recipe.
        config: A run's config.json, to take all that is left out from.
        resume: Carry on from the last checkpoint in `out`. What is given must agree with the run.
        overwrite: Replace a run that is already in `out`.
        progress_bar: Show a progress bar and each evaluation.
        start_from: A run, or a pretrained agent's name, whose weights to start from. Its task and algorithm hold
            where they are left out.
    """
    folder = user_path(out)
    if resume and overwrite:
        raise ValueError("Choose one of resume, which carries a run on, and overwrite, which replaces it.")
    if resume and not (folder / CONFIG).exists():
        raise FileNotFoundError(f"'{folder}' holds no run to resume. Check the path, or leave out --resume.")
    saved = RunConfig.load(folder / CONFIG) if resume else None
    base = saved if config is None else RunConfig.load(user_path(config))
    given: Document = {"algo": algo, "steps": steps, "seed": seed, "residual": residual}
    given = {name: value for name, value in given.items() if value is not None}
    parent = None if start_from is None else ParentAgent.load(start_from, env_id or (base.env_id if base else None))
    if base is not None:
        wanted = base.with_changes(
            env_id,
            env_kwargs,
            hyperparameters,
            given | ({"parent": parent.name, "parent_digest": parent.digest} if parent else {}),
        )
    elif parent is not None:
        wanted = parent.make_config(env_id, env_kwargs, hyperparameters, given)
        parent.warn_if_memory_is_missing(wanted)
    else:
        given = {"algo": "ppo", **given}
        wanted = RunConfig.from_recipe(
            env_id or PROPELLER, **given, env_kwargs=env_kwargs, hyperparameters=hyperparameters
        )
    require_training(wanted.algo)
    if saved is None:
        wanted.check_new(hyperparameters)
    else:
        saved.check_same(wanted, folder)
    if not (resume and run_folder.is_finished(folder, wanted)):
        with _exclusive(folder):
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


def _validated(policy: PolicyLike, factory: EnvFactory) -> EpisodeResults:
    return run_episodes(PolicyRunner(policy, factory), episode_seeds(VALIDATION_SEED, VALIDATION_EPISODES))


def _baselines(factory: EnvFactory) -> dict[str, float]:
    scores = {}
    for name in ("icpm", "lqr", "ekf-lqr") if factory.definition.varies_stick else ("icpm", "lqr"):
        with suppress(ValueError):  # an unusual task may have no design for a baseline
            scores[name] = float(_validated(BASELINES[name](factory.single()), factory).returns.mean())
    return scores


def _prepare(folder: Path, config: RunConfig, resume: bool, overwrite: bool) -> tuple[Learner, Progress]:
    """Return the learner as the run's next stage needs it. Nothing is deleted until all else has succeeded."""
    if not resume and run_folder.holds_run(folder) and not overwrite:
        raise FileExistsError(
            f"'{folder}' already holds a run. Carry it on with --resume, replace it with --overwrite, "
            "or choose another folder."
        )
    module = import_module(f"gym_devilstick.training.learners.{'apg' if config.algo == 'apg' else 'sb3'}")
    make: Callable[[RunConfig], Learner] = module.Learner
    learner = make(config)
    if resume and (folder / learner.checkpoint).exists():
        header = learner.load(folder / learner.checkpoint)
        run_folder.check_unedited(folder, config, header.notes, header.config)
        header.notes.save(folder)
        return learner, header.notes
    if config.parent is not None:
        if Path(config.parent).parent == folder.resolve():
            raise ValueError(f"A run cannot replace the one that it starts from, '{folder}'. Choose another --out.")
        parent, factory = ParentAgent.load(config.parent, config.factory().source), config.factory()
        if config.parent_digest not in (None, parent.digest):
            raise ValueError(
                f"'{config.parent}' is no longer the agent that this run started from. Name one with --from."
            )
        parent.make_config(
            factory.source,
            config.env_kwargs,
            config.hyperparameters,
            {"algo": config.algo, "residual": config.residual},
        )
        learner.start_from(parent)
    if not resume:
        run_folder.clear(folder)
        config.save(folder / CONFIG)
    return learner, Progress(_baselines(config.factory()))


def _run(folder: Path, config: RunConfig, resume: bool, overwrite: bool, visible: bool) -> None:
    learner, progress = _prepare(folder, config, resume, overwrite)
    factory, evaluations = config.factory(), progress.evaluations
    began = time.perf_counter() - (evaluations[-1]["seconds"] if evaluations else 0)
    # A parent is scored first, so that the run keeps nothing worse.
    ends = [0] * bool(config.parent and not evaluations) + [
        end for end in run_folder.stage_ends(config) if end > learner.steps
    ]
    with open_monitor(folder, config, learner.steps, visible) as monitor:
        for end in ends:
            try:
                if end:
                    learner.learn_until(end, monitor)
            except FloatingPointError as error:
                raise ValueError(
                    f"Training diverged before step {end:,}: {error}. {_what_is_left(folder, progress)}"
                ) from error
            agent = learner.agent()
            played = _validated(StoredAgentPolicy(factory.single(), agent), factory)
            evaluations.append(
                {
                    "steps": learner.steps,
                    "return": float(played.returns.mean()),
                    "success_rate": float(played.successes.mean()),
                    "seconds": round(time.perf_counter() - began, 1),
                }
            )
            progress.finished = learner.steps >= config.steps
            # The checkpoint commits a stage. What precedes it is written again if the stage is repeated.
            if progress.best is evaluations[-1]:
                agent.save(folder / POLICY)
            monitor.record_evaluation(progress)
            learner.save(folder / learner.checkpoint, progress)
            progress.save(folder)
    if progress.best["return"] - evaluations[-1]["return"] > factory.horizon / 2:
        warnings.warn(
            f"Training collapsed, to a return of {evaluations[-1]['return']:.2f}. {_what_is_left(folder, progress)}",
            stacklevel=3,
        )


def _what_is_left(folder: Path, progress: Progress) -> str:
    advice = "Start a new run with a lower --hyper learning_rate."
    if not progress.evaluations:
        return advice
    best = progress.best
    return f"'{folder}' keeps the policy of step {best['steps']:,}, with a return of {best['return']:.2f}. {advice}"
