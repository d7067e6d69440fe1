"""From a name or a path to a policy."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from gym_devilstick._checks import unknown
from gym_devilstick._extras import require
from gym_devilstick._files import PathLike, user_path
from gym_devilstick.agents import runs
from gym_devilstick.agents.portable import Agent, PortablePolicy
from gym_devilstick.agents.recipes import ALGORITHMS
from gym_devilstick.baselines import Policy
from gym_devilstick.baselines.registry import BASELINES, canonical
from gym_devilstick.envs import task_of
from gym_devilstick.envs.lookup import PROPELLER, ROBUST, SHORT_NAMES, SPIN_UP

PRETRAINED = Path(__file__).with_name("pretrained")
NAMES = (*BASELINES, *ALGORITHMS)


def _task_id(env: Any) -> str:
    """Return the env's id if it is one of the three tasks, or else that of the task it most resembles."""
    task, inner = task_of(env), getattr(env, "unwrapped", env)
    spec = inner.get_attr("spec")[0] if hasattr(inner, "get_attr") else inner.spec
    if spec is not None and spec.id in SHORT_NAMES:
        return str(spec.id)
    return SPIN_UP if task.arguments["rest_start_probability"] else ROBUST if task._varies_stick else PROPELLER


def load_policy(name_or_path: PathLike, env: Any) -> Policy:
    """Return a policy that takes `env`'s plain observations and gives actions in its units.

    Args:
        name_or_path: In any letter case, one of `random`, `dvhc`, `icpm`, `lqr`, `adaptive-lqr`, `mpc`, or the
            task's pretrained `ppo` or `sac`. Or the path of a run folder, of its `policy.npz`, or of a
            Stable-Baselines3 zip, whose pickles are run: load only zips that you trust.
        env: A single, vector or Stable-Baselines3 env.
    """
    if not isinstance(name_or_path, str | os.PathLike):
        raise TypeError(f"load_policy takes a name or a path first, then the env; got {name_or_path!r}.")
    name = canonical(name_or_path) if isinstance(name_or_path, str) else None
    if name in BASELINES:
        return BASELINES[name](env)
    path = user_path(name_or_path)
    if name in ALGORITHMS:
        path = PRETRAINED / f"{SHORT_NAMES[_task_id(env)]}-{name}.npz"
    elif path.is_dir():
        if not (path / runs.POLICY).exists():
            started = (path / runs.CONFIG).exists()
            advice = "Carry its training on with --resume." if started else "Name a run folder, or a file in it."
            raise FileNotFoundError(f"'{path}' holds no {runs.POLICY}. {advice}")
        path /= runs.POLICY
    elif not path.exists():
        if not Path(f"{path}.zip").is_file():  # model.save adds the ending by itself
            raise ValueError(f"{unknown('policy', os.fspath(name_or_path), NAMES)} No file or folder has that name.")
        path = Path(f"{path}.zip")
    if path.suffix.lower() == ".zip":
        require("Loading a Stable-Baselines3 zip", "stable_baselines3")
        from gym_devilstick.agents.sb3_model import SB3Model

        return SB3Model(env, path)
    return PortablePolicy(env, Agent.load(path))
