"""The metrics of one policy, from the results of its episodes. `report.py` chooses which ones a table shows."""

from __future__ import annotations

from gym_devilstick.envs import Failure
from gym_devilstick.evaluation.episodes import EpisodeResults
from gym_devilstick.evaluation.statistics import Estimate, estimate, rate_estimate
from gym_devilstick.utils.validation import Array


def compute_metrics(
    results: EpisodeResults, max_return: int | None, icpm_returns: Array | None
) -> dict[str, Estimate | None]:
    metrics: dict[str, Estimate | None] = {
        "return": estimate(results.returns),
        "lost_reward": None if max_return is None else estimate(max_return - results.returns),
        "difference_from_icpm": None if icpm_returns is None else estimate(results.returns - icpm_returns),
        "success_rate": rate_estimate(results.successes),
        "drop_rate": rate_estimate(results.failures != Failure.NONE),
    }
    for cause in Failure:
        if cause != Failure.NONE:
            metrics[f"{cause.name.lower()}_rate"] = rate_estimate(results.failures == cause)
    settling = results.settling[results.successes > 0]
    metrics["impulses_to_settle"] = estimate(settling) if len(settling) else None
    metrics["control_effort"] = estimate(results.efforts)
    metrics["seconds_per_action"] = estimate(results.seconds)
    return metrics
