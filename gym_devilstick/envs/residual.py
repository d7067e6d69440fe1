"""Stored env specs and Minari datasets name `Residual` in this module. Its code is in `wrappers/residual.py`."""

from gym_devilstick.wrappers.residual import Residual, VectorResidual

__all__ = ["Residual", "VectorResidual"]
