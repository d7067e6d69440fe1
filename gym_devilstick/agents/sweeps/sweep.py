"""A sweep: check what is stored, train the unfinished runs, evaluate all runs, and write the summary."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from gym_devilstick._version import __version__
from gym_devilstick.agents.sweeps.jobs import Log
from gym_devilstick.agents.sweeps.runs import Runs, check_summary_file
from gym_devilstick.agents.sweeps.summary import FORMAT, SUMMARY, Group, Summary
from gym_devilstick.agents.training import run_folder
from gym_devilstick.agents.training.config import RunConfig
from gym_devilstick.agents.training.settings import Settings, make_config
from gym_devilstick.agents.training.train import lock_folder, require_training
from gym_devilstick.envs.factory.env_ids import short_name
from gym_devilstick.evaluation.episodes import episode_seeds, run_episodes
from gym_devilstick.policies.load import load_policy
from gym_devilstick.policies.runner import PolicyRunner
from gym_devilstick.utils.file_formats import Document
from gym_devilstick.utils.files import user_path
from gym_devilstick.utils.run_files import CONFIG, PROGRESS


def algorithm_label(config: RunConfig) -> str:
    """Return a name such as ppo, ekf-ppo for an agent with a filter, or ppo+lqr for one that corrects a baseline."""
    if config.observation == "estimate":
        return f"ekf-{config.algo}"
    if config.residual:
        return f"{config.algo}+{config.residual}"
    return config.algo


def _shared_settings(config: RunConfig) -> Document:
    """Return the settings that the seeds of one group have in common, apart from the env's arguments."""
    return {name: value for name, value in config.settings().items() if name not in ("seed", "env_kwargs")}


def _group_label(config: RunConfig, groups: Sequence[RunConfig]) -> str:
    """Return the algorithm's label. If its task has groups with other settings, add how it differs from them."""
    label = algorithm_label(config)
    same_task = [other for other in groups if other.env_id == config.env_id]
    same_algorithm = [other for other in same_task if algorithm_label(other) == label]
    differences = [
        *_differences(config.env_kwargs, [other.env_kwargs for other in same_task]),
        *_differences(_shared_settings(config), [_shared_settings(other) for other in same_algorithm]),
    ]
    return f"{label} ({', '.join(differences)})" if differences else label


def _differences(own: Document, others: list[Document]) -> list[str]:
    return [f"{name}={value}" for name, value in own.items() if any(other.get(name) != value for other in others)]


def run_path(out: Path, config: RunConfig) -> Path:
    return out / short_name(config.env_id) / algorithm_label(config) / f"seed-{config.seed}"


def plan_run(out: Path, given: Settings) -> RunConfig:
    """Return a run's configuration. If another release started this sweep, it has the recipe of that one's runs."""
    config = make_config(given)
    for path in sorted(run_path(user_path(out), config).parent.glob(f"seed-*/{CONFIG}")):
        try:
            stored = RunConfig.load(path)
        except (OSError, ValueError):  # `run_sweep` reports a damaged run
            continue
        if stored.versions.get("gym-devilstick") != __version__ and stored.env_kwargs == config.env_kwargs:
            return make_config(given, stored)
    return config


def run_sweep(
    out: Path,
    configs: Sequence[RunConfig],
    *,
    workers: int,
    scheduler: str | None,
    episodes: int,
    evaluation_seed: int,
    log: Log,
) -> Summary:
    """Finish every run, evaluate all on the same episodes, and write and return the summary.

    The finished runs of earlier sweeps in `out` are evaluated too.
    If every run fails, an earlier summary is kept.
    """
    seeds = episode_seeds(evaluation_seed, episodes)
    out = user_path(out)
    summary_file = check_summary_file(out / SUMMARY, FORMAT)
    runs = _TrainingRuns({run_path(out, config): config for config in configs}, log)
    with lock_folder(out):
        runs.finish(workers, scheduler)
        runs.add_finished_runs(out)
        groups = runs.evaluate(seeds)
        errors = {folder.relative_to(out).as_posix(): message for folder, message in runs.errors.items()}
        summary = Summary(len(seeds), int(evaluation_seed), groups, errors)
        if groups or not summary_file.exists():
            summary.save(summary_file)
        else:
            log(f"Every run failed, so {summary_file} is unchanged.")
    return summary


class _TrainingRuns(Runs[RunConfig]):
    _config_file = CONFIG

    def _stored_config(self, folder: Path) -> RunConfig | None:
        return RunConfig.load(folder / CONFIG) if run_folder.holds_run(folder) else None

    def _is_finished(self, folder: Path, config: RunConfig) -> bool:
        return run_folder.is_finished(folder, config)

    def _check_can_run_here(self, config: RunConfig) -> None:
        require_training(config.algo)

    def add_finished_runs(self, out: Path) -> None:
        """Add the runs that earlier sweeps have finished in `out`."""
        # The id of a user's env may have a namespace, which is one more folder.
        for path in sorted([*out.glob(f"*/*/seed-*/{PROGRESS}"), *out.glob(f"*/*/*/seed-*/{PROGRESS}")]):
            folder = path.parent
            if folder not in self._configs:
                with self._record_failure(folder):
                    config = RunConfig.load(folder / CONFIG)
                    if folder == run_path(out, config) and run_folder.is_finished(folder, config):
                        self._configs[folder] = config

    def evaluate(self, seeds: list[int]) -> list[Group]:
        """Return the mean return of each run. Runs that differ only in their seed form a group."""
        settings: list[Document] = []
        configs: list[RunConfig] = []
        returns: dict[int, dict[int, float]] = {}  # by the index of the group, and the seed
        for folder, config in self._remaining().items():
            with self._record_failure(folder):
                factory = config.factory()
                runner = PolicyRunner(load_policy(folder, factory.single()), factory)
                mean_return = float(run_episodes(runner, seeds).returns.mean())
                shared = config.settings() | {"seed": None}
                if shared not in settings:
                    settings.append(shared)
                    configs.append(config)
                returns.setdefault(settings.index(shared), {})[config.seed] = mean_return
        groups = []
        for index, config in enumerate(configs):
            by_seed = {str(seed): score for seed, score in sorted(returns[index].items())}
            groups.append(Group.of(config.env_id, _group_label(config, configs), by_seed, config.inputs))
        return groups
