"""What `gym_devilstick.evaluate` takes and returns. See docs/evaluation.md."""

from gym_devilstick.evaluation.curves import LearningCurves
from gym_devilstick.evaluation.report import Report
from gym_devilstick.evaluation.statistics import Estimate
from gym_devilstick.policies.wrapped import Wrapped

__all__ = ["Estimate", "LearningCurves", "Report", "Wrapped"]
