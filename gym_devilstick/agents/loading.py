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


def _policy_file(given: PathLike) -> Path:
    path = user_path(given)
    if (path / runs.POLICY).is_file():
        return path / runs.POLICY
    if path.is_dir():
        if (path / runs.CONFIG).exists():
            advice = "Carry its training on with --resume."
        elif inside := sorted([*path.glob(f"*/{runs.POLICY}"), *path.glob(f"*/*/*/{runs.POLICY}")]):
            advice = f"Name one of the runs in it, such as '{inside[0].parent}'."
        else:
            advice = "Name a run folder, or a policy's file."
        raise FileNotFoundError(f"'{path}' holds no {runs.POLICY}. {advice}")
    if not path.exists():
        if not Path(f"{path}.zip").is_file():  # model.save adds the ending by itself
            raise ValueError(f"{unknown('policy', os.fspath(given), NAMES)} No file or folder has that name.")
        return Path(f"{path}.zip")
    if path.name in runs.FILES and path.name != runs.POLICY:
        raise ValueError(f"'{path}' is not a policy. Name its run folder, or the {runs.POLICY} there.")
    if path.suffix.lower() in (".py", ".ipynb", ".pt", ".pth", ".pkl", ".onnx"):
        raise ValueError(
            f"'{path}' is not a run folder, a {runs.POLICY} or a Stable-Baselines3 zip. In Python, "
            "gym_devilstick.evaluate and gym_devilstick.rollout take any function or object with predict."
        )
    return path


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
    if name in ALGORITHMS:
        agent = Agent.load(PRETRAINED / f"{SHORT_NAMES[_task_id(env)]}-{name}.npz")
        return PortablePolicy(env, agent, f"The pretrained {name}")
    path = _policy_file(name_or_path)
    if path.suffix.lower() == ".zip":
        require("Loading a Stable-Baselines3 zip", "stable_baselines3")
        from gym_devilstick.agents.sb3_model import SB3Model

        return SB3Model(env, path)
    return PortablePolicy(env, Agent.load(path), f"'{os.fspath(name_or_path)}'")
