"""Comparing learning methods, in this process or as a sweep. Both do the same `LearnerRun`s."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import quote

from gym_devilstick.agents.sweeps.jobs import Log
from gym_devilstick.agents.sweeps.learner_run import LEARNER, LearnerFunction, LearnerRun, import_learner
from gym_devilstick.agents.sweeps.runs import Runs, check_summary_file
from gym_devilstick.agents.training.algorithms import check_algorithm
from gym_devilstick.agents.training.progress_bar import ProgressBar, open_progress_bar
from gym_devilstick.agents.training.train import lock_folder, require_training
from gym_devilstick.baselines.registry import BASELINES, canonical_name
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.env_ids import short_name
from gym_devilstick.envs.factory.make_env import EnvSource
from gym_devilstick.envs.types import Arguments
from gym_devilstick.evaluation import curves
from gym_devilstick.evaluation.comparison import baseline_returns, describe_error
from gym_devilstick.evaluation.curve import Curve
from gym_devilstick.evaluation.curves import LearningCurves, with_named_reference
from gym_devilstick.evaluation.episodes import episode_seeds
from gym_devilstick.policies.resolve import label_policies
from gym_devilstick.registration import PROPELLER
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.file_formats import to_json_values
from gym_devilstick.utils.files import user_path
from gym_devilstick.utils.validation import check_choice, check_integer, show_value

Learner = LearnerFunction | str
MAX_SEEDS = 1000
_MAX_LISTED_SEEDS = 100_000
_IN_THIS_PROCESS = ":"
"""The `algo` of a run whose function is given as an object."""


def compare_learners(
    learners: Learner | Sequence[Learner] | Mapping[str, object],
    env_id: EnvSource = PROPELLER,
    *,
    steps: int,
    seeds: int | Sequence[int] = 5,
    episodes: int = 1000,
    eval_seed: int = 0,
    env_kwargs: Arguments | None = None,
    reference: str | None = None,
    progress_bar: bool = True,
) -> LearningCurves:
    """Train each learner with several seeds, and score its policies as it learns. See docs/learners.md.

    The runs take place in this process, one after another. If one fails, you get a warning, and the result lists it in
    `errors`. The other runs are kept. Ctrl-C returns the runs that have finished, if there are any.

    Args:
        learners: One learner, a list, or a dict from labels to learners. A learner is "ppo", "sac" or "apg", or a
            generator function `learner(envs, seed)`. That trains in the `TrainingEnvs`, and from time to time yields a
            policy that `evaluate` accepts.
        env_id: The task, as in `evaluate`.
        steps: Each run is stopped when it has taken this many steps.
        seeds: The number of training seeds, which count up from 0, or a list of seeds.
        episodes: The number of episodes on which each policy is scored.
        eval_seed: The random seed of those episodes.
        env_kwargs: Arguments of the env, in training and in scoring.
        reference: The controller whose return the learners should reach. The default is the ICPM, and after
            `with_published` it is that of the published curves.
        progress_bar: Show the progress, and each run's last score.
    """
    factory = EnvFactory(env_id, env_kwargs)
    if isinstance(learners, Mapping | list | tuple) and not learners:
        raise ValueError("Give at least one learner, such as 'ppo'.")
    labelled: Mapping[str, object] = label_policies(learners)  # type: ignore[arg-type]
    functions: dict[str, Any] = {label: learner for label, learner in labelled.items() if callable(learner)}
    training_seeds = _check_seeds(seeds)
    runs = []
    for label, learner in labelled.items():
        if label not in functions and not isinstance(learner, str):
            raise TypeError(f"{learner!r} is not a learner. Give 'ppo', 'sac', 'apg' or a function of (envs, seed).")
        algo = _IN_THIS_PROCESS if label in functions else str(learner)
        runs += plan_runs(label, algo, factory, steps, training_seeds, episodes, eval_seed)
        if label not in functions:
            _check_can_run_here(runs[-1])
    empty = _without_curves(factory, runs[0], reference)

    title = f"Comparing learners on {factory.env_id}."
    try:
        with open_progress_bar(title, "steps", 0, sum(run.curve.budget for run in runs), progress_bar) as bar:
            _learn_in_turn(runs, functions, factory, bar)
    except KeyboardInterrupt:
        finished = sum(run.finished for run in runs)
        if not finished:
            raise
        warnings.warn(
            f"Interrupted after {finished} of {len(runs)} runs. The result lists the others in `errors`.",
            stacklevel=2,
        )
    for run in runs:
        if run.curve.error is not None:
            warnings.warn(f"The learner {run.curve.name} failed: {run.curve.error}", stacklevel=2)
        elif not run.finished:
            run.curve.error = "The comparison was interrupted before this run had finished."
    result = replace(empty, curves=[run.curve for run in runs])
    return result if reference is None else with_named_reference(result, result.reference)


def _learn_in_turn(
    runs: Sequence[LearnerRun], functions: Mapping[str, LearnerFunction], factory: EnvFactory, bar: ProgressBar
) -> None:
    earlier_steps = 0

    def show_steps(steps: int) -> None:
        bar.set_steps(earlier_steps + steps)

    for run in runs:
        try:
            run.learn(factory, functions.get(run.curve.learner), after_score=show_steps)
            outcome = f"{run.curve.returns[-1]:.4g} after {run.curve.steps[-1]:,} steps"
        except Exception as error:  # a user's learner may raise anything, and the others must still run
            run.curve.error = describe_error(error)
            outcome = "failed"
        bar.print_line(printable(f"{run.curve.name}: {outcome}"))
        earlier_steps += run.curve.budget
        bar.set_steps(earlier_steps)


def _check_seeds(seeds: int | Sequence[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(check_integer("seeds", seeds, 1, MAX_SEEDS)))
    checked = [check_integer("Each seed", seed, 0, 2**32 - 1) for seed in islice(seeds, _MAX_LISTED_SEEDS + 1)]
    if not 1 <= len(checked) <= _MAX_LISTED_SEEDS or len(set(checked)) < len(checked):
        raise ValueError(
            f"seeds must be a number, or a list of 1 to {_MAX_LISTED_SEEDS:,} different seeds, not {show_value(seeds)}."
        )
    return checked


def plan_runs(
    label: str,
    algo: str,
    factory: EnvFactory,
    steps: int,
    seeds: Iterable[int],
    episodes: int,
    eval_seed: int,
    hyperparameters: Arguments | None = None,
    residual: str | None = None,
) -> list[LearnerRun]:
    """Return a run for each seed, with checked settings. `hyperparameters` and `residual` are for our algorithms."""
    steps = check_integer("steps", steps, 1, 10**12)
    episodes = len(episode_seeds(eval_seed, episodes))
    runs = []
    for seed in seeds:
        curve = Curve(label, check_integer("seed", seed, 0, 2**32 - 1), steps)
        run = LearnerRun(algo, factory.env_id, factory.given, episodes, int(eval_seed), curve)
        if run.is_by_recipe:
            run = replace(
                run, algo=check_algorithm(algo), hyperparameters=dict(hyperparameters or {}), residual=residual
            )
        runs.append(run)
    if runs[0].is_by_recipe:
        runs[0].recipe_config(factory).check_new(hyperparameters)
    return runs


def _check_can_run_here(run: LearnerRun) -> None:
    if run.is_by_recipe:
        require_training(run.algo)
    else:
        import_learner(run.algo)


def _without_curves(factory: EnvFactory, run: LearnerRun, reference: str | None) -> LearningCurves:
    """Return a result that has only the controllers' returns, on the episodes of `run`."""
    wanted = [] if reference is None else [check_choice("reference", canonical_name(str(reference)), BASELINES)]
    controllers = baseline_returns(factory, episode_seeds(run.eval_seed, run.episodes), *wanted)
    if wanted and wanted[0] not in controllers:
        raise ValueError(f"The controller {reference} cannot play in this env. Choose another reference.")
    chosen = wanted[0] if wanted else next(iter(controllers), None)
    arguments = to_json_values(factory.arguments)
    return LearningCurves(
        factory.env_id, arguments, factory.own_env, run.episodes, run.eval_seed, controllers, chosen, []
    )


