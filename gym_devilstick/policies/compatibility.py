"""The one place that decides what a policy expects, and whether an env supplies it.

What is sure to give a wrong score is refused. What may be the experiment, or cannot be told, is warned of.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from gym_devilstick.baselines.policy import assumptions_of
from gym_devilstick.envs import Task, inspection, spaces, task_of
from gym_devilstick.envs.task import definition_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.mdp.definition import TaskDefinition, velocity_limit
from gym_devilstick.policies.wrapped import INTERFACE
from gym_devilstick.utils.validation import Array

_ORBIT = ("radius", "phase", "impulses_per_cycle", "turns_per_cycle", "target_speed", "gravity")
_WRAP = (
    "To score it behind its wrappers, beside other policies, enter it as "
    "gym_devilstick.evaluation.Wrapped(model, training_env)."
)


def check_fit(label: str, policy: object, env: AnyEnv) -> None:
    """A policy says what it expects by its spaces, as Stable-Baselines3's models do, or else by its `task`."""
    task = getattr(policy, "task", None)
    if isinstance(task, Task) and not hasattr(policy, "observation_space"):
        _check_units(label, task.arguments["action_units"], env)
        for kind, changes in (
            ("observations", inspection.changes_observations),
            ("actions", inspection.changes_actions),
        ):
            if changes(env):
                raise ValueError(
                    f"A wrapper changes this env's {kind}, and {label} needs the task's own. {inspection.APART}"
                )
        return
    check_actions(label, getattr(policy, "action_space", None), env)
    check_observations(label, getattr(policy, "observation_space", None), env)
    _warn_of_missing_wrappers(label, policy, env)


def _check_units(label: str, units: str, env: AnyEnv) -> None:
    here = task_of(env).arguments["action_units"]
    if units != here:
        raise ValueError(
            f"{label} was made for other spaces: it acts in {units!r} units, and the env here in {here!r} ones. "
            f"Add env_kwargs={{'action_units': {units!r}}}."
        )


def check_actions(label: str, space: object, env: AnyEnv) -> None:
    if not hasattr(space, "contains"):
        return
    here, task = inspection.spaces_of(env)[1], task_of(env)
    bases = [getattr(each, spaces.CORRECTS, None) for each in (space, here)]
    if bases[0] and bases[0] != bases[1]:
        raise ValueError(f"{label} was trained to correct {bases[0]}, and its actions mean nothing alone. {_WRAP}")
    plain = spaces.action_space(definition_of(task))
    if space == here or (space == plain and not inspection.changes_actions(env)):
        return
    for units in ("normalized", "si") if here == plain else ():
        if space == spaces.action_space(TaskDefinition({**task.arguments, "action_units": units})):
            _check_units(label, units, env)
    raise ValueError(
        f"{label} was trained for other spaces: its action space, {space}, is not the task's here, {here}. "
        f"Use the env arguments that it was trained with. {_WRAP}"
    )


def check_observations(label: str, space: object, env: AnyEnv) -> None:
    if not hasattr(space, "contains"):
        return
    here, definition = inspection.spaces_of(env)[0], definition_of(task_of(env))
    for layer in wrapper_chain(env):
        inspection.check_statistics(layer)
    signature = getattr(space, spaces.SIGNATURE, None)
    if space == here:
        if signature and (difference := signature_difference(signature, definition)):
            warnings.warn(f"{label} was trained for another task: {difference}.", stacklevel=2)
        return
    difference = signature and signature_difference(signature, definition)
    alike = not difference if signature else _differs_in_gravity(space, here, definition)
    if not alike or (signature and not hasattr(here, spaces.SIGNATURE)):
        shapes = [getattr(each, "shape", None) for each in (space, here)]
        difference = difference or "its observations have " + (
            "other bounds" if shapes[0] == shapes[1] else "shape {}, not {}".format(*shapes)
        )
        raise ValueError(
            f"{label} was trained for other spaces than this env's: {difference}. "
            f"Use the env arguments that it was trained with. {_WRAP}"
        )


def signature_difference(signature: Mapping[str, float], definition: TaskDefinition) -> str | None:
    """Name the first way in which a task gives observations or actions another meaning than `signature` does."""
    for name, value in definition.signature.items():
        if not math.isclose(value, trained := signature.get(name, math.nan), rel_tol=1e-6):
            return f"its {name} is {trained:.6g}, and this env's {value:.6g}"
    return None


