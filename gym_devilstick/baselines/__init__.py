"""Classical controllers, as policies that act on batches of observations.

All of them except the oracle use only the observations and the nominal task.
"""

from gym_devilstick.baselines.controllers import DVHC, EKFLQR, ICPM, LQR, AdaptiveLQR
from gym_devilstick.baselines.mpc import EKFMPC, MPC, Oracle
from gym_devilstick.baselines.policy import Policy, Random

__all__ = ["DVHC", "EKFLQR", "EKFMPC", "ICPM", "LQR", "MPC", "AdaptiveLQR", "Oracle", "Policy", "Random"]

BASELINES: dict[str, type[Policy]] = {
    "random": Random,
    "dvhc": DVHC,
    "icpm": ICPM,
    "lqr": LQR,
    "adaptive-lqr": AdaptiveLQR,
    "mpc": MPC,
    "ekf-lqr": EKFLQR,
    "ekf-mpc": EKFMPC,
    "oracle": Oracle,
}
"""The names by which `load_policy` and the command line know them."""


def canonical_name(name: str) -> str:
    """Return a policy's name in the form that is listed: in lower case, with hyphens and without spaces around it."""
    return name.strip().lower().replace("_", "-")
