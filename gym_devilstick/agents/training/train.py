"""Training into a run folder. A run has stages, and each stage ends with an evaluation and a checkpoint."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from filelock import FileLock, Timeout

from gym_devilstick.agents.training import run_folder
from gym_devilstick.agents.training.algorithms import ALGORITHMS, add_observation_choice
from gym_devilstick.agents.training.config import RunConfig
from gym_devilstick.agents.training.counting import StepCounter
from gym_devilstick.agents.training.reporter import Reporter, open_reporter
from gym_devilstick.agents.training.run_folder import CheckpointHeader, Progress
from gym_devilstick.agents.training.settings import Settings, make_config
from gym_devilstick.agents.training.warm_start import ParentAgent
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.make_env import EnvSource
from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation.comparison import baseline_returns
from gym_devilstick.evaluation.episodes import episode_seeds, run_episodes
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.policies.stored_agent import StoredAgent, StoredAgentPolicy
from gym_devilstick.utils.files import PathLike, user_path, writable_folder
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.run_files import CONFIG, POLICY

# The validation episodes select the best policy of a run. No published score uses them.
VALIDATION_SEED = 4_000_000_007
VALIDATION_EPISODES = 1000
CONTACT_VALIDATION_EPISODES = 100
"""A step of the contact task is so slow that 1,000 episodes at each stage would take longer than the training."""
_LOWER_THE_RATE = "Start a new run with a lower --hyper learning_rate."


class Learner(Protocol):
    """The interface of a learning algorithm.

    A stage must depend only on the checkpoint before it. Then a resumed run equals an uninterrupted one.
    """

    @property
    def steps(self) -> int:
        """The number of env steps so far."""

    def start_from(self, parent: ParentAgent) -> None:
        """Take the weights of a trained agent."""

    def learn_until(self, end: int, reporter: Reporter | None) -> None:
        """Train until `steps` reaches `end`. If training diverges, raise a FloatingPointError that gives the cause."""

    def agent(self) -> StoredAgent:
        """Return the current deterministic policy."""

    def save(self, path: Path, progress: Progress) -> None:
        """Write a checkpoint."""

    def load(self, path: Path) -> CheckpointHeader:
        """Restore the state in a checkpoint."""


def make_learner(config: RunConfig, counter: StepCounter | None = None) -> Learner:
    """Return the untrained learner of a run. A `counter` is told of its steps and drops."""
    # Each kind needs an extra of its own.
    if config.algorithm.sb3 is None:
        from gym_devilstick.agents.training.apg_learner import APGLearner

        return APGLearner(config, counter)
    from gym_devilstick.agents.training.sb3_learner import SB3Learner

    return SB3Learner(config, counter)


def require_training(algo: str) -> None:
    """Raise an ImportError if a library that this algorithm needs is not installed."""
    algorithm = ALGORITHMS[algo]
    modules = [library.replace("-", "_") for library in algorithm.libraries]
    require_extra(f"Training with {algo}", *modules, "tensorboard", "matplotlib", extra=algorithm.extra)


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
    observation: str | None = None,
) -> Path:
    """Train an agent with the task's tuned recipe. Return the run folder, which `load_policy` accepts.

    Args:
        out: The run folder.
        env_id: A task, your own id, or a function that returns an env. The default is DevilStickPropeller-v0.
        algo: "ppo" (the default), "sac" or "apg".
        steps: The number of env steps, which is rounded up to whole rollouts. The default is the recipe's.
        seed: The same seed gives the same agent on the same machine. The default is 0.
        residual: The name of a baseline. The agent then learns a correction to its actions.
        env_kwargs: Arguments of the env.
        hyperparameters: Changes to the recipe.
        config: The config.json of a run. Every setting that you do not give is taken from it.
        resume: Continue from the last checkpoint in `out`. Any setting that you give must equal the run's.
        overwrite: Replace a run that is already in `out`. It is kept until the new run has finished its first stage.
        progress_bar: Show a progress bar and the result of each evaluation.
        start_from: A run, or the name of a pretrained agent, whose weights to start from. Its task and algorithm
            become the defaults.
        observation: What PPO or SAC sees: "error" (the default) from the orbit, the Kalman filter's "estimate" of
            that error, or the "raw" observation. With `residual`, it is "raw".
    """
    folder = user_path(out)
    if resume and overwrite:
        raise ValueError("Choose one of resume, which continues a run, and overwrite, which replaces it.")
    if resume and not (folder / CONFIG).exists():
        raise FileNotFoundError(f"'{folder}' holds no run to resume. Check the path, or leave out --resume.")

    hyperparameters = add_observation_choice(hyperparameters, observation)
    stored = RunConfig.load(folder / CONFIG) if resume else None
    base = stored if config is None else RunConfig.load(user_path(config))
    source = base.env_id if env_id is None and base is not None else env_id
    parent = None if start_from is None else ParentAgent.load(start_from, source)
    given = Settings(env_id, algo, residual, seed, steps, env_kwargs, hyperparameters)
    requested = make_config(given, base, parent)
    if stored is None or stored.log_std_source is not None:  # a run that was stored without it is resumed as it is
        requested.record_log_std_source(hyperparameters, parent_is_new=start_from is not None)
    require_training(requested.algo)
    if stored is None:
        requested.check_new(hyperparameters)
    else:
        stored.check_same(requested, folder)
        if run_folder.is_finished(folder, requested):
            return folder

    has_checkpoint = resume and (folder / requested.algorithm.checkpoint).exists()
    first_weights = None if has_checkpoint else _load_parent(requested, folder)
    if parent is not None and base is None:
        parent.warn_if_memory_is_missing(requested)
    with lock_folder(folder):
        _train_in_folder(folder, requested, first_weights, resume, overwrite, progress_bar)
    return folder


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Prevent other processes from training in `folder`."""
    try:
        lock = FileLock(writable_folder(folder) / ".lock").acquire(timeout=0)
    except Timeout:
        raise OSError(f"Another process is training in '{folder}'. Wait for it, or choose another folder.") from None
    with lock:
        yield


