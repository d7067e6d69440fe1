"""A Stable-Baselines3 model, or its zip, as a policy.

A live model brings its env's spaces and statistics. A zip brings the notes on its spaces, and one file of statistics.
The notes tell which of our wrappers to build again. Loading a zip runs the pickles in it and in that file.
"""

from __future__ import annotations

import pickle
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from gym_devilstick.baselines.policy import NO_STATE, Actions, Memory, Policy, full_predict
from gym_devilstick.envs import spaces, wrapper_checks
from gym_devilstick.envs.spaces import describe_meaning, noted_wrappers, notes_of
from gym_devilstick.envs.task import task_of
from gym_devilstick.envs.types import AnyEnv
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.policies import compatibility
from gym_devilstick.policies.stored_agent import PRETRAINED
from gym_devilstick.policies.wrapped import has_foreign_wrappers, is_passive, our_wrappers, training_env_of
from gym_devilstick.registration import TASKS
from gym_devilstick.transforms import TransformChain
from gym_devilstick.transforms.applying import add_wrappers
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import Array, as_finite_array, as_vectors

NEEDS_STATISTICS = "devilstick_needs_statistics"
"""An attribute that `load_model` gives to a model, which its zip keeps: whether it takes normalised observations."""
# Acting needs no schedules, and they are the pickles most likely to fail on another machine.
_UNUSED = dict.fromkeys(("learning_rate", "lr_schedule", "clip_range", "clip_range_vf"), 0.0)
_USE_WRAPPED = "To score it behind its own wrappers, give it as gym_devilstick.evaluation.Wrapped(model, training_env)."


class Model(NamedTuple):
    """What a live model or a zip records. Only the former may have an `env`, and only the latter has a `path`."""

    network: Any
    observation_space: Any
    action_space: Any
    attributes: Mapping[str, Any]
    env: Any = None
    path: Path | None = None


def read_live_model(model: Any) -> Model:
    env = training_env_of(model)
    inner = model if env is None else env
    # A `VecNormalize` that was loaded from a file has the spaces, and so the notes, of its earlier env.
    while "venv" in inner.__dict__ and is_passive(inner):
        inner = inner.venv
    return Model(model, *wrapper_checks.spaces_of(inner), model.__dict__, env)


def read_zip(path: Path) -> Model:
    require_extra("Loading a Stable-Baselines3 zip", "stable_baselines3")
    from stable_baselines3.common.save_util import load_from_zip_file

    try:
        attributes: Any
        attributes, parameters, _ = load_from_zip_file(path, custom_objects=_UNUSED, device="cpu")
        network = attributes.get("policy") or _build_network(attributes, parameters)  # SBX pickles its whole policy
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"'{path}' is not a Stable-Baselines3 model that this Python can load ({error}). "
            "Install the library that trained it, or save it again under the same library versions."
        ) from error
    return Model(network, attributes["observation_space"], attributes["action_space"], attributes, path=path)


def _build_network(attributes: Mapping[str, Any], parameters: Mapping[str, Any]) -> Any:
    options = dict(attributes["policy_kwargs"])
    if attributes.get("use_sde"):
        options["use_sde"] = True
    policy_class = attributes["policy_class"]
    arguments = [attributes["observation_space"], attributes["action_space"]]
    if "ARSPolicy" not in [base.__name__ for base in policy_class.__mro__]:
        arguments.append(lambda _: 0.0)  # the optimiser's learning rate. ARS has no optimiser
    network = policy_class(*arguments, **options)
    network.load_state_dict(parameters["policy"])
    return network


def policy_of_model(label: str, model: Model, env: AnyEnv, *, is_wrapped: bool) -> Policy:
    """Return the policy that plays the model in `env`, or refuse an env that gives its numbers another meaning.

    If the env has no wrappers that change observations or actions, the policy applies those of the model's notes.
    """
    task = task_of(env)
    signature = (notes_of(model.action_space) | notes_of(model.observation_space)).get(spaces.SIGNATURE)
    wrappers = our_wrappers(env) or noted_wrappers(model.observation_space)
    chain = None
    if not (wrapper_checks.changes_observations(env) or wrapper_checks.changes_actions(env)):
        own_task = compatibility.task_as_trained(label, signature, task) if signature else task
        chain = add_wrappers(TransformChain(own_task), noted_wrappers(model.observation_space))
    elif signature:
        compatibility.check_signature(label, signature, task)
    check_action_space(label, model.action_space, chain or env, is_wrapped=is_wrapped)
    _check_observation_space(label, model.observation_space, chain or env, is_wrapped=is_wrapped)

    for layer in wrapper_chain(env):
        wrapper_checks.check_statistics(layer)
    inputs = [spaces.describe_inputs(wrappers)] if wrappers or notes_of(model.observation_space) else []
    env_normalizes = wrapper_checks.normalizes_observations(env)
    normalizer = None
    if not env_normalizes and model.path is None:
        normalizer = _live_statistics(label, model)
    elif not env_normalizes and model.path and (file := _statistics_file(model.path, model, is_wrapped=is_wrapped)):
        normalizer = _read_statistics(file)
        inputs.append(f"statistics of {file.relative_to(model.path.parent).as_posix()}")
    if not (is_wrapped or has_foreign_wrappers(env)):
        _check_no_wrapper_is_missing(label, model, is_normalized=env_normalizes or normalizer is not None)
    return compatibility.in_limits_of(task, ModelPolicy(chain or env, model, normalizer, ", ".join(inputs) or None))


