"""Wrappers in which the agent's action corrects that of another policy, the base policy."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np
from gymnasium.utils import RecordConstructorArgs

from gym_devilstick.baselines.policy import Memory, Policy, Random, privilege_of, replace_last_action
from gym_devilstick.baselines.registry import BASELINES
from gym_devilstick.envs.spaces import CORRECTS, require_box
from gym_devilstick.envs.types import AnyEnv, Env, VectorEnv
from gym_devilstick.envs.unwrapping import wrapper_chain
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.validation import check_number
from gym_devilstick.wrappers.predictors import PolicyLike, full_predict
from gym_devilstick.wrappers.transform import MAX_SCALE, MIN_SCALE, Batch, Transform, add_correction, unit_box
from gym_devilstick.wrappers.transform_wrappers import TransformWrapper, VectorTransformWrapper, transform_of

SCALE = 0.5


class ResidualTransform(Transform):
    """The memory holds the observation, a 1 once the episode has had a step, and then the base policy's state.

    Args:
        inner: What it goes around.
        policy: A loaded policy, or the name of a baseline.
        scale: As in `Residual`.
        base_name: What the note on the action space calls the policy. The default is the name of its class.
    """

    name = "Residual"
    corrects_an_action = True

    def __init__(self, inner: AnyEnv, policy: Any, scale: float, base_name: str | None = None) -> None:
        self._scale = check_number("scale", scale, MIN_SCALE, MAX_SCALE)
        if isinstance(policy, str):
            policy = BASELINES[policy](inner)
            self.reads_task = True
        super().__init__(inner, policy=policy, scale=self._scale, base_name=base_name)
        self.policy = policy
        self._predict = full_predict(policy)
        self._inner_space = require_box(self.action_space)
        self.action_space = unit_box()
        setattr(self.action_space, CORRECTS, f"{base_name or type(policy).__name__} with scale={self._scale:g}")

        # A user's policy may read its env, as the oracle does. The random policy follows the seed of one env.
        is_ours = type(policy).__module__.startswith("gym_devilstick.")
        self.suits_any_batch = is_ours and privilege_of(policy) != "truth" and not isinstance(policy, Random)
        self._takes_batches = is_ours or hasattr(inner, "num_envs") or not hasattr(policy, "predict")

        # Our own policies' states are arrays with rows. Of any other state we know nothing.
        self._state_has_rows = isinstance(policy, Policy) and type(policy).predict is Policy.predict
        state_widths = policy.memory_widths if isinstance(policy, Policy) and self._state_has_rows else ()
        self.remembers = bool(state_widths) or not self._state_has_rows
        self.memory_widths = (math.prod(self.observation_space.shape), 1, *state_widths)

    def observe(self, observations: Batch, memory: Memory) -> tuple[Batch, Memory]:
        return observations, (observations.reshape(len(observations), -1).copy(), *memory[1:])

    def act(self, actions: Batch, memory: Memory) -> tuple[Batch, Memory]:
        flat_observations, has_stepped, *state = memory
        space = self.observation_space
        observations = flat_observations.reshape(-1, *space.shape).astype(space.dtype)
        if self._state_has_rows:
            base_actions, new_state = self.policy.predict(observations, tuple(state))
            kept = new_state or ()
        else:
            shown = observations if self._takes_batches else observations[0]
            base_actions, new_state = self._predict(shown, state[0] if state else None, has_stepped[:, 0] == 0)
            kept = (new_state,)
        corrected = add_correction(base_actions, actions, self._scale, self._inner_space)
        return corrected, (flat_observations, np.ones_like(has_stepped), *kept)

    def seed(self, seed: int) -> None:
        if isinstance(self.policy, Random):
            self.policy = Random(self.policy.task, seed)

    def replace_last_action(self, applied: Batch, memory: Memory) -> tuple[Batch | None, Memory]:
        flat_observations, has_stepped, *state = memory
        return None, (flat_observations, has_stepped, *replace_last_action(self.policy, tuple(state), applied))


def stored_agent_in_note(note: str) -> str | None:
    """Return the stored agent that a note on an action space names, such as "ppo after 4,096 steps", if it is one."""
    base_name, _, _ = note.rpartition(" with scale=")
    return base_name if base_name.endswith(" steps") else None


def _load_transform(env: AnyEnv, source: PolicyLike | PathLike, scale: float) -> ResidualTransform:
    """Return the transform for whatever a user gives as the base policy, if that suits the env."""
    # Stored agents are built on wrappers, so this cannot be imported any earlier. See the contract in pyproject.toml.
    from gym_devilstick.policies.load import load_and_check

    policy = load_and_check(source, env)
    # Users' zips hold the base policy's name. That of a live model is its own class's.
    named = policy if isinstance(source, str | os.PathLike) else source
    return ResidualTransform(env, policy, scale, getattr(named, "kind", type(named).__name__))


class Residual(TransformWrapper, RecordConstructorArgs):
    """Adds the agent's action to `policy`'s, so that an action of zero is `policy` itself.

    `policy` acts on the last observation. So, as with `OrbitRelative`, do not assign a state at another angle.

    A name such as "ppo" means the pretrained agent of the installed release, and a release may bring a better one. A
    model that learnt to correct the earlier agent is then refused. The package keeps the earlier agents, and the error
    says where they are. Give the path of that file as `policy`.

    Args:
        env: An env with plain observations. Put `History` outside this wrapper.
        policy: A name, a path, a model, an object with `predict` or a function, as in `evaluate`. The env's spec
            can be stored, as Minari does, only with a name or a path.
        scale: The largest correction, in normalised action units. The action space becomes [−1, 1]².
    """

    def __init__(self, env: Env, policy: PolicyLike | PathLike, scale: float = SCALE) -> None:
        transform = _load_transform(env, policy, scale)
        recorded = os.fspath(policy) if isinstance(policy, os.PathLike) else policy
        RecordConstructorArgs.__init__(self, policy=recorded, scale=float(scale), _disable_deepcopy=True)
        TransformWrapper.__init__(self, env, transform)


class VectorResidual(VectorTransformWrapper):
    """`Residual` for a vector env, in any autoreset mode.

    It knows one task, so it refuses a batch whose envs differ in the orbit, the gravity, the action limits or the
    delay. Wrap each of those envs instead. Their worlds may differ. Put `DictInfoToList` outside this wrapper.
    """

    def __init__(self, env: VectorEnv, policy: PolicyLike | PathLike, scale: float = SCALE) -> None:
        super().__init__(env, _load_transform(env, policy, scale))


def base_policies(env: Env) -> list[PolicyLike]:
    """Return the policies that act in an env's `Residual` wrappers."""
    transforms = map(transform_of, wrapper_chain(env))
    return [transform.policy for transform in transforms if isinstance(transform, ResidualTransform)]
