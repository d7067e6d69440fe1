"""Training into a run folder. A run has stages, and each stage ends with an evaluation and a checkpoint.

`config.py` and `recipes.py` say what to train. `sb3_learner.py` and `apg_learner.py` do the learning.
"""

from __future__ import annotations

import math
import pickletools
import shutil
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from filelock import FileLock, Timeout

from gym_devilstick.agents.config import FORMAT as CONFIG_FORMAT
from gym_devilstick.agents.config import (
    RESTART_ADVICE,
    Parent,
    RunConfig,
    check_same,
    make_config,
    report_damaged_checkpoint,
)
from gym_devilstick.agents.recipes import ALGORITHMS
from gym_devilstick.agents.reporter import Progress, Reporter, progress_bar_for, run_title
from gym_devilstick.envs.making import EnvSource, resolve_id, strip_module
from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation.comparison import baseline_returns
from gym_devilstick.evaluation.episodes import PolicyRunner, episode_seeds, run_episodes
from gym_devilstick.policies.compatibility import signature_difference
from gym_devilstick.policies.sb3 import NEEDS_STATISTICS
from gym_devilstick.policies.stored_agent import PRETRAINED, StoredAgent, StoredAgentPolicy
from gym_devilstick.registration import CONTACT
from gym_devilstick.utils import file_formats as formats
from gym_devilstick.utils.file_formats import CHECKPOINT, CONFIG, FILES, JAX_CHECKPOINT, POLICY, PROGRESS, Document
from gym_devilstick.utils.files import PathLike, name_file_in_errors, user_path, writable_folder
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import check_choice

if TYPE_CHECKING:
    from stable_baselines3 import PPO, SAC

    from gym_devilstick.agents.apg_learner import APGLearner
    from gym_devilstick.agents.sb3_learner import SB3Learner

# The validation episodes select the best policy of a run. No published score uses them.
VALIDATION_SEED = 4_000_000_007
VALIDATION_EPISODES = 1000
CONTACT_VALIDATION_EPISODES = 100  # 1,000 would take longer than the training
_STAGES = 20
_STAGES_IN_A_DECADE = (100, 150, 200, 300, 500, 700)
_CHECKPOINT_FORMAT = formats.Format("checkpoint", 3)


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

    given: Document = {"env_id": env_id, "env_kwargs": env_kwargs, "algo": algo, "steps": steps, "seed": seed}
    given |= {"residual": residual, "observation": observation, "hyperparameters": hyperparameters}
    stored = stored_config(folder) if resume else None
    run = _requested_config(given, stored if config is None else RunConfig.load(user_path(config)), start_from)
    if stored is not None:
        # Another release may have described the user's own env in other words.
        of_env = ("own_env", "env_kwargs") if stored.by_function else ("own_env",)
        fixed = stored.settings("curriculum", "env_id", *(() if stored.is_of_this_release else of_env))
        check_same(fixed, run.settings(), f"The run in '{folder}'", "choose another folder")
        run.curriculum, run.versions = stored.curriculum, stored.versions
        if is_finished(folder, run):
            return folder
    require_training(run)

    has_checkpoint = resume and _checkpoint_path(folder, run).exists()
    parent = None if has_checkpoint else _load_parent(run, folder)
    with lock_folder(folder):
        replaces_run = not resume and holds_run(folder)
        if replaces_run and not overwrite:
            raise FileExistsError(
                f"'{folder}' already holds a run. Continue it with --resume, replace it with --overwrite, "
                "or choose another folder."
            )
        trainer = _Trainer(run, parent)
        if has_checkpoint:
            trainer.restore(folder)
        with progress_bar_for(f"Training {run_title(run)}, with validation scores.", run.steps, progress_bar) as bar:
            reporter = Reporter(run, bar)
            if replaces_run:
                with _replacing_run(folder) as staging:
                    trainer.run_stages(staging, reporter, until=1)
            trainer.run_stages(folder, reporter, until=run.steps)
    return folder


