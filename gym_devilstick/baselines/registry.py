"""The names by which `load_policy` and the command line know the baselines."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from gym_devilstick.baselines.ekf_controllers import EKFLQR, EKFMPC
from gym_devilstick.baselines.lqr import LQR, AdaptiveLQR
from gym_devilstick.baselines.mpc import MPC, Oracle
from gym_devilstick.baselines.paper_controllers import DVHC, ICPM
from gym_devilstick.baselines.policy import Policy, Random
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv


def _in_time(planner: type[MPC | EKFMPC | Oracle], env: AnyEnv) -> Policy:
    """Return an MPC. If the task has a shortest flight, a plan must be ready within that, so it searches less."""
    return planner(env, horizon=4, iterations=8) if task_of(env).params.min_flight_time else planner(env)


BASELINES: dict[str, Callable[[AnyEnv], Policy]] = {
    "random": Random,
    "dvhc": DVHC,
    "icpm": ICPM,
    "lqr": LQR,
    "adaptive-lqr": AdaptiveLQR,
    "mpc": partial(_in_time, MPC),
    "ekf-lqr": EKFLQR,
    "ekf-mpc": partial(_in_time, EKFMPC),
    "oracle": partial(_in_time, Oracle),
}


def canonical_name(name: str) -> str:
    """Return a policy's name in the form that is listed: in lower case, with hyphens and without spaces around it."""
    return name.strip().lower().replace("_", "-")