def _train_in_folder(
    folder: Path, config: RunConfig, parent: ParentAgent | None, resume: bool, overwrite: bool, show_progress: bool
) -> None:
    replaces_run = not resume and run_folder.holds_run(folder)
    if replaces_run and not overwrite:
        raise FileExistsError(
            f"'{folder}' already holds a run. Continue it with --resume, replace it with --overwrite, "
            "or choose another folder."
        )
    learner = make_learner(config)
    if resume and (folder / config.algorithm.checkpoint).exists():
        progress = _load_checkpoint(folder, config, learner)
    else:
        if parent is not None:
            learner.start_from(parent)
        if not resume and not replaces_run:
            config.save(folder / CONFIG)
        progress = Progress(_evaluate_baselines(config.factory()))

    with open_reporter(folder, config, learner.steps, show_progress) as reporter:
        reporter.print_baselines(progress)
        trainer = _Trainer(config, learner, progress, reporter)
        if replaces_run:
            # The old run is deleted only when the new one has shown that it can train and write a checkpoint.
            with run_folder.staging_folder(folder) as staging:
                config.save(staging / CONFIG)
                trainer.run_stages(staging, until=1, old_run=folder)
        trainer.run_stages(folder, until=config.steps)
    _warn_if_collapsed(folder, config, progress)


def _warn_if_collapsed(folder: Path, config: RunConfig, progress: Progress) -> None:
    final_return = progress.evaluations[-1]["return"]
    scale = config.max_return or progress.return_scale
    if progress.best["return"] - final_return > scale / 2:
        warnings.warn(
            f"Training collapsed, to a return of {progress.format_return(final_return)}. "
            f"{_kept_policy(folder, progress)}{_LOWER_THE_RATE}",
            stacklevel=4,
        )


