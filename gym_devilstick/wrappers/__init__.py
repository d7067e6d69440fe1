"""Wrappers that change what an agent sees and what its actions mean, for single and for vector envs."""

from gym_devilstick.wrappers.history import History, VectorHistory
from gym_devilstick.wrappers.orbit_relative import OrbitRelative, VectorOrbitRelative
from gym_devilstick.wrappers.residual import Residual, VectorResidual

__all__ = ["History", "OrbitRelative", "Residual", "VectorHistory", "VectorOrbitRelative", "VectorResidual"]
