"""The names by which `load_policy` and the command line know the baselines."""

from __future__ import annotations

from collections.abc import Callable

from gym_devilstick.baselines.ekf_controllers import EKFLQR, EKFMPC
from gym_devilstick.baselines.lqr import LQR, AdaptiveLQR
from gym_devilstick.baselines.mpc import MPC, Oracle
from gym_devilstick.baselines.paper_controllers import DVHC, ICPM
from gym_devilstick.baselines.policy import Policy, Random
from gym_devilstick.envs.types import AnyEnv

BASELINES: dict[str, Callable[[AnyEnv], Policy]] = {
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


def canonical_name(name: str) -> str:
    """Return a policy's name in the form that is listed: in lower case, with hyphens and without spaces around it."""
    return name.strip().lower().replace("_", "-")
