"""Comparing learning methods. A learner trains in envs that count its steps, and the policies it yields are scored."""

from __future__ import annotations

import math
import os
import textwrap
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, SupportsFloat, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorWrapper

from gym_devilstick.agents.config import HELD_OUT_SETS, RunConfig, make_config
from gym_devilstick.agents.recipes import ALGORITHMS
from gym_devilstick.agents.reporter import Progress, with_bar
from gym_devilstick.agents.training import make_learner, require_training, stage_ends
from gym_devilstick.baselines import BASELINES, canonical_name
from gym_devilstick.envs.making import (
    EnvSource,
    flat_arguments,
    import_user_module,
    make_batch,
    make_single_env,
    merge_arguments,
    shortened,
)
from gym_devilstick.envs.types import Arguments, Env, Info, VectorEnv
from gym_devilstick.envs.vector import parse_autoreset_mode
from gym_devilstick.evaluation import comparison
from gym_devilstick.evaluation.curve import Curve
from gym_devilstick.evaluation.curves import LearningCurves
from gym_devilstick.evaluation.episodes import episode_seeds, run_episodes
from gym_devilstick.evaluation.tables import policy_note
from gym_devilstick.policies.stored_agent import StoredAgentPolicy
from gym_devilstick.registration import PROPELLER
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.file_formats import to_json_values
from gym_devilstick.utils.validation import check_choice, check_integer

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

LearnerFunction: TypeAlias = Callable[["TrainingEnvs", int], Iterator[object]]
Learner: TypeAlias = LearnerFunction | str
Policies: TypeAlias = Generator[object, None, None]
MAX_SEEDS = 1000
_SCORES_IN_A_DECADE = 20
_MAX_YIELDS_WITHOUT_A_STEP = 1000
_NOT_COUNTED = "Steps in another process cannot be counted, nor those in a pickled env or in one of an earlier run."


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
        env_kwargs: Arguments of the env, in training and in scoring. A held-out set of patterns is only for scoring.
        reference: The controller whose return the learners should reach. The default is the ICPM, and after
            `with_published` it is that of the published curves.
        progress_bar: Show the progress, and each run's last score.
    """
    given = {"env_id": env_id, "env_kwargs": env_kwargs, "steps": steps, "budget": steps}
    given |= {"episodes": episodes, "eval_seed": eval_seed}
    training_seeds = list(seeds if isinstance(seeds, Iterable) else range(check_integer("seeds", seeds, 1, MAX_SEEDS)))
    if not training_seeds or len(set(training_seeds)) < len(training_seeds):
        raise ValueError(f"seeds must be a number, or a list of different seeds, not {seeds}.")
    runs: list[tuple[RunConfig, Any]] = []
    for label, learner in comparison.label_policies(learners).items():  # type: ignore[arg-type]
        config = make_config(given | {"label": label, "algo": ":function" if callable(learner) else learner})
        function = learner if callable(learner) else find_learner(config)
        runs += [(replace(config, seed=seed), function) for seed in training_seeds]
    for run, _ in runs:
        run.setup = config.setup  # so that all meet the same envs
    empty = without_curves(config, reference)

    interrupted = "The comparison was interrupted before this run had finished."
    curves = [curve_of(run, Progress(), interrupted) for run, _ in runs]
    try:
        for index, (run, function) in enumerate(with_bar(runs, progress_bar)):
            progress, failure = Progress(), None
            try:
                learn(run, function, progress, save=lambda: None)
            except Exception as error:  # a user's learner may raise anything, and the others must still run
                failure = comparison.describe_error(error)
            curve = curves[index] = curve_of(run, progress, failure)
            if progress_bar and not failure:
                print(printable(f"{curve.name}: {curve.returns[-1]:.4g} after {curve.steps[-1]:,} steps"), flush=True)
    except KeyboardInterrupt:
        if all(curve.error for curve in curves):
            raise
    result = replace(empty, curves=curves)
    for name, message in result.errors.items():
        warnings.warn(f"The learner {name} failed: {message}", stacklevel=2)
    return result


def find_learner(config: RunConfig) -> LearnerFunction | None:
    """Return the function that MODULE:FUNCTION names. For one of our algorithms, check it and return None."""
    if config.algo in ALGORITHMS:
        require_training(config)
        return None
    module, _, name = config.algo.rpartition(":")
    imported = import_user_module(module)
    function: LearnerFunction | None = getattr(imported, name, None)
    if not callable(function):
        raise ValueError(f"{imported!r} has no function {name!r}. Check the name, and that this is your own file.")
    return function


def without_curves(config: RunConfig, reference: str | None = None) -> LearningCurves:
    """Return a result that has only the controllers' returns, on the episodes that score this run."""
    setup = config.setup
    named = [] if reference is None else [check_choice("reference", canonical_name(str(reference)), BASELINES)]
    controllers = comparison.baseline_returns(setup, episode_seeds(config.eval_seed, config.episodes), *named)
    if named and named[0] not in controllers:
        raise ValueError(f"The controller {reference} cannot play in this env. Choose another reference.")
    chosen = next(iter([*named, *controllers]), None)
    task = (setup.env_id, to_json_values(setup.arguments), setup.own_env)
    return LearningCurves(*task, config.episodes, config.eval_seed, controllers, chosen, [], bool(named))


