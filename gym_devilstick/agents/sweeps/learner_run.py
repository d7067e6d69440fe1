"""One learner with one seed: running it, and scoring the policies that it yields. Our algorithms are learners too."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TypeAlias

from gym_devilstick.agents.training.config import RunConfig, check_same_settings
from gym_devilstick.agents.training.counting import BudgetSpentError, StepCounter, TrainingEnvs
from gym_devilstick.agents.training.settings import Settings, make_config
from gym_devilstick.agents.training.train import make_learner
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.env_ids import import_user_module, where_imported
from gym_devilstick.evaluation.comparison import inputs_by_label, privileges_by_label
from gym_devilstick.evaluation.curve import Curve
from gym_devilstick.evaluation.episodes import episode_seeds, run_episodes
from gym_devilstick.evaluation.tables import policy_note
from gym_devilstick.policies.resolve import resolve_policies
from gym_devilstick.policies.stored_agent import StoredAgentPolicy
from gym_devilstick.utils.file_formats import Document, Format, to_json_values

FORMAT = Format("learner")
LEARNER = "learner.json"
LearnerFunction: TypeAlias = Callable[[TrainingEnvs, int], Iterator[object]]

_SCORES_IN_A_DECADE = 20
_MAX_YIELDS_BEFORE_THE_FIRST_STEP = 5
_MAX_YIELDS_WITHOUT_A_STEP = 1000
_NO_STEPS = "The learner takes no steps. Train in the envs that envs.make, envs.make_vec or envs.make_vec_env give."


def import_learner(name: str) -> LearnerFunction:
    """Return the function that MODULE:FUNCTION names."""
    module, _, function_name = name.rpartition(":")
    function: LearnerFunction | None = getattr(import_user_module(module), function_name, None)
    if not callable(function):
        raise ValueError(f"{module!r} has no function {function_name!r}.{where_imported(module)}")
    return function


@dataclass
class LearnerRun:
    """The content of learner.json: what to run, and the scores so far.

    Attributes:
        algo: The name of one of our algorithms, or MODULE:FUNCTION.
        hyperparameters: For one of our algorithms, the changes to its recipe.
        residual: For one of our algorithms, the baseline that it corrects.
    """

    algo: str
    env_id: str
    env_kwargs: Document
    episodes: int
    eval_seed: int
    curve: Curve
    hyperparameters: Document = field(default_factory=dict)
    residual: str | None = None
    finished: bool = False

    @property
    def is_by_recipe(self) -> bool:
        return ":" not in self.algo

    def recipe_config(self, factory: EnvFactory) -> RunConfig:
        curve = self.curve
        given = Settings(
            factory.source, self.algo, self.residual, curve.seed, curve.budget, factory.given, self.hyperparameters
        )
        return fit_to_budget(make_config(given), self.hyperparameters)

    def learn(self, factory: EnvFactory, function: LearnerFunction | None, after_score: Callable[[int], None]) -> None:
        """Run the learner from its start, and fill `curve`. Without a `function`, `algo` says what to run."""
        self.curve = Curve(self.curve.learner, self.curve.seed, self.curve.budget)
        counter = StepCounter(self.curve.budget)
        if self.is_by_recipe:
            policies: Generator[object, None, None] = learn_by_recipe(self.recipe_config(factory), counter)
        else:
            policies = _policies_of(
                function or import_learner(self.algo), TrainingEnvs(factory, counter), self.curve.seed
            )
        try:
            for policy in _policies_to_score(policies, counter):
                counter.is_scoring = True
                self._score(policy, factory, counter)
                counter.is_scoring = False
                after_score(counter.steps)
        except SystemExit as stop:  # it must fail this run, and not end the program
            error = RuntimeError(f"The learner called sys.exit({stop.code!r}). To end a run early, write `return`.")
            raise error.with_traceback(stop.__traceback__) from None
        finally:
            counter.end_run()
        self.finished = True

    def _score(self, policy: object, factory: EnvFactory, counter: StepCounter) -> None:
        curve = self.curve
        runners = resolve_policies({curve.learner: policy}, factory, self.eval_seed)
        returns = run_episodes(runners[curve.learner], episode_seeds(self.eval_seed, self.episodes)).returns
        of_policy = policy_note(curve.learner, privileges_by_label(runners), inputs_by_label(runners))
        notes = [of_policy, counter.changed_arguments.note()]
        curve.given = "; ".join(note for note in notes if note)
        curve.steps.append(counter.steps)
        curve.drops.append(counter.drops)
        curve.returns.append(float(returns.mean()))

    def settings(self) -> Document:
        """Return everything that determines the result, apart from the code of the learner."""
        settings = asdict(self) | {"steps": self.curve.budget, "seed": self.curve.seed}
        del settings["curve"], settings["finished"]
        return to_json_values(settings)

    def check_same(self, requested: LearnerRun, folder: Path) -> None:
        check_same_settings(self.settings(), requested.settings(), folder)

    def save(self, path: Path) -> None:
        FORMAT.write(path, asdict(self))

    @classmethod
    def load(cls, path: Path) -> LearnerRun:
        return FORMAT.read(path, cls)


def learn_in_folder(folder: Path) -> None:
    """Do the run that `folder` describes. Its file shows each score as soon as it is known."""
    path = folder / LEARNER
    run = LearnerRun.load(path)
    run.learn(EnvFactory(run.env_id, run.env_kwargs), None, after_score=lambda _: run.save(path))
    run.save(path)


def _policies_of(function: LearnerFunction, envs: TrainingEnvs, seed: int) -> Generator[object, None, None]:
    policies = function(envs, seed)
    if not isinstance(policies, Iterator):
        raise TypeError("The learner never yields. Write `yield policy` in it, and not `return policy`.")
    yield from policies


def _interval(steps: int) -> float:
    """Number the intervals of a logarithmic axis. In each, only the first policy is scored."""
    return math.floor(_SCORES_IN_A_DECADE * math.log10(steps)) if steps else -1


def _policies_to_score(policies: Generator[object, None, None], counter: StepCounter) -> Iterator[object]:
    """Run a learner until its budget is spent. Pass on its policies, except those that follow another too soon."""
    scored_interval = -math.inf
    skipped: list[object] = []  # the latest policy, if it was skipped
    steps_at_last_yield = 0
    yields_without_a_step = 0
    with suppress(BudgetSpentError), closing(policies):
        for policy in policies:
            yields_without_a_step = yields_without_a_step + 1 if counter.steps == steps_at_last_yield else 0
            steps_at_last_yield = counter.steps
            if counter.steps == 0 and yields_without_a_step > _MAX_YIELDS_BEFORE_THE_FIRST_STEP:
                raise ValueError(_NO_STEPS)
            if _interval(counter.steps) > scored_interval:
                scored_interval = _interval(counter.steps)
                skipped = []
                yield policy
            else:
                skipped = [policy]
            if yields_without_a_step > _MAX_YIELDS_WITHOUT_A_STEP:
                break

    if counter.refused_steps and steps_at_last_yield == 0:
        raise ValueError(_budget_ended_first(counter))
    if scored_interval == -math.inf:
        raise ValueError("The learner ends without a yield. Write `yield policy` in it.")
    if counter.steps == 0:
        raise ValueError(_NO_STEPS)
    # It may be a model that has learnt since it was yielded, so it is credited with all the steps so far.
    yield from skipped


def _budget_ended_first(counter: StepCounter) -> str:
    ended = f"The budget of {counter.budget:,} steps ended before the learner"
    if counter.steps == 0:
        return (
            f"{ended} took a step, because one step of its batch counts as {counter.refused_steps:,}. "
            "Use fewer envs, or give more steps."
        )
    return (
        f"{ended} yielded a trained policy. Let it yield sooner, or give more steps. "
        "If it trains in whole rollouts, as PPO does, round its steps down to a whole number of them."
    )


_MIN_UPDATES = 20
_MIN_MINIBATCHES = 4
_STAGES_IN_A_DECADE = (100, 150, 200, 300, 500, 700)


def fit_to_budget(config: RunConfig, given_hyperparameters: Document) -> RunConfig:
    """Return the run with a whole number of rollouts. If it would have very few of them, give it fewer envs."""
    budget = config.steps
    rollout_length = config.rollout_size // config.hyperparameters["n_envs"]
    n_envs = max(1, budget // (_MIN_UPDATES * rollout_length))
    if n_envs < config.hyperparameters["n_envs"] and "n_envs" not in given_hyperparameters:
        changes = {"n_envs": n_envs}
        if config.algo == "ppo":
            changes["batch_size"] = max(2, n_envs * rollout_length // _MIN_MINIBATCHES)
        config = make_config(Settings(hyperparameters=changes | given_hyperparameters), stored=config)
    if budget < config.rollout_size:
        raise ValueError(f"{config.algo} needs at least {config.rollout_size} steps for one update. Give more steps.")
    config.steps = budget - budget % config.rollout_size
    return config


def _stage_ends(config: RunConfig) -> list[int]:
    """Return steps that are evenly spaced on a logarithmic axis, and rounded down to whole rollouts."""
    wanted = [first * 10**decade for decade in range(len(str(config.steps))) for first in _STAGES_IN_A_DECADE]
    ends = {steps - steps % config.rollout_size for steps in wanted if steps < config.steps}
    return sorted((ends | {config.steps}) - {0})


def learn_by_recipe(config: RunConfig, counter: StepCounter) -> Generator[StoredAgentPolicy, None, None]:
    """Train for `config.steps`, and yield the policy after each stage."""
    counter.changed_arguments.record(config.factory(), config.curriculum)
    learner = make_learner(config, counter)
    for end in _stage_ends(config):
        learner.learn_until(end, None)
        yield StoredAgentPolicy(config.factory().single(), learner.agent())
