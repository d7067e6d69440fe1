"""The scores of one learner with one seed."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass
class Curve:
    """The three lists have an entry for each policy that was scored, in order.

    Attributes:
        learner: Its label.
        budget: The steps that it was allowed to take.
        given: What its policy says that it was given, and the env arguments that it changed for training, such as
            "orbit error; trained with max_episode_steps=12". It may be empty.
        steps: The steps that it had taken before that policy.
        drops: The sticks that it had dropped in those steps.
        returns: The policy's mean return.
        error: What went wrong, if the run failed.
    """

    learner: str
    seed: int
    budget: int
    given: str = ""
    steps: list[int] = field(default_factory=list)
    drops: list[int] = field(default_factory=list)
    returns: list[float] = field(default_factory=list)
    error: str | None = None

    def __post_init__(self) -> None:
        if not len(self.steps) == len(self.drops) == len(self.returns) or self.steps != sorted(self.steps):
            raise ValueError("a curve needs steps that rise, and as many drops and returns")

    @property
    def name(self) -> str:
        return f"{self.learner}, seed {self.seed}"

    def return_at(self, steps: int) -> float:
        """Return the score of the latest policy after `steps`. It is NaN before the first, and beyond the budget."""
        count = bisect_right(self.steps, steps)
        return self.returns[count - 1] if count and steps <= self.budget else math.nan

    def cost_of_reaching(self, target: float) -> tuple[float, float]:
        """Return the steps and the drops before the first score of at least `target`. Both may be infinite."""
        for steps, drops, score in zip(self.steps, self.drops, self.returns, strict=True):
            if score >= target and self.error is None:
                return steps, drops
        return math.inf, math.inf


def by_learner(curves: Iterable[Curve]) -> dict[str, list[Curve]]:
    groups: dict[str, list[Curve]] = {}
    for curve in curves:
        groups.setdefault(curve.learner, []).append(curve)
    return groups
