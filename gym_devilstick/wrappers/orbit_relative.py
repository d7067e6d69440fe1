"""Wrappers in which the agent sees its error from the target orbit, and corrects the orbit's own action."""

from __future__ import annotations

from gymnasium.utils import RecordConstructorArgs

from gym_devilstick.envs.types import Env, VectorEnv
from gym_devilstick.transforms import OrbitTransform
from gym_devilstick.transforms.applying import TransformWrapper, VectorTransformWrapper

ACTION_SCALE = 0.15
"""Stable-Baselines3's PPO starts with noise as wide as the action space. At this scale, the stick survives that."""


class OrbitRelative(TransformWrapper, RecordConstructorArgs):
    """Shows the agent its error from the target orbit, and lets its action correct the orbit's own action.

    The observation has seven numbers: the errors in h and in v, along and across the stick; the error in ω; cos θ;
    and sin θ. The errors are scaled so that a total error of 1 halves the reward.

    A routine's goal comes last. A one-hot goal is passed on as it is. A target becomes thirteen numbers: its eleven, in
    the stick's frame and in units of R, Rω̂, ω̂ and π, and then the cosine and the sine of its turn.

    The action is in [−1, 1]². Zero is the orbit's own (I, r) for this impulse, which has no feedback in it.

    With `estimate`, five more numbers follow the first seven. m₀ and J₀ are the task's nominal values.

    | index | meaning |
    |---|---|
    | 7 | 8·(m₀/m − 1), where m is the estimated mass |
    | 8 | 4·(J₀/J − 1), the same for the moment of inertia |
    | 9 | 10·μ, where μ is the estimated coefficient of friction |
    | 10 | 8 times the estimated bias of r, in normalised units |
    | 11 | 2/(1 + steps), which tells the agent how new the estimate is |

    The orbit's action is chosen from the last observation. If you then assign a state at another angle, the next step
    is refused. Use `reset(options={"state": ...})` instead.

    Args:
        env: An env with plain observations and actions. Put other wrappers, such as `History`, outside this one.
        action_scale: The largest correction, in normalised action units. The default suits untuned learners. A small
            scale cannot recover from far away, so tuned recipes use about 1.
        estimate: Use an extended Kalman filter's estimate of the present state, in place of the noisy and delayed
            observation. The filter uses only the observations, the actions and the task's nominal values.
        spin_action: Let the second number, a, ask for the next flight's ω: exp(2·action_scale·a) times the orbit's.
            The wrapper computes r from that, with the observed ω and the nominal J. Use this where ω must change a
            lot, as on a routine. With a delay and without `estimate`, the orbit's ω stands in for the present one.
            It never asks for a flight that is shorter than the task's `min_flight_time`. If the goal is a target,
            as on Freestyle, it also raises an impulse that is too weak to give this ω.
    """

    def __init__(
        self, env: Env, action_scale: float = ACTION_SCALE, estimate: bool = False, spin_action: bool = False
    ) -> None:
        transform = OrbitTransform(env, action_scale, estimate, spin_action)
        RecordConstructorArgs.__init__(
            self, action_scale=transform.scale, estimate=bool(estimate), spin_action=bool(spin_action)
        )
        TransformWrapper.__init__(self, env, transform)


class VectorOrbitRelative(VectorTransformWrapper):
    """`OrbitRelative` for a vector env, in any autoreset mode.

    It knows one task, so it refuses a batch whose envs differ in the orbit, the gravity, the action limits or the
    delay. Wrap each of those envs instead. Their worlds may differ. Put `DictInfoToList` outside this wrapper.
    """

    def __init__(
        self, env: VectorEnv, action_scale: float = ACTION_SCALE, estimate: bool = False, spin_action: bool = False
    ) -> None:
        super().__init__(env, OrbitTransform(env, action_scale, estimate, spin_action))
