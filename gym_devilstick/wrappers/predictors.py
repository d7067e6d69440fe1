"""Moved to `baselines/policy.py`."""

from gym_devilstick.baselines.policy import PolicyLike, Predict, Predictor, full_predict

__all__ = ["PolicyLike", "Predict", "Predictor", "full_predict"]
