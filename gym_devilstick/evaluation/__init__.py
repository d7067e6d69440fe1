"""What `gym_devilstick.evaluate` returns. See docs/evaluation.md."""

from gym_devilstick.evaluation.report import Report
from gym_devilstick.evaluation.statistics import Estimate

__all__ = ["Estimate", "Report"]