def curve_of(config: RunConfig, progress: Progress, error: str | None = None) -> Curve:
    note = progress.note
    if note is None and config.algo in ALGORITHMS:
        note = describe_training(config.inputs, config, [config.curriculum])
    steps = [int(evaluation["steps"]) for evaluation in progress.evaluations]
    drops = [int(evaluation["drops"]) for evaluation in progress.evaluations]
    returns = [evaluation["return"] for evaluation in progress.evaluations]
    return Curve(config.name, config.seed, config.budget or config.steps, note or "", steps, drops, returns, error)


def describe_training(of_policy: str, config: RunConfig, training_arguments: Sequence[Arguments]) -> str:
    """Return text such as "orbit error; trained with observation_delay=0". It names what differs from the task."""
    setup = config.setup
    defaults = {**setup.task.arguments, "max_episode_steps": setup.horizon, "world": setup.task.world._asdict()}
    of_task: dict[str, Any] = flat_arguments(merge_arguments(defaults, setup.arguments))
    changed: dict[str, dict[str, None]] = {}  # for each name, an ordered set of texts
    for arguments in training_arguments:
        in_training: dict[str, Any] = flat_arguments(merge_arguments(arguments))
        for name, value in in_training.items():
            if name not in of_task or not np.array_equal(value, of_task[name]):
                changed.setdefault(name, {})[str(shortened(value))] = None
    settings = [textwrap.shorten(f"{name}={' and '.join(values)}", 80) for name, values in changed.items()]
    of_envs = f"trained with {', '.join(settings)}" if settings else ""
    return "; ".join(filter(None, [of_policy, of_envs]))


def learn(config: RunConfig, function: LearnerFunction | None, progress: Progress, save: Callable[[], None]) -> None:
    """Run a user's `function`, or else our algorithm. Add each score to `progress`, and then call `save`."""
    counter = _StepCounter(config.budget or config.steps)
    try:
        for policy in _policies_to_score(_policies(config, function, counter), counter):
            counter.refusal = "A policy may not step the learner's envs while it is scored. It must use its own model."
            runners = comparison.resolve_policies({config.name: policy}, config.setup, config.eval_seed)
            score = run_episodes(runners[config.name], episode_seeds(config.eval_seed, config.episodes)).returns.mean()
            counter.refusal = None
            if function is not None:
                given = comparison.privileges_by_label(runners), comparison.inputs_by_label(runners)
                progress.note = describe_training(policy_note(config.name, *given), config, counter.training_arguments)
            progress.evaluations.append({"steps": counter.steps, "drops": counter.drops, "return": float(score)})
            save()
    except SystemExit as stop:  # it must fail this run, and not end the program
        error = RuntimeError(f"The learner called sys.exit({stop.code!r}). To end a run early, write `return`.")
        raise error.with_traceback(stop.__traceback__) from None
    finally:
        counter.refusal = _NOT_COUNTED
    progress.finished = True


def _policies(config: RunConfig, function: LearnerFunction | None, counter: _StepCounter) -> Policies:
    if function is None:
        learner = make_learner(config)
        for end in stage_ends(config):
            counter.drops += learner.learn_until(end, log=lambda *_: None)
            counter.steps = end
            yield StoredAgentPolicy(config.setup.task, learner.agent())
    elif isinstance(policies := function(TrainingEnvs(config, counter), config.seed), Iterator):
        yield from policies
    else:
        raise TypeError("The learner never yields. Write `yield policy` in it, and not `return policy`.")


def _policies_to_score(policies: Policies, counter: _StepCounter) -> Iterator[object]:
    """Run a learner until its budget is spent. Pass on the first policy in each interval of a logarithmic axis."""
    scored_interval = -math.inf
    skipped: list[object] = []  # the latest policy, if it was skipped
    steps_at_last_yield = 0
    yields_without_a_step = 0
    with suppress(_BudgetSpentError), closing(policies):
        for policy in policies:
            yields_without_a_step = yields_without_a_step + 1 if counter.steps == steps_at_last_yield else 0
            steps_at_last_yield = counter.steps
            interval = math.floor(_SCORES_IN_A_DECADE * math.log10(counter.steps)) if counter.steps else -1
            skipped = [] if interval > scored_interval else [policy]
            if not skipped:
                scored_interval = interval
                yield policy
            if yields_without_a_step > (_MAX_YIELDS_WITHOUT_A_STEP if counter.steps else 5):
                break
    if steps_at_last_yield == 0:
        raise ValueError(
            f"The learner took {counter.steps:,} of its {counter.budget:,} steps, and yielded no trained policy. Train "
            "in the envs that `envs` makes, and `yield policy` before a step would go over the budget. A step of n "
            "envs counts as n. If it trains in whole rollouts, as PPO does, round its steps down."
        )
    # It may be a model that has learnt since it was yielded, so it is credited with all the steps so far.
    yield from skipped


