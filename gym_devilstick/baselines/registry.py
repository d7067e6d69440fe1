"""Moved to `baselines/__init__.py`."""

from gym_devilstick.baselines import BASELINES, canonical_name

__all__ = ["BASELINES", "canonical_name"]
