"""From a name or a path to a policy."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

import gymnasium as gym

from gym_devilstick.baselines import Policy, Random
from gym_devilstick.baselines.registry import BASELINES, canonical_name
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.factory.env_ids import nearest_task_id
from gym_devilstick.policies.stored_agent import StoredAgent, StoredAgentPolicy
from gym_devilstick.registration import SHORT_NAMES
from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.files import PathLike, user_path
from gym_devilstick.utils.run_files import CONFIG, FILES, POLICY
from gym_devilstick.utils.validation import unknown_name_message

PRETRAINED = Path(__file__).with_name("pretrained")
ALGORITHMS = ("ppo", "sac", "apg")
NAMES = (*BASELINES, *ALGORITHMS)


def policy_file(given: PathLike) -> Path:
    path = user_path(given)
    if (path / POLICY).is_file():
        return path / POLICY
    if path.is_dir():
        if (path / CONFIG).exists():
            advice = "Carry its training on with --resume."
        elif inside := sorted([*path.glob(f"*/{POLICY}"), *path.glob(f"*/*/*/{POLICY}")]):
            advice = f"Name one of the runs in it, such as '{inside[0].parent}'."
        else:
            advice = "Name a run folder, or a policy's file."
        raise FileNotFoundError(f"'{path}' holds no {POLICY}. {advice}")
    if not path.exists():
        if not Path(f"{path}.zip").is_file():  # model.save adds the ending by itself
            raise ValueError(
                f"{unknown_name_message('policy', os.fspath(given), NAMES)} No file or folder has that name."
            )
        return Path(f"{path}.zip")
    if path.name in FILES and path.name != POLICY:
        raise ValueError(f"'{path}' is not a policy. Name its run folder, or the {POLICY} there.")
    if path.suffix.lower() in (".py", ".ipynb", ".pt", ".pth", ".pkl", ".onnx"):
        raise ValueError(
            f"'{path}' is not a run folder, a {POLICY} or a Stable-Baselines3 zip. In Python, "
            "gym_devilstick.evaluate and gym_devilstick.rollout take any function or object with predict."
        )
    return path


def load_policy(name_or_path: PathLike, env: AnyEnv) -> Policy:
    """Return a policy that takes `env`'s plain observations and gives actions in its units.

    Args:
        name_or_path: In any letter case, one of `random`, `dvhc`, `icpm`, `lqr`, `adaptive-lqr`, `mpc`, `ekf-lqr`,
            `ekf-mpc`, `oracle`, or the task's pretrained `ppo`, `sac` or `apg`. Or the path of a run folder, of its
            `policy.npz`, or of a Stable-Baselines3 zip, whose pickles are run: load only zips that you trust.
        env: A single, vector or Stable-Baselines3 env.
    """
    return load(name_or_path, env)


def agent_file(name_or_path: PathLike, env: AnyEnv) -> Path:
    name = canonical_name(name_or_path) if isinstance(name_or_path, str) else None
    return (
        PRETRAINED / f"{SHORT_NAMES[nearest_task_id(env)]}-{name}.npz"
        if name in ALGORITHMS
        else policy_file(name_or_path)
    )


def load(name_or_path: PathLike, env: AnyEnv, *, seed: int = 0, normalised: bool = False) -> Policy:
    """`load_policy`, with a seed for a policy's own chance, and word that the env applies a zip's `VecNormalize`."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise TypeError(f"load_policy takes a name or a path first, then the env; got {name_or_path!r}.")
    name = canonical_name(name_or_path) if isinstance(name_or_path, str) else None
    if name in BASELINES:
        return Random(env, seed) if name == "random" else BASELINES[name](env)
    path = agent_file(name_or_path, env)
    if path.suffix.lower() == ".zip":
        require_extra("Loading a Stable-Baselines3 zip", "stable_baselines3")
        from gym_devilstick.policies.sb3_policy import SB3Policy

        return SB3Policy(env, path, normalised)
    label = f"The pretrained {name}" if name in ALGORITHMS else f"'{os.fspath(name_or_path)}'"
    policy = StoredAgentPolicy(env, StoredAgent.load(path), label)
    d = policy.agent.description
    # Of a user's own env, the file does not tell the delay.
    if d.env_id in SHORT_NAMES:
        delay = (gym.spec(d.env_id).kwargs | d.env_kwargs).get("observation_delay", 0)
        if delay != policy.task.arguments["observation_delay"]:
            warnings.warn(
                f"{label} was trained with observation_delay={delay}, and may fail with another.", stacklevel=3
            )
    return policy