def _load_checkpoint(folder: Path, config: RunConfig, learner: Learner) -> Progress:
    header = learner.load(folder / config.algorithm.checkpoint)
    progress = header.notes
    run_folder.check_unedited(folder, config, progress, header.config)
    progress.save(folder)  # the run may have stopped between writing the checkpoint and writing this file
    return progress


def _load_parent(config: RunConfig, folder: Path) -> ParentAgent | None:
    """Return the agent that the run starts from, if it has one, and check that it suits the run."""
    name = config.parent
    if name is None:
        return None
    if Path(name).parent == folder.resolve():
        raise ValueError(f"A run cannot replace the one that it starts from, '{folder}'. Choose another --out.")
    source = config.factory().source
    named = ParentAgent.load(name, source)
    for parent in [named, *named.earlier_versions(source)]:
        if config.parent_digest in (None, parent.digest):
            parent.check_fits(config)
            return parent
    raise ValueError(f"'{name}' is no longer the agent that this run started from. Name an agent with --from.")


def _validation_seeds(factory: EnvFactory) -> list[int]:
    episodes = VALIDATION_EPISODES if factory.record.is_ideal else CONTACT_VALIDATION_EPISODES
    return episode_seeds(VALIDATION_SEED, episodes)


def _evaluate_baselines(factory: EnvFactory) -> dict[str, float]:
    return baseline_returns(factory, _validation_seeds(factory))


class _Trainer:
    """Runs the stages: it trains, evaluates, keeps the best policy and writes checkpoints."""

    def __init__(self, config: RunConfig, learner: Learner, progress: Progress, reporter: Reporter) -> None:
        self._config = config
        self._learner = learner
        self._progress = progress
        self._reporter = reporter
        earlier_seconds = progress.evaluations[-1]["seconds"] if progress.evaluations else 0
        self._start_time = time.perf_counter() - earlier_seconds

    def run_stages(self, folder: Path, until: int, old_run: Path | None = None) -> None:
        """Run whole stages until at least `until` steps are done, and write their files into `folder`.

        `old_run` is the run that `folder` will replace if these stages succeed.
        """
        self._reporter.folder = folder
        if self._config.parent is not None and not self._progress.evaluations:
            self._evaluate_and_save(folder)  # so the run never keeps a policy that is worse than its parent
        for end in run_folder.stage_ends(self._config):
            if self._learner.steps >= until:
                return
            if end <= self._learner.steps:
                continue
            try:
                self._learner.learn_until(end, self._reporter)
            except FloatingPointError as error:
                kept = f"The old run in '{old_run}' is unchanged. " if old_run else _kept_policy(folder, self._progress)
                raise ValueError(f"Training diverged before step {end:,}: {error}. {kept}{_LOWER_THE_RATE}") from error
            self._evaluate_and_save(folder)

    def _evaluate_and_save(self, folder: Path) -> None:
        factory = self._config.factory()
        agent = self._learner.agent()
        runner = PolicyRunner(StoredAgentPolicy(factory.single(), agent), factory)
        results = run_episodes(runner, _validation_seeds(factory))
        evaluation = {
            "steps": self._learner.steps,
            "return": float(results.returns.mean()),
            "success_rate": float(results.successes.mean()),
            "seconds": round(time.perf_counter() - self._start_time, 1),
        }
        self._progress.evaluations.append(evaluation)
        self._progress.finished = self._learner.steps >= self._config.steps

        # A stage is complete when its checkpoint is written. If the run stops earlier, the stage is repeated.
        if self._progress.best is evaluation:
            agent.save(folder / POLICY)
        self._reporter.record_evaluation(self._progress)
        self._learner.save(folder / self._config.algorithm.checkpoint, self._progress)
        self._progress.save(folder)


def _kept_policy(folder: Path, progress: Progress) -> str:
    """Return a sentence that says which policy the run keeps, if it has one."""
    if not progress.evaluations:
        return ""
    best_return = progress.format_return(progress.best["return"])
    return f"'{folder}' keeps the policy of step {progress.best['steps']:,}, with a return of {best_return}. "
