"""Loading a policy from whatever a user gives for one, and checking that it suits its env."""

from __future__ import annotations

import os
import reprlib
from pathlib import Path
from typing import Any, cast

from gym_devilstick.baselines import BASELINES, Policy, Random, canonical_name
from gym_devilstick.baselines.policy import Predictor, bind_to_env
from gym_devilstick.envs.making import NamedTask, name_task, name_task_of, short_name, similar_task_of
from gym_devilstick.envs.spaces import noted_arguments
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.wrapper_checks import check_is_plain, check_one_task
from gym_devilstick.mdp.params import DISTURBANCES
from gym_devilstick.model.icpm import ICPMDesign
from gym_devilstick.policies import compatibility, sb3
from gym_devilstick.policies.stored_agent import PRETRAINED, StoredAgent, StoredAgentPolicy
from gym_devilstick.registration import SHORT_NAMES, TASKS
from gym_devilstick.utils.file_formats import POLICY
from gym_devilstick.utils.files import PathLike, user_path
from gym_devilstick.utils.validation import check_choice, unknown_name_message

AGENTS = ("ppo", "sac", "ekf-ppo", "apg")
NAMES = (*BASELINES, *AGENTS)


class DesignError(ValueError):
    """A controller has no design for a task. The user's other policies may still play it."""


def load_policy(name_or_path: PathLike | Predictor, env: AnyEnv) -> Policy:
    """Return a policy that takes `env`'s plain observations and gives actions in its units.

    Args:
        name_or_path: In any letter case, one of `random`, `dvhc`, `icpm`, `lqr`, `adaptive-lqr`, `mpc`, `ekf-lqr`,
            `ekf-mpc`, `oracle`, or the task's pretrained `ppo`, `sac`, `apg` or `ekf-ppo`. Or the path of a run folder,
            of its `policy.npz`, or of a Stable-Baselines3 zip, whose pickles are run: load only zips that you trust.
            Or a Stable-Baselines3 model. If that was trained behind `OrbitRelative`, the policy applies the wrapper.
            `NAME@TASK`, such as `ppo@robust`, is the policy that was trained or built for that task, on any env.
        env: A single, vector or Stable-Baselines3 env, without wrappers that change its observations or actions.
    """
    return cast(Policy, load_and_check(name_or_path, env))


def load_and_check(source: Any, env: AnyEnv, label: str = "", seed: int = 0, *, is_wrapped: bool = False) -> Any:
    """Return the policy of a name, a path or an object, or refuse it if it does not suit `env`.

    `seed` is for the random policy. With `is_wrapped`, the env's wrappers are believed to be the policy's own.
    """
    label = label or label_of(source)
    name, task_id = parse_name(source) or (None, None)
    opened: Any = None if name in BASELINES else _open(agent_file(source, env) if name else source)
    if name or isinstance(opened, StoredAgent):
        check_is_plain(env, label)
        check_one_task(env, "load a policy for each env")
        # The random policy and the oracle assume nothing of the disturbances.
        task = task_of(env) if task_id is None or name in ("random", "oracle") else _named_task(env, task_id)
        if opened is None:
            return bind_to_env(_design_baseline(str(name), task, seed), env)
        own_task = compatibility.task_as_trained(label, opened.description.signature, task)
        return compatibility.in_limits_of(task, StoredAgentPolicy(own_task, opened))

    if isinstance(opened, sb3.Model):
        return sb3.policy_of_model(label, opened, env, is_wrapped=is_wrapped)
    if isinstance(opened, Policy):
        compatibility.check_built_for(label, opened.task, env)
    elif hasattr(opened, "action_space"):
        sb3.check_action_space(label, opened.action_space, env, is_wrapped=is_wrapped)
    return opened


def _open(source: Any) -> Any:
    """Return the `StoredAgent` or the `Model` of a path or a live model. Any other policy is returned as it is."""
    if isinstance(source, str | os.PathLike):
        path = policy_file(source)
        return sb3.read_zip(path) if path.suffix.lower() == ".zip" else StoredAgent.load(path)
    if isinstance(source, sb3.ModelPolicy):
        return source.model
    if isinstance(source, type | ICPMDesign) or not (hasattr(source, "predict") or callable(source)):
        raise TypeError(
            f"{reprlib.repr(source)} is not a policy. Give a name, a path, an object with predict, such as "
            "ICPM(env), or a function from one observation to one action."
        )
    is_model = all(hasattr(source, name) for name in ("predict", "observation_space", "action_space"))
    return sb3.read_live_model(source) if is_model else source


