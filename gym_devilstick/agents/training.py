"""Training into a run folder. A run has stages, and each stage ends with an evaluation and a checkpoint.

`config.py` and `recipes.py` say what to train. `sb3_learner.py` and `apg_learner.py` do the learning.
"""

from __future__ import annotations

import math
import pickletools
import shutil
import tempfile
import time
import zipfile
from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from filelock import FileLock, Timeout

from gym_devilstick.agents import reporter
from gym_devilstick.agents.config import FORMAT, Parent, RunConfig, check_same, make_config
from gym_devilstick.agents.recipes import ALGORITHMS
from gym_devilstick.agents.reporter import Progress
from gym_devilstick.envs.making import EnvSource
from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation.comparison import baseline_returns
from gym_devilstick.evaluation.episodes import PolicyRunner, episode_seeds, run_episodes
from gym_devilstick.policies.sb3 import NEEDS_STATISTICS
from gym_devilstick.policies.stored_agent import StoredAgent, StoredAgentPolicy
from gym_devilstick.registration import CONTACT
from gym_devilstick.utils import file_formats as formats
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.file_formats import CHECKPOINT, CONFIG, FILES, JAX_CHECKPOINT, POLICY, PROGRESS, Document
from gym_devilstick.utils.files import PathLike, user_path, writable_folder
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
_REPLACED = ".replaced-run-"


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
        overwrite: Replace a run that is already in `out`. It is kept in a subfolder until the new run has finished.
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
    earlier = stored if config is None else RunConfig.load(user_path(config))
    inherited = asdict(earlier) if earlier else {}
    if start_from is not None:
        named = Parent.load(start_from, env_id or inherited.get("env_id"))
        given |= {"parent": named.name, "parent_digest": named.digest}
        inherited = inherited or named.settings(env_id)
    run = make_config(given, inherited)
    if stored is not None:
        # Another release may have described the user's own env in other words.
        of_env = ("own_env", "env_kwargs") if stored.by_function else ("own_env",)
        fixed = stored.settings("curriculum", "env_id", *(() if stored.is_of_this_release else of_env))
        check_same(fixed, run.settings(), f"The run in '{folder}'", "choose another folder")
        run.curriculum, run.versions = stored.curriculum, stored.versions
        if is_finished(folder, run):
            return folder

    require_training(run)
    learner = make_learner(run)
    if run.parent is not None and not (resume and _checkpoint(folder, run.algo).exists()):
        learner.start_from(Parent.of(run, folder))
    with lock_folder(folder):
        if not resume and (old_files := files_of_run(folder)):
            if not overwrite:
                raise FileExistsError(f"'{folder}' already holds a run. Use --resume, --overwrite or another folder.")
            aside = Path(tempfile.mkdtemp(prefix=_REPLACED, dir=folder))
            for name in reversed(old_files):
                (folder / name).replace(aside / name)
        _run_stages(run, learner, folder, progress_bar)
        for aside in folder.glob(f"{_REPLACED}*"):
            shutil.rmtree(aside)
    return folder


def _run_stages(config: RunConfig, learner: SB3Learner | APGLearner, folder: Path, visible: bool) -> None:
    """Each stage depends only on the checkpoint before it, so a resumed run equals an uninterrupted one."""
    setup, seeds = config.setup, episode_seeds(config.eval_seed, config.episodes)
    if config.budget is None:
        episodes = CONTACT_VALIDATION_EPISODES if config.env_id == CONTACT else VALIDATION_EPISODES
        seeds = episode_seeds(VALIDATION_SEED, episodes)
        if config.training_patterns:  # a held-out set may not choose the best policy either
            setup = setup.changed(**config.training_patterns)

    checkpoint = _checkpoint(folder, config.algo)
    progress = _restore(config, learner, checkpoint) if checkpoint.exists() else Progress()
    config.save(folder)
    ends = [end for end in stage_ends(config) if end > learner.steps]
    if not progress.evaluations:
        progress.baselines = baseline_returns(setup, seeds)
        if config.parent is not None:  # it is scored first, so that the run never keeps a worse policy
            ends.insert(0, 0)

    title, log = reporter.run_title(config), reporter.tensorboard_log(folder)
    if visible:
        print(printable(f"Training {title}. The scores are for validation."))
    for end in reporter.with_bar(ends, visible):
        start_time = time.perf_counter()
        drops = learner.learn_until(end, log) if end else 0
        agent = learner.agent()
        results = run_episodes(PolicyRunner(StoredAgentPolicy(setup.task, agent), setup), seeds)
        scores = {"return": float(results.returns.mean()), "success_rate": float(results.successes.mean())}
        evaluation = progress.add(end, drops, time.perf_counter() - start_time, scores)
        progress.finished = end >= config.steps

        # In a comparison, these episodes give the published score, so they may not choose the policy.
        if progress.best is evaluation or config.budget is not None:
            agent.save(folder / POLICY)
        scores |= {f"{name}_return": score for name, score in progress.baselines.items()}
        log({f"eval/{name}": score for name, score in scores.items()}, end)
        if progress.finished:
            reporter.draw_curve(folder / formats.CURVE, f"{title}, seed {config.seed}", [progress], setup.max_return)
        # A stage is complete when its checkpoint is written. If the run stops earlier, the stage is repeated.
        header = {"steps": end, "updates": learner.updates, "progress": asdict(progress), "config": asdict(config)}
        learner.save(checkpoint, _CHECKPOINT_FORMAT.text(header))
        progress.save(folder)
        if visible:
            print(progress.latest_line(), flush=True)