class TrainingEnvs:
    """What `compare_learners` gives to a learner. It makes the task's envs, and every step in them is counted.

    Each method also takes arguments of the env that apply only in training, such as `max_episode_steps=12`. The
    result lists those that differ from the task's.
    """

    def __init__(self, config: RunConfig, counter: _StepCounter) -> None:
        self._source: Any = config.setup.source
        self._env_kwargs = config.env_kwargs
        self._curriculum = config.curriculum
        self._counter = counter

    @property
    def budget(self) -> int:
        """The number of steps that the learner may take."""
        return self._counter.budget

    @property
    def steps(self) -> int:
        """The number of steps that it has taken, in all of its envs together."""
        return self._counter.steps

    def _record(self, arguments: Arguments) -> Arguments:
        """Remember the arguments of a training env, and return them together with the task's."""
        patterns = arguments.get("patterns")
        if isinstance(patterns, str) and patterns.strip().lower() in HELD_OUT_SETS:
            raise ValueError(f"The set {patterns!r} is held out, so nothing may train on it. Use 'train' or 'wide'.")
        self._counter.training_arguments.append({**self._curriculum, **arguments})
        return merge_arguments(self._env_kwargs, self._curriculum, arguments)

    def make(self, **arguments: Any) -> Env:
        """Return a single env."""
        return _CountSteps(make_single_env(self._source, self._record(arguments)), self._counter)

    def make_vec(self, n: int, *, autoreset_mode: AutoresetMode | str = "NextStep", **arguments: Any) -> VectorEnv:
        """Return a Gymnasium vector env with `n` envs."""
        env = make_batch(self._source, n, self._record(arguments), parse_autoreset_mode(autoreset_mode))
        return _VectorCountSteps(env, self._counter)

    def make_vec_env(
        self, n: int, *, wrapper: Callable[[VectorEnv], VectorEnv] | None = None, **arguments: Any
    ) -> VecEnv:
        """Return `n` envs for Stable-Baselines3. `wrapper` is as in `gym_devilstick.agents.make_vec_env`."""
        from gym_devilstick.agents.vec_env import make_vec_env

        def count_and_wrap(env: VectorEnv) -> VectorEnv:
            counted = _VectorCountSteps(env, self._counter)
            return counted if wrapper is None else wrapper(counted)

        return make_vec_env(self._source, n, env_kwargs=self._record(arguments), wrapper=count_and_wrap)


class _BudgetSpentError(BaseException):
    """Stops a learner. It is no `Exception`, so a learner's own `except Exception` lets it through."""


@dataclass
class _StepCounter:
    """The steps and the drops in all envs of one run. While `refusal` holds a message, no step may be taken."""

    budget: int
    refusal: str | None = None
    steps: int = 0
    drops: int = 0
    training_arguments: list[Arguments] = field(default_factory=list)
    process: int = field(default_factory=os.getpid)

    def __deepcopy__(self, memo: object) -> _StepCounter:
        """A copy of an env shares the counter, so that its steps count too."""
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return _StepCounter, (0, _NOT_COUNTED)

    def take(self, steps: int) -> None:
        if self.refusal or os.getpid() != self.process:
            raise ValueError(self.refusal or _NOT_COUNTED)
        if self.steps + steps > self.budget:
            raise _BudgetSpentError
        self.steps += steps


class _CountSteps(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Env, counter: _StepCounter) -> None:
        super().__init__(env)
        self._counter = counter

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        self._counter.take(1)
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._counter.drops += int(terminated)
        return observation, reward, terminated, truncated, info


class _VectorCountSteps(VectorWrapper):  # type: ignore[type-arg,unused-ignore]
    """With next-step autoreset, the call after an episode's end only resets that env. That is no step."""

    def __init__(self, env: VectorEnv, counter: _StepCounter) -> None:
        super().__init__(env)
        self._counter = counter
        self._resets_in_next_step = env.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
        self._will_reset = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        mask = (options or {}).get("reset_mask")  # `SyncVectorEnv` removes it from the options
        result = self.env.reset(seed=seed, options=options)
        self._will_reset[slice(None) if mask is None else mask] = False
        return result

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        self._counter.take(self.num_envs - int(self._will_reset.sum()))
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._counter.drops += int(terminated.sum())
        if self._resets_in_next_step:
            self._will_reset = terminated | truncated
        return observations, rewards, terminated, truncated, info
