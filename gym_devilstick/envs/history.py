"""Stored env specs and Minari datasets name `History` in this module. Its code is in `wrappers/history.py`."""

from gym_devilstick.wrappers.history import History, VectorHistory

__all__ = ["History", "VectorHistory"]