def _differs_in_gravity(space: object, here: object, definition: TaskDefinition) -> bool:
    """Whether two spaces differ only in their bound on v, by no more than the gravity of some orbit accounts for."""
    if not (isinstance(space, Box) and isinstance(here, Box) and space.shape == here.shape):
        return False
    c, quiet = (
        definition.params,
        TaskDefinition({**vars(definition.arguments), "position_noise": 0, "velocity_noise": 0, "spin_noise": 0}),
    )
    if here == spaces.observation_space(definition):
        here = spaces.observation_space(quiet)
    velocity = np.isclose(here.high, c.velocity_bound) | np.isclose(here.high, quiet.params.velocity_bound)
    low, high = (
        velocity_limit(c.radius, c.peak_spin, c.step_angle, g) + c.radius * c.peak_spin
        for g in (0, c.radius * c.peak_spin**2)
    )
    bounds = np.append(space.high[velocity], -space.low[velocity])
    same_otherwise = np.allclose(
        [space.low[~velocity], space.high[~velocity]], [here.low[~velocity], here.high[~velocity]]
    )
    return same_otherwise and bool(np.all((0.999 * low <= bounds) & (bounds <= high)))


def _warn_of_missing_wrappers(label: str, model: object, env: AnyEnv) -> None:
    trained_in, present = getattr(model, "get_env", lambda: None)(), {type(layer) for layer in wrapper_chain(env)}
    for layer in wrapper_chain(trained_in):
        if isinstance(layer, INTERFACE) and type(layer) not in present:
            warnings.warn(
                f"{label} was trained behind {type(layer).__name__}, but plays without it. {_WRAP}", stacklevel=2
            )


def saw_vec_normalize(data: Mapping[str, Any]) -> bool | None:
    """Whether a model was trained with `VecNormalize`, from its attributes; None if they cannot tell.

    Stable-Baselines3 does not record it, but keeps the last observation, and with `VecNormalize` the original too.
    Off-policy algorithms keep an "original" in any case, and loading with an env forgets the last.
    """
    last, original = data.get("_last_obs"), data.get("_last_original_obs")
    if not isinstance(original, np.ndarray):
        return False
    if last is not None and _is_raw(original):
        return not _is_raw(last)
    return None if "learning_starts" in data else True


def check_last_observation(label: str, data: Mapping[str, Any], env: AnyEnv) -> None:
    """A wrapper may change observations and keep their space, but the last one that the model saw gives it away."""
    last, bare = (
        data.get("_last_obs"),
        not any(isinstance(layer, INTERFACE) or vars(layer).get("norm_obs") for layer in wrapper_chain(env)),
    )
    if bare and getattr(last, "shape", ())[1:] == (7,) and not inspection.looks_plain(last, tolerance=0.2):
        raise ValueError(f"{label} was trained on observations that a wrapper had changed. {_WRAP}")


def _is_raw(observations: Array) -> bool:
    rows = observations.reshape(len(observations), -1)  # a history has its newest first, and a frame stack last
    return inspection.looks_plain(rows[:, :7]) or inspection.looks_plain(rows[:, -7:])


def warn_of_other_task(label: str, policy: object, task: Task) -> None:
    """Name what a policy was made for, and depends on, that differs where it plays."""
    if not isinstance(own := getattr(policy, "task", None), Task):
        return
    made, played = own.arguments, task.arguments
    other = {name: made[name] for name in _ORBIT if not math.isclose(made[name], played[name])}
    what = "orbit" if other else "task"
    if not other and played["action_units"] == "normalized":
        mine, here = definition_of(own).signature, definition_of(task).signature
        limits = [
            name.split()[0] for name in mine if name.startswith("max_") and not math.isclose(mine[name], here[name])
        ]
        other = {name: getattr(own, name) for name in limits}
    other |= {name: made[name] for name in assumptions_of(policy) if made[name] != played[name]}
    if other:
        warnings.warn(
            f"{label} was made for another {what} than the one it plays on. If that is not meant, make it for this "
            f"one, or add env_kwargs={other}.",
            stacklevel=2,
        )


def warn_of_collapse(label: str, model: object, share: float) -> None:
    """The last net, for what no check can see: a model earns only `share` of the reward, and did well in training."""
    episodes = getattr(model, "ep_info_buffer", None) or [{"r": 0.0, "l": 1}]
    reward, steps = (float(np.mean([episode[key] for episode in episodes])) for key in "rl")
    if steps > 15 and reward > 0.2 * steps and share < 0.1 * reward / steps:
        warnings.warn(
            f"{label} earned {reward:.3g} in {steps:.0f} steps in its last training episodes, and earns next to "
            f"nothing here. Unless this task is far harder, it lacks a wrapper or its VecNormalize statistics. {_WRAP}",
            stacklevel=3,
        )
