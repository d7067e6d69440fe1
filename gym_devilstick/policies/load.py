"""Loading a policy from whatever a user gives for one, and checking that it suits its env."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple, cast

from gymnasium import Space

from gym_devilstick.baselines import BASELINES, Policy, Random, canonical_name
from gym_devilstick.baselines.policy import PolicyLike, Predictor, bind_to_env
from gym_devilstick.envs.factory.env_ids import arguments_of, name_task, similar_task, spec_id
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.wrapper_checks import check_one_task
from gym_devilstick.mdp.params import DISTURBANCES
from gym_devilstick.model.icpm import ICPMDesign
from gym_devilstick.policies import compatibility
from gym_devilstick.policies.sb3_policy import Model, ModelPolicy, policy_of_model, read_live_model, read_zip
from gym_devilstick.policies.stored_agent import PRETRAINED, StoredAgent, StoredAgentPolicy
from gym_devilstick.registration import SHORT_NAMES, TASKS
from gym_devilstick.utils.file_formats import CONFIG, FILES, POLICY
from gym_devilstick.utils.files import PathLike, user_path
from gym_devilstick.utils.validation import unknown_name_message

AGENTS = ("ppo", "sac", "ekf-ppo", "apg")
NAMES = (*BASELINES, *AGENTS)
NamedTask = tuple[str, dict[str, Any]]
"""An id, and the arguments that are given with it."""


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
    if not (isinstance(name_or_path, str | os.PathLike | ICPMDesign) or _is_model(name_or_path)):
        raise TypeError(f"load_policy takes a name, a path or a model first, then the env; got {name_or_path!r}.")
    return cast(Policy, load_and_check(name_or_path, env))


def load_and_check(
    source: Any, env: AnyEnv, *, label: str | None = None, seed: int = 0, wrappers_are_given: bool = False
) -> PolicyLike:
    """Return the policy of a name, a path or an object, or refuse it if it does not suit `env`.

    Args:
        source: What the user has given.
        env: The env in which it is to play.
        label: How errors call it.
        seed: For the random policy.
        wrappers_are_given: Whether the user has said, by `Wrapped`, that the env's wrappers are the policy's own.
    """
    label = label or label_of(source)
    name, task_id = parse_name(source) or (None, None)
    if name is not None:
        compatibility.check_env_is_plain(label, env)
        check_one_task(env, "load a policy for each env")
        # The random policy and the oracle assume nothing of the disturbances.
        task = task_of(env) if task_id is None or name in ("random", "oracle") else _named_task(env, task_id)
        if name in BASELINES:
            return _design_baseline(name, task, env, seed)
        return _policy_of_agent(label, StoredAgent.load(agent_file(source, env)), task)

    opened = _open(source)
    if isinstance(opened, Model):
        return policy_of_model(label, opened, env, wrappers_are_given=wrappers_are_given)
    if isinstance(opened, StoredAgent):
        compatibility.check_env_is_plain(label, env)
        check_one_task(env, "load a policy for each env")
        return _policy_of_agent(label, opened, task_of(env))
    if isinstance(opened, ModelPolicy) and not opened.takes_plain_observations:
        return policy_of_model(label, opened.model, env, wrappers_are_given=wrappers_are_given)
    if isinstance(opened, Policy):
        compatibility.check_built_for(label, opened.task, env)
    elif isinstance(getattr(opened, "action_space", None), Space):
        compatibility.check_action_space(label, opened.action_space, env, wrappers_are_given=wrappers_are_given)
    return cast(PolicyLike, opened)


def _open(source: Any) -> Any:
    """Return the `StoredAgent` or the `Model` of a path or a live model. Any other policy is returned as it is."""
    if isinstance(source, str | os.PathLike):
        path = policy_file(source)
        return read_zip(path) if path.suffix.lower() == ".zip" else StoredAgent.load(path)
    if isinstance(source, ICPMDesign):
        raise TypeError(
            "An ICPMDesign maps a state to (I, r), as model.simulate needs. A policy maps an observation to an action. "
            "Give 'icpm', or gym_devilstick.baselines.ICPM(env), which takes the arguments of design_icpm."
        )
    if isinstance(source, type) or not (hasattr(source, "predict") or callable(source)):
        raise TypeError(
            f"{source!r} is not a policy. Give a name, a path, an object with predict, such as ICPM(env), "
            "or a function from one observation to one action."
        )
    return read_live_model(source) if _is_model(source) else source


def _is_model(source: object) -> bool:
    return all(hasattr(source, name) for name in ("predict", "observation_space", "action_space"))


def _design_baseline(name: str, task: Task, env: AnyEnv, seed: int) -> PolicyLike:
    try:
        baseline = Random(task, seed) if name == "random" else BASELINES[name](task)
    except ValueError as error:
        raise DesignError(str(error)) from error
    return cast(PolicyLike, bind_to_env(baseline, env))


def _policy_of_agent(label: str, agent: StoredAgent, task: Task) -> Policy:
    own_task = compatibility.task_as_trained(label, agent.description.signature, task)
    return compatibility.in_limits_of(task, StoredAgentPolicy(own_task, agent))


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
    parsed = parse_name(source)
    if parsed is not None:
        return None if parsed.task_id is None else (parsed.task_id, {})
    opened = _open(source)
    trained_on = training_task(opened)
    if trained_on is None and isinstance(opened, Policy):
        return name_task(opened.task.arguments)
    return trained_on


def training_task(policy: object) -> NamedTask | None:
    """Return the task that a learned agent was trained on, if it records one."""
    if isinstance(policy, compatibility.InOtherLimits):
        return training_task(policy.policy)
    if isinstance(policy, StoredAgentPolicy):
        return training_task(policy.agent)
    if isinstance(policy, ModelPolicy):
        return training_task(policy.model)
    if isinstance(policy, StoredAgent):
        return policy.description.env_id, dict(policy.description.env_kwargs)
    if isinstance(policy, Model):
        arguments = policy.task_arguments if policy.env is None else arguments_of(policy.env)
        return None if arguments is None else name_task(arguments)
    return None


def label_of(source: object) -> str:
    if isinstance(source, str | os.PathLike):
        return known_name(source) or str(os.fspath(source))
    return getattr(source, "__name__", type(source).__name__)


class PolicyName(NamedTuple):
    """The name of a baseline or of a pretrained agent, and the id of the task in `NAME@TASK`, if there is one."""

    name: str
    task_id: str | None

    def __str__(self) -> str:
        return self.name if self.task_id is None else f"{self.name}@{SHORT_NAMES[self.task_id]}"


def parse_name(name_or_path: object) -> PolicyName | None:
    """Return the parts of `NAME` or `NAME@TASK` as they are listed, or None for any other policy."""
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
    """Return the file of a path, or that of the pretrained agent which a name means in this env."""
    name, task_id = parse_name(name_or_path) or (None, None)
    if name not in AGENTS:
        return policy_file(name_or_path)
    record = TASKS[task_id or similar_task(arguments_of(env), spec_id(env))]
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
