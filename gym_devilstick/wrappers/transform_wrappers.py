"""Moved to `transforms/`."""

from gym_devilstick.transforms import TransformWrapper, VectorTransformWrapper, transform_of

__all__ = ["TransformWrapper", "VectorTransformWrapper", "transform_of"]
