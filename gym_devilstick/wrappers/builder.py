"""Moved to `transforms/`."""

from gym_devilstick.transforms import add_wrappers

__all__ = ["add_wrappers"]
