"""Analytic controllers as batched policies. They see observations and nominal parameters, nothing else."""

from gym_devilstick.baselines.adaptive_lqr import AdaptiveLQR
from gym_devilstick.baselines.dvhc import DVHC
from gym_devilstick.baselines.icpm import ICPM
from gym_devilstick.baselines.lqr import LQR
from gym_devilstick.baselines.mpc import MPC
from gym_devilstick.baselines.policy import Policy
from gym_devilstick.baselines.random import Random

__all__ = ["DVHC", "ICPM", "LQR", "MPC", "AdaptiveLQR", "Policy", "Random"]
