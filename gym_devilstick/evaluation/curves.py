"""Learning curves: the result of comparing learning methods, as tables, a plot and a file."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gym_devilstick.envs.making import describe_env, resolve_id, short_name
from gym_devilstick.evaluation.curve import Curve, by_learner
from gym_devilstick.evaluation.statistics import decimals_for, student_estimate
from gym_devilstick.evaluation.tables import Table, html_page, markdown_page
from gym_devilstick.rendering.plot_style import MARKERS, colours, figure
from gym_devilstick.utils.escaping import for_plot
from gym_devilstick.utils.file_formats import Format
from gym_devilstick.utils.files import PathLike, user_path, writable_file
from gym_devilstick.utils.migrations import migrate_pickled_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure


FORMAT = Format("curves", 3)
PUBLISHED = Path(__file__).parent / "published_curves"
_SAME_FOR_ALL = ("env_id", "env_kwargs", "own_env", "episodes", "eval_seed")
_CAPTION = "The return of the latest policy: means over the seeds [95 % intervals]."
_LEGEND_WIDTH = 42  # characters
_INCHES_FOR_A_LINE = 0.22


@dataclass(frozen=True, repr=False)
class LearningCurves:
    """How the return of some learners grew with their steps. Printing it gives the tables, and `+` combines two.

    Attributes:
        env_id: The task.
        env_kwargs: The arguments that changed it, and its `world`.
        own_env: None for one of the package's tasks, or else the user's env with its wrappers.
        episodes: The number of episodes on which each policy was scored.
        eval_seed: The seed of those episodes.
        controllers: The mean return of some classical controllers on the same episodes.
        reference: The controller whose return the learners should reach, or None if none can play.
        curves: The scores of each run. `records` gives them as rows.
        reference_is_named: Whether the reference was asked for, and is not just the default.
    """

    env_id: str
    env_kwargs: dict[str, Any]
    own_env: str | None
    episodes: int
    eval_seed: int
    controllers: dict[str, float]
    reference: str | None
    curves: list[Curve]
    reference_is_named: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(migrate_pickled_curves(state))

    @property
    def errors(self) -> dict[str, str]:
        """What went wrong in each run that failed. Its scores are in `records`. The tables only count its seed."""
        return {curve.name: curve.error for curve in self.curves if curve.error is not None}

    def _finished(self) -> list[Curve]:
        return [curve for curve in self.curves if curve.error is None]

    def records(self) -> list[dict[str, str | float]]:
        """Return a row for each score, with `learner`, `seed`, `steps`, `drops` and `return`."""
        return [
            {"learner": curve.learner, "seed": curve.seed, "steps": steps, "drops": drops, "return": score}
            for curve in self.curves
            for steps, drops, score in zip(curve.steps, curve.drops, curve.returns, strict=True)
        ]

    def __add__(self, other: LearningCurves) -> LearningCurves:
        """Return the curves of both. Those with the same label are further seeds of one learner.

        The reference is the first that was named, and not just the default.
        """
        if not isinstance(other, LearningCurves):
            return NotImplemented
        ours, theirs = asdict(self), asdict(other)
        for name in _SAME_FOR_ALL:
            if ours[name] != theirs[name]:
                raise ValueError(
                    f"These results cannot be compared: one has {name}={ours[name]!r}, and the other has "
                    f"{theirs[name]!r}. Run yours again with the same {name}."
                )
        for own in self._finished():
            for curve in other._finished():
                if own.learner == curve.learner and (own.seed == curve.seed or own.budget != curve.budget):
                    raise ValueError(
                        f"Both results have the learner {own.learner!r}, with the same seed or with different steps. "
                        "Give it another label in one of them, or run it with other seeds for the same steps."
                    )
        finished = {curve.name for curve in self._finished() + other._finished()}
        curves = [curve for curve in self.curves + other.curves if curve.error is None or curve.name not in finished]
        with_reference = other if other.reference_is_named and not self.reference_is_named else self
        return replace(with_reference, controllers=other.controllers | self.controllers, curves=curves)

    @classmethod
    def published(cls, env_id: str) -> LearningCurves:
        """Return the curves that ship with the package, for a task's id or short name."""
        path = PUBLISHED / f"{short_name(resolve_id(env_id))}.json"
        if not path.is_file():
            tasks = ", ".join(sorted(each.stem for each in PUBLISHED.glob("*.json")))
            raise ValueError(f"There are published curves only for {tasks}. For {env_id}, add 'ppo' to your learners.")
        return cls.load(path)

    def with_published(self) -> LearningCurves:
        """Return these curves and the published ones. A label that is taken gets the word "published".

        The reference becomes the published one, unless you have named one.
        """
        published = self.published(self.env_id)
        taken = {curve.learner for curve in self.curves}
        curves = [
            replace(curve, learner=f"{curve.learner}, published") if curve.learner in taken else curve
            for curve in published.curves
        ]
        return self + replace(published, curves=curves, reference_is_named=True)

    def save(self, path: PathLike) -> None:
        """Write the results as versioned JSON."""
        FORMAT.write(writable_file(path), asdict(self))

    @classmethod
    def load(cls, path: PathLike) -> LearningCurves:
        """Read what `save` wrote."""
        return FORMAT.read(user_path(path), cls)

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the return against the steps, with the controllers as horizontal lines. Needs the `render` extra."""
        learners = by_learner(self._finished())
        colour_of = colours([*learners, *self.controllers])
        legends = [_legend_text(seeds) for seeds in learners.values()]
        legend_lines = len(self.controllers) + sum(len(text.splitlines()) for text in legends)
        with figure(path, 11, max(4.8, _INCHES_FOR_A_LINE * legend_lines)) as drawing:
            axes = drawing.subplots()
            for (label, seeds), legend, marker in zip(learners.items(), legends, cycle(MARKERS)):
                # A policy from before the first step has no place on a logarithmic axis, so it stands at 1.
                steps = sorted({max(1, steps) for curve in seeds for steps in curve.steps})
                returns = np.array([[curve.return_at(each) for each in steps] for curve in seeds])
                means, lowest, highest = returns.mean(axis=0), returns.min(axis=0), returns.max(axis=0)
                colour = colour_of[label]
                axes.step(steps, means, where="post", color=colour, marker=marker, markersize=4.5, label=legend)
                axes.fill_between(steps, lowest, highest, step="post", color=colour, alpha=0.15, linewidth=0)
                axes.plot([steps[-1]] * 2, [lowest[-1], highest[-1]], color=colour, marker="_", markersize=7)
            for name, score in sorted(self.controllers.items(), key=lambda item: -item[1]):
                axes.axhline(score, color=colour_of[name], linestyle="--", linewidth=1, label=for_plot(name))
            title = f"{for_plot(self._title())}\nThe mean over the seeds, and the range from the worst seed to the best"
            axes.set(xscale="log", xlabel="steps of training", ylabel="return of the latest policy", title=title)
            drawing.legend(loc="outside right center", fontsize=9)
        return drawing

    def __repr__(self) -> str:
        return markdown_page([f"{self._title()}. {_CAPTION}"], self._tables(), self.errors)

    def _repr_html_(self) -> str:
        return html_page([f"{self._title()}. {_CAPTION}"], self._tables(), self.errors)

    def _title(self) -> str:
        env = describe_env(self.env_id, self.env_kwargs)
        if self.own_env:
            env += f" (your own env: {self.own_env})"
        return f"{env}: {self.episodes} shared episodes, seed {self.eval_seed}"

    def _tables(self) -> list[Table]:
        tables = [return_table(self.curves)] if self._finished() else []
        if self.reference is not None and self.curves:
            tables.append(reaching_table(self.curves, self.reference, self.controllers[self.reference]))
        return tables


def count_seeds(finished: int, total: int) -> str:
    return str(total) if finished == total else f"{finished} of {total}"


def _note(seeds: Sequence[Curve]) -> str:
    """Return what a learner was given. Its seeds may differ in that."""
    notes = dict.fromkeys(curve.given for curve in seeds if curve.given)
    return " / ".join(notes)


def return_table(all_curves: Sequence[Curve]) -> Table:
    """Give each learner's return at 100, 1000, ... steps, and at its own last step, over the seeds that finished."""
    curves = [curve for curve in all_curves if curve.error is None]
    largest_budget = max(curve.budget for curve in curves)
    milestones = [10**power for power in range(2, len(str(largest_budget))) if 10**power < largest_budget]
    decimals = decimals_for(student_estimate(np.array(curve.returns[-1:])) for curve in curves) - 1

    def cell(seeds: Sequence[Curve], steps: int) -> str:
        returns = np.array([curve.return_at(steps) for curve in seeds])
        return "-" if np.isnan(returns).any() else student_estimate(returns).text(decimals)

    rows = []
    for label, seeds in by_learner(curves).items():
        returns = [cell(seeds, steps) for steps in (*milestones, seeds[0].budget)]
        last_step = max(curve.steps[-1] for curve in seeds)
        note = _note(seeds)
        count = count_seeds(len(seeds), len(by_learner(all_curves)[label]))
        rows.append([f"{label} ({note})" if note else label, count, *returns, f"{last_step:,}"])
    return Table(["learner", "seeds", *(f"at {steps:,} steps" for steps in milestones), "at the end", "steps"], rows)


def reaching_table(curves: Sequence[Curve], reference: str, target: float) -> Table:
    """Give the cost of reaching a controller's return. A seed that fails, or never does, counts as infinitely slow."""
    rows = []
    for label, seeds in by_learner(curves).items():
        costs = np.array([curve.cost_of_reaching(target) for curve in seeds])
        reached = np.isfinite(costs[:, 0]).sum()
        medians = [f"{median:,.0f}" if math.isfinite(median) else "-" for median in np.median(costs, axis=0)]
        rows.append([label, f"{reached} of {len(seeds)}", *medians])
    header = ["learner", f"seeds that reach {reference}'s {target:.4g}", "median steps until then", "median drops"]
    return Table(header, rows)


def _legend_text(seeds: Sequence[Curve]) -> str:
    lines = [seeds[0].learner, *textwrap.wrap(_note(seeds), _LEGEND_WIDTH)]
    return "\n".join(map(for_plot, lines))