def check_action_space(label: str, space: object, env: AnyEnv, *, is_wrapped: bool) -> None:
    _, env_space = wrapper_checks.spaces_of(env)
    base, env_base = (notes_of(each).get(spaces.CORRECTS, "nothing") for each in (space, env_space))
    # `Wrapped` is believed, but the user cannot know that the agent which "ppo" means has changed with a release.
    agent, is_agent, _ = base.partition(" steps with scale=")
    is_believed = is_wrapped and (not is_agent or env_base.startswith(agent + is_agent))
    if base not in ("nothing", env_base) and not is_believed:
        raise ValueError(
            f"{label} was trained to correct {base}, but here it would correct {env_base}. {_USE_WRAPPED} "
            f"If its base is a pretrained agent of an earlier release, give Residual that file from '{PRETRAINED}'."
        )
    if not wrapper_checks.changes_actions(env):
        env_space = task_of(env).action_space
    if not _have_same_bounds(space, env_space):
        raise ValueError(
            f"{label} has the action space {space}, and this env has {env_space}. "
            f"Use the env arguments of its training, such as action_units. {_USE_WRAPPED}"
        )


def _check_observation_space(label: str, space: Any, env: AnyEnv, *, is_wrapped: bool) -> None:
    env_space, _ = wrapper_checks.spaces_of(env)
    if is_wrapped:
        fits = space.shape == env_space.shape
    elif notes_of(space) and notes_of(env_space):  # their bounds may differ, as they do under another gravity
        fits = describe_meaning(space) == describe_meaning(env_space)
    else:
        fits = _have_same_bounds(space, env_space)
    if not fits:
        own, given = (f"shape {each.shape} {describe_meaning(each)}".strip() for each in (space, env_space))
        advice = "Give Wrapped the wrappers of its training." if is_wrapped else _USE_WRAPPED
        raise ValueError(f"{label} was trained on observations of {own}, but this env gives {given}. {advice}")


def _have_same_bounds(first: object, second: object) -> bool:
    return bool(Box.__eq__(first, second) if isinstance(first, Box) else first == second)


def _has_cos_and_sin(observations: Any, columns: slice = slice(None), tolerance: float = 1e-6) -> bool:
    """Whether two neighbours among the columns have cos² + sin² = 1 in every row, as all of our observations have."""
    rows = observations.reshape(len(observations), -1)[:, columns].astype(float)
    norms = np.hypot(rows[:, :-1], rows[:, 1:])
    return bool((np.abs(norms - 1) <= tolerance).all(axis=0).any())


def _check_no_wrapper_is_missing(label: str, model: Model, *, is_normalized: bool) -> None:
    """Refuse a model that was trained behind a wrapper which keeps the spaces. Its env or its last input shows that."""
    is_missing = has_foreign_wrappers(model.env)
    last = model.attributes.get("_last_original_obs" if is_normalized else "_last_obs")
    if isinstance(last, np.ndarray) and last.ndim == 2:
        has_errors = "OrbitRelative" in dict(noted_wrappers(model.observation_space))
        # The tolerance is wide, because a user's wrapper may add noise to cos θ and sin θ.
        is_missing |= not _has_cos_and_sin(last, slice(5, 7) if has_errors else slice(2, 4), tolerance=0.2)
    if is_missing:
        raise ValueError(f"{label} was trained behind a wrapper that this env does not have. {_USE_WRAPPED}")


def _needs_statistics(attributes: Mapping[str, Any]) -> bool | None:
    """Whether a model was trained on observations from `VecNormalize`, or None if it does not record that.

    A model keeps its last observation, and with `VecNormalize` the original one too. But off-policy algorithms keep an
    "original" in any case, and loading a model with an env forgets the last.
    """
    last = attributes.get("_last_obs")
    original = attributes.get("_last_original_obs")
    if last is None and original is None:  # it has never learnt
        return attributes.get(NEEDS_STATISTICS)
    if not isinstance(original, np.ndarray):
        return False
    if last is not None and _has_cos_and_sin(original):
        return not _has_cos_and_sin(last)
    is_off_policy = "learning_starts" in attributes
    return None if is_off_policy else True