def sweep_learners(
    out: Path, runs: Sequence[LearnerRun], *, workers: int, scheduler: str | None, log: Log
) -> dict[Path, LearningCurves]:
    """Finish every run in `out`. For each task, write and return the curves of all finished runs in its folder."""
    root = user_path(out) / "curves"
    run_of_task = {root / short_name(run.env_id): run for run in runs}
    files = {task: check_summary_file(task.with_name(f"{task.name}.json"), curves.FORMAT) for task in run_of_task}
    folders = _LearnerRuns({_run_path(root, run): run for run in runs}, log)
    with lock_folder(user_path(out)):
        for task, run in run_of_task.items():
            folders.check_comparable(task, run)
        folders.finish(workers, scheduler)

        results = {}
        for task, run in run_of_task.items():
            empty = _without_curves(EnvFactory(run.env_id, run.env_kwargs), run, None)
            results[files[task]] = replace(empty, curves=folders.curves(task))
            results[files[task]].save(files[task])
    return results


def _run_path(root: Path, run: LearnerRun) -> Path:
    return root / short_name(run.env_id) / quote(run.curve.learner, safe="") / f"seed-{run.curve.seed}"


class _LearnerRuns(Runs[LearnerRun]):
    _config_file = LEARNER

    def _stored_config(self, folder: Path) -> LearnerRun | None:
        """A run that did not finish starts again anyway, so its settings may change."""
        stored = LearnerRun.load(folder / LEARNER) if (folder / LEARNER).exists() else None
        return stored if stored and stored.finished else None

    def _is_finished(self, folder: Path, config: LearnerRun) -> bool:
        return LearnerRun.load(folder / LEARNER).finished

    def _check_can_run_here(self, config: LearnerRun) -> None:
        _check_can_run_here(config)

    def _finished_runs(self, task: Path) -> dict[Path, LearnerRun]:
        """Return the finished runs in a task's folder, of this sweep first, and then those of earlier sweeps."""
        stored = [path.parent for path in sorted(task.glob(f"*/seed-*/{LEARNER}"))]
        runs = {}
        for folder in dict.fromkeys([*self._configs, *stored]):
            if folder in stored and folder not in self.errors:
                with self._record_failure(folder):
                    runs[folder] = LearnerRun.load(folder / LEARNER)
        return {folder: run for folder, run in runs.items() if run.finished}

    def check_comparable(self, task: Path, new: LearnerRun) -> None:
        """Refuse the sweep if its runs could not share a table with those that a task's folder has."""
        new_of_label = {run.curve.learner: run for folder, run in self._configs.items() if folder.is_relative_to(task)}
        for folder, stored in self._finished_runs(task).items():
            scoring = {"env_kwargs": new.env_kwargs, "episodes": new.episodes, "eval_seed": new.eval_seed}
            wanted = new_of_label.get(stored.curve.learner) or replace(stored, **scoring)  # type: ignore[arg-type]
            stored.check_same(replace(wanted, curve=replace(wanted.curve, seed=stored.curve.seed)), folder)

    def curves(self, task: Path) -> list[Curve]:
        """Return the curves of a task's finished runs, and then those of this sweep's runs that failed."""
        curves = [run.curve for run in self._finished_runs(task).values()]
        for folder, run in self._configs.items():
            if folder in self.errors and folder.is_relative_to(task):
                curve = run.curve
                with suppress(OSError, ValueError):  # the failure may be that this file cannot be read
                    curve = LearnerRun.load(folder / LEARNER).curve
                curves.append(replace(curve, error=self.errors[folder]))
        return curves