def _design_baseline(name: str, task: Task, seed: int) -> Policy:
    try:
        return Random(task, seed) if name == "random" else BASELINES[name](task)
    except ValueError as error:
        raise DesignError(str(error)) from error


def _named_task(env: AnyEnv, task_id: str) -> Task:
    """Return an env's stick, orbit and units, with the disturbances and the delay of the task in `NAME@TASK`."""
    record = TASKS[task_id]
    named = Task(record.arguments).arguments
    task = Task(task_of(env).arguments | {name: named[name] for name in (*DISTURBANCES, "observation_delay")})
    task.is_named = True
    task.expected_disturbances = record.expected_disturbances
    return task


def recorded_task(source: Any) -> NamedTask | None:
    """Return the task that a policy was trained or built for, if it records one."""
    name, task_id = parse_name(source) or (None, None)
    if name:
        return None if task_id is None else (task_id, {})
    opened = _open(source)
    return training_task(opened) or (name_task(opened.task.arguments) if isinstance(opened, Policy) else None)


def training_task(policy: object) -> NamedTask | None:
    """Return the task that a learned agent was trained on, if it records one."""
    match policy:
        case compatibility.InOtherLimits(policy=inner) | StoredAgentPolicy(agent=inner) | sb3.ModelPolicy(model=inner):
            return training_task(inner)
        case StoredAgent(description=description):
            return description.env_id, dict(description.env_kwargs)
        case sb3.Model(env=None):  # some wrappers keep the notes on only one of the spaces
            arguments = noted_arguments(policy.observation_space) or noted_arguments(policy.action_space)
            return None if arguments is None else name_task(arguments)
        case sb3.Model(env=env):
            return name_task_of(env)
    return None


def label_of(source: object) -> str:
    if isinstance(source, str | os.PathLike):
        name, task_id = parse_name(source) or (os.fspath(source), None)
        return f"{name}@{short_name(task_id)}" if task_id else str(name)
    return getattr(source, "__name__", type(source).__name__)


def parse_name(source: object) -> tuple[str, str | None] | None:
    """Return the name and the task's id of `NAME` or `NAME@TASK`, or None for any other policy."""
    if not isinstance(source, str):
        return None
    name, at_sign, task = canonical_name(source).partition("@")
    if name not in NAMES:
        return None
    ids = {short: env_id for env_id, short in SHORT_NAMES.items()}
    return name, ids[check_choice("task", task, ids)] if at_sign else None


def agent_file(name_or_path: PathLike, env: AnyEnv) -> Path:
    """Return the file of a path, or that of the pretrained agent which a name means in this env."""
    name, task_id = parse_name(name_or_path) or (None, None)
    if name not in AGENTS:
        return policy_file(name_or_path)
    record = TASKS[task_id or similar_task_of(env)]
    task = record.agents_of or record.short_name
    path = PRETRAINED / f"{task}-{name}.npz"
    if not path.exists():
        tasks = [other for other in SHORT_NAMES.values() if (PRETRAINED / f"{other}-{name}.npz").exists()]
        raise ValueError(
            f"{name} is not pretrained for {task}, only for {', '.join(tasks)}. Train one with devilstick train, or "
            f"name that of another task with the same kind of orbit, as in {name}@{tasks[0]}."
        )
    return path


def policy_file(given: PathLike) -> Path:
    """Return the file of a run folder, of an agent or of a zip. Like `model.save`, it adds a missing .zip."""
    path = user_path(given)
    for file in (path / POLICY, path, Path(f"{path}.zip")):
        if file.is_file() and file.suffix.lower() in (".npz", ".zip"):
            return file
    if not path.exists():
        raise ValueError(f"{unknown_name_message('policy', os.fspath(given), NAMES)} No file or folder has that name.")
    raise ValueError(
        f"'{path}' is not a policy. Name a run folder that has a {POLICY}, that file, or a Stable-Baselines3 zip. "
        "In Python, gym_devilstick.evaluate also takes any function, or an object with predict."
    )
