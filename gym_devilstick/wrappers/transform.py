"""Moved to `transforms/`."""

from gym_devilstick.transforms import MAX_SCALE, MIN_SCALE, Batch, TransformChain, unit_box

__all__ = ["MAX_SCALE", "MIN_SCALE", "Batch", "TransformChain", "unit_box"]