def _statistics_file(path: Path, model: Model, *, is_wrapped: bool) -> Path | None:
    """Choose the file of a zip's statistics by its name. A pickle can run code, so no other file is opened."""
    is_needed = _needs_statistics(model.attributes)
    if is_needed is False:
        return None
    # CheckpointCallback pairs model_100_steps.zip with model_vecnormalize_100_steps.pkl.
    own_file = path.with_name(re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1.pkl", path.stem, count=1))
    hub_file = path.with_name("vec_normalize.pkl")  # a folder of the Hugging Face Hub holds one model
    # RL Zoo names a folder after the env. Its last model has that name too, and its other models do not.
    env_ids = [path.stem] if path.stem in TASKS else [path.stem, *TASKS]
    zoo_files = [path.with_name(env_id) / "vecnormalize.pkl" for env_id in env_ids]
    candidates = [own_file, hub_file, path.with_name("vecnormalize.pkl"), *zoo_files]
    file = next((file for file in candidates if file.is_file()), None)
    if is_needed and file is None:
        raise FileNotFoundError(
            f"'{path}' was trained with VecNormalize, and would score badly without its statistics. "
            f"Save them as '{own_file}'."
        )
    if is_needed is None and file not in (None, own_file, hub_file):
        if is_wrapped:
            return None
        raise ValueError(
            f"'{path}' does not record whether it needs the statistics in '{file}'. If it does, save them as "
            f"'{own_file}'. If it does not, give it as gym_devilstick.evaluation.Wrapped(path, training_env)."
        )
    return file


def _read_statistics(path: Path) -> Any:
    try:
        normalizer = pickle.loads(path.read_bytes())
    except Exception as error:  # unpickling can raise anything
        raise ValueError(f"'{path}' is damaged ({error}). Save the VecNormalize again.") from error
    wrapper_checks.check_statistics(normalizer)
    return normalizer


def _live_statistics(label: str, model: Model) -> Any:
    normalizer = next(filter(wrapper_checks.is_normalizer, wrapper_chain(model.env)), None)
    if normalizer is None and _needs_statistics(model.attributes):
        raise ValueError(
            f"{label} was trained with VecNormalize, and this object has lost the statistics. Give the path of its "
            "zip instead, with the statistics saved beside it as vecnormalize.pkl."
        )
    if normalizer is not None and model.attributes.get("num_timesteps", 0) >= wrapper_checks.MIN_SAMPLES:
        wrapper_checks.check_statistics(normalizer)
    return normalizer


class ModelPolicy(Policy):
    """Plays a model's deterministic policy. Its state holds the memory of the wrappers, and last the model's own.

    `env` is the env that the model sees. If it is a chain that stands for one, this policy applies those wrappers.
    """

    def __init__(self, env: AnyEnv, model: Model, normalizer: Any, inputs: str | None) -> None:
        self.task = task_of(env)
        self.model = model
        self._wrappers = env if isinstance(env, TransformChain) else None
        self.memory_widths = self._wrappers.memory_widths if self._wrappers else ()
        self._predict = full_predict(model.network)
        self._normalizer = normalizer
        self._inputs = inputs
        self._is_recurrent = False

    def predict(
        self,
        obs: ArrayLike,
        state: Memory | None = NO_STATE,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Actions, Memory | None]:
        state = self._given_state(state, episode_start, bool(self.memory_widths) or self._is_recurrent)
        memory, model_state = (state[:-1], state[-1]) if state else (None, None)
        if self._wrappers is None:
            memory = ()
            actions, model_state = self._ask_model(obs, model_state, episode_start)
        else:
            observations = as_vectors("observation", obs, self.task.observation_names)
            batch = observations.reshape(-1, observations.shape[-1])
            memory = self._memory_for_batch(len(batch), memory, episode_start)
            inputs, memory = self._wrappers.observe(batch, memory)
            outputs, model_state = self._ask_model(inputs, model_state, episode_start)
            actions, memory = self._wrappers.act(outputs, memory)
            actions = actions.reshape(*observations.shape[:-1], 2)
        self._is_recurrent = model_state is not None
        return actions, (*memory, model_state) if memory or self._is_recurrent else None

    def _ask_model(self, inputs: Any, state: object, episode_start: ArrayLike | None) -> tuple[Any, Any]:
        if isinstance(self.model.observation_space, Box):
            inputs = as_finite_array("observation", inputs).astype(np.float32)
        if self._normalizer is not None:
            inputs = self._normalizer.normalize_obs(inputs)
        starts: Any = None if episode_start is None else np.atleast_1d(episode_start)
        return self._predict(inputs, state, starts)

    def act(self, observations: Array, memory: Memory) -> tuple[Actions, Memory]:
        actions, state = self.predict(observations, memory or None)
        return actions, state or ()

    def _replace_last_action(self, memory: Memory, actions: Actions) -> Memory:
        if self._wrappers is None or not self.memory_widths:
            return memory
        _, corrected = self._wrappers.replace_last_action(actions, memory[:-1])
        return *corrected, memory[-1]
