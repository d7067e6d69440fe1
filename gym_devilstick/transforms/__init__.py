"""What the wrappers do to observations and actions. A stored agent applies the same transforms itself."""

from gym_devilstick.wrappers.builder import add_wrappers
from gym_devilstick.wrappers.history import MAX_HISTORY
from gym_devilstick.wrappers.orbit_relative import ERROR_LIMIT, ERROR_SIZE, ESTIMATE_SIZE, goal_feature_count
from gym_devilstick.wrappers.residual import SCALE as RESIDUAL_SCALE
from gym_devilstick.wrappers.residual import ResidualTransform, base_policies
from gym_devilstick.wrappers.space_notes import WrapperList
from gym_devilstick.wrappers.transform import MAX_SCALE, MIN_SCALE, Batch, Transform, TransformChain, unit_box
from gym_devilstick.wrappers.transform_wrappers import TransformWrapper, VectorTransformWrapper, transform_of

__all__ = [
    "ERROR_LIMIT",
    "ERROR_SIZE",
    "ESTIMATE_SIZE",
    "MAX_HISTORY",
    "MAX_SCALE",
    "MIN_SCALE",
    "RESIDUAL_SCALE",
    "Batch",
    "ResidualTransform",
    "Transform",
    "TransformChain",
    "TransformWrapper",
    "VectorTransformWrapper",
    "WrapperList",
    "add_wrappers",
    "base_policies",
    "goal_feature_count",
    "transform_of",
    "unit_box",
]