def _requested_config(given: Document, earlier: RunConfig | None, start_from: PathLike | None) -> RunConfig:
    """Return the run that the user asks for, which may follow an earlier run, or start from an agent."""
    stored = None if earlier is None else asdict(earlier)
    if start_from is not None:
        parent = Parent.load(start_from, given["env_id"] or (stored or {}).get("env_id"))
        given = given | {"parent": parent.name, "parent_digest": parent.digest}
        stored = stored or parent.settings(given["env_id"])
    run = make_config(given, stored)
    if earlier is not None:
        advice = "start a new run without --resume and --config"
        check_same({"observation": earlier.observation}, {"observation": run.observation}, "That run", advice)
        if given["env_id"] is not None and not earlier.by_function:
            earlier_id = resolve_id(strip_module(earlier.env_id))  # an edited file may have any name that --env takes
            check_same({"env": earlier_id}, {"env": strip_module(run.env_id)}, "That run", advice)
    return run


def require_training(config: RunConfig) -> None:
    """Check that the run's algorithm is ours, and that its libraries are installed."""
    check_choice("algo", config.algo, ALGORITHMS)
    libraries, extra = (("jax", "optax"), "jax") if config.algo == "apg" else (("stable_baselines3", "torch"), "train")
    require_extra(f"Training with {config.algo}", *libraries, "tensorboard", "matplotlib", extra=extra)


def make_learner(config: RunConfig) -> SB3Learner | APGLearner:
    """Return the untrained learner of a run. Each kind needs an extra of its own."""
    if config.algo == "apg":
        from gym_devilstick.agents.apg_learner import APGLearner

        return APGLearner(config)
    from gym_devilstick.agents.sb3_learner import SB3Learner

    return SB3Learner(config)


