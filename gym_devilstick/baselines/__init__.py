"""Classical controllers, as policies that act on batches of observations.

All of them except the oracle use only the observations and the nominal task.
"""

from gym_devilstick.baselines.adaptive_lqr import AdaptiveLQR
from gym_devilstick.baselines.dvhc import DVHC
from gym_devilstick.baselines.ekf_controllers import EKFLQR, EKFMPC
from gym_devilstick.baselines.icpm import ICPM
from gym_devilstick.baselines.lqr import LQR
from gym_devilstick.baselines.mpc import MPC
from gym_devilstick.baselines.oracle import Oracle
from gym_devilstick.baselines.policy import Policy
from gym_devilstick.baselines.random import Random

__all__ = ["DVHC", "EKFLQR", "EKFMPC", "ICPM", "LQR", "MPC", "AdaptiveLQR", "Oracle", "Policy", "Random"]
