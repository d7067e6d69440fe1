"""Loading a policy from whatever a user gives for one. Every place that takes a policy calls `load`.

`load` only loads. Each public function then calls `check_compatibility` once.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple, cast

from gym_devilstick.baselines import Policy, Random
from gym_devilstick.baselines.policy import bind_to_env
from gym_devilstick.baselines.registry import BASELINES, canonical_name
from gym_devilstick.envs.factory.env_ids import find_task
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.mdp.arguments import TaskArguments
from gym_devilstick.mdp.params import DISTURBANCES
from gym_devilstick.model.icpm import ICPMDesign
from gym_devilstick.policies.compatibility import check_compatibility
from gym_devilstick.policies.requirements import (
    GivenWrappers,
    LoadedPolicy,
    requirements_of,
    requirements_of_agent,
)
from gym_devilstick.policies.sb3_policy import is_model, load_zip, policy_of_model
from gym_devilstick.policies.stored_agent import PRETRAINED, StoredAgent, StoredAgentPolicy
from gym_devilstick.registration import SHORT_NAMES, TASKS
from gym_devilstick.utils.files import PathLike, user_path
from gym_devilstick.utils.run_files import CONFIG, FILES, POLICY
from gym_devilstick.utils.validation import unknown_name_message
from gym_devilstick.wrappers.predictors import PolicyLike, Predictor

AGENTS = ("ppo", "sac", "ekf-ppo", "apg")
NAMES = (*BASELINES, *AGENTS)


def policy_file(given: PathLike) -> Path:
    path = user_path(given)
    if (path / POLICY).is_file():
        return path / POLICY
    if path.is_dir():
        raise FileNotFoundError(f"'{path}' holds no {POLICY}. {_advice_for_folder(path)}")
    if not path.exists():
        zip_path = Path(f"{path}.zip")  # model.save adds the ending by itself
        if zip_path.is_file():
            return zip_path
        raise ValueError(f"{unknown_name_message('policy', os.fspath(given), NAMES)} No file or folder has that name.")
    if path.name in FILES and path.name != POLICY:
        raise ValueError(f"'{path}' is not a policy. Name its run folder, or the {POLICY} there.")
    if path.suffix.lower() in (".py", ".ipynb", ".pt", ".pth", ".pkl", ".onnx"):
        raise ValueError(
            f"'{path}' is not a run folder, a {POLICY} or a Stable-Baselines3 zip. In Python, "
            "gym_devilstick.evaluate and gym_devilstick.rollout take any function or object with predict."
        )
    return path


def _advice_for_folder(folder: Path) -> str:
    if (folder / CONFIG).exists():
        return "Continue its training with --resume."
    runs = sorted([*folder.glob(f"*/{POLICY}"), *folder.glob(f"*/*/*/{POLICY}")])
    if runs:
        return f"Name one of the runs in it, such as '{runs[0].parent}'."
    return "Name a run folder, or a policy's file."


def load_policy(name_or_path: PathLike | Predictor, env: AnyEnv) -> Policy:
    """Return a policy that takes `env`'s plain observations and gives actions in its units.

    Args:
        name_or_path: In any letter case, one of `random`, `dvhc`, `icpm`, `lqr`, `adaptive-lqr`, `mpc`, `ekf-lqr`,
            `ekf-mpc`, `oracle`, or the task's pretrained `ppo`, `sac`, `apg` or `ekf-ppo`. Or the path of a run folder,
            of its `policy.npz`, or of a Stable-Baselines3 zip, whose pickles are run: load only zips that you trust.
            Or a Stable-Baselines3 model. If that was trained behind `OrbitRelative`, the policy applies the wrapper.
            `NAME@TASK`, such as `ppo@robust`, is the policy that was trained or built for that task, on any env.
        env: A single, vector or Stable-Baselines3 env.
    """
    is_any_model = hasattr(name_or_path, "predict") and hasattr(name_or_path, "observation_space")
    if not (is_any_model or isinstance(name_or_path, str | os.PathLike | ICPMDesign)):
        raise TypeError(f"load_policy takes a name, a path or a model first, then the env; got {name_or_path!r}.")
    return cast(Policy, load_and_check(name_or_path, env, as_model=is_any_model))


def load_and_check(source: Any, env: AnyEnv, *, as_model: bool = False) -> PolicyLike:
    """Return a policy for code that calls its `predict` itself. `as_model` makes a `Policy` of any library's model."""
    loaded = policy_of_model(type(source).__name__, source, env) if as_model else load(source, env)
    check_compatibility(loaded, env, plays_directly=False)
    return cast(PolicyLike, loaded.policy)


class PolicyName(NamedTuple):
    """The name of a baseline or of a pretrained agent, and the id of the task in `NAME@TASK`, if there is one."""

    name: str
    task_id: str | None

    def __str__(self) -> str:
        return self.name if self.task_id is None else f"{self.name}@{SHORT_NAMES[self.task_id]}"