def stage_ends(config: RunConfig) -> list[int]:
    """Return the steps at which a run is evaluated, in whole rollouts. A comparison has them on a logarithmic axis."""
    size = config.rollout_size
    if config.budget is None:
        return sorted({math.ceil(config.steps * stage / (_STAGES * size)) * size for stage in range(1, _STAGES + 1)})
    wanted = [first * 10**decade for decade in range(len(str(config.steps))) for first in _STAGES_IN_A_DECADE]
    return sorted({min(steps, config.steps) // size * size for steps in wanted} - {0})


class _Trainer:
    """Runs the stages. Each depends only on the checkpoint before it, so a resumed run equals an uninterrupted one."""

    def __init__(self, config: RunConfig, parent: Parent | None) -> None:
        self._config = config
        self._learner = make_learner(config)
        if parent is not None:
            self._learner.start_from(parent)
        self._progress = Progress()
        self._setup = config.setup
        if config.budget is not None:
            self._seeds = episode_seeds(config.eval_seed, config.episodes)
            return
        episodes = CONTACT_VALIDATION_EPISODES if config.env_id == CONTACT else VALIDATION_EPISODES
        self._seeds = episode_seeds(VALIDATION_SEED, episodes)
        if config.training_patterns:  # a held-out set may not choose the best policy either
            self._setup = config.setup.changed(**config.training_patterns)

    def restore(self, folder: Path) -> None:
        if not (folder / POLICY).exists():
            raise FileNotFoundError(f"'{folder / POLICY}' is missing. {RESTART_ADVICE}")
        _check_task(StoredAgent.load(folder / POLICY), self._config, f"The run in '{folder}'")
        path = _checkpoint_path(folder, self._config)
        header = _read_header(path)
        with report_damaged_checkpoint(path):
            self._learner.load(path, header.steps, header.updates)
        self._progress = header.progress
        self._progress.save(folder)  # the run may have stopped between writing the checkpoint and writing this file

    def run_stages(self, folder: Path, reporter: Reporter, until: int) -> None:
        """Run whole stages until at least `until` steps are done, and write their files into `folder`."""
        self._config.save(folder)
        progress = self._progress
        earlier_seconds = progress.evaluations[-1]["seconds"] if progress.evaluations else 0
        if not progress.evaluations:
            progress.baselines = baseline_returns(self._setup, self._seeds)
        reporter.folder = folder
        self._start_time = time.perf_counter() - earlier_seconds
        if self._config.parent is not None and not progress.evaluations:
            self._evaluate_and_save(folder, reporter, drops=0)  # so the run never keeps a worse policy than its parent
        for end in stage_ends(self._config):
            if self._learner.steps < min(end, until):
                try:
                    drops = self._learner.learn_until(end, reporter)
                except FloatingPointError as error:
                    raise ValueError(
                        f"Training diverged before step {end:,}: {error}. The folder keeps its best policy so far, if "
                        "it has one. Start a new run with a lower --hyper learning_rate."
                    ) from error
                self._evaluate_and_save(folder, reporter, drops)

    def _evaluate_and_save(self, folder: Path, reporter: Reporter, drops: int) -> None:
        config, learner, progress = self._config, self._learner, self._progress
        agent = learner.agent()
        runner = PolicyRunner(StoredAgentPolicy(self._setup.task, agent), self._setup)
        results = run_episodes(runner, self._seeds)
        earlier_drops = progress.evaluations[-1].get("drops", 0) if progress.evaluations else 0
        evaluation = {
            "steps": learner.steps,
            "drops": earlier_drops + drops,
            "return": float(results.returns.mean()),
            "success_rate": float(results.successes.mean()),
            "seconds": round(time.perf_counter() - self._start_time, 1),
        }
        progress.evaluations.append(evaluation)
        progress.finished = learner.steps >= config.steps

        # In a comparison, these episodes give the published score, so they may not choose the policy.
        if progress.best is evaluation or config.budget is not None:
            agent.save(folder / POLICY)
        reporter.record_evaluation(progress)
        # A stage is complete when its checkpoint is written. If the run stops earlier, the stage is repeated.
        header = _Header(learner.steps, learner.updates, progress, asdict(config))
        learner.save(_checkpoint_path(folder, config), _CHECKPOINT_FORMAT.text(asdict(header)))
        progress.save(folder)


@dataclass
class _Header:
    """What a checkpoint holds besides its arrays."""

    steps: int
    updates: int
    progress: Progress
    config: Document


def _checkpoint_path(folder: Path, config: RunConfig) -> Path:
    return folder / (JAX_CHECKPOINT if config.algo == "apg" else CHECKPOINT)


def _read_header(path: Path) -> _Header:
    """Read it without torch, which a machine that only sends a sweep to a cluster may not have."""
    with report_damaged_checkpoint(path), zipfile.ZipFile(path) as archive:
        if path.name == JAX_CHECKPOINT:
            text, _ = formats.read_arrays(path, "is damaged.")
        else:  # the header is the first JSON text in torch's pickle, which is only listed here, and not run
            listing = pickletools.genops(archive.read("archive/data.pkl"))
            text = next(value for _, value, _ in listing if isinstance(value, str) and value.startswith("{"))
    return formats.parse_record(_Header, _CHECKPOINT_FORMAT.parse(text, path), path)


def stored_config(folder: Path) -> RunConfig:
    """Return the settings that a run has been trained with: those of its checkpoint, or else of its config.json."""
    settings = CONFIG_FORMAT.parse((folder / CONFIG).read_bytes(), folder / CONFIG)
    for name in (CHECKPOINT, JAX_CHECKPOINT):
        if (folder / name).exists():
            settings |= _read_header(folder / name).config
    return formats.parse_record(RunConfig, settings, folder / CONFIG)


def is_finished(folder: Path, config: RunConfig) -> bool:
    """Whether a run has its last score and, unless it is only a learning curve, its policy."""
    has_result = (folder / POLICY).exists() or config.budget is not None
    return has_result and (folder / PROGRESS).exists() and Progress.load(folder).finished


def holds_run(folder: Path) -> bool:
    """Return whether `folder` holds a run. Raise if it holds other files with the same names, to protect them."""
    present = [name for name in FILES if (folder / name).exists()]
    if present and CONFIG not in present:
        raise FileExistsError(f"'{folder}' holds {', '.join(present)}, but no {CONFIG}. Choose another folder.")
    if present:
        CONFIG_FORMAT.parse((folder / CONFIG).read_bytes(), folder / CONFIG)
    return bool(present)


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Prevent other processes from training in `folder`."""
    try:
        lock = FileLock(writable_folder(folder) / ".lock").acquire(timeout=0)
    except Timeout:
        raise OSError(f"Another process is training in '{folder}'. Wait for it, or choose another folder.") from None
    with lock:
        yield


@contextmanager
def _replacing_run(folder: Path) -> Iterator[Path]:
    """Yield an empty folder for a new run. Only if the block succeeds does that run replace the one in `folder`."""
    staging = folder / ".partial-run"
    shutil.rmtree(staging, ignore_errors=True)  # a killed process may have left one
    staging.mkdir()
    try:
        with name_file_in_errors(folder, staging):
            yield staging
        # The old files all leave before the new ones arrive, so that the folder never mixes two runs.
        others = [name for name in FILES if name != CONFIG]
        for name in reversed(others):
            if (folder / name).exists():
                (folder / name).replace(staging / f"old-{name}")
        for name in (CONFIG, *others):
            if (staging / name).exists():
                (staging / name).replace(folder / name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _load_parent(config: RunConfig, folder: Path) -> Parent | None:
    """Return the agent that the run starts from, if it has one. A pretrained one may be that of an earlier release."""
    if config.parent is None:
        return None
    named = Parent.load(config.parent, config.setup.source)
    if named.path.parent == folder.resolve():
        raise ValueError(f"A run cannot replace the one that it starts from, '{folder}'. Choose another --out.")
    earlier = [Parent.load(path, None) for path in sorted(PRETRAINED.glob(f"*/{named.path.name}"))]
    for parent in [named, *earlier]:
        if config.parent_digest in (None, parent.digest):
            _check_parent(parent, config)
            return parent
    raise ValueError(f"'{config.parent}' is no longer the agent that this run started from. Name one with --from.")


def _check_parent(parent: Parent, config: RunConfig) -> None:
    inherited = parent.settings(None)
    network = {"algo": inherited["algo"], "residual": inherited["residual"], **parent.network()}
    check_same(network, config.settings(), f"The networks do not fit: '{parent.name}'", "start without --from")
    _check_task(parent.agent, config, f"'{parent.name}'")


def _check_task(agent: StoredAgent, config: RunConfig, owner: str) -> None:
    if difference := signature_difference(agent.description.signature, config.setup.task):
        raise ValueError(
            f"{owner} was trained for another orbit or other action limits: {difference}. "
            "Give the env the same ones, or train a new agent."
        )


def load_model(run: PathLike, env_id: EnvSource | None = None) -> PPO | SAC:
    """Return a PPO or SAC run as a Stable-Baselines3 model, which gives the same actions as its `policy.npz`.

    `model.get_env()` is the task inside the run's wrappers and a `VecNormalize` with frozen statistics.

    Args:
        run: A run folder, its `policy.npz`, or the name of a pretrained agent. Only a run has a trained critic, so
            the others refuse to `learn`. Train those further with `train(start_from=...)`.
        env_id: Another task than the agent's own, or the function that made the run's env.
    """
    require_extra("load_model", "stable_baselines3")
    from gym_devilstick.agents.sb3_learner import SB3Learner

    parent = Parent.load(run, env_id)
    if parent.agent.description.algo == "apg":
        raise ValueError(f"'{run}' is an apg agent, which Stable-Baselines3 has no model for. Use load_policy.")
    inherited = parent.settings(env_id)
    if parent.run is not None:
        inherited["hyperparameters"] = parent.run.hyperparameters | parent.network()
    config = make_config({"env_id": env_id}, inherited)
    config.curriculum = config.training_patterns
    _check_parent(parent, config)
    learner = SB3Learner(config, seeded=False)
    learner.start_from(parent)
    learner.env.training = False
    setattr(learner.model, NEEDS_STATISTICS, learner.env.norm_obs)
    if parent.checkpoint is None:
        learner.model.learn = refuse_to_learn
    model: PPO | SAC = learner.model
    return model


def refuse_to_learn(*_: object, **__: object) -> NoReturn:
    """The `learn` of a model without a critic. Its saved zip names this function, so it must stay in this module."""
    raise ValueError(
        "This agent has no trained critic, so learn would ruin it. To train it further, use "
        "devilstick train --from (in Python, train(start_from=...)), which keeps the best policy."
    )
