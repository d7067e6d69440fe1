"""Whether a policy suits an env. `check_compatibility` is the one function that decides it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping

import numpy as np
from gymnasium.spaces import Box

from gym_devilstick.baselines.policy import Policy, Random, notice_wrappers
from gym_devilstick.envs import spaces, wrapper_checks
from gym_devilstick.envs.factory.env_ids import describe_env
from gym_devilstick.envs.task import Task, task_of
from gym_devilstick.envs.types import AnyEnv, Arguments
from gym_devilstick.envs.unwrapping import has_wrapper, wrapper_chain
from gym_devilstick.envs.wrapper_checks import check_one_task
from gym_devilstick.mdp.arguments import CIRCLE_ARGUMENTS
from gym_devilstick.mdp.make_params import velocity_limit
from gym_devilstick.policies.requirements import INTERFACE_WRAPPERS, LoadedPolicy, Requirements
from gym_devilstick.policies.stored_agent import PRETRAINED, StoredAgentPolicy
from gym_devilstick.registration import PROPELLER
from gym_devilstick.wrappers.residual import stored_agent_in_note
from gym_devilstick.wrappers.space_notes import read_note

_ORBIT_ARGUMENTS = (*CIRCLE_ARGUMENTS, "pattern", "patterns", "goal", "gravity", "length_scale", "spin_scale")
USE_WRAPPED = (
    "To score it behind its wrappers, beside other policies, enter it as "
    "gym_devilstick.evaluation.Wrapped(model, training_env)."
)


def check_compatibility(
    loaded: LoadedPolicy,
    env: AnyEnv,
    *,
    plays_directly: bool = True,
    warn_of_task: bool = True,
    env_is_default: bool = False,
) -> None:
    """Refuse what is sure to give a wrong score. Warn of what may be the user's experiment, or cannot be known.

    Args:
        loaded: The policy, and what it requires.
        env: The env in which it is to play.
        plays_directly: False if the user's code may still change what passes between the env and the policy. A wrapper
            that does not suit the policy is then refused only when `predict` gets one of its observations.
        warn_of_task: False if the user has said that the policy is to play a task other than its own.
        env_is_default: Whether the env is the default task, which is the only one that can be played by mistake.
    """
    label, needs = loaded.label, loaded.needs
    if loaded.is_new and reads_task(loaded.policy):
        check_one_task(env, "load a policy for each env, or put each env in its own Residual")
    env = loaded.rebuilt_wrappers or env
    if needs.task is not None:
        if plays_directly or not wrapper_checks.changes_actions(env):
            _check_action_units(label, needs.task.arguments["action_units"], env)
        if plays_directly:
            _check_env_is_plain(label, env)
        elif loaded.is_new:
            notice_wrappers(loaded.policy, env)
    if needs.signature is not None and needs.trained_on is not None:
        _check_signature(label, needs.signature, describe_env(*needs.trained_on), env)
    # The user's own object may declare any spaces for the user's own code.
    spaces_must_fit = plays_directly or loaded.is_new
    if needs.action_space is not None and spaces_must_fit:
        _check_action_space(label, needs.action_space, env, needs.wrappers_are_given)
    if needs.observation_space is not None and spaces_must_fit:
        _check_observation_space(label, needs.observation_space, env, needs.wrappers_are_given)
    if needs.missing_statistics is not None:  # after the spaces, since it may not be the real fault
        raise needs.missing_statistics
    if not needs.wrappers_are_given:
        _check_wrappers(label, needs, env)
    if warn_of_task or needs.observation_space is not None:
        _warn_of_other_task(label, needs, task_of(env), env_is_default)


def _warn_of_other_task(label: str, needs: Requirements, task: Task, env_is_default: bool) -> None:
    if needs.task is not None:
        _warn_of_other_design(label, needs.task, needs.assumptions, task)
    if needs.observation_delay not in (None, task.arguments["observation_delay"]):
        is_trained = needs.trained_on is not None or needs.observation_space is not None
        _warn(
            f"{label} {'was trained with' if is_trained else 'expects'} observation_delay={needs.observation_delay}, "
            "and may fail with another. Give the env that delay, or use a policy for this env's."
        )
    if needs.gravity not in (None, task.arguments["gravity"]):
        _warn(
            f"{label} has learnt the orbit's actions for gravity={needs.gravity}, and may fail with another. Train it "
            "for this gravity, or use an agent that corrects the orbit's own action, such as ppo."
        )
    is_named = needs.task is not None and needs.task.is_named
    if needs.trained_on is not None and env_is_default and not is_named:
        _warn_of_default_task(label, *needs.trained_on, task)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def reads_task(policy: object) -> bool:
    """Whether a policy computes its actions from the orbit of the task that it was made for."""
    if isinstance(policy, StoredAgentPolicy):
        description = policy.agent.description
        return description.observation != "raw" or description.residual is not None
    return isinstance(policy, Policy) and not isinstance(policy, Random) and not hasattr(policy, "observation_space")


def _check_wrappers(label: str, needs: Requirements, env: AnyEnv) -> None:
    has_wrappers = wrapper_checks.normalizes_observations(env) or has_wrapper(env, INTERFACE_WRAPPERS)
    if needs.needs_changed_observations and not has_wrappers:
        raise ValueError(f"{label} was trained on observations that a wrapper had changed. {USE_WRAPPED}")
    present = {type(layer) for layer in wrapper_chain(env)}
    for wrapper in needs.wrappers:
        if wrapper not in present:
            _warn(f"{label} was trained behind {wrapper.__name__}, but plays without it. {USE_WRAPPED}")


def _advice(wrappers_are_given: bool) -> str:
    if wrappers_are_given:
        return "Use the env arguments that it was trained with, and give Wrapped the same wrappers as in training."
    return f"Use the env arguments that it was trained with. {USE_WRAPPED}"


def _check_action_units(label: str, units: str, env: AnyEnv) -> None:
    env_units = task_of(env).arguments["action_units"]
    if units != env_units:
        raise ValueError(
            f"{label} was made for other spaces: it acts in {units!r} units, and the env here in {env_units!r} ones. "
            f"Add env_kwargs={{'action_units': {units!r}}}."
        )


def _check_env_is_plain(label: str, env: AnyEnv) -> None:
    if wrapper_checks.changes_observations(env):
        changed = "observations"
    elif wrapper_checks.changes_actions(env):
        changed = "actions"
    else:
        return
    raise ValueError(
        f"A wrapper changes this env's {changed}, and {label} needs the task's own. {wrapper_checks.LEAVE_WRAPPER_OUT}"
    )


def _check_signature(label: str, signature: Mapping[str, float], trained_on: str, env: AnyEnv) -> None:
    difference = signature_difference(signature, task_of(env))
    if difference:
        raise ValueError(
            f"{label} was trained for another orbit or other action limits, on {trained_on}: {difference}. "
            "Give the env the same arguments (--set NAME=VALUE), or train an agent for this one."
        )


def signature_difference(signature: Mapping[str, float], task: Task) -> str | None:
    """Name the first way in which a task gives observations or actions another meaning than `signature` does."""
    for name in ("target in its goal", "length_scale", "spin_scale"):
        if (name in signature) != (name in task.signature):
            return f"only {'it' if name in signature else 'this env'} has a {name}"
    for name, value in task.signature.items():
        if name not in signature:
            return f"only {'this env' if task.settings.has_patterns else 'it'} has a pattern"
        trained = signature[name]
        if not math.isclose(value, trained, rel_tol=1e-6, abs_tol=1e-12):
            return f"its {name} is {trained:.6g}, and this env's is {value:.6g}"
    return None


def _check_base_policy(label: str, space: object, env_space: object, wrappers_are_given: bool) -> None:
    base = getattr(space, spaces.CORRECTS, None)
    env_base = getattr(env_space, spaces.CORRECTS, None)
    if base is None or base == env_base:
        return
    # The user's wrappers are believed. But the agent that a name such as "ppo" means can change with a release.
    agents = {stored_agent_in_note(base), stored_agent_in_note(env_base or "")}
    if wrappers_are_given and (None in agents or len(agents) == 1):
        return
    if env_base is None:
        raise ValueError(f"{label} was trained to correct {base}, and its actions mean nothing alone. {USE_WRAPPED}")
    raise ValueError(
        f"{label} was trained to correct {base}, but this env's wrapper corrects {env_base}. Use the wrapper and the "
        "arguments that it was trained with. If it corrects a pretrained agent of an earlier release, give Residual "
        f"the path of that agent's file. Such files are in the subfolders of '{PRETRAINED}'."
    )


def _check_action_space(label: str, space: object, env: AnyEnv, wrappers_are_given: bool) -> None:
    _, env_space = wrapper_checks.spaces_of(env)
    _check_base_policy(label, space, env_space, wrappers_are_given)
    task = task_of(env)
    plain_space = task.action_space
    if space == env_space:
        return
    if space == plain_space and not wrapper_checks.changes_actions(env):
        return
    if env_space == plain_space:
        for units in ("normalized", "si"):
            if space == Task({**task.arguments, "action_units": units}).action_space:
                _check_action_units(label, units, env)
    raise ValueError(
        f"{label} was trained for other spaces: its action space, {space}, is not the task's here, {env_space}. "
        f"{_advice(wrappers_are_given)}"
    )


def _check_observation_space(label: str, space: object, env: AnyEnv, wrappers_are_given: bool) -> None:
    for layer in wrapper_chain(env):
        wrapper_checks.check_statistics(layer)
    env_space, _ = wrapper_checks.spaces_of(env)
    model_wrappers = _noted_wrappers(space)
    env_wrappers = _noted_wrappers(env_space)
    if model_wrappers != env_wrappers and not wrappers_are_given:
        raise ValueError(
            f"{label} was trained on the observations of {model_wrappers}, and this env gives those of {env_wrappers}. "
            f"Give the env without wrappers: OrbitRelative is rebuilt for a model that needs it. {USE_WRAPPED}"
        )
    task = task_of(env)
    signature = getattr(space, spaces.SIGNATURE, None)
    difference = signature_difference(signature, task) if signature else None
    if space == env_space:
        if difference:
            _warn(f"{label} was trained for another task: {difference}.")
        return

    # The bounds also depend on gravity and on sensor noise, which do not change what an observation means.
    shape = getattr(space, "shape", None)
    env_shape = getattr(env_space, "shape", None)
    if wrappers_are_given:
        means_the_same = difference is None and shape == env_shape
    elif signature:
        means_the_same = difference is None and hasattr(env_space, spaces.SIGNATURE)
    else:
        means_the_same = _differs_only_by_gravity(space, env_space, task)
    if means_the_same:
        return
    if difference is None:
        what = "other bounds" if shape == env_shape else f"shape {shape}, not {env_shape}"
        difference = f"its observations have {what}"
    raise ValueError(
        f"{label} was trained for other spaces than this env's: {difference}. {_advice(wrappers_are_given)}"
    )


def _noted_wrappers(space: object) -> str:
    note = read_note(space)
    if note is None:
        return "an env without OrbitRelative"
    return " inside ".join(f"{name} with {arguments}" for name, arguments in note.wrappers)


def _differs_only_by_gravity(space: object, env_space: object, task: Task) -> bool:
    """Whether two spaces differ only in their bound on v, and by no more than some value of gravity explains."""
    if not (isinstance(space, Box) and isinstance(env_space, Box) and space.shape == env_space.shape):
        return False
    no_noise = {"position_noise": 0, "velocity_noise": 0, "spin_noise": 0}
    noiseless = Task(task.arguments | no_noise)
    if env_space == task.observation_space:
        env_space = noiseless.observation_space

    params = task.params
    is_velocity = np.isclose(env_space.high, params.velocity_bound)
    is_velocity |= np.isclose(env_space.high, noiseless.params.velocity_bound)
    if not np.allclose(space.low[~is_velocity], env_space.low[~is_velocity]):
        return False
    if not np.allclose(space.high[~is_velocity], env_space.high[~is_velocity]):
        return False

    margin = params.radius * params.peak_spin
    greatest_gravity = params.radius * params.peak_spin**2
    lowest = velocity_limit(task.settings, task.target, 0.0) + margin
    highest = velocity_limit(task.settings, task.target, greatest_gravity) + margin
    bounds = np.append(space.high[is_velocity], -space.low[is_velocity])
    return bool(np.all((0.999 * lowest <= bounds) & (bounds <= highest)))


def _warn_of_other_design(label: str, built_for: Task, assumptions: tuple[str, ...], task: Task) -> None:
    """Name the arguments that a policy was built for, and depends on, which differ where it plays."""
    built = built_for.arguments
    played = task.arguments
    shared = [name for name in _ORBIT_ARGUMENTS if name in built and name in played]
    if built_for.settings.shows_target:  # an agent plays any pattern, and a controller refuses one that it lacks
        shared = [name for name in shared if name != "patterns"]
    differing = {name: built[name] for name in shared if not _are_close(built[name], played[name])}
    what = "orbit" if differing else "task"
    if not differing and played["action_units"] == "normalized":
        differing = _differing_limits(built_for, task)
    differing |= {name: built[name] for name in assumptions if built[name] != played[name]}
    if differing:
        _warn(
            f"{label} was made for another {what} than the one it plays on. If that is not meant, make it for this "
            f"one, or add env_kwargs={differing}."
        )


def _are_close(first: object, second: object) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second)
    return first == second


def _differing_limits(built_for: Task, task: Task) -> dict[str, float]:
    """Return the limits of `built_for` at which a normalised action has another effect in `task`."""
    built = built_for.signature
    played = task.signature
    limits = {}
    if not math.isclose(built["max_impulse / mass"], played["max_impulse / mass"]):
        limits["max_impulse"] = built_for.max_impulse
    if not math.isclose(built["max_offset * mass / inertia"], played["max_offset * mass / inertia"]):
        limits["max_offset"] = built_for.max_offset
    return limits


def _warn_of_default_task(label: str, env_id: str, env_kwargs: Arguments, task: Task) -> None:
    if env_id != PROPELLER or not has_arguments(task, env_kwargs):
        _warn(
            f"{label} was trained on {describe_env(env_id, env_kwargs)}, but plays the default task, "
            f"{PROPELLER}. For its own, give --env and --set (in Python, env_id and env_kwargs)."
        )


def has_arguments(task: Task, arguments: Arguments) -> bool:
    """Whether a task, in an unchanged world, has these arguments. The action's units do not count."""
    own = {**task.arguments, "world": {}}
    return all(own.get(name, value) == value for name, value in arguments.items() if name != "action_units")