def _restore(config: RunConfig, learner: SB3Learner | APGLearner, checkpoint: Path) -> Progress:
    policy = checkpoint.with_name(POLICY)
    if not policy.exists():
        raise FileNotFoundError(f"'{policy}' is missing. Restore it, or delete the checkpoint to train from the start.")
    config.check_task(StoredAgent.load(policy), policy)
    header = _read_header(checkpoint)
    with formats.report_unreadable(checkpoint):
        learner.load(checkpoint, header["steps"], header["updates"])
        progress = formats.validate(Progress, header["progress"])
    progress.save(checkpoint.parent)  # the run may have stopped just before it wrote this file
    return progress


def require_training(config: RunConfig) -> None:
    """Check that the run's algorithm is ours, and that its libraries are installed."""
    check_choice("algo", config.algo, ALGORITHMS)
    libraries, extra = (("jax", "optax"), "jax") if config.algo == "apg" else (("stable_baselines3", "torch"), "train")
    require_extra(f"Training with {config.algo}", *libraries, "tensorboard", "matplotlib", extra=extra)


def make_learner(config: RunConfig) -> SB3Learner | APGLearner:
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


def _checkpoint(folder: Path, algo: str) -> Path:
    return folder / (JAX_CHECKPOINT if algo == "apg" else CHECKPOINT)


def _read_header(path: Path) -> Document:
    """Return all of a checkpoint but its arrays. This needs no torch, which the client of a cluster may lack."""
    with formats.report_unreadable(path), zipfile.ZipFile(path) as archive:
        if path.name == JAX_CHECKPOINT:
            text, _ = formats.read_arrays(path)
        else:  # the header is the first JSON text in torch's pickle, which is only listed here, and not run
            listing = pickletools.genops(archive.read("archive/data.pkl"))
            text = next(value for _, value, _ in listing if isinstance(value, str) and value.startswith("{"))
    return _CHECKPOINT_FORMAT.parse(text, path)


def stored_config(folder: Path) -> RunConfig:
    """Return the settings that a run has been trained with: those of its checkpoint, or else of its config.json."""
    settings = FORMAT.parse((folder / CONFIG).read_bytes(), folder / CONFIG)
    for name in (CHECKPOINT, JAX_CHECKPOINT):
        if (folder / name).exists():
            settings |= _read_header(folder / name).get("config") or {}
    return formats.parse_record(RunConfig, settings, folder / CONFIG)


def is_finished(folder: Path, config: RunConfig) -> bool:
    """Whether a run has its last score and, unless it is only a learning curve, its policy."""
    has_result = (folder / POLICY).exists() or config.budget is not None
    return has_result and (folder / PROGRESS).exists() and Progress.load(folder).finished


def files_of_run(folder: Path) -> list[str]:
    """Return the files of the run in `folder`, if any. Raise if other files have their names, to protect those."""
    present = [name for name in FILES if (folder / name).exists()]
    if CONFIG in present:
        FORMAT.parse((folder / CONFIG).read_bytes(), folder / CONFIG)
    elif present:
        raise FileExistsError(f"'{folder}' holds {', '.join(present)}, but no {CONFIG}. Choose another folder.")
    return present


def lock_folder(folder: Path) -> AbstractContextManager[object]:
    """Prevent other processes from training in `folder`, until the end of the `with` block."""
    try:
        return FileLock(writable_folder(folder) / ".lock").acquire(timeout=0)
    except Timeout:
        raise OSError(f"Another process is training in '{folder}'. Wait for it, or choose another folder.") from None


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
    parent.check_fits(config)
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