def parse_name(name_or_path: PathLike) -> PolicyName | None:
    """Return the parts of `NAME` or `NAME@TASK` as they are listed, or None for a path."""
    if not isinstance(name_or_path, str):
        return None
    name, at_sign, task = canonical_name(name_or_path).partition("@")
    if name not in NAMES:
        return None
    if not at_sign:
        return PolicyName(name, None)
    for task_id, short_name in SHORT_NAMES.items():
        if task in (short_name, task_id.lower()):
            return PolicyName(name, task_id)
    path = user_path(name_or_path)
    if path.exists() or Path(f"{path}.zip").exists():
        return None
    message = unknown_name_message("task", name_or_path.partition("@")[2], SHORT_NAMES.values())
    raise ValueError(f"'{name_or_path}' is neither a policy's name nor a file. {message}")


def known_name(name_or_path: PathLike) -> str | None:
    """Return the name of a baseline or a pretrained agent as it is listed, with its `@TASK`, or None for a path."""
    parsed = parse_name(name_or_path)
    return None if parsed is None else str(parsed)


def agent_file(name_or_path: PathLike, env: AnyEnv) -> Path:
    parsed = parse_name(name_or_path)
    if parsed is None or parsed.name not in AGENTS:
        return policy_file(name_or_path)
    name = parsed.name
    record = find_task(env) if parsed.task_id is None else TASKS[parsed.task_id]
    task = record.agents_of or record.short_name
    path = PRETRAINED / f"{task}-{name}.npz"
    if not path.exists():
        raise ValueError(_no_agent_message(name, task))
    return path


def _no_agent_message(name: str, task: str) -> str:
    tasks = [other for other in SHORT_NAMES.values() if (PRETRAINED / f"{other}-{name}.npz").exists()]
    algorithm = "ppo --observation estimate" if name == "ekf-ppo" else name
    return (
        f"{name} is not pretrained for {task}, only for {', '.join(tasks)}. To train one, run "
        f"'devilstick train --algo {algorithm} --env {task} --out runs/mine', with the same --set options if you have "
        f"any, and give that folder as the policy. On the same orbit, you can also name another, as in {name}@robust."
    )


def load(
    source: Any, env: AnyEnv, *, label: str | None = None, seed: int = 0, given: GivenWrappers | None = None
) -> LoadedPolicy:
    """Make the policy of a name, a path or a model, for `env`. Any other policy is taken as it is.

    Args:
        source: What the user has given.
        env: The env in which it is to play.
        label: How messages call an object. The default is the name of its class.
        seed: For the random policy.
        given: What `Wrapped` says of the env's wrappers.
    """
    if isinstance(source, ICPMDesign):
        raise TypeError(
            "An ICPMDesign maps a state to (I, r), as model.simulate needs. A policy maps an observation to an action. "
            "Give 'icpm', or gym_devilstick.baselines.ICPM(env), which takes the arguments of design_icpm."
        )
    if isinstance(source, str | os.PathLike):
        return _load_name_or_path(source, env, seed, given)
    if isinstance(source, type) or not (hasattr(source, "predict") or callable(source)):
        raise TypeError(
            f"{source!r} is not a policy. Give a name, a path, an object with predict, such as ICPM(env), "
            "or a function from one observation to one action."
        )
    label = label or type(source).__name__
    if is_model(source, env):
        return policy_of_model(label, source, env, given)
    return LoadedPolicy(source, label, requirements_of(source, given), is_new=False)


def _load_name_or_path(name_or_path: PathLike, env: AnyEnv, seed: int, given: GivenWrappers | None) -> LoadedPolicy:
    name, task_id = parse_name(name_or_path) or (None, None)
    # The random policy and the oracle assume nothing of the disturbances.
    task = task_of(env) if task_id is None or name in ("random", "oracle") else named_task(env, task_id)
    if name in BASELINES:
        baseline = Random(task, seed) if name == "random" else bind_to_env(BASELINES[name](task), env)
        return LoadedPolicy(baseline, str(known_name(name_or_path)), requirements_of(baseline))

    path = agent_file(name_or_path, env)
    if path.suffix.lower() == ".zip":
        return load_zip(path, env, given)
    policy = StoredAgentPolicy(task, StoredAgent.load(path))
    label = f"The pretrained {known_name(name_or_path)}" if name else f"'{os.fspath(name_or_path)}'"
    return LoadedPolicy(policy, label, requirements_of_agent(policy))


def named_task(env: AnyEnv, task_id: str) -> Task:
    """Return an env's stick, orbit and units, with the disturbances and the delay of the task that the user has named.

    A policy that is built for it gets no warning when it plays with other disturbances, since the user chose that.
    """
    record = TASKS[task_id]
    named = TaskArguments.from_mapping(record.arguments)
    changes = {name: getattr(named, name) for name in (*DISTURBANCES, "observation_delay")}
    task = Task(task_of(env).arguments | changes)
    task.is_named = True
    task.expected_disturbances = record.expected_disturbances
    return task
