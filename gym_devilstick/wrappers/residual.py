"""Wrappers in which the agent's action corrects that of another policy, the base policy."""

from __future__ import annotations

import os

from gymnasium.utils import RecordConstructorArgs

from gym_devilstick.baselines.policy import PolicyLike
from gym_devilstick.envs.types import AnyEnv, Env, VectorEnv
from gym_devilstick.transforms import RESIDUAL_SCALE, ResidualTransform
from gym_devilstick.transforms.applying import TransformWrapper, VectorTransformWrapper
from gym_devilstick.utils.files import PathLike


def _load_transform(env: AnyEnv, source: PolicyLike | PathLike, scale: float) -> ResidualTransform:
    """Return the transform for whatever a user gives as the base policy, if that suits the env."""
    from gym_devilstick.policies.load import load_and_check  # the other wrappers need not wait for this import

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

    def __init__(self, env: Env, policy: PolicyLike | PathLike, scale: float = RESIDUAL_SCALE) -> None:
        transform = _load_transform(env, policy, scale)
        recorded = os.fspath(policy) if isinstance(policy, os.PathLike) else policy
        RecordConstructorArgs.__init__(self, policy=recorded, scale=float(scale), _disable_deepcopy=True)
        TransformWrapper.__init__(self, env, transform)


class VectorResidual(VectorTransformWrapper):
    """`Residual` for a vector env, in any autoreset mode.

    It knows one task, so it refuses a batch whose envs differ in the orbit, the gravity, the action limits or the
    delay. Wrap each of those envs instead. Their worlds may differ. Put `DictInfoToList` outside this wrapper.
    """

    def __init__(self, env: VectorEnv, policy: PolicyLike | PathLike, scale: float = RESIDUAL_SCALE) -> None:
        super().__init__(env, _load_transform(env, policy, scale))
